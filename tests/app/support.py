"""Reading what the page shows, and acting on it."""

import io
import shlex
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import expect

import invprob as ip


def download(page, link="#download"):
    expect(page.locator(link).or_(page.locator("#error:visible")).first).to_be_visible()
    assert page.text_content("#error") == ""
    with page.expect_download() as started:
        page.click(link)
    return started.value.suggested_filename, started.value.path().read_bytes()


def check_download_is_what_the_command_writes(page, cli):
    _, content = download(page)
    for line in page.locator("#command div").all_text_contents():
        program, *arguments = shlex.split(line)
        assert Path(program).name == "invprob"
        cli("", *arguments, "--overwrite")
    written = Path(arguments[arguments.index("-o") + 1])
    assert written.read_bytes() == content
    return ip.read(written).data


def shown(page, selector):
    return np.array(Image.open(io.BytesIO(page.request.get(source_of(page, selector)).body())))


def source_of(page, selector):
    return page.locator(selector).evaluate("async image => (await image.decode(), image.src)")


def drag(page, start, end):
    """From one (x, y) of the picture to another."""
    shown(page, "#before")
    box, width = page.locator("#before").bounding_box(), page.evaluate("before.naturalWidth")
    for (x, y), press in ((start, page.mouse.down), (end, page.mouse.up)):
        step = box["width"] / width
        page.mouse.move(box["x"] + (x + 0.5) * step, box["y"] + (y + 0.5) * step)
        press()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def choose_widefield(page):
    page.select_option("#psf-kind", "widefield")
    for label, value in (("Numerical aperture", 1.4), ("Emission", 520), ("Immersion", 1.515)):
        page.get_by_label(label).fill(str(value))


def drop(page, selector, *paths):
    files = [[Path(path).name, list(Path(path).read_bytes())] for path in paths]
    page.locator(selector).evaluate(_DROP, files)


_DROP = """(target, files) => {
  const dataTransfer = new DataTransfer();
  for (const [name, data] of files) dataTransfer.items.add(new File([new Uint8Array(data)], name));
  target.dispatchEvent(Object.assign(new Event("drop", { bubbles: true }), { dataTransfer }));
}"""
