"""Every writer, on a disk that fills up: the old file stays, nothing is left, and the exit is 2."""

import errno
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from invprob.io.formats import SUGGESTED
from tests.support import photo

resource = pytest.importorskip("resource")

STUDY = """images = "x.png"
[problem]
type = "deblur"
kernel = "uniform:3"
[method]
prior = "tikhonov"
solver = "closed-form"
fidelity = "ls"
beta = 0.01
"""


@pytest.fixture(autouse=True)
def _a_photograph(cli):
    Image.fromarray(photo(48, colour=True)).save("x.png")


@contextmanager
def room_for(size):
    """Python ignores SIGXFSZ, so a write beyond the limit is cut short as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def fails_cleanly(cli, line, name, room):
    before = everything()
    with room_for(room):
        complaint = cli(line, status=2).err.splitlines()[-1]
    assert str(Path(name)) in complaint
    assert os.strerror(errno.EFBIG) in complaint
    after = everything()
    assert after.keys() == before.keys()
    assert after.get(Path(name)) == before.get(Path(name))


@pytest.mark.parametrize("suffix", SUGGESTED.split())
def test_images(cli, suffix):
    Image.open("x.png").convert("L").save("x.png")
    cli(line := f"degrade x.png -o out{suffix} --overwrite")
    size = Path(f"out{suffix}").stat().st_size
    for room in (0, size // 3, 2 * size // 3, size - 1):
        fails_cleanly(cli, line, f"out{suffix}", room)
    fails_cleanly(cli, f"degrade x.png -o new/folder/a{suffix}", f"new/folder/a{suffix}", size // 2)


def test_restoring_in_place(cli):
    Image.open("x.png").save("a.jpg")
    cli("deblur a.jpg -o whole.jpg --kernel disk:1")
    room = Path("whole.jpg").stat().st_size - 1
    fails_cleanly(cli, "deblur a.jpg -o a.jpg --kernel disk:1 --overwrite", "a.jpg", room)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".pdf", ".svg"])
def test_figures(cli, suffix):
    cli(line := f"advise --kernel disk:1 --size 8 --figure f{suffix} --overwrite")
    fails_cleanly(cli, line, f"f{suffix}", Path(f"f{suffix}").stat().st_size - 200)


def test_checkpoints(cli):
    Path("faces").mkdir()
    for index in range(4):
        shutil.copy("x.png", f"faces/{index}.png")
    line = "train-gan faces -o run --width 1 --discriminator-width 1 --batch-size 4 --steps"
    Path("run").mkdir()
    fails_cleanly(cli, f"{line} 1", "run/checkpoint.safetensors", 1000)
    cli(f"{line} 1")
    # Resuming writes the generator and its samples again.
    for (path,) in (Path("run/generators").iterdir(), Path("run/samples").iterdir()):
        fails_cleanly(cli, f"{line} 2", path, path.stat().st_size - 100)


def test_run_folders(cli):
    Path("s.toml").write_text(STUDY)
    fails_cleanly(cli, line := "run s.toml -o out", "out/run.json", 100)
    cli(line)
    cell = max(Path("out/cells").iterdir(), key=lambda path: path.stat().st_size)
    (figure,) = Path("out/figures").glob("*.png")
    fails_cleanly(cli, line, figure, figure.stat().st_size - 1)
    cell.write_bytes(b"cut off")
    fails_cleanly(cli, line, cell, 3000)
    cli(line)
    assert np.load(cell)["rows"]
