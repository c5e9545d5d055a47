"""The manual's blocks and the scripts run as they are written, and the reference is complete."""

import doctest
import inspect
import re
import runpy
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import Unpack, get_args, get_origin

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

import invprob as ip
from invprob.experiments import samples
from tests.support import ROOT, convolve, degraded, photo

PAGES = [
    page for folder in (".", "checkpoints", "docs") for page in sorted(ROOT.glob(f"{folder}/*.md"))
]
SCRIPTS = {"train_gan.py": ["photos", "run", "1"], "recover_faces.py": ["photos/0.png", "3"]}
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in {
        "": ip,
        "kernels.": ip.kernels,
        "theory.": ip.theory,
        "interop.": ip.interop,
    }.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
PUBLIC_MEMBERS = runpy.run_path(str(ROOT / "docs" / "conf.py"))["PUBLIC_MEMBERS"]


@pytest.fixture
def users_files(cli):
    Path("photos").mkdir()
    Image.fromarray(photo(32)).save("photos/0.png")
    Image.fromarray(degraded(photo(64, colour=True), ip.kernels.motion(15, 30))).save("photo.png")
    np.save("psf.npy", np.eye(5))
    stack, stars, rng = samples.stack(), np.zeros((48, 48)), np.random.default_rng(0)
    stack = replace(stack, data=stack.data[8:16, 12:28, 20:36])
    ip.write("cells.tif", stack.data, like=stack)
    stars[20, 20], stars[22, 24] = 30_000, 8_000
    electrons = rng.poisson(convolve(stars, ip.kernels.moffat(3.5, 3)) + 600)
    fits.writeto("field.fits", (electrons - 600) / 4.7, fits.Header({"GAIN": 4.7}))
    Path("demo-output").mkdir()
    for name in ("shaken.png", "deblurred.png"):
        shutil.copy("photo.png", f"demo-output/{name}")
    shutil.copy("cells.tif", "demo-output/stack.tif")
    ip.write("demo-output/scan.tif", samples.sinogram()[::2, ::4])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, cli, users_files):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "toml":
            Path(block.split()[1]).write_text(block)
        elif language == "sh":
            for line in re.findall(r"^invprob (.*)", block, re.MULTILINE):
                cli(line)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("script", sorted(ROOT.glob("scripts/*.py")), ids=lambda path: path.name)
def test_script(script, monkeypatch, capsys, users_files):
    for index in range(128):
        Image.fromarray(photo(8)).save(f"photos/{index}.png")
    monkeypatch.setattr(sys, "argv", [str(script), *SCRIPTS[script.name]])
    runpy.run_path(str(script))
    assert re.search(r"steps=1,|BackProjection: \d", capsys.readouterr().out)


ONE_CALL = re.search(
    r"## Restore in one call.*?none\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.DOTALL
)[1].split()


@pytest.mark.parametrize("name", ONE_CALL)
def test_docstring_example(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0


def arguments(function):
    """Its arguments' names, with the keys of `**options: Unpack[Options]` in place of that one."""
    for name, parameter in inspect.signature(function).parameters.items():
        if get_origin(parameter.annotation) is Unpack:
            yield from get_args(parameter.annotation)[0].__annotations__
        elif name != "self":
            yield name


def described(function):
    """The names that have an entry under Args or Attributes."""
    sections = re.findall(
        r"^(?:Args|Attributes):\n((?: .*\n?)+)", inspect.cleandoc(function.__doc__), re.M
    )
    entries = re.findall(r"^ {4}\**(\w+(?:, \w+)*): \S", "".join(sections), re.M)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_name_is_in_the_reference_with_each_argument_and_its_result(name):
    assert f"\n   {name}\n" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    thing = PUBLIC[name]
    assert thing.__doc__
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return
    members = [getattr(thing, m) for m in re.findall(r"\w+", PUBLIC_MEMBERS.get(name, ""))]
    for function in [thing, *filter(inspect.isfunction, members)]:
        assert described(function) == set(arguments(function)), function
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        assert "Returns:" in thing.__doc__
