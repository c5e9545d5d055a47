from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest
import torch
from scipy.io import savemat

import invprob as ip
from tests.operators.test_nufft import coils, error, head, spokes

X = head(40)[0, 0].numpy()


def kspace(x=X):
    """Of four coils, by NumPy."""
    axes = tuple(range(1, x.ndim + 1))
    images = np.fft.ifftshift(coils(*x.shape).numpy() * x, axes)
    return np.fft.fftshift(np.fft.fftn(images, axes=axes, norm="ortho"), axes).astype("c8")


def header(encoded, wanted, trajectory="cartesian"):
    def space(sides):
        matrix = "".join(f"<{a}>{n}</{a}>" for a, n in zip("xyz", (*sides, 1), strict=True))
        field = "".join(f"<{a}>{2 * n}</{a}>" for a, n in zip("xyz", (*sides, 2.5), strict=True))
        return f"<matrixSize>{matrix}</matrixSize><fieldOfView_mm>{field}</fieldOfView_mm>"

    return (
        f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding><encodedSpace>{space(encoded)}'
        f"</encodedSpace><reconSpace>{space(wanted)}</reconSpace><trajectory>{trajectory}</trajectory>"
        "</encoding></ismrmrdHeader>"
    )


def write_cfl(name, values):
    Path(f"{name}.hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, values.shape))} \n# Command\nphantom 3"
    )
    values.astype("c8").T.tofile(f"{name}.cfl")


def test_ismrmrd_with_a_noise_scan_oversampling_and_two_slices(cli):
    rng, images = np.random.default_rng(0), (X, X.T)
    mixing = np.diag([1, 1, 1, 8]).astype("c8")

    def noise(count):
        return 0.004 * mixing @ rng.normal(size=(4, count, 2)).astype("f4").view("c8")[..., 0]

    with ismrmrd.Dataset("scan.h5") as file:
        file.write_xml_header(header((80, 40), (40, 40)))
        for flag, values in ((19, noise(2000)), (23, 1e3 * noise(80))):
            readout = ismrmrd.Acquisition.from_array(values)
            readout.set_flag(flag)
            file.append_acquisition(readout)
        for number, image in enumerate(images):
            for row, line in enumerate(kspace(np.pad(image, ((0, 0), (20, 20)))).swapaxes(0, 1)):
                if row % 2 == 0 or abs(row - 20) < 8:
                    readout = ismrmrd.Acquisition.from_array(line + noise(80), center_sample=40)
                    readout.idx.kspace_encode_step_1, readout.idx.slice = row, number
                    file.append_acquisition(readout)
    cli("reconstruct scan.h5 -o out.tif")
    found = ip.read("out.tif")
    assert found.spacing == pytest.approx({"Z": 5000, "Y": 2000, "X": 2000})
    # Whitening shades the image as it weighs the coils.
    for one, image in zip(found.data, images, strict=True):
        assert np.corrcoef(one.ravel(), image.ravel())[0, 1] > 0.98


def test_ismrmrd_spokes(cli):
    points = spokes(40, 40)
    y = ip.NUFFT(points, (40, 40), coils(40, 40))(head(40))[0].numpy()
    with ismrmrd.Dataset("scan.h5") as file:
        file.write_xml_header(header((40, 40), (40, 40), "radial"))
        for line, own in zip(y.swapaxes(0, 1), points.flip(-1).float().numpy(), strict=True):
            file.append_acquisition(ismrmrd.Acquisition.from_array(line.copy(), 40 * own))
    cli("reconstruct scan.h5 -o out.npy")
    assert error(np.load("out.npy"), X) < 0.15


@pytest.mark.parametrize("kind", ["fastmri.h5", "scan.cfl", "scan.npy", "last.npy", "one.npy"])
def test_cartesian_arrays(cli, kind):
    with h5py.File("fastmri.h5", "w") as file:
        file["kspace"] = kspace(np.pad(X, ((20, 20), (0, 0))))[None]
        file["ismrmrd_header"] = header((80, 40), (40, 40))
    write_cfl("scan", np.moveaxis(kspace(), 0, -1)[:, :, None])
    np.save("scan.npy", kspace())
    np.save("last.npy", np.moveaxis(kspace(), 0, -1))
    np.save("one.npy", np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(X), norm="ortho")))
    cli(f"reconstruct {kind} -o out.npy")
    assert error(np.load("out.npy"), X) < 0.1


def test_a_volume(cli):
    volume = X * np.hanning(12)[:, None, None].astype("f4")
    write_cfl("scan", np.moveaxis(kspace(volume), 0, -1))
    cli("reconstruct scan.cfl -o out.npy")
    assert error(np.load("out.npy"), volume) < 0.1


def test_trajectories_in_the_file_or_beside_it(cli):
    points = spokes(40, 40)
    y = ip.NUFFT(points, (40, 40), coils(40, 40))(head(40))[0].numpy()
    savemat("scan.mat", {"data": y.T, "k": torch.view_as_complex(points).numpy().T})
    write_cfl("bart", y.T[None])
    write_cfl("traj", np.pad(40 * points.numpy().T, ((0, 1), (0, 0), (0, 0))))
    assert "--size" in cli("reconstruct scan.mat -o a.npy", status=2).err
    cli("reconstruct scan.mat -o a.npy --size 40")
    cli("reconstruct bart.cfl -o b.npy --trajectory traj.cfl")
    assert max(error(np.load(name), X) for name in ("a.npy", "b.npy")) < 0.15
    Path("bart.cfl").write_bytes(Path("bart.cfl").read_bytes()[:800])
    assert "truncated" in cli("reconstruct bart.cfl -o c.npy", status=2).err
