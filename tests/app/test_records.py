"""No work is lost, what is shown is true, and frames and scans are combined."""

import io
import shlex
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image
from playwright.sync_api import expect
from scipy.ndimage import gaussian_filter

import invprob as ip
from invprob.app.trails import kernel_at
from invprob.app.wording import for_the_page
from invprob.blind.verdicts import Refusal
from invprob.io.picture import Picture
from tests.app.support import (
    check_download_is_what_the_command_writes,
    choose_widefield,
    download,
    drag,
    drop,
    press,
    shown,
)
from tests.support import degraded, photo, psnr
from tests.test_merge import bytes_of, views, with_noise, write_video
from tests.test_reconstruct import data_exchange, projections, slices


def pictures(names="abc"):
    for k, name in enumerate(names):
        Image.fromarray(degraded(np.rot90(photo(32), k), [[1]], sigma=10)).save(f"{name}.png")
    return [f"{name}.png" for name in names]


def zipped(page):
    return zipfile.ZipFile(io.BytesIO(download(page, "#queue-download")[1])).namelist()


def hold_answers(page):
    """Jobs seem to go on until the returned function is called."""
    running = '{"state": "running", "message": "Restoring", "share": null}'
    page.route(
        "**/pictures/*/*",
        lambda route: (
            route.fulfill(body=running) if route.request.method == "GET" else route.continue_()
        ),
    )
    return lambda: page.unroute("**/pictures/*/*")


def test_each_file_keeps_its_steps_and_later_files_join(page, cli):
    page.get_by_label("Denoise").check()
    page.set_input_files("#picture", pictures())
    press(page, "Enlarge it")
    download(page)
    press(page, "Do the same to all 3")
    assert zipped(page) == [f"{name}-denoised-upscaled.png" for name in "abc"]
    press(page, "b.png")
    expect(page.locator("#steps")).to_have_text("Original → Denoised")
    assert download(page)[0] == "b-denoised-upscaled.png"
    assert len(zipped(page)) == 3

    Path("bad.png").write_text("no picture")
    page.set_input_files("#picture", "bad.png")
    expect(page.get_by_role("alert")).to_contain_text("bad.png")
    assert page.is_visible("#download")
    page.set_input_files("#picture", pictures("d"))
    expect(page.locator("#name")).to_have_text("d.png")
    press(page, "a.png")
    expect(page.locator("#queue-steps")).to_have_text("For each: Denoise, then Enlarge.")
    press(page, "Do the same to all 4")
    assert zipped(page)[3] == "d-denoised-upscaled.png"


def test_a_failed_file_is_tried_again_and_closing_leaves_no_upload(page, cli, server):
    page.get_by_label("Denoise").check()
    before = set(server.temporary.glob("invprob-*/*"))
    page.set_input_files("#picture", pictures())
    download(page)
    page.route("**/pictures", lambda route: route.abort(), times=1)
    press(page, "Do the same to all 3")
    assert len(zipped(page)) == 2
    press(page, "Try the others again")
    expect(page.locator("#queue-download")).to_contain_text("all 3")

    asked = []
    page.on("dialog", lambda dialog: (asked.append(dialog.type), dialog.accept()))
    page.reload()
    assert asked == ["beforeunload"]
    end = time.monotonic() + 60
    while (left := set(server.temporary.glob("invprob-*/*")) - before) and time.monotonic() < end:
        page.wait_for_timeout(50)
    assert not left


def test_a_file_that_is_dropped_midway_cancels_nothing(page, cli):
    page.get_by_label("Denoise").check()
    page.set_input_files("#picture", pictures("a"))
    download(page)
    release = hold_answers(page)
    page.press("#strength", "End")
    expect(page.locator("#working")).to_be_visible()
    drop(page, "#view", *pictures("b"))
    release()
    expect(page.locator("#name")).to_have_text("b.png")
    press(page, "a.png")
    expect(page.locator("#command")).to_contain_text("a.png -o a-denoised.png --strength 4")


def test_a_tab_goes_on_from_the_result_and_strokes_come_back(page, cli):
    page.get_by_label("Denoise").check()
    page.set_input_files("#picture", pictures("a"))
    download(page)
    page.get_by_label("Inpaint").check()
    expect(page.locator("#steps")).to_have_text("Original → Denoised")
    page.get_by_label("100%").check()
    drag(page, (-60, 5), (-50, 5))
    press(page, "Fill in")
    expect(page.get_by_role("alert")).to_contain_text("outside the picture")
    press(page, "Clear")
    press(page, "Redo")
    assert page.locator("#strokes path").count() == 1


def test_trying_anyway_and_a_live_preview_can_be_called_off(page, cli):
    Image.fromarray(photo(96)).save("sharp.png")
    page.set_input_files("#picture", "sharp.png")
    expect(page.locator("#anyway")).to_be_visible()
    release = hold_answers(page)
    press(page, "Try anyway")
    press(page, "Cancel")
    assert not page.is_checked("#force")
    press(page, "Set it by hand")
    page.press("#length", "End")
    press(page, "Cancel")
    page.wait_for_timeout(500)
    assert page.is_hidden("#working")
    release()

    page.select_option("#blur-kind", "found")
    press(page, "Try anyway")
    expect(page.locator("#command")).to_contain_text("--force")
    page.select_option("#blur-kind", "region")
    assert not page.is_checked("#force")
    drag(page, (2, 10), (30, 80))
    expect(page.locator("#command")).to_contain_text("--region")
    page.select_option("#blur-kind", "disk")
    expect(page.locator("#command")).to_contain_text("disk:2")
    box, line = page.locator("#before").bounding_box(), page.locator("#viewer .line").bounding_box()
    assert 2 < (line["x"] + line["width"] / 2 - box["x"]) * 96 / box["width"] < 30
    page.select_option("#blur-kind", "trail")
    drag(page, (90, 90), (90, 90))
    expect(page.get_by_role("alert")).to_be_visible()
    assert page.is_visible("#remedies")


def test_a_lamp_is_no_trail():
    lamp = 20 + 400 * gaussian_filter(1.0 * (np.hypot(*np.mgrid[-40:41, -40:41]) < 7), 1.5)
    with pytest.raises(ip.InputError, match="too large or burnt out"):
        kernel_at(Picture(lamp.clip(0, 255).astype("u1"), "YX"), 40, 40, 3)


def test_typed_steps_go_into_the_download_and_overrule_no_other_stack(page, cli):
    stack = np.full((6, 24, 24), 10.0)
    stack[4, 8, 16], stack[2, 15, 6] = 3000, 1500
    counts = np.random.default_rng(0).poisson(gaussian_filter(stack, 1)).astype(np.uint8)
    tifffile.imwrite("a.tif", counts, metadata={"axes": "ZYX"})
    own = {"axes": "ZYX", "unit": "um", "spacing": 0.4}
    tifffile.imwrite("b.tif", counts, imagej=True, resolution=(8, 8), metadata=own)
    np.save("psf.npy", ip.kernels.gaussian(1.0))
    page.set_input_files("#picture", ["a.tif", "b.tif"])
    expect(page.locator("#name")).to_have_text("a.tif")
    drop(page, "#psf .heading", "psf.npy")
    assert (page.input_value("#psf-kind"), page.text_content("#queue-headline")) == (
        "file",
        "2 files",
    )
    choose_widefield(page)
    page.fill("#spacing", "0.3,0.1,0.1")
    press(page, "Do the same to all 2")
    zipfile.ZipFile(io.BytesIO(download(page, "#queue-download")[1])).extractall()
    assert ip.read("a-deconvolved.tif").spacing == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})
    assert ip.read("b-deconvolved.tif").spacing == pytest.approx({"Z": 0.4, "Y": 0.125, "X": 0.125})
    assert np.sum(shown(page, "#after") == 255) < 3


def test_a_download_that_the_server_has_lost_says_so(page, cli, server):
    page.get_by_label("Denoise").check()
    page.set_input_files("#picture", pictures("a"))
    download(page)
    server.ask("DELETE", page.get_attribute("#download", "href").rsplit("/", 2)[0])
    page.click("#download")
    expect(page.get_by_role("alert")).to_contain_text("no longer open")


def test_the_commands_of_a_chain_on_an_animation_run(page, cli):
    first, *others = (Image.open(name) for name in pictures("ab"))
    first.save("a.gif", save_all=True, append_images=others, duration=70)
    page.get_by_label("Denoise").check()
    page.set_input_files("#picture", "a.gif")
    press(page, "Enlarge it")
    name, content = download(page)
    for line in page.locator("#command div").all_text_contents():
        cli("", *shlex.split(line)[1:])
    Path("download.gif").write_bytes(content)
    assert np.array_equal(ip.read(name).data, ip.read("download.gif").data)


@pytest.mark.parametrize("task", ["Denoise", "Deblur"])
def test_the_position_is_kept_unless_it_is_switched_off(page, cli, task):
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitude], exif[271] = (48, 8, 15), "Maker"
    xmp = b'<rdf:Description exif:GPSLatitude="48,8N"><exif:GPSLongitude>11,34E</exif:GPSLongitude>'
    Image.fromarray(photo(32)).save("a.jpg", exif=exif, xmp=xmp)
    cli(f"{task.lower()} a.jpg -o b.jpg --no-position")
    contents = [Path("b.jpg").read_bytes()]
    if task == "Denoise":
        page.get_by_label(task).check()
        page.set_input_files("#picture", "a.jpg")
        assert ExifTags.IFD.GPSInfo in Image.open(io.BytesIO(download(page)[1])).getexif()
        page.get_by_label("GPS position").check()
        expect(page.locator("#command")).to_contain_text("--no-position")
        contents.append(download(page)[1])
    for content in contents:
        assert dict(Image.open(io.BytesIO(content)).getexif()) == {271: "Maker"}
        assert b"GPS" not in content


@pytest.mark.parametrize("as_video", [False, True])
def test_frames_are_merged(page, cli, as_video):
    frames = [frame[:64, :64] for frame in bytes_of(with_noise(views(3), 12))]
    Path("burst").mkdir()
    for k, frame in enumerate(frames):
        Image.fromarray(frame).save(f"burst/{k}.png")
    write_video("clip.mov", frames)
    page.set_input_files("#picture", "clip.mov" if as_video else sorted(Path("burst").iterdir()))
    if not as_video:
        press(page, "Merge them into one picture")
    press(page, "Merge")
    assert np.array_equal(check_download_is_what_the_command_writes(page, cli), ip.merge(frames).x)
    press(page, "Enlarge it")
    assert download(page)[0].endswith("-merged-upscaled.png")


def test_a_scan_is_reconstructed_with_a_slider_for_its_centre(page, cli):
    data_exchange("scan.h5", projections(truth := slices()))
    page.set_input_files("#picture", "scan.h5")
    press(page, "Reconstruct")
    found = check_download_is_what_the_command_writes(page, cli)
    assert float(page.input_value("#centre")) == pytest.approx(25.3, abs=0.3)
    page.fill("#plane", "2")
    expect(page.locator("#plane-name")).to_have_text("slice 2 of 3")
    page.fill("#centre", "22")
    expect(page.locator("#command")).to_contain_text("--centre 22")
    assert (
        psnr(found, truth) > psnr(check_download_is_what_the_command_writes(page, cli), truth) + 3
    )


@pytest.mark.parametrize("refusal", Refusal)
def test_no_note_speaks_of_flags_or_regions(refusal):
    assert not {"region;", "(--force)", "--force", "force", "kernel."} & set(
        for_the_page(refusal.reason).split()
    )
