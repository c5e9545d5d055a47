"""Each task on the page, large pictures, and what the server refuses."""

import io
import json
from pathlib import Path
from unittest.mock import patch
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import skimage.data
import tifffile
from PIL import Image
from playwright.sync_api import expect

import invprob as ip
from invprob.app.uploads import plain_name
from invprob.blind import KernelEstimate
from invprob.restoration.tasks import deblurring
from tests.app.support import check_download_is_what_the_command_writes, download, drag, shown
from tests.support import convolve, degraded, photo, psnr, python

MAKE = 271


def test_a_photograph_is_deblurred_with_nothing_to_set(page, cli):
    name, truth = "-my <b>summer & 'sün'.jpg", photo(128, colour=True)
    blurred, exif = degraded(truth, ip.kernels.motion(7, 0), sigma=1), Image.Exif()
    exif[MAKE] = "Maker"
    Image.fromarray(blurred).save(name, quality=98, exif=exif)
    page.set_input_files("#picture", name)

    sharp = check_download_is_what_the_command_writes(page, cli)
    assert psnr(sharp, truth) > psnr(blurred, truth) + 1
    assert Image.open(io.BytesIO(download(page)[1])).getexif()[MAKE] == "Maker"
    assert page.text_content("#name") == name
    assert not page.locator("b").count()
    assert np.array_equal(shown(page, "#before"), ip.read(name).data)
    before_compression = shown(page, "#after")
    assert psnr(before_compression, sharp) > 35
    kernel = shown(page, "#kernel img")
    assert kernel.max(0).sum() > 2 * kernel.max(1).sum(), "the streak lies level"

    page.get_by_label("100%").check()
    assert page.locator("#after").bounding_box()["width"] == 128
    for key, expected in (("End", ip.read(name).data), ("Home", before_compression)):
        page.press("#divider", key)
        on_screen = page.screenshot(clip=page.locator("#after").bounding_box())
        assert np.array_equal(Image.open(io.BytesIO(on_screen)).convert("RGB"), expected)


def test_a_bad_file_gets_the_commands_message(page, cli):
    Path("<i>notes.png").write_text("not a picture")
    message = cli("deblur <i>notes.png -o sharp.png", status=2).err
    page.set_input_files("#picture", "<i>notes.png")
    expect(page.get_by_role("alert")).to_have_text(message.removeprefix("invprob: "))

    expect(page.locator("#drop")).to_contain_text("up to 500 MB")
    with Path("huge.tif").open("wb") as file:
        file.truncate(500 * 10**6 + 1)
    page.set_input_files("#picture", "huge.tif")
    expect(page.get_by_role("alert")).to_have_text("huge.tif is larger than the limit of 500 MB.")

    Image.fromarray(photo(32)).save("tiny.png")
    page.set_input_files("#picture", "tiny.png")
    expect(page.locator("#notes")).to_contain_text("too small to show its blur")
    expect(page.get_by_role("alert")).to_be_hidden()
    expect(page.locator("#download")).to_be_hidden()


def says_running(response):
    return response.request.resource_type == "fetch" and response.json().get("state") == "running"


def test_a_job_that_hangs_is_cancelled_and_the_next_one_runs(page, server, cli):
    Image.fromarray(degraded(photo(64), [[1]], sigma=15)).save("noisy.png")
    page.get_by_label("Upscale").check()
    page.set_input_files("#picture", "noisy.png")
    assert check_download_is_what_the_command_writes(page, cli).shape == (128, 128)

    for child in psutil.Process(server.process.pid).children():
        if "spawn_main" in " ".join(child.cmdline()):
            child.suspend()
    with page.expect_response(says_running):
        page.fill("#scale", "3")
        page.press("#scale", "Enter")
    expect(page.get_by_role("progressbar")).to_be_visible()
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#working")).to_be_hidden()

    page.get_by_label("Denoise").check()
    automatic = check_download_is_what_the_command_writes(page, cli)
    page.press("#strength", "End")
    expect(page.locator("#command")).to_contain_text("--strength 4")
    smoother = check_download_is_what_the_command_writes(page, cli)
    assert np.diff(smoother.astype(float)).std() < np.diff(automatic.astype(float)).std()


def test_a_large_picture_is_previewed_on_a_crop(page, cli):
    large = np.tile(skimage.data.camera(), (2, 2))
    Image.fromarray(large).save("large.png")
    page.get_by_label("Denoise").check()
    page.set_input_files("#picture", "large.png")
    expect(page.locator("#preview")).to_be_visible()
    expect(page.locator("#download")).to_be_hidden()

    page.click("#locator", position={"x": 9, "y": 9})
    expect(page.locator("#locator span")).to_have_css("top", "0px")
    assert np.array_equal(shown(page, "#before"), large[:576, :864])
    page.get_by_role("button", name="Restore the whole picture").click()
    assert Image.open(io.BytesIO(download(page)[1])).size == (1024, 1024)


def test_a_preview_has_the_blur_of_the_whole_picture(preview):
    truth = photo(128)
    blurred = degraded(truth, ip.kernels.motion(7, 0), sigma=1)
    done = preview("a.png", blurred, task="deblur", preview_at=(64, 64))
    part = np.s_[32:96, 16:112]
    assert done.facts["command"].startswith("invprob deblur a.png -o a-deblurred.png")
    assert np.array_equal(ip.read(done.files["before"]).data, blurred[part])
    assert (
        psnr(ip.read(done.files["after"]).data, truth[part]) > psnr(blurred[part], truth[part]) + 2
    )


def test_the_whole_picture_reuses_the_blur_that_its_preview_found(preview):
    blurred = degraded(photo(128), ip.kernels.motion(7, 0), sigma=1)
    with patch.object(deblurring, "find_kernel", wraps=deblurring.find_kernel) as search:
        assert "crop" in preview("a.png", blurred, task="deblur", preview_at=(64, 64)).facts
        whole = preview("a.png", blurred, task="deblur", strength=2)
    assert search.call_count == 1
    assert np.array_equal(ip.read(whole.files["result"]).data, ip.deblur(blurred, strength=2).x)


def test_a_preview_has_its_own_part_of_a_field(preview):
    truth, level = photo(176), np.pad(np.ones((1, 7)) / 7, ((3, 3), (0, 0)))
    blurred = np.hstack([degraded(truth, level, 1)[:, :80], degraded(truth, level.T, 1)[:, 80:]])
    field = ip.KernelField(np.array([[level] * 4 + [level.T] * 4] * 2))
    found = KernelEstimate(field.centre, "blurred", "", 0.0, field)
    with patch.object(deblurring, "find_kernel", return_value=found):
        done = preview("a.png", blurred, task="deblur", preview_at=(192, 64))
    # The crop begins at column 80, and the field turns from one kernel to the other up to 99.
    part, sharp = np.s_[32:96, 104:], ip.read(done.files["after"]).data[:, 24:]
    assert psnr(sharp, truth[part]) > psnr(blurred[part], truth[part]) + 2
    assert done.facts["kernels"][1] > 1


def test_a_sharp_picture_needs_no_preview(preview):
    done = preview("a.png", photo(128), task="deblur", preview_at=(64, 64))
    assert "crop" not in done.facts
    assert "left as it is" in done.facts["notes"][0]


def test_the_sky_is_shown_and_painted_with_its_first_row_at_the_bottom(preview):
    sky = np.zeros((128, 128), np.float32) + np.arange(128, dtype=np.float32)[:, None]
    sky[117, 10] = 1000
    spot = [{"radius": 2, "points": [(10, 10)]}]
    done = preview("a.fits", sky, task="inpaint", strokes=spot, preview_at=(10, 10))
    before, after = (ip.read(done.files[role]).data for role in ("before", "after"))
    assert done.facts["crop"]["top"] == 0
    assert before[10, 10] == 255 > 1.5 * after[10, 10]


def test_the_brush_fills_in_what_it_covers(page, cli):
    scratched = photo(64).copy()
    scratched[19:22, 10:50] = 255
    Image.fromarray(scratched).save("scan.png")
    page.get_by_label("Inpaint").check()
    page.set_input_files("#picture", "scan.png")
    expect(page.locator("#headline")).to_contain_text("Paint")
    page.fill("#brush-size", "25")
    for row in (20, 50):
        drag(page, (10, row), (49, row))
    page.get_by_role("button", name="Undo").click()
    page.get_by_role("button", name="Fill in").click()

    name, content = download(page, "#mask")
    Path(name).write_bytes(content)
    assert not ip.read(name).data[19:22, 10:50].any()
    assert ip.read(name).data[26:].all()
    mended = check_download_is_what_the_command_writes(page, cli)
    assert psnr(mended, photo(64)) > psnr(scratched, photo(64)) + 6


def test_counts_are_deconvolved_with_a_psf_from_a_file_or_by_name(page, cli):
    psf, stars = ip.kernels.gaussian(1.5).numpy(), np.full((32, 32), 10.0)
    stars[8, 20] = 20_000
    counts = np.random.default_rng(0).poisson(convolve(stars, psf)).astype(np.uint16)
    Image.fromarray(counts).save("stars.png")
    tifffile.imwrite("psf.tif", psf)
    page.get_by_label("Deconvolve").check()
    page.set_input_files("#picture", "stars.png")
    page.select_option("#psf-kind", "file")
    expect(page.locator("#start")).to_be_disabled()
    page.set_input_files("#psf-file", "psf.tif")
    page.click("#start")
    assert check_download_is_what_the_command_writes(page, cli)[8, 20] > 2 * counts[8, 20]

    page.select_option("#psf-kind", "gaussian")
    page.click("#start")
    expect(page.locator("#command")).to_contain_text("--psf gaussian:1.5")


def test_the_server_answers_only_its_own_page_with_its_own_files(server):
    sockets = psutil.Process(server.process.pid).net_connections()
    assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}
    assert server.ask("GET", "/")[0] == 200
    assert server.ask("GET", "/", Host="elsewhere.invalid")[0] == 400
    assert server.ask("POST", "/pictures", Origin="http://elsewhere.invalid")[0] == 403

    (secret := server.temporary / "secret.csv").write_text("1")
    links = json.loads(server.ask("POST", "/pictures")[1])
    for folder in ("/static", links["job"]):
        for name in ("../routes.py", "..%2Froutes.py", "example.png", f"{secret}"):
            assert server.ask("GET", f"{folder}/{name}")[0] in (404, 308), name
    for psf in (str(secret), "gaussian:1/../../secret.csv"):
        order = json.dumps({"task": "deconvolve", "psf": psf})
        assert server.ask("POST", links["picture"], {"order": order})[0] == 400
    assert server.ask("DELETE", links["picture"])[0] == 200
    assert server.ask("GET", links["job"])[0] == 404


def test_a_port_that_is_taken_is_named(server):
    port = urlsplit(server.address).port
    done = python("-m", "invprob", "app", "--no-browser", "--port", port, check=False)
    assert done.returncode == 2
    assert done.stderr.startswith(f"invprob: port {port}: ")


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("../../up.png", "up.png"),
        (r"C:\Users\me\a b.JPG", "a b.JPG"),
        ("two\nlines.fits.gz", "two_lines.fits.gz"),
        ("..", "picture"),
        ("é" * 125 + ".png", "é" * 100 + ".png"),
    ],
)
def test_an_upload_keeps_its_name_but_no_folder(given, kept):
    assert plain_name(given) == kept
