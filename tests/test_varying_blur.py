"""Restoring with a field that is given, with a measured PSF, and within a region."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import invprob as ip
from invprob.io.fields import read_field
from invprob.operators.framed import FramedField
from tests.operators.test_field import mixed, random_kernels
from tests.support import close, convolve, degraded, photo, psnr, randn
from tests.test_estimate_psf import doubling, sky


def turning_field():
    """Strokes whose direction differs in each quarter."""
    kernels = np.zeros((2, 2, 9, 9))
    for place, angle in zip(np.ndindex(2, 2), (0, 40, 90, 130), strict=True):
        stroke = ip.kernels.motion(9, angle).numpy()
        kernels[place] = np.pad(stroke, [((9 - side) // 2,) * 2 for side in stroke.shape])
    return torch.from_numpy(kernels)


@pytest.fixture(scope="module")
def pair():
    sharp = photo(160)
    blurred = mixed(turning_field(), lambda kernel: convolve(sharp, kernel))
    return sharp, (blurred + randn(160, 160).numpy()).round().clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("options", [{}, {"prior": "tv", "tile": 100}], ids=str)
def test_a_given_field_is_undone(pair, options):
    sharp, blurred = pair
    result = ip.deblur(blurred, ip.KernelField(3 * turning_field()), **options)
    even = ip.deblur(blurred, result.kernel, prior="tv")
    assert psnr(result.x, sharp) > max(psnr(blurred, sharp), psnr(even.x, sharp)) + 4
    close(result.field.kernels, turning_field())
    close(result.kernel, turning_field().mean((0, 1)))
    assert even.field is None


def test_a_field_keeps_its_place_within_a_region(pair):
    sharp, blurred = pair
    x = ip.deblur(blurred, ip.KernelField(turning_field()), prior="tv", region=(0, 60, 100, 100)).x
    assert psnr(x[:90, 70:], sharp[:90, 70:]) > psnr(blurred[:90, 70:], sharp[:90, 70:]) + 4


def test_the_command_reads_writes_and_draws_a_field(cli, pair):
    Image.fromarray(pair[1]).save("in.png")
    np.save("plain.npy", turning_field())
    line = "deblur in.png --prior tv -o {0}.png --kernel {1} --save-kernel {2}"
    assert "field of 2×2 kernels" in cli(line.format("a", "plain.npy", "f.npz --figure f.png")).out
    close(read_field(Path("f.npz")).kernels, turning_field())
    again = cli(line.format("b", "f.npz", "centre.csv --json"))
    assert json.loads(again.out)["field_grid"] == [2, 2]
    assert "only the kernel at the centre" in again.err
    assert psnr(np.array(Image.open("a.png")), np.array(Image.open("b.png"))) > 60
    assert "is a field" in cli("upscale in.png -o c.png --scale 2 --kernel f.npz", status=2).err


def test_one_kernel_goes_through_a_file_of_fields(cli):
    Image.fromarray(degraded(photo(48), ip.kernels.disk(2))).save("in.png")
    cli("deblur in.png -o a.png --prior tv --kernel disk:2 --save-kernel k.npz")
    assert "kernel 5×5" in cli("deblur in.png -o b.png --prior tv --kernel k.npz").out


@pytest.mark.parametrize("taps", [(5, 4), (3, 5, 5)])
def test_the_framed_field_is_the_same_blur(taps):
    field, frame = ip.KernelField(random_kernels((2, 3), taps)), (6, 14, 17)[-len(taps) :]
    unit = field.kernels / field.kernels.flatten(2).sum(2).view(2, 3, *[1] * len(taps))
    A, x = FramedField(field, frame), randn(1, 1, *frame)
    padded = torch.zeros(1, 1, *A.in_shape, dtype=x.dtype)
    A.framed(padded).copy_(x)
    close(A(padded), ip.Blur(ip.KernelField(unit), frame, "zero")(x))
    assert ip.check_adjoint(A) < 1e-5


def test_psf_auto_keeps_each_flux(cli):
    data, stars = sky(160, 30, doubling(160), seed=3)
    np.save("sky.npy", data)
    said = cli("deconvolve sky.npy -o out.npy --psf auto --beta 1e-4 --iterations 25").err
    assert "across the frame" in said
    x, (rows, columns) = np.load("out.npy"), np.ogrid[:160, :160]
    assert x.max() > 2 * data.max()
    lone = [star for star in stars if np.sort(np.hypot(*(stars - star)[:, :2].T))[1] > 14]
    fluxes = [
        (x - 200)[np.hypot(rows - row, columns - column) < 7].sum() for row, column, _ in lone
    ]
    assert len(lone) > 8
    assert fluxes == pytest.approx([star[2] for star in lone], rel=0.05)


def test_psf_auto_with_no_stars(cli):
    np.save("sky.npy", sky(64, 1)[0])
    assert "sky.npy: too few stars" in cli("deconvolve sky.npy -o out.npy --psf auto", status=2).err


@pytest.mark.parametrize("as_mask", [False, True])
def test_the_blur_is_found_and_undone_in_a_region_alone(as_mask):
    sharp = photo(176)
    inside = np.zeros((176, 176), bool)
    inside[10:170, 20:170] = True
    if as_mask:
        inside[140:, :60] = False
    taken = np.where(inside, degraded(sharp, ip.kernels.motion(9, 30), 1), sharp) / 255.1
    taken[172, 5] = np.nan
    x = ip.deblur(taken, prior="tv", region=inside if as_mask else (10, 20, 160, 150), force=True).x
    assert np.array_equal(x[~inside], taken[~inside], equal_nan=True)
    assert psnr(255 * x[inside], sharp[inside]) > psnr(255 * taken[inside], sharp[inside]) + 2


def test_a_region_smaller_than_the_kernel_in_a_batch():
    y = randn(2, 3, 60, 70, dtype=torch.float32).mul(0.05).add(0.5)
    x = ip.deblur(y, ip.kernels.gaussian(2), prior="tv", region=[30, 0, 4, 9]).x
    changed = (x != y).all(1).all(0).nonzero()
    assert (len(changed), (x != y).sum()) == (36, 6 * 36)
    assert changed[0].tolist() == [30, 0]


def test_region_on_the_command_line(cli):
    blurred, inside = degraded(photo(64), ip.kernels.disk(2)), np.zeros((64, 64), np.uint8)
    inside[8:40, 20:50] = 255
    Image.fromarray(blurred).save("in.png")
    Image.fromarray(inside).save("face.png")
    cli("deblur in.png -o a.png --kernel disk:2 --prior tv --region 8,20,32,30")
    cli("deblur in.png -o b.png --kernel disk:2 --prior tv --region face.png")
    a, b = np.array(Image.open("a.png")), np.array(Image.open("b.png"))
    assert np.array_equal(a, b)
    assert (a != blurred)[inside > 0].mean() > 0.5 > 0 == (a != blurred)[inside == 0].sum()
    assert "TOP,LEFT" in cli("deblur in.png -o c.png --region 1,2,3", status=2).err
    cli("deblur in.png -o face.png --region face.png --overwrite", status=2)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ((0, 0, 65, 10), "reaches beyond"),
        ((-1, 0, 5, 10), "reaches beyond"),
        ((0, 0, 0, 10), "positive height"),
        ((0.1, 0.1, 0.5, 0.5), "whole pixels"),
        (np.zeros((64, 64)), "is empty"),
        (np.ones((64, 32)), "region is 64×32"),
    ],
    ids=range(6),
)
def test_bad_regions(region, message):
    with pytest.raises(ip.InputError, match=message):
        ip.deblur(photo(64), region=region)
