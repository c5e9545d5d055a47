"""Transparency, bright lights, soft masks, drawings and pictures that wrap round."""

import numpy as np
import pytest
import skimage.data
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

import invprob as ip
from invprob.io.masks import read_mask
from invprob.sensor.light import SRGB
from tests.support import convolve, degraded, photo, psnr

BICUBIC, BOX = Image.Resampling.BICUBIC, Image.Resampling.BOX
CAT, YELLOW = photo(64, colour=True), (250, 220, 120)
KERNEL = ip.kernels.motion(9, 30).numpy()


def resized(x, factor, method=BICUBIC):
    if x.ndim == 3:
        return np.dstack([resized(plane, factor, method) for plane in np.moveaxis(x, 2, 0)])
    sides = round(factor * x.shape[1]), round(factor * x.shape[0])
    return np.asarray(Image.fromarray(x).resize(sides, method))


def disc(side, radius, centre=None):
    return np.hypot(*(np.mgrid[:side, :side] - (centre or (side - 1) / 2))) < radius


def sticker(colours, opacity, hidden=0):
    alpha = np.uint8(np.rint(255 * opacity))
    colours = np.where(alpha[..., None] > 0, colours, hidden)
    return Image.fromarray(np.dstack([np.uint8(np.rint(colours)), alpha]))


def on(ground, picture):
    samples = np.asarray(picture, float)
    return ground + (samples[..., :3] - ground) * samples[..., 3:] / 255


@pytest.mark.parametrize(("scale", "suffix"), [(4, "png"), (2.5, "tif"), (4, "webp")])
def test_an_enlarged_sticker_has_a_crisp_edge_and_no_outline(cli, scale, suffix):
    outline = np.float32(disc(round(32 * scale), 12 * scale))
    opacity = resized(outline, 1 / scale, BOX)
    sticker(YELLOW, opacity).save(f"a.{suffix}", lossless=True)
    cli(f"upscale a.{suffix} -o large.{suffix} --scale {scale}")
    large = np.asarray(Image.open(f"large.{suffix}"))
    assert np.abs(on(np.array(YELLOW), large) - YELLOW).max() < 3
    assert psnr(large[..., 3] / 255, outline, 1) > psnr(resized(opacity, scale), outline, 1) + 0.5


@pytest.mark.parametrize(
    "restore",
    [
        ip.denoise,
        lambda image: ip.upscale(image, 2),
        lambda image: ip.deblur(image, KERNEL),
        lambda image: ip.inpaint(image, ~disc(64, 4, 12)),
    ],
    ids=["denoise", "upscale", "deblur", "inpaint"],
)
def test_the_colour_under_transparent_pixels_does_not_matter(restore):
    black, white = (restore(sticker(CAT, disc(64, 26), hidden)).x for hidden in (0, 255))
    assert np.abs(on(128, black) - on(128, white)).max() <= 1


def test_alpha_is_deblurred_unless_it_was_cut_after_the_blur():
    outline = np.float64(disc(64, 22))
    opacity = convolve(outline, KERNEL)
    colours = convolve(CAT * outline[..., None], KERNEL) / opacity.clip(1e-9)[..., None]
    blurred, truth = sticker(colours, opacity), on(255, sticker(CAT, outline))
    sharp = ip.deblur(blurred, KERNEL).x
    assert psnr(sharp[..., 3], 255 * outline) > 30 > psnr(opacity, outline, 1)
    assert psnr(on(255, sharp), truth) > psnr(on(255, blurred), truth) + 6
    cut_out = sticker(convolve(CAT, KERNEL), outline)
    assert np.array_equal(ip.deblur(cut_out, KERNEL).x[..., 3], 255 * outline)


def test_what_is_filled_in_becomes_visible(cli):
    opacity, known = disc(64, 28), np.ones((64, 64), bool)
    known[30:33] = False
    sticker(CAT, opacity & known).save("erased.png")
    Image.fromarray(known).save("mask.png")
    cli("inpaint erased.png -o mended.png --mask mask.png")
    mended = np.asarray(Image.open("mended.png"))
    assert (mended[30:33, 8:56, 3] == 255).all()
    assert not mended[30:33, :2, 3].any()
    assert psnr(mended[30:33, 8:56, :3], CAT[30:33, 8:56]) > 20
    assert np.array_equal(mended[known], np.asarray(Image.open("erased.png"))[known])


def test_degrade_blurs_alpha_and_jpeg_shows_it_on_white(cli):
    sticker(YELLOW, disc(32, 10)).save("a.png")
    cli("degrade a.png -o b.png --kernel disk:2")
    blurred = np.asarray(Image.open("b.png"))
    assert np.abs(blurred[..., 3] - convolve(255 * disc(32, 10), ip.kernels.disk(2))).max() < 0.51
    assert np.abs(on(np.array(YELLOW), blurred) - YELLOW).max() < 1
    assert "alpha" in cli("degrade a.png -o b.jpg --kernel disk:2").err
    assert psnr(Image.open("b.jpg"), on(255, blurred)) > 40


def sunlit():
    light = SRGB.to_linear(skimage.data.coffee()[40:136, 150:246] / 255)
    light[disc(96, 4, 24)] = 1000
    return np.float32(light)


def hdr_upscaled(x, method, scale):
    y = resized(x, 1 / scale, method)
    return ip.upscale(y, scale).x, resized(y, scale)


def hdr_denoised(x):
    y = x + np.random.default_rng(0).normal(0, 0.02, x.shape)
    return ip.denoise(y).x, y


def hdr_deblurred(x):
    y = convolve(x, KERNEL) + np.random.default_rng(0).normal(0, 0.002, x.shape)
    return ip.deblur(y, KERNEL).x, y


def hdr_inpainted(x):
    known = np.random.default_rng(0).random(x.shape[:2]) > 0.5
    y = x * known[..., None]
    return ip.inpaint(y, known).x, inpaint_biharmonic(y, ~known, channel_axis=-1)


@pytest.mark.parametrize(
    "results",
    [
        lambda x: hdr_upscaled(x, BOX, 2),
        lambda x: hdr_upscaled(x, BICUBIC, 1.5),
        hdr_denoised,
        hdr_deblurred,
        hdr_inpainted,
    ],
    ids=["upscale", "resample", "denoise", "deblur", "inpaint"],
)
def test_one_bright_light_spoils_neither_the_scene_nor_itself(results):
    ours, plain = results(x := sunlit())
    assert ours.min() >= 0
    for view in (lambda z: SRGB.to_stored(z.clip(0, 1)), lambda z: z):
        assert psnr(view(ours), view(x)) > psnr(view(plain), view(x))


def test_whatever_a_soft_mask_touches_is_filled(tmp_path):
    stroke = Image.new("L", (256, 256))
    ImageDraw.Draw(stroke).line([(20, 40), (230, 130), (70, 230)], 255, 9)
    cover = resized(np.asarray(stroke), 0.25, BOX)
    scratched = np.uint8(CAT + cover[..., None] / 255 * (255 - CAT))
    assert np.array_equal(ip.inpaint(scratched, 255 - cover).x, ip.inpaint(CAT, cover == 0).x)
    for name in ("a.png", "a.jpg"):
        Image.fromarray(255 - cover).save(tmp_path / name, quality=90)
    assert np.array_equal(read_mask(tmp_path / "a.png"), cover == 0)
    compressed = read_mask(tmp_path / "a.jpg")
    assert compressed[cover == 0].all()
    assert not compressed[cover > 70].any()


@pytest.mark.parametrize("prior", [None, "tv"])
def test_mending_leaves_the_rest_unless_noise_is_given(prior):
    truth = photo(128)
    grainy, known = degraded(truth, [[1]], 15) / 255, ~disc(128, 3)
    for mask in (known, np.random.default_rng(0).random(known.shape) > 0.4):
        assert np.array_equal(ip.inpaint(grainy, mask, prior=prior).x[mask], grainy[mask])
        cleaned = ip.inpaint(grainy, mask, 15 / 255, prior).x
        assert psnr(255 * cleaned[mask], truth[mask]) > psnr(255 * grainy[mask], truth[mask]) + 1


def drawing():
    picture = Image.new("RGB", (48, 48), (60, 110, 200))
    pen = ImageDraw.Draw(picture)
    pen.ellipse([6, 6, 30, 30], (200, 160, 60), (40, 40, 40))
    pen.line([0, 46, 47, 26], (180, 70, 70))
    return np.asarray(picture)


@pytest.mark.parametrize(("scale", "prior"), [(4, None), (2.5, None), (2, "tv")])
def test_an_enlarged_drawing_has_no_halos(scale, prior):
    y = drawing()
    low, high = (
        resized(extreme(y, (3, 3, 1)), scale, Image.Resampling.NEAREST).astype(int)
        for extreme in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    large = ip.upscale(y, scale, prior=prior).x
    assert np.maximum(large - high, low - large).max() <= 2


def test_a_drawings_edges_are_not_noise():
    assert np.abs(ip.denoise(drawing()).x.astype(int) - drawing()).max() <= 2
    assert ip.upscale(drawing(), 2).noise < 0.5 / 255


@pytest.mark.parametrize("tile", [None, 96])
@pytest.mark.parametrize("scale", [1, 4])
def test_a_picture_that_wraps_round_still_does(scale, tile):
    x = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 3, mode="wrap")
    x, settings = 0.5 + 0.15 * x / x.std(), {"boundary": "circular", "tile": tile}
    if scale == 1:
        found = ip.deblur(np.uint8(255 * convolve(x, KERNEL, "circular")), KERNEL, **settings).x
    else:
        small = resized(np.uint8(255 * np.tile(x, (3, 3))), 1 / 4)[32:64, 32:64]
        found = ip.upscale(small, 4, **settings).x
    error = np.roll(found / 255 - x, (1, 1), (0, 1))
    for steps in (np.abs(np.diff(error, axis=0)), np.abs(np.diff(error.T, axis=0))):
        assert steps[0].mean() < 1.6 * steps.mean()
