import logging
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from invprob.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Which test is the first to compile a kernel, and so would see the notice, varies.
logging.getLogger("invprob").setLevel(logging.ERROR)

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("INVPROB_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "set12").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no test data in {folder}")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, checks its status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        with pytest.raises(SystemExit) as end:
            main([*line.split(), *map(str, more)])
        printed = capsys.readouterr()
        assert end.value.code == status, printed.err
        return printed

    return run
