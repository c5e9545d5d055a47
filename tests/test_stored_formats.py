"""Files written in each released format must keep opening. Never regenerate tests/stored."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import invprob as ip
from invprob.gan.data import Faces
from tests.support import close


@pytest.fixture(autouse=True)
def _version_1(cli):
    shutil.copytree(Path(__file__).parent / "stored" / "v1", ".", dirs_exist_ok=True)


def test_a_generator_draws_what_it_drew():
    generator = ip.load_generator("training/generator.safetensors")
    image = generator(torch.linspace(-2, 2, 100)[None])
    close(image[0, :, ::8, ::8], torch.from_numpy(np.load("generated.npy")), 1e-5)


def test_a_checkpoint_goes_on_as_it_would_have():
    pixels = (torch.arange(8 * 3 * 64 * 64) % 251).to(torch.uint8).view(8, 3, 64, 64)
    recipe = ip.Recipe(width=1, discriminator_width=1, batch_size=4, precision="fp32")
    steps = []
    ip.train_gan(
        Faces(pixels, list("abcdefgh"), []),
        "training",
        recipe,
        steps=4,
        device="cpu",
        progress=lambda step, _: steps.append(step),
    )
    assert steps == [3, 4]
    found, expected = (
        np.loadtxt(name, delimiter=",", skiprows=1)
        for name in ("training/losses.csv", "losses-after-4-steps.csv")
    )
    assert found == pytest.approx(expected, abs=1e-3)


def test_a_run_folder_gives_its_results_without_solving_again(cli, monkeypatch):
    def table(name):
        with Path("run", name).open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    # The version is part of each cell's name. The stored `seconds` show that none was redone.
    monkeypatch.setattr(ip, "__version__", "0.1.0")
    before = table("results.csv"), table("curves.csv")
    cli("run study.toml -o run")
    assert (table("results.csv"), table("curves.csv")) == before
