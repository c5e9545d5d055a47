import json
import re
from pathlib import Path

import click
import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

import invprob as ip
from invprob.cli import _commands
from invprob.io import png
from tests.support import ROOT, convolve, photo, psnr, python, torchrun

SHARP = photo(48, colour=True)


@pytest.fixture(autouse=True)
def _sharp(cli):
    Image.fromarray(SHARP).save("x.png")


def test_degrade_then_deblur(cli):
    cli("degrade x.png -o y.png --kernel motion:7,30 --noise 2/255")
    y = np.array(Image.open("y.png"))
    assert (y - convolve(SHARP, ip.kernels.motion(7, 30))).std() == pytest.approx(2, rel=0.05)
    facts = json.loads(
        cli(
            "deblur y.png -o z.png --kernel motion:7,30 --reference x.png --figure f.png --json"
        ).out
    )
    assert facts["psnr"] == pytest.approx(psnr(Image.open("z.png"), SHARP), abs=0.01)
    assert facts["psnr"] > facts["input_psnr"] + 3
    assert np.array_equal(Image.open("z.png"), ip.deblur(y, ip.kernels.motion(7, 30)).x)
    assert Image.open("f.png").width > 1000


def test_upscale_and_inpaint(cli):
    cli("degrade x.png -o small.png --scale 3")
    cli("upscale small.png -o large.png --scale 3")
    assert psnr(Image.open("large.png"), SHARP) > psnr(
        Image.open("small.png").resize((48, 48)), SHARP
    )
    known = np.indices((48, 48))[1] % 16 > 0
    Image.fromarray(known).save("mask.png")
    Image.fromarray(SHARP * known[..., None]).save("scratched.png")
    cli("inpaint scratched.png -o mended.png --mask mask.png")
    assert psnr(Image.open("mended.png"), SHARP) > 33


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("gone.png --kernel disk:2", "gone.png: no such file"),
        ("notes.png --kernel disk:2", "not an image"),
        ("nan.npy --kernel disk:2", "NaN"),
        ("x.png --kernel nan.npy", "NaN"),
        ("x.png --kernel uniform:99", "larger than the image"),
        ("x.png --kernel uniform:x", "like uniform:9"),
        ("x.png --kernel gauss:2", "gaussian:1.6"),
        ("x.png --kernel disk:2 --noise 2", "2/255"),
        ("x.png --kernel disk:2 --beta 0", "positive"),
        ("x.png --kernel disk:2 --reference nan.npy", "must match"),
        ("x.png --kernel disk:2 --weights x.png", "drunet"),
        (f"x.png --kernel disk:2 --device cuda:{torch.cuda.device_count()}", "use cpu"),
        ("x.png --kernel disk:2 --kernel-size 9", "--kernel-size"),
        ("x.png --light 22", "--light"),
        ("x.png --save-kernel k.jpg", ".npy"),
        ("x.png --save-kernel out.png", "would replace"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(cli, arguments, cause):
    Path("notes.png").write_text("words")
    np.save("nan.npy", np.full((9, 9), np.nan))
    (line,) = cli(f"deblur {arguments} -o out.png", status=2).err.splitlines()
    assert cause in line
    assert not Path("out.png").exists()


def test_a_file_is_replaced_only_on_request_and_only_whole(cli, monkeypatch):
    def fail(file, *_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    Path("out.png").write_text("mine")
    assert "--overwrite" in cli("deblur x.png -o out.png --kernel disk:1", status=2).err
    with monkeypatch.context() as patch:
        patch.setattr(png, "write", fail)
        assert (
            "No space" in cli("deblur x.png -o out.png --kernel disk:1 --overwrite", status=2).err
        )
    assert Path("out.png").read_text() == "mine"
    assert sorted(path.name for path in Path().iterdir()) == ["out.png", "x.png"]
    cli("deblur x.png -o out.png --kernel disk:1 --overwrite")
    assert Image.open("out.png").size == (48, 48)


@pytest.fixture
def album():
    Path("in/deep").mkdir(parents=True)
    for name in ("b.PNG", "c.bmp", "deep/b.png"):
        Image.fromarray(SHARP).save(f"in/{name}")
    Path("in/a.png").write_text("broken")


@pytest.mark.usefixtures("album")
def test_a_folder_survives_a_bad_file_and_resumes(cli):
    printed = cli("deblur in -o in/out --kernel disk:1", status=2)
    assert len(printed.out.splitlines()) == 3
    assert "1 of 4 files failed" in printed.err
    Path("in/a.png").unlink(), Path("in/out/c.bmp").unlink()
    (line,) = cli("deblur in -o in/out --kernel disk:1").out.splitlines()
    assert line.startswith(str(Path("in/out/c.bmp")))
    assert "--overwrite" in cli("deblur in/deep -o in/deep --kernel disk:1", status=2).err
    assert (
        "both become"
        in cli("deblur in/b.PNG in/deep -o other --format png --kernel disk:1", status=2).err
    )


@pytest.mark.usefixtures("album")
def test_ranks_share_the_files():
    done = torchrun("deblur in -o out --kernel disk:1 --json", check=False)
    assert done.returncode
    assert sorted(Path(json.loads(line)["input"]).name for line in done.stdout.splitlines()) == [
        "b.PNG",
        "b.png",
        "c.bmp",
    ]


def test_denoise(cli):
    noisy = np.rint(SHARP + np.random.default_rng(0).normal(0, 15, SHARP.shape)).clip(0, 255)
    Image.fromarray(noisy.astype(np.uint8)).save("y.png")
    assert "prior learned" in cli("denoise y.png -o z.png").out
    assert psnr(Image.open("z.png"), SHARP) > psnr(noisy, SHARP) + 3
    weights = ROOT / "checkpoints" / "denoiser.safetensors"
    cli("denoise y.png -o own.png --prior learned --weights", weights)
    assert Path("own.png").read_bytes() == Path("z.png").read_bytes()
    assert "x.png" in cli("denoise y.png -o w.png --prior learned --weights x.png", status=2).err


def test_advise(cli):
    printed = cli("advise --kernel gaussian:1.6,7 --scale 3 --noise 0 --figure s.png").out
    assert "2926" in printed
    assert "Use back-projection" in printed
    assert Path("s.png").exists()


def test_demo(cli):
    printed = cli("demo -o here").out
    ours, usual = re.search(r"takes (\d+) steps there, and the usual way (\d+)", printed).groups()
    assert int(ours) < int(usual)
    assert re.search(
        r"invprob deblur here/shaken.png -o here/sharp.png\n.*\n.*invprob app", printed
    )
    assert ip.read("here/stack.tif").spacing == pytest.approx({"Z": 0.25, "Y": 0.1, "X": 0.1})
    assert Path("here/demo.png").exists()
    before, after = (ip.read(f"here/{name}.png").data for name in ("shaken", "deblurred"))
    assert psnr(after, skimage.data.astronaut()) > psnr(before, skimage.data.astronaut()) + 3


@pytest.mark.parametrize("command", _commands.commands.values(), ids=_commands.commands)
def test_help_explains_every_flag_and_ends_with_examples_that_parse(command, cli):
    text = cli(f"{command.name} --help").out
    for flag in (p for p in command.params if isinstance(p, click.Option)):
        assert len(flag.help.split()) >= 4, flag.name
        assert flag.opts[0] in text
    examples = re.split(r"\nExamples?:\n", text)[1].splitlines()
    for program, name, *arguments in map(str.split, examples):
        assert (program, name) == ("invprob", command.name)
        command.make_context(name, arguments)


def test_a_positive_angle_rises_to_the_right_as_the_help_says(cli):
    assert "30 rises to the right" in cli("deblur --help").out
    Image.fromarray(np.pad([[255]], 10).astype(np.uint8)).save("point.png")
    cli("degrade point.png -o streak.png --kernel motion:15,30")
    streak = ip.read("streak.png").data
    assert streak[:10, 11:].any()
    assert not streak[:10, :10].any()


def test_help_and_version_load_nothing_heavy():
    done = python("-X", "importtime", "-m", "invprob", "deblur", "--help")
    assert "--kernel" in done.stdout
    assert not {"torch", "numpy"} & {line.split()[-1] for line in done.stderr.splitlines()}
    assert python("-m", "invprob", "--version").stdout == f"invprob {ip.__version__}\n"
