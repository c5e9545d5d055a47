"""What follows a first result: other blurs, further steps, more files, and stacks."""

import io
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect
from scipy.ndimage import gaussian_filter

import invprob as ip
from invprob.app.steps import export
from invprob.app.views import save_kernels
from invprob.app.wording import for_the_page
from invprob.sensor.light import SRGB
from invprob.support.time_left import TimeLeft
from tests.app.support import (
    check_download_is_what_the_command_writes,
    choose_widefield,
    download,
    drag,
    press,
    shown,
)
from tests.support import convolve, degraded, photo, psnr


def test_steps_chain_without_loss_and_can_be_undone(page, cli):
    noisy = degraded(photo(48, colour=True), [[1]], sigma=12)
    Image.fromarray(noisy).save("a.jpg", quality=98, comment="my words")
    page.get_by_label("Denoise").check()
    page.set_input_files("#picture", "a.jpg")
    first = download(page)
    denoised, address = shown(page, "#after"), page.get_attribute("#download", "href")
    assert np.array_equal(denoised, ip.denoise(ip.read("a.jpg").data).x)

    page.get_by_label("Inpaint").check()
    page.get_by_label("Denoise").check()
    assert page.get_attribute("#download", "href") == address

    press(page, "Enlarge it")
    expect(page.locator("#steps")).to_have_text("Original → Denoised")
    name, content = download(page)
    assert np.array_equal(shown(page, "#before"), denoised)
    assert np.array_equal(shown(page, "#after"), ip.upscale(denoised, 2).x)
    assert name == "a-denoised-upscaled.jpg"
    assert Image.open(io.BytesIO(content)).info["comment"] == b"my words"
    for line in page.locator("#command div").all_text_contents():
        cli("", *shlex.split(line)[1:])
    assert np.array_equal(Image.open(name), Image.open(io.BytesIO(content)))

    press(page, "Undo last step")
    assert download(page) == first
    press(page, "Redo the step")
    assert download(page)[0] == name
    press(page, "Begin from the original instead")
    assert download(page)[0] == "a-upscaled.jpg"
    press(page, "Begin from the denoised picture instead")
    assert download(page)[0] == name


@pytest.mark.parametrize("suffix", ["gif", "heic", "avif"])
def test_a_compressed_download_is_what_the_command_writes(cli, tmp_path, suffix):
    first, *others = (Image.fromarray(np.rot90(photo(24, colour=True), n)) for n in range(2))
    first.save(source := tmp_path / "a.gif", save_all=True, append_images=others, duration=70)
    if suffix != "gif":
        ip.write(source := tmp_path / f"a.{suffix}", np.asarray(first))
    cli(f"upscale {source.name} -o direct.{suffix} --scale 2")
    cli(f"upscale {source.name} -o step.tif --scale 2")
    export(Path("step.tif"), source, Path(f"download.{suffix}"))
    assert Path(f"download.{suffix}").read_bytes() == Path(f"direct.{suffix}").read_bytes()


def test_a_field_is_drawn_as_a_grid_of_kernels(tmp_path):
    kernels = np.zeros((2, 3, 5, 5))
    kernels[..., 2, 2], kernels[1, 2, 0, 4] = 0.1, 0.025
    save_kernels(kernels, str(tmp_path / "field.png"))
    drawn = np.asarray(Image.open(tmp_path / "field.png"))
    assert (drawn.shape, drawn[6, 16]) == ((11, 17), 128)
    assert (drawn[2::6, 2::6] == 255).all()


def test_several_files_come_back_as_one_download(page, cli):
    Path("other").mkdir()
    names = ["a.png", "broken.png", "b.png", "other/a.png"]
    for index, name in enumerate(names):
        Image.fromarray(np.rot90(photo(32), index)).save(name)
    Path("broken.png").write_text("not a picture")
    page.get_by_label("Upscale").check()
    page.set_input_files("#picture", names)
    download(page)
    page.fill("#scale", "3")
    page.press("#scale", "Enter")
    press(page, "Do the same to all 4")
    archive = zipfile.ZipFile(io.BytesIO(download(page, "#queue-download")[1]))
    assert archive.namelist() == ["a-upscaled.png", "b-upscaled.png", "a-upscaled-2.png"]
    for member, name in zip(archive.namelist(), ["a.png", *names[2:]], strict=True):
        expected = ip.upscale(ip.read(name).data, 3).x
        assert np.array_equal(Image.open(archive.open(member)), expected)
    expect(page.locator("#queue-files")).to_contain_text("broken.png: is not an image")
    expect(page.locator("#queue-download")).to_contain_text("3 of 4")


def test_after_a_refusal_the_blur_can_be_forced_or_set_by_hand(page, cli):
    Image.fromarray(photo(96)).save("sharp.png")
    page.set_input_files("#picture", "sharp.png")
    press(page, "Try anyway")
    expect(page.locator("#command")).to_contain_text("--force")

    truth = photo(40)
    Image.fromarray(blurred := degraded(truth, ip.kernels.motion(6.5, 45), 1)).save("small.png")
    page.set_input_files("#picture", "small.png")
    expect(page.locator("#notes")).to_contain_text("too small")
    press(page, "Set it by hand")
    press(page, "Trace a streak")
    drag(page, (10, 20), (14, 16))
    expect(page.locator("#command")).to_contain_text("motion:6.5,45")
    assert (
        psnr(check_download_is_what_the_command_writes(page, cli), truth) > psnr(blurred, truth) + 2
    )
    drawn = shown(page, "#kernel img")
    assert drawn[1, -2] > drawn[1, 1] == 0, "the streak rises to the right"

    page.select_option("#blur-kind", "disk")
    for _ in range(4):
        page.press("#radius", "ArrowRight")
    expect(page.locator("#command")).to_contain_text("disk:3 ")


def test_a_box_is_deblurred_and_the_rest_is_left(page, cli):
    truth, box = photo(160), np.s_[20:140, 10:130]
    moving = truth.copy()
    moving[box] = degraded(truth, ip.kernels.motion(7, 0), sigma=1)[box]
    Image.fromarray(moving).save("a.png")
    page.set_input_files("#picture", "a.png")
    press(page, "Only in a box")
    drag(page, (129, 20), (10, 139))
    expect(page.locator("#command")).to_contain_text("--region 20,10,120,120")
    sharp = check_download_is_what_the_command_writes(page, cli)
    assert psnr(sharp[box], truth[box]) > psnr(moving[box], truth[box]) + 1
    assert np.array_equal(sharp[140:], moving[140:])


def night(kernel):
    """A photograph beside a dark sky with one light at (x, y) = (95, 30), blurred as light is."""
    light = np.hstack([SRGB.to_linear(photo(64) / 255), np.full((64, 64), 0.01)])
    light[30, 95] = 6
    return [np.uint8(255 * SRGB.to_stored(x).clip(0, 1)) for x in (light, convolve(light, kernel))]


HOOK = np.zeros((9, 9))
HOOK[2, 1:7] = HOOK[2:9, 6] = 1 / 12


def test_a_lights_trail_becomes_the_kernel(page, cli):
    truth, blurred = night(HOOK)
    Image.fromarray(blurred).save("night.png")
    page.set_input_files("#picture", "night.png")
    expect(page.locator("#command")).to_contain_text("night.png")
    page.select_option("#blur-kind", "trail")
    drag(page, (110, 55), (110, 55))
    expect(page.get_by_role("alert")).to_contain_text("No trail")
    drag(page, (96, 29), (96, 29))
    name, content = download(page, "#trail")
    Path(name).write_bytes(content)
    assert np.array_equal(
        np.argwhere(ip.read(name).data > 30000) - (2, 0), np.argwhere(HOOK) - (2, 1)
    )
    sharp = check_download_is_what_the_command_writes(page, cli)
    assert psnr(sharp[:, :60], truth[:, :60]) > psnr(blurred[:, :60], truth[:, :60])


def test_a_stack_opens_on_deconvolve_with_its_planes(page, cli):
    stack = np.full((6, 24, 24), 20.0)
    stack[4, 8, 16] = 5000
    counts = np.random.default_rng(0).poisson(gaussian_filter(stack, 1)).astype(np.uint16)
    tifffile.imwrite("cells.tif", counts, metadata={"axes": "ZYX"})
    page.set_input_files("#picture", "cells.tif")
    expect(page.get_by_label("Deconvolve", exact=True)).to_be_checked()
    expect(page.locator("#plane-name")).to_have_text("brightest of 6 slices")
    assert page.input_value("#psf-kind") == "auto"
    choose_widefield(page)
    page.click("#start")
    expect(page.get_by_role("alert")).to_contain_text("under “Z,Y,X steps”")
    page.fill("#spacing", "0.3,0.1,0.1")
    page.press("#strength", "End")
    page.click("#start")
    expect(page.locator("#command")).to_contain_text("--strength 100")
    for plane, is_bright in ((5, True), (1, False)):
        page.fill("#plane", str(plane))
        expect(page.locator("#plane-name")).to_have_text(f"slice {plane} of 6")
        assert [shown(page, one)[8, 16] == 255 for one in ("#before", "#after")] == [is_bright] * 2


def test_the_page_fits_a_phone(page, cli):
    page.set_viewport_size({"width": 360, "height": 740})
    for name in "ab":
        Image.fromarray(photo(32)).save(f"{name * 60}.png")
    page.set_input_files("#picture", sorted(Path().glob("*.png")))
    expect(page.locator("#remedies")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("is too large; lower --scale", "is too large; lower “Enlarge by”"),
        ("is used; see --spacing and --psf-spacing", "is used; see “Z,Y,X steps”"),
        ("kept VAR unchanged; --part picks what to restore", "kept VAR unchanged"),
        ("a--scale.png: is empty; copy it again", "a--scale.png: is empty; copy it again"),
    ],
)
def test_messages_name_controls(given, shown):
    assert for_the_page(given) == shown


def test_time_left_follows_the_pace_after_the_first_report():
    time_left = TimeLeft(iter([50, 50.5, 60, 70, 80, 380]).__next__)
    reports = [(10, 100), (11, 100), (40, 100), (100, 100), (0, 10), (5, 10)]
    said = [time_left(*report) for report in reports]
    assert said == ["", "", "about 20 s left", "", "", "about 5 min left"]
