import pickle
import shutil
import signal
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file

import invprob as ip
from tests.support import close, torchrun

TINY = {"width": 4, "discriminator_width": 4, "batch_size": 8, "precision": "fp32"}
FLAGS = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in TINY.items())


@pytest.fixture
def faces(tmp_path):
    (folder := tmp_path / "celeba" / "img_align_celeba").mkdir(parents=True)
    rng = np.random.default_rng(0)
    for index in range(20):
        small = Image.fromarray(rng.integers(0, 256, (4, 4, 3), np.uint8))
        small.resize((178, 218) if index % 2 else (64, 64)).save(folder / f"{index:06}.png")
    (folder / "000020.jpg").write_text("broken")
    return folder


def same_weights(first, second):
    a, b = (load_file(Path(folder) / "checkpoint.safetensors") for folder in (first, second))
    return all(torch.equal(a[name], b[name]) for name in a)


def test_celeba_as_people_have_it(faces, tmp_path):
    found = ip.load_faces([faces])
    assert found.unreadable == ["000020.jpg"]
    assert np.array_equal(found.pixels[0].permute(1, 2, 0), Image.open(faces / "000000.png"))
    centre = Image.open(faces / "000001.png").crop((35, 55, 143, 163))
    assert np.array_equal(
        found.pixels[1].permute(1, 2, 0), centre.resize((64, 64), Image.Resampling.BILINEAR)
    )
    files = sorted(faces.iterdir())
    for name, part in (("a.zip", files[:9]), ("b.zip", files[9:])):
        with zipfile.ZipFile(faces.parent / name, "w") as archive:
            for file in reversed(part):
                archive.write(file, f"img/{file.name}")
    for sources in ([tmp_path], sorted(faces.parent.glob("*.zip"))):
        assert torch.equal(ip.load_faces(sources).pixels, found.pixels)
    (tmp_path / "page.zip").write_text("<!DOCTYPE html><html>Quota exceeded")
    with pytest.raises(ip.InputError, match="web page"):
        ip.load_faces([tmp_path / "page.zip"])


@pytest.mark.parametrize("reconstruction", [0, 1])
@pytest.mark.parametrize("ending", ["ctrl-c", "crash"])
def test_a_run_resumes_to_the_same_weights(faces, tmp_path, reconstruction, ending):
    def stop(step, _):
        if step == 3:
            signal.raise_signal(signal.SIGINT) if ending == "ctrl-c" else 1 / 0

    def train(name, **options):
        recipe = ip.Recipe(**TINY, reconstruction=reconstruction)
        return ip.train_gan(
            ip.load_faces([faces]),
            tmp_path / name,
            recipe,
            steps=6,
            save_every=2,
            device="cpu",
            **options,
        )

    train("whole")
    if ending == "crash":
        with pytest.raises(ZeroDivisionError):
            train("cut", progress=stop)
    else:
        assert train("cut", progress=stop).interrupted
    assert not same_weights(tmp_path / "whole", tmp_path / "cut")
    train("cut")
    assert same_weights(tmp_path / "whole", tmp_path / "cut")
    assert (tmp_path / "whole/losses.csv").read_text() == (tmp_path / "cut/losses.csv").read_text()


def test_the_command_trains_and_guards_its_folder(cli, faces):
    printed = cli(f"train-gan {faces} -o run --steps 2 --config gan/paper {FLAGS}")
    assert "skipped 1 unreadable" in printed.err
    assert ip.load_generator("run/generator.safetensors")(torch.zeros(2, 100)).shape == (
        2,
        3,
        64,
        64,
    )
    assert "seed" in cli(f"train-gan {faces} -o run --steps 3 --seed 1 {FLAGS}", status=2).err
    assert "step 3," in cli(f"train-gan {faces} -o run --minutes 0 {FLAGS}").out


def test_two_ranks_train_and_resume_as_one_run(cli, faces):
    torchrun(f"train-gan {faces} -o whole --steps 4 --save-every 2 {FLAGS}")
    cli(f"train-gan {faces} -o alone --steps 4 {FLAGS}")
    assert len(Path("whole/losses.csv").read_text().splitlines()) == 5
    assert not same_weights("whole", "alone")
    torchrun(f"train-gan {faces} -o cut --steps 2 {FLAGS}")
    torchrun(f"train-gan {faces} -o cut --steps 4 {FLAGS}")
    assert same_weights("whole", "cut")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the names of threads from /proc")
def test_no_thread_of_the_ranks_outlives_the_training(faces, tmp_path, monkeypatch):
    """One that is still there when Python exits can abort the process."""
    monkeypatch.chdir(tmp_path)
    Path("threads.py").write_text(
        "import pathlib, sys, invprob as ip\n"
        f"ip.train_gan(ip.load_faces([sys.argv[1]]), 'run', ip.Recipe(**{TINY}), steps=2,\n"
        "    device='cpu')\n"
        "print([p.read_text() for p in pathlib.Path('/proc/self/task').glob('*/comm')])"
    )
    names = torchrun(faces, program="threads.py").stdout
    assert "python" in names
    assert "gloo" not in names


@pytest.mark.parametrize("prefix", ["", "module."])
def test_the_tutorials_state_dict(tmp_path, prefix):
    nn, layers = torch.nn, []
    for index, (inputs, outputs) in enumerate([(100, 16), (16, 8), (8, 4), (4, 2), (2, 3)]):
        layers += [
            nn.ConvTranspose2d(inputs, outputs, 4, 2 if index else 1, min(index, 1), bias=False)
        ]
        layers += [nn.BatchNorm2d(outputs), nn.ReLU()] if index < 4 else [nn.Tanh()]
    main, z = nn.Sequential(*layers).eval(), torch.randn(2, 100)
    torch.save(main.state_dict(prefix=f"{prefix}main."), tmp_path / "g.pth")
    close(ip.load_generator(tmp_path / "g.pth")(z), (main(z[..., None, None]) + 1) / 2, 1e-6)


def test_the_old_format_loads_or_is_named(tmp_path):
    weights, path = ip.load_generator().state_dict(), tmp_path / "old.pth"
    torch.save(weights, path, _use_new_zipfile_serialization=False)
    try:
        torch.load(path, weights_only=True)
    except pickle.UnpicklingError:
        with pytest.raises(ip.InputError, match=r"format from before PyTorch 1\.6"):
            ip.load_generator(path)
    else:
        close(ip.load_generator(path)(z := torch.ones(1, 100)), ip.load_generator()(z))


def test_objects_are_never_unpickled(tmp_path):
    class Copies:
        def __reduce__(self):
            return shutil.copy, (str(tmp_path / "g.pth"), str(tmp_path / "ran"))

    torch.save({"main.0.weight": Copies()}, tmp_path / "g.pth")
    with pytest.raises(ip.InputError, match="not safe"):
        ip.load_generator(tmp_path / "g.pth")
    assert not (tmp_path / "ran").exists()
