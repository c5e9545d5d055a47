import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image, ImageCms, ImageOps

import invprob as ip
from invprob.io.masks import read_mask
from tests.support import photo, psnr

GREY, RGB = photo(40)[:30], photo(40, colour=True)[:30]
DEEP = RGB.astype(np.uint16) * 256 + GREY[..., None]
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PALETTE = Image.fromarray(RGB).quantize(64)

TWINS = {
    "É t.PNG": (lambda p: Image.fromarray(GREY).save(p), GREY),
    "palette.png": (PALETTE.save, PALETTE.convert("RGB")),
    "palette.tif": (PALETTE.save, PALETTE.convert("RGB")),
    "deep.png": (lambda p: p.write_bytes(imagecodecs.png_encode(DEEP)), DEEP),
    "deep grey.png": (Image.fromarray(DEEP[..., 0]).save, DEEP[..., 0]),
    "a.bmp": (Image.fromarray(RGB).save, RGB),
    "a.webp": (lambda p: Image.fromarray(RGB).save(p, lossless=True), RGB),
    "lzw.tiff": (lambda p: tifffile.imwrite(p, DEEP, compression="lzw", byteorder=">"), DEEP),
    "float.tif": (lambda p: tifffile.imwrite(p, GREY * 31.5), GREY * 31.5),
    "a.gif": (PALETTE.save, PALETTE.convert("RGB")),
    "a.pgm": (Image.fromarray(GREY).save, GREY),
    "deep.ppm": (lambda p: p.write_bytes(b"P6 40 30 65535\n" + DEEP.astype(">u2").tobytes()), DEEP),
    "text.pgm": (
        lambda p: np.savetxt(p, GREY, "%d", header="P2\n#a\n40 30 255", comments=""),
        GREY,
    ),
    "a.pfm": (Image.fromarray(GREY / np.float32(7)).save, GREY / np.float32(7)),
    "a.fits.gz": (lambda p: fits.writeto(p, DEEP[..., 0]), DEEP[..., 0]),
    "a.fits.fz": (lambda p: fits.CompImageHDU(DEEP[..., 0]).writeto(p), DEEP[..., 0]),
    "planes.tif": (
        lambda p: tifffile.imwrite(
            p, RGB.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
        ),
        RGB,
    ),
    "cmyk.tif": (Image.fromarray(RGB).convert("CMYK").save, RGB),
    "a.npy": (lambda p: np.save(p, np.asfortranarray(DEEP.astype(">u2"))), DEEP),
    "a.fits": (lambda p: fits.writeto(p, DEEP[..., 0]), DEEP[..., 0]),
    "misnamed.jpg": (lambda p: Image.fromarray(RGB).save(p, "PNG"), RGB),
}


@pytest.mark.filterwarnings("ignore:.*CMYK inks")
@pytest.mark.parametrize("name", TWINS)
def test_reading_and_writing_back(tmp_path, name):
    save, expected = TWINS[name]
    save(tmp_path / name)
    picture = ip.read(tmp_path / name)
    assert np.array_equal(picture.data, expected)
    ip.write(copy := tmp_path / f"copy {name}".replace(".jpg", ".png"), picture.data, picture)
    assert np.array_equal(ip.read(copy).data, expected)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(tmp_path, orientation):
    (exif := Image.Exif())[0x112] = orientation
    Image.fromarray(RGB).save(path := tmp_path / "a.jpg", exif=exif)
    assert np.array_equal(ip.read(path).data, ImageOps.exif_transpose(Image.open(path)))


def test_cmyk_jpeg(tmp_path):
    Image.fromarray(RGB).convert("CMYK").save(tmp_path / "a.jpg", quality=98)
    assert psnr(ip.read(tmp_path / "a.jpg").data, RGB) > 38


@pytest.mark.parametrize("output", ["out.png", "out.tif"])
def test_depth_alpha_profile_and_scale_survive(cli, tmp_path, output):
    samples = np.dstack([DEEP, np.full_like(GREY, 30001, np.uint16)])
    tifffile.imwrite(
        "in.tif", samples, extrasamples=["unassalpha"], iccprofile=PROFILE, resolution=(300, 150)
    )
    cli(f"upscale in.tif -o {output} --scale 2 --prior tv")
    found, info = imagecodecs.imread(output), Image.open(output).info
    assert (found.dtype, found.shape) == (np.uint16, (60, 80, 4))
    assert (found[..., 3] == 30001).all()
    assert np.array_equal(found[..., :3], ip.upscale(DEEP, 2, prior="tv").x)
    assert info["icc_profile"] == PROFILE
    assert info["dpi"] == pytest.approx((600, 300), abs=0.1)


def test_pages_are_a_batch_and_keep_their_microns(cli):
    stack = np.stack([GREY, ~GREY, GREY]).astype(np.float32) * 20
    tifffile.imwrite(
        "in.tif", stack, imagej=True, resolution=(4, 4), metadata={"unit": "um", "axes": "ZYX"}
    )
    assert "use .tif" in cli("deblur in.tif -o out.png --kernel disk:1", status=2).err
    cli("deblur in.tif -o out.tif --kernel disk:1")
    with tifffile.TiffFile("out.tif") as file:
        alone = ip.deblur(stack[1], ip.kernels.disk(1), peak=stack.max()).x
        # In a batch, float32 rounds otherwise.
        assert np.abs(file.asarray()[1] - alone).max() < 1e-5 * stack.max()
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("um", (4, 4))


def test_fits_keeps_its_sky_coordinates(cli):
    header = fits.Header({"CRPIX1": 7, "CRPIX2": 3, "CDELT1": 0.1, "CDELT2": 0.2, "OBJECT": "M1"})
    fits.writeto("in.fits", GREY * 40.0, header)
    cli("upscale in.fits -o out.fits --scale 3 --prior tv")
    found = fits.getheader("out.fits")
    assert found["OBJECT"] == "M1"
    assert np.allclose(
        WCS(found).pixel_to_world_values(16, 7), WCS(header).pixel_to_world_values(5, 2)
    )


@pytest.mark.parametrize("scale", [1, 3])
def test_cropping_by_an_oblong_kernel_keeps_alpha_and_sky_in_place(cli, scale):
    np.save("k.npy", np.ones((3, 9)))
    options = f"--kernel k.npy --boundary valid --scale {scale}"
    rows, columns = np.indices(GREY.shape)
    ramp = (3 * rows + 4 * columns).astype(np.uint8)
    Image.fromarray(np.dstack([ramp, ramp])).save("in.png")
    cli(f"degrade in.png -o out.png {options}")
    grey, alpha = np.moveaxis(imagecodecs.imread("out.png"), -1, 0)
    assert np.array_equal(grey, alpha)
    fits.writeto(
        "in.fits", ramp * 1.0, fits.Header({"CRPIX1": 1, "CRPIX2": 1, "CDELT1": 4, "CDELT2": 3})
    )
    cli(f"degrade in.fits -o out.fits {options}")
    values, header = fits.getdata("out.fits", header=True)
    assert values[2, 5] == pytest.approx(sum(WCS(header).pixel_to_world_values(5, 2)), abs=1e-3)


def test_masks(tmp_path):
    known = GREY > 60
    white = known.astype(np.uint8) * 255
    np.save(tmp_path / "a.npy", known)
    forms = [
        known,
        known.astype(np.uint8),
        white,
        np.dstack([white] * 3),
        np.dstack([0 * white, white]),
    ]
    for index, form in enumerate(forms):
        Image.fromarray(form).save(tmp_path / f"{index}.png")
    Image.fromarray(white).save(tmp_path / "a.jpg", quality=90)
    assert all(np.array_equal(read_mask(path), known) for path in tmp_path.iterdir())
    Image.fromarray(RGB).save(tmp_path / "photo.png")
    with pytest.raises(ip.InputError, match="largely grey"):
        read_mask(tmp_path / "photo.png")
