"""CT scans as they come from a beamline. The projections of balls are known in closed form."""

import json
import shutil
from collections import namedtuple
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile

import invprob as ip
from invprob.tomography import volumes
from invprob.tomography.angles import parse_angles

ANGLES, CELLS, CENTRE, DARK = np.arange(0, 180, 1.5), 96, 49.2, 200
# x, y, z, radius and attenuation. The first is so large along z that it is a cylinder.
BALLS = [(0, 0, None, 34, 0.012), (14, -9, 0, 9, 0.02), (-16, 11, 0, 6, -0.012)]


def integrals(balls=BALLS, rows=1, tilt=0.0, angles=ANGLES):
    turn, lean = np.radians(angles)[:, None, None], np.radians(tilt)
    row, cell = np.arange(rows)[:, None] - (rows - 1) / 2, np.arange(CELLS) - CENTRE
    u, z = cell * np.cos(lean) - row * np.sin(lean), row * np.cos(lean) + cell * np.sin(lean)
    total = 0
    for x, y, height, radius, mu in balls:
        for part in (-1 / 3, 0, 1 / 3):
            gap = (u + part - x * np.cos(turn) - y * np.sin(turn)) ** 2
            gap = gap + (0 if height is None else (z - height) ** 2)
            total = total + 2 * mu * np.sqrt((radius**2 - gap).clip(0)) / 3
    return total


def counted(*arguments, **keywords):
    rng, light = np.random.default_rng(0), 20_000 * np.exp(-integrals(*arguments, **keywords))
    shape = 6, *light.shape[1:]
    frames = light, np.full(shape, 20_000), np.zeros(shape)
    noisy = [rng.poisson(each) + rng.normal(DARK, 3, each.shape) for each in frames]
    return dict(zip(("data", "flats", "darks"), noisy, strict=True))


def sliced(cli, line):
    found = json.loads(cli(f"reconstruct {line} -o out.npy --overwrite --json").out)
    return np.load("out.npy"), found


def from_arrays(cli, arrays, flags=""):
    np.savez("scan.npz", **({"theta": ANGLES} | arrays))
    return sliced(cli, f"scan.npz --fbp {flags}")


def error(found, truth):
    inside = np.hypot(*np.indices(truth.shape[-2:]) - (CELLS - 1) / 2) < 38
    return np.linalg.norm((found - truth)[..., inside]) / np.linalg.norm(truth[..., inside])


def hit(scan):
    places = np.random.default_rng(1).random(scan["data"].shape) < 0.002
    scan["data"][places | np.roll(places, 1, 2)] *= 1.8


def slit(scan):
    for name in ("data", "flats"):
        scan[name][..., :5], scan[name][..., -3:] = (
            scan["darks"][0, 0, :5] + 2,
            scan["darks"][1, 0, :3],
        )


FLAWS = {
    "stray hits": hit,
    "no beam": lambda s: np.put(s["data"], range(40 * CELLS, 43 * CELLS), s["darks"]),
    "never written": lambda s: s["data"][-3:].fill(0),
    "slits": slit,
    "some darks lit": lambda s: np.put(s["darks"], range(4 * CELLS), s["flats"]),
    "all darks lit": lambda s: s.update(darks=s["flats"][::-1]),
    "some flats unlit": lambda s: np.put(s["flats"], range(4 * CELLS), s["darks"]),
    "longer flats": lambda s: s.update(flats=3 * (s["flats"] - DARK) + DARK),
    "shorter flats": lambda s: s.update(flats=0.7 * (s["flats"] - DARK) + DARK),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_what_cannot_be_trusted_does_not_reach_the_slice(cli, flaw):
    clean, said = from_arrays(cli, scan := counted())
    assert not said["notes"]
    FLAWS[flaw](scan)
    found, said = from_arrays(cli, scan)
    assert error(found, clean) < 0.04
    assert said["centre"] == pytest.approx(CENTRE, abs=0.2)


def test_a_thin_tube_is_not_taken_for_slits(cli):
    tube = integrals([(0, 0, None, 40, 0.05), (0, 0, None, 37, -0.05)])
    found, said = from_arrays(cli, {"sinogram": tube})
    assert not said["notes"]
    assert found[47, 9] == pytest.approx(0.05, rel=0.2)


def test_a_wide_object_is_not_taken_for_air(cli):
    scan = counted([(0, 0, None, 70, 0.005), *BALLS[1:]])
    assert not any("flat" in note for note in from_arrays(cli, scan)[1]["notes"])


@pytest.mark.parametrize("others", [[], BALLS])
def test_a_wire_on_the_axis_stays(cli, others):
    scan = counted([*others, (0, 0, None, 2, 0.05)])
    kept, _ = from_arrays(cli, scan, f"--keep-rings --centre {CENTRE}")
    found, said = from_arrays(cli, scan)
    assert said["centre"] == pytest.approx(CENTRE, abs=0.2)
    assert found[47:49, 47:49].mean() == pytest.approx(kept[47:49, 47:49].mean(), rel=0.03)


def test_a_leaning_axis_is_stood_upright(cli):
    balls = [BALLS[0], (20, -12, 9, 6, 0.03), (-8, 22, -14, 5, 0.03)]
    upright, said = from_arrays(cli, {"sinogram": integrals(balls, 45)})
    assert "tilt" not in said
    found, said = from_arrays(cli, scan := {"sinogram": integrals(balls, 45, 4.0)})
    assert said["tilt"] == pytest.approx(4, abs=0.2)
    leaning, _ = from_arrays(cli, scan, f"--centre {CENTRE}")
    assert error(found, upright) < error(leaning, upright) / 3
    assert np.allclose(from_arrays(cli, scan, "--rows 30:33")[0], found[30:33], atol=1e-6)


def test_fbp_keeps_the_level_across_a_gap(cli):
    angles = np.r_[0:100, 130:180].astype(float)
    found, _ = from_arrays(cli, {"sinogram": integrals(BALLS[:1], angles=angles), "theta": angles})
    assert found[38:58, 38:58].mean() == pytest.approx(0.012, rel=0.02)


def test_no_log_holds_with_flats(cli):
    scan, glow = counted(), integrals()
    found, _ = from_arrays(cli, scan | {"data": DARK + 20_000 * glow}, "--no-log")
    assert error(found, from_arrays(cli, {"sinogram": glow})[0]) < 0.1


@pytest.mark.parametrize(
    ("names", "flags"),
    [
        (("flatworm_{}", "flatworm_flat_{}", "DarkField{}"), ""),
        (("dark_rock_{}", "dark_rock_white_{}", "df_dark_rock_{}"), ""),
        (("a_{}", "a_9{:04}", "b{}"), "--flats scan/a_90000.tif --darks scan/b0.tif"),
    ],
)
def test_fields_in_a_folder_are_no_views(cli, names, flags):
    clean, _ = from_arrays(cli, scan := counted(rows=2))
    Path("scan").mkdir()
    for name, frames in zip(names, scan.values(), strict=True):
        for index, frame in enumerate(frames[:1] if flags and len(frames) == 6 else frames):
            tifffile.imwrite(f"scan/{name.format(index)}.tif", frame.astype("f4"))
    found, said = sliced(cli, f"scan --angles 0:180 --fbp {flags}")
    assert said["views"] == len(ANGLES)
    assert error(found, clean) < 0.1


def test_two_series_in_a_folder_are_not_joined(cli):
    Path("scan").mkdir()
    for index, frame in enumerate(integrals(rows=2).astype("f4")):
        for series in (1, 2):
            tifffile.imwrite(f"scan/run{series}_{index:03}.tif", series * frame)
    assert "run1_#, run2_#" in cli("reconstruct scan -o a.tif --angles 0:180", status=2).err
    one, two = (sliced(cli, f"scan --angles 0:180 --fbp --part run{n}_#")[0] for n in (1, 2))
    assert error(two, 2 * one) < 1e-3


def test_rows_first_is_not_guessed(cli):
    np.save("scan.npy", integrals(BALLS[:2]).repeat(9, 1).swapaxes(0, 1))
    assert "--axes" in cli("reconstruct scan.npy -o a.npy --angles 0:180", status=2).err


def nxtomo(path, *runs):
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry/instrument/detector")
        frames = np.concatenate([frames for _, frames, _ in runs]).astype("u2")
        detector.create_dataset("data", data=frames, **hdf5plugin.LZ4())
        keys = np.concatenate([[key] * len(frames) for key, frames, _ in runs])
        detector["image_key"], detector["image_key_control"] = keys.clip(0), keys
        detector["x_pixel_size"] = 6.5e-6
        detector["x_pixel_size"].attrs["units"] = "m"
        file["entry/sample/rotation_angle"] = np.concatenate(
            [a + 0 * f[:, 0, 0] for _, f, a in runs]
        )


def test_nxtomo_with_alignment_frames_and_the_flats_of_another(cli):
    clean, _ = from_arrays(cli, scan := counted())
    views = 0, scan["data"], ANGLES
    nxtomo("scan.nx", (2, scan["darks"], 0), views, (-1, scan["data"][:9, :, ::-1], 90))
    nxtomo("other.nx", views, (1, scan["flats"], 0))
    cli("reconstruct scan.nx -o out.tif --fbp --flats other.nx")
    with tifffile.TiffFile("out.tif") as tiff:
        assert error(tiff.asarray(), clean) < 0.01
        assert tiff.pages[0].resolution[0] == pytest.approx(1 / 6.5e-4, rel=1e-4)
    assert "marks no flats" in cli("reconstruct other.nx -o b.tif --flats scan.nx", status=2).err
    with h5py.File("scan.nx", "r+") as file:
        del file["entry/instrument/detector/x_pixel_size"].attrs["units"]
    cli("reconstruct scan.nx -o unitless.tif --fbp --flats other.nx")
    assert not ip.read("unitless.tif").spacing


@pytest.mark.parametrize("is_virtual", [False, True])
def test_a_missing_file_is_named(cli, is_virtual):
    with h5py.File("frames.h5", "w") as frames, h5py.File("scan.h5", "w") as file:
        source = frames.create_dataset("frames", data=integrals())
        file["theta"], file["log"] = ANGLES, h5py.ExternalLink("unneeded.h5", "log")
        if is_virtual:
            (layout := h5py.VirtualLayout(source.shape, source.dtype))[:] = h5py.VirtualSource(
                source
            )
            file.create_virtual_dataset("data", layout)
        else:
            file["data"] = h5py.ExternalLink("frames.h5", "frames")
    cli("reconstruct scan.h5 -o a.tif --fbp")
    Path("frames.h5").unlink()
    assert "frames.h5, which is missing" in cli("reconstruct scan.h5 -o b.tif", status=2).err


@pytest.mark.parametrize(
    "text",
    [
        "Angle (°)\r\n0\r\n22,5\r\n45\r\n67,5\r\n90\r\n112,5\r\n",
        "0,0\n22,5\n45,0\n67,5\n90,0\n112,5",
        ",theta\n0,0.0\n1,22.5\n2,45.0\n3,67.5\n4,90.0\n5,112.5\n",
        "n;angle\n1;0\n2;22,5\n3;45\n4;67,5\n5;90\n6;112,5\n",
        "0, 22.5, 45, 67.5, 90, 112.5",
        "# degrees\n0 22.5 45\n67.5 90 112.5",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_angles_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "angles.csv").write_bytes(text.encode(encoding))
    assert parse_angles(str(tmp_path / "angles.csv")).tolist() == [22.5 * k for k in range(6)]


def test_a_stopped_run_goes_on(cli, monkeypatch):
    np.savez("scan.npz", sinogram=integrals(rows=40), theta=ANGLES)
    cli("reconstruct scan.npz -o whole.tif --fbp")
    write, firsts = volumes.Volume.write, []

    def stopping(volume, first, slices):
        firsts.append(first)
        if len(firsts) in (2, 4):
            raise KeyboardInterrupt
        write(volume, first, slices)

    monkeypatch.setattr(volumes.Volume, "write", stopping)
    cli("reconstruct scan.npz -o out.tif --fbp --window hann", status=130)
    cli("reconstruct scan.npz -o out.tif --fbp", status=130)
    assert "16 slices were taken over" in cli("reconstruct scan.npz -o out.tif --fbp").err
    assert firsts == [0, 16, 0, 16, 16, 32]
    assert Path("out.tif").read_bytes() == Path("whole.tif").read_bytes()
    assert sorted(p.name for p in Path().iterdir()) == ["out.tif", "scan.npz", "whole.tif"]


def test_a_second_run_on_one_file_is_refused(cli):
    np.savez("scan.npz", sinogram=integrals(), theta=ANGLES)
    with volumes.writing(Path("out.npy"), (4, 4), None, bytes(32), False):
        assert "another run" in cli("reconstruct scan.npz -o out.npy --fbp", status=2).err
    assert np.load("out.npy").shape == (4, 4)


def test_only_the_wanted_rows_need_room(cli, monkeypatch):
    views = integrals(rows=64).astype("f4")
    tifffile.imwrite("scan.tif", views, compression="zlib")
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: namedtuple("Disk", "free")(views.nbytes / 4)
    )
    line = "reconstruct scan.tif -o out.tif --angles 0:180:1.5 --fbp"
    assert "has room for" in cli(line, status=2).err
    cli(f"{line} --rows 30:32")


def test_sizes_past_a_limit_are_refused(cli):
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("exchange/data", (60_000, 2, 30_000), "u2", chunks=(1, 2, 100))
    assert "limited to" in cli("reconstruct huge.h5 -o a.tif", status=2).err
    Path("angles.txt").write_text("1\n" * 300_000)
    assert "limit" in cli("reconstruct huge.h5 -o a.tif --angles angles.txt", status=2).err


def test_one_line_of_flats_is_taken_from_beside_other_views(cli):
    scan = counted()
    line = {name: frames[:, 0] for name, frames in scan.items()} | {"theta": ANGLES}
    clean, _ = from_arrays(cli, line)
    np.savez("other.npz", data=line["data"], flats=line.pop("flats").mean(0))
    assert error(from_arrays(cli, line, "--flats other.npz")[0], clean) < 0.05
