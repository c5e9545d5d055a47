import json
import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from scipy.io import loadmat, savemat
from scipy.ndimage import gaussian_filter
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import invprob as ip
from invprob.tomography.centre import find_centre
from invprob.tomography.sinograms import stripes
from tests.support import torchrun

ANGLES = np.arange(0, 180, 3.0)


def slices(rows=3, side=48):
    body = gaussian_filter(resize(shepp_logan_phantom(), (side - 12, side - 14)), 0.7)
    return np.stack([np.pad(np.roll(body, k % 3, 1), ((4, 8), (9, 5))) for k in range(rows)]) / 8


def projections(x, angles=ANGLES, *scanner):
    A = ip.Radon(x.shape[1:], angles, *(scanner or (x.shape[-1], 1.0, 25.3)))
    return A(torch.from_numpy(x)[None])[0].transpose(0, 1).numpy().astype("f4")


def recorded(integrals):
    """Counts, with flat and dark fields that differ from cell to cell."""
    rng = np.random.default_rng(0)
    flat, dark = (rng.uniform(*span, integrals.shape[1:]) for span in ((3e4, 5e4), (80, 900)))
    frames = dark + (flat - dark) * np.exp(-integrals), [flat] * 3, [dark] * 2
    return [np.round(each).astype("u2") for each in frames]


def data_exchange(path, integrals, **options):
    with h5py.File(path, "w") as file:
        for name, values in zip(("", "_white", "_dark"), recorded(integrals), strict=True):
            file.create_dataset(f"exchange/data{name}", data=values, **options)
        file["exchange/theta"] = np.radians(ANGLES)
        file["exchange/theta"].attrs["units"] = "rad"


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def as_nxtomo(y):
    data, flats, darks = recorded(y)
    with h5py.File("scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = np.concatenate([darks, flats, data])
        file["entry/instrument/detector/image_key"] = [2] * 2 + [1] * 3 + [0] * len(y)
        file["entry/sample/rotation_angle"] = np.concatenate([np.zeros(5), ANGLES])
        file["entry/data/data"] = h5py.SoftLink("/entry/instrument/detector/data")
    return "scan.nxs"


def as_folder(y):
    Path("scan").mkdir()
    for name, frames in zip(("view", "flat", "dark"), recorded(y), strict=True):
        for index, frame in enumerate(frames):
            tifffile.imwrite(f"scan/{name}_{index}.tif", frame)
    return "scan"


def as_tiffs(y):
    for name, frames in zip(("scan", "flats", "darks"), recorded(y), strict=True):
        options = {"byteorder": ">"} if name == "flats" else {"compression": "zlib"}
        tifffile.imwrite(f"{name}.tif", frames, photometric="minisblack", **options)
    return "scan.tif --flats flats.tif --darks darks.tif --angles 0:180"


def as_matlab_73(y):
    with h5py.File("scan.mat", "w", userblock_size=512) as file:
        file["scan/proj"], file["scan/angles"] = y.transpose(1, 2, 0).T, ANGLES[:, None]
    with Path("scan.mat").open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return "scan.mat"


def as_text_angles(y):
    np.save("scan.npy", np.asfortranarray(y.swapaxes(0, 1)))
    np.savetxt("angles.txt", np.radians(ANGLES), header="theta")
    return "scan.npy --angles angles.txt --radians"


FILES = {
    "data exchange": lambda y: data_exchange("scan.h5", y) or "scan.h5",
    "nxtomo": as_nxtomo,
    "folder": as_folder,
    "tiffs": as_tiffs,
    "matlab": lambda y: savemat("scan.mat", {"sinogram": y, "theta": ANGLES}) or "scan.mat",
    "matlab 7.3": as_matlab_73,
    "npy": as_text_angles,
    "npz": lambda y: np.savez("scan.npz", y, angles=ANGLES) or "scan.npz",
    "no flats": lambda y: np.save("scan.npy", 900 * np.exp(-y)) or "scan.npy --angles 0:177:3",
}


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_of_file(cli, kind):
    x = slices()
    found = json.loads(
        cli(f"reconstruct {FILES[kind](projections(x))} -o out.tif --fbp --json").out
    )
    assert found["centre"] == pytest.approx(25.3, abs=0.1)
    assert error(tifffile.imread("out.tif"), x) < 0.2


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_the_default_beats_fbp_on_few_noisy_views(cli, prior):
    x, angles = slices(6), np.arange(0, 180, 10)
    y = projections(x, angles)
    np.save("scan.npy", y + 0.01 * np.random.default_rng(0).standard_normal(y.shape))
    for name, flag in (("fbp", "--fbp"), ("best", f"--prior {prior}")):
        cli(f"reconstruct scan.npy -o {name}.npy --angles 0:180:10 {flag}")
    assert error(np.load("best.npy"), x) < 0.6 * error(np.load("fbp.npy"), x)


def test_a_sinogram_either_way_round_with_no_angles(cli):
    x = slices(1)
    for turn, flip in ((180, np.transpose), (360, np.asarray)):
        tifffile.imwrite("scan.tif", flip(projections(x, np.arange(0, turn, 2))[:, 0]))
        said = cli("reconstruct scan.tif -o out.tif --fbp --overwrite").err
        assert f"0:{turn} was assumed" in said
        assert error(tifffile.imread("out.tif"), x[0]) < 0.2


def test_a_fan_in_millimetres_on_a_coarser_grid(cli):
    x = slices(1)
    np.save("fan.npy", projections(x, np.arange(0, 360, 4), 96, 0.75, 44.0, 100, 50)[:, 0])
    lengths = "--source-distance 40 --detector-distance 20 --pixel-size 0.3 --size 48"
    cli(f"reconstruct fan.npy -o out.tif --angles 360 --fbp {lengths}")
    with tifffile.TiffFile("out.tif") as tiff:
        assert error(tiff.asarray(), x[0]) < 0.15
        assert tiff.pages[0].resolution[0] == pytest.approx(10 / 0.4)


def test_half_a_detector_sees_the_whole_object(cli):
    x = slices(1)
    np.save("half.npy", projections(x, np.arange(0, 360, 2), 30, 1.0, 5.5)[:, 0])
    cli("reconstruct half.npy -o out.npy --angles 0:360:2")
    assert error(np.load("out.npy"), x[0]) < 0.15


def test_an_object_wider_than_the_detector_has_no_bright_rim(cli):
    x = np.pad(np.full((1, 80, 80), 0.01), ((0, 0), (8, 8), (8, 8)))
    x[:, 40:50, 35:44] = 0.02
    np.save("wide.npy", projections(x, ANGLES, 48)[:, 0])
    assert "wider" in cli("reconstruct wide.npy -o out.npy --angles 0:180:3 --fbp").err
    plain = ip.Radon((48, 48), ANGLES, 48).fbp(torch.from_numpy(np.load("wide.npy"))[None, None])
    assert np.load("out.npy")[24, :4].max() < min(0.02, plain[0, 0, 24, :4].max() / 3)


def test_dead_cells_and_missing_values_are_bridged(cli):
    x = slices(1)
    data, flats, darks = (each.astype("f4") for each in recorded(projections(x)))
    data[..., 20], flats[..., 20], data[7, 0, 30], data[9, 0, 12] = 0, 0, np.nan, 0
    np.savez("scan.npz", data=data, flats=flats, darks=darks, theta=ANGLES)
    cli("reconstruct scan.npz -o out.npy --fbp")
    assert error(np.load("out.npy"), x[0]) < 0.2


@pytest.mark.parametrize(
    ("angles", "cells", "centre", "source"),
    [
        (np.arange(181.0), 130, 70.3, None),
        (90 - np.arange(0, 180, 6.0), 130, 59.6, None),
        (np.arange(180.0), 60, 33.2, None),
        (np.arange(0, 120, 2.0), 130, 61.8, None),
        (np.arange(0, 30, 1.0), 130, 64.5, 400.0),
        (np.arange(0, 360, 12.0), 140, 75.4, 200.0),
        (np.arange(-20, 200, 2.0), 140, 63.1, 200.0),
    ],
    ids=["half a turn", "few views", "truncated", "limited", "narrow", "fan", "short scan"],
)
def test_the_centre_is_found(angles, cells, centre, source):
    y = projections(slices(1, 96), angles, cells, 1.0, centre, source, source and 0.0)
    y += 0.01 * y.max() * np.random.default_rng(0).standard_normal(y.shape)
    assert find_centre(y.swapaxes(0, 1), angles, source) == pytest.approx(centre, abs=0.35)


def test_stripes_go_and_a_real_ring_stays():
    radius = np.hypot(*np.mgrid[-47.5:48, -47.5:48])
    y = projections(slices(1, 96) + (abs(radius - 44) < 1) / 8, ANGLES, 110).swapaxes(0, 1)
    errors = np.zeros(110)
    errors[[30, 47, 48, 71]] = 0.2, -0.2, -0.15, 0.1
    assert abs(stripes(y, 54.5)).max() < 0.02
    assert error(stripes(y + errors, 54.5), errors) < 0.4


@pytest.mark.parametrize(
    ("shape", "flags", "cause"),
    [
        ((40, 40), "--angles 0:160:4", "ambiguous.*--axes angle,column or --axes column,angle"),
        ((40, 40, 30), "--angles 0:160:4", "ambiguous"),
        ((40, 30), "--angles 0:3.1416", "look like radians"),
        ((40, 30), "--angles 0:180:1", "180 angles, but the scan is 40×30"),
        ((40, 30), "--angles 0:180:6 --axes angle,column", "it has 40 projections"),
        ((40, 30), "--angles north", "--angles north: is not a range"),
        ((40, 30), "--axes angle,row,column", "must be angle,column"),
        ((40, 30), "--axes angle,column --centre 77", "off the detector"),
        ((40, 30), "--axes angle,column --rows 3", "names none"),
        ((40, 30), "--axes angle,column --source-distance 9", "both"),
        ((40, 2, 30), "--angles 0:160:4 --flats other.npy", "flats are 5×7"),
        ((40,), "", "two or three axes"),
    ],
)
def test_what_cannot_be_right_is_named(cli, shape, flags, cause):
    np.save("scan.npy", np.random.default_rng(0).random(shape))
    np.save("other.npy", np.ones((5, 7)))
    said = cli(f"reconstruct scan.npy -o out.tif {flags}", status=2).err
    assert re.fullmatch(f"invprob: .*{cause}.*\n", said)
    assert sorted(path.name for path in Path().iterdir()) == ["other.npy", "scan.npy"]


def test_nothing_is_lost_and_a_bad_scan_stops_no_other(cli):
    Path("scans").mkdir()
    data_exchange("scans/good.h5", projections(slices(1)))
    Path("scans/cut.h5").write_bytes(Path("scans/good.h5").read_bytes()[:3000])
    assert "cut.h5: is truncated" in cli("reconstruct scans -o out --fbp", status=2).err
    assert sorted(path.name for path in Path("out").iterdir()) == [".invprob-results", "good.tif"]
    assert "exists" in cli("reconstruct scans/good.h5 -o out/good.tif", status=2).err
    assert "input" in cli("reconstruct out/good.tif -o out/good.tif --overwrite", status=2).err


def test_memory_does_not_grow_with_the_stack(cli):
    y, peaks = projections(slices(1)), []
    for rows in (80, 80, 640):
        data_exchange("scan.h5", y.repeat(rows, 1), compression=1, chunks=(1, rows, 48))
        tracemalloc.start()
        cli("reconstruct scan.h5 -o out.tif --fbp --keep-rings --overwrite")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
    assert error(tifffile.imread("out.tif", key=639), slices(1)[0]) < 0.2


def test_ranks_share_the_slabs(cli):
    data_exchange("scan.h5", projections(slices(5)))
    cli("reconstruct scan.h5 -o alone.tif --rows 1: --iterations 3")
    assert (
        torchrun("reconstruct scan.h5 -o shared.tif --rows 1: --iterations 3").stdout.count("\n")
        == 1
    )
    assert error(tifffile.imread("shared.tif"), tifffile.imread("alone.tif")) < 1e-4


def test_the_real_scans(cli, data):
    line = "reconstruct -o out.tif --fbp --json --overwrite"
    tooth = data / "tomography" / "tooth.h5"
    centre = json.loads(cli(line, tooth).out)["centre"]
    # A wrong centre doubles the edges, which lengthens them.
    lengths = []
    for shift in (-1.5, 0, 1.5):
        cli(f"{line} --rows 0 --centre {centre + shift}", tooth)
        lengths.append(np.hypot(*np.gradient(gaussian_filter(tifffile.imread("out.tif"), 1))).sum())
    assert np.argmin(lengths) == 1
    cli(line, data / "tomography" / "htc2022_ta_full.mat")
    reference = loadmat(data / "tomography" / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    found = tifffile.imread("out.tif")[24:-24, 24:-24]
    assert error(gaussian_filter(found, 1), gaussian_filter(reference, 1)) < 0.1
