"""The manual's `python` and `sh` blocks, and the scripts, run as they are written."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import invprob as ip
from tests.support import ROOT, degraded, photo

PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SCRIPTS = {"train_gan.py": ["photos", "run", "1"], "recover_faces.py": ["photos/0.png", "3"]}


@pytest.fixture(autouse=True)
def _a_users_files(cli):
    Path("photos").mkdir()
    Image.fromarray(photo(32)).save("photos/0.png")
    Image.fromarray(degraded(photo(64, colour=True), ip.kernels.motion(15, 30))).save("photo.png")
    np.save("psf.npy", np.eye(5))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, cli):
    text, names = page.read_text(encoding="utf-8"), {}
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
def test_script(script, monkeypatch, capsys):
    for index in range(128):
        Image.fromarray(photo(8)).save(f"photos/{index}.png")
    monkeypatch.setattr(sys, "argv", [str(script), *SCRIPTS[script.name]])
    runpy.run_path(str(script))
    assert re.search(r"steps=1,|BackProjection: \d", capsys.readouterr().out)
