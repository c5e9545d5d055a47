"""`invprob deblur` with no kernel, with a mask, and with the light that a file declares."""

import json
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image, PngImagePlugin

import invprob as ip
from invprob.io.kernels import load_kernel
from invprob.restoration import api
from tests.support import close, degraded, photo, psnr

SHARP, SHAKE = photo(160), ip.kernels.motion(9, 30)
SMALL = photo(24, colour=True)
QUICK = "--prior tv --noise 2/255 --beta 20/255^2 --iterations 3"


def test_with_no_kernel(cli):
    Image.fromarray(blurred := degraded(SHARP, SHAKE, 1)).save("a.png")
    cli("deblur a.png -o b.png --kernel-size 21 --save-kernel k.npy --figure f.png")
    expected = ip.deblur(blurred, kernel_size=21)
    assert np.array_equal(Image.open("b.png"), expected.x)
    assert np.array_equal(np.load("k.npy"), expected.kernel)
    assert Image.open("f.png").width > 1200


@pytest.mark.parametrize("name", ["a.jpg", "a.fits"])
def test_a_sharp_picture_comes_back_byte_for_byte(cli, name):
    Image.fromarray(SHARP).save("a.jpg", quality=92)
    fits.writeto("a.fits", SHARP * 3.7)
    printed = cli(f"deblur {name} -o out")
    assert "left as it was" in printed.out
    assert "sharp" in printed.err
    assert Path("out", name).read_bytes() == Path(name).read_bytes()


def test_a_stack_is_left_for_deconvolve_unless_it_is_forced(cli):
    stack = np.stack([degraded(SHARP, SHAKE, 1)] * 2)
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    assert "deconvolve" in cli("deblur a.tif -o b.tif").err
    assert np.array_equal(tifffile.imread("b.tif"), stack)
    assert "left as" not in cli("deblur a.tif -o c.tif --force").err
    assert (tifffile.imread("c.tif") != stack).any((1, 2)).all()


def test_the_frames_of_an_animation_share_one_verdict(cli):
    frames = np.stack([SHARP, degraded(SHARP, SHAKE, 1), SHARP])
    tifffile.imwrite("a.tif", frames, imagej=True, metadata={"axes": "TYX"})
    assert "left as it is" in cli("deblur a.tif -o b.tif").err
    assert np.array_equal(tifffile.imread("b.tif"), frames)


@pytest.mark.parametrize("suffix", ["npy", "png", "tif", "fits", "mat", "csv", "txt"])
def test_a_saved_kernel_reads_back(cli, suffix):
    Image.fromarray(SMALL).save("a.png")
    line = cli(f"deblur a.png -o b.png --kernel motion:9,30 --save-kernel k.{suffix} {QUICK}").out
    assert f"kernel {SHAKE.shape[1]}×{SHAKE.shape[0]}, light s" in line
    close(load_kernel(f"k.{suffix}"), SHAKE, 1e-4)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--kernel motion:11,30", None),
        ("--kernel motion:11,30 --beta 20", "did you mean 20/255"),
        ("--kernel motion:11,-30", "kernel"),
    ],
)
def test_a_beta_or_kernel_that_does_not_suit_gets_a_warning(cli, flags, words):
    Image.fromarray(degraded(photo(128), ip.kernels.motion(11, 30))).save("streaked.png")
    lines = cli(f"deblur streaked.png -o x.png --prior tv --iterations 3 {flags}").err.splitlines()
    warnings = [line for line in lines if line.startswith("invprob: warning: streaked.png: ")]
    assert [words in line for line in warnings] == [True] * bool(words)


def test_masked_pixels_do_not_ring(cli):
    blurred, known = degraded(SHARP[:64, :64], SHAKE), np.ones((64, 64), bool)
    known[30:33, 10:50] = False
    Image.fromarray(np.where(known, blurred, 200)).save("a.png")
    Image.fromarray(known).save("mask.png")
    cli("deblur a.png -o b.png --kernel motion:9,30 --mask mask.png")
    assert psnr(Image.open("b.png"), ip.deblur(blurred, SHAKE).x) > 30


def profile(gamma):
    primaries = (0.64, 0.33, 1, 0.3, 0.6, 1, 0.15, 0.06, 1)
    white = (0.3127, 0.329, 1)
    return bytes(imagecodecs.cms_profile("rgb", whitepoint=white, primaries=primaries, gamma=gamma))


def saved(name, **options):
    Image.fromarray(SMALL).save(name, **options)


(CAMERA := Image.Exif())[0x110] = "Phone"
(LINEAR := PngImagePlugin.PngInfo()).add(b"gAMA", struct.pack(">I", 100000))


@pytest.mark.parametrize(
    ("name", "save", "flag", "light"),
    [
        ("a.jpg", saved, "", "auto"),
        ("a.jpg", lambda p: saved(p, exif=CAMERA), "", "camera"),
        ("a.jpg", lambda p: saved(p, exif=CAMERA), "--light 2.4", 2.4),
        ("a.jpg", lambda p: saved(p, exif=CAMERA, icc_profile=profile(2.2)), "", "camera"),
        ("a.png", lambda p: saved(p, exif=CAMERA, icc_profile=profile(1.8)), "", 1.8),
        ("a.png", lambda p: saved(p, exif=CAMERA, icc_profile=profile(1.0)), "", "stored"),
        ("a.png", lambda p: saved(p, pnginfo=LINEAR), "", "stored"),
        ("a.png", saved, "--light sRGB", "srgb"),
        ("a.tif", lambda p: tifffile.imwrite(p, SMALL, imagej=True), "", "stored"),
        ("a.fits", lambda p: fits.writeto(p, SMALL[..., 0]), "", "stored"),
    ],
)
def test_the_files_evidence_of_its_light(cli, monkeypatch, name, save, flag, light):
    def deblur(*arguments, real=api.deblur, **keywords):
        asked.append(keywords["light"])
        return real(*arguments, **keywords)

    asked = []
    monkeypatch.setattr(api, "deblur", deblur)
    save(name)
    facts = json.loads(cli(f"deblur {name} -o out --kernel disk:1 --json {flag} {QUICK}").out)
    assert asked == [pytest.approx(light, abs=0.03)]
    assert facts["light"] in (("stored", "srgb") if light in ("auto", "camera") else asked)


@pytest.mark.parametrize("align", ["centre", "corner"])
def test_a_scale_that_is_not_whole_keeps_the_sky_in_place(cli, align):
    rows, columns = np.indices((21, 30))
    header = fits.Header({"CRPIX1": 1, "CRPIX2": 1, "CDELT1": 4, "CDELT2": 3})
    fits.writeto("a.fits", 3.0 * rows + 4 * columns, header)
    cli(f"upscale a.fits -o b.fits --scale 1.5 --align {align} {QUICK}")
    values, header = fits.getdata("b.fits", header=True)
    assert values.shape == (32, 45)
    assert values[22, 20] == pytest.approx(sum(WCS(header).pixel_to_world_values(20, 22)), abs=0.1)
