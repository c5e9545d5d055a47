"""What is printed for the user to type, and what the package declares."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import invprob as ip
from invprob.support import shell
from tests.support import ROOT


@pytest.mark.skipif(os.name != "posix", reason="it runs a POSIX shell")
@pytest.mark.parametrize("path", [os.defpath, f"{Path(sys.executable).parent}:{os.defpath}"])
def test_the_printed_program_runs_as_it_stands(path, monkeypatch):
    monkeypatch.setenv("PATH", path)
    printed = subprocess.check_output(f"{shell.program()} --version", shell=True, text=True)
    assert printed == f"invprob {ip.__version__}\n"


@pytest.mark.parametrize("pip", [object(), None], ids=["pip", "uv"])
def test_an_install_line_names_this_environment(pip, monkeypatch):
    monkeypatch.setattr(shell, "find_spec", lambda name: pip)
    words = shlex.split(shell.install_line("invprob[raw]"))
    assert "invprob[raw]" in words
    assert Path(words[0 if pip else -1]).absolute() == Path(sys.executable)


def test_each_licence_has_its_text_and_each_file_of_weights_its_licence():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    shipped = {path.name for pattern in project["license-files"] for path in ROOT.glob(pattern)}
    names = re.split(" AND ", project["license"])
    assert {"LICENSE" if name == "MIT" else f"{name}.txt" for name in names} <= shipped
    table = (ROOT / "LICENSES" / "README.md").read_text(encoding="utf-8")
    assert all(path.name in table for path in ROOT.glob("checkpoints/*.safetensors"))
