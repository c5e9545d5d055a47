import signal
import zipfile
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from safetensors.torch import load_file

import invprob as ip
from invprob.priors.learned.files import packaged_weights
from invprob.restoration.methods import splitting
from invprob.training.denoiser import validation
from invprob.training.denoiser.degradations import degraded
from invprob.training.denoiser.pictures import load_pictures
from invprob.training.denoiser.unrolled import restore, rough_plan
from invprob.training.muon import orthogonalised
from tests.support import noisy, photo, randn, tensor, torchrun

TINY = {"widths": [16], "blocks": [1], "patch": 32, "batch_size": 2, "holdout": 1, "warm_up": 1}


@pytest.fixture
def pictures(tmp_path):
    (folder := tmp_path / "pictures").mkdir()
    for index in range(3):
        Image.fromarray(skimage.data.chelsea()[60 * index :: 2, ::4][:48, :64]).save(
            folder / f"{index}.png"
        )
    Image.fromarray(skimage.data.coins()[::4, ::4].astype(np.uint16) * 16).save(folder / "deep.tif")
    return folder


@pytest.fixture
def _no_figure(monkeypatch):
    """Drawing takes longer than these runs do."""
    monkeypatch.setattr(validation, "_draw", lambda *_: None)


def same_state(first, second):
    a, b = (load_file(Path(folder) / "checkpoint.safetensors") for folder in (first, second))
    return all(torch.equal(a[name], b[name]) for name in a)


def write_config(**changes):
    Path("tiny.toml").write_text("".join(f"{k} = {v}\n" for k, v in (TINY | changes).items()))


@pytest.mark.usefixtures("_no_figure")
def test_a_short_run_learns_to_denoise(pictures, tmp_path):
    before = torch.get_rng_state()
    recipe = TINY | {"steps": 80, "batch_size": 4, "learning_rate": 0.03}
    result = ip.train_denoiser(pictures, tmp_path / "run", recipe, device="cpu")
    z = noisy(x := tensor(photo(64, colour=True)), 25)
    assert ip.psnr(ip.Learned(result.weights)(z, 25 / 255), x) > ip.psnr(z, x) + 3
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.usefixtures("_no_figure")
@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
def test_a_run_resumes_to_the_same_state(pictures, tmp_path, precision):
    def train(name, **options):
        recipe = TINY | {"steps": 3, "unrolled": 1, "precision": precision}
        return ip.train_denoiser([pictures], tmp_path / name, recipe, device="cpu", **options)

    train("whole")
    assert train("cut", progress=lambda *_: signal.raise_signal(signal.SIGINT)).interrupted
    assert not same_state(tmp_path / "whole", tmp_path / "cut")
    assert train("cut").steps == 3
    assert same_state(tmp_path / "whole", tmp_path / "cut")


def test_the_command_goes_on_from_weights_and_guards_its_folder(cli, pictures):
    write_config(steps=1, learning_rate=1e-5)
    (pictures / "broken.jpg").write_text("broken")
    line = f"train-denoiser {pictures} -o run --config tiny.toml"
    assert "skipped 1 files" in cli(f"{line} --start packaged").err
    z = noisy(tensor(photo(32)), 25)
    change = ip.Learned("run/denoiser.safetensors")(z, 0.1) - ip.Learned()(z, 0.1)
    assert 0 < change.abs().max() < 0.01
    assert Image.open("run/validation.png").width > 500
    assert "seed = 0, not 1" in cli(f"{line} --start packaged --seed 1", status=2).err
    assert "too few" in cli(f"{line} --holdout 4", status=2).err
    assert "batch_size" in cli(f"{line} --batch-size 0", status=2).err


@pytest.mark.usefixtures("_no_figure")
@pytest.mark.parametrize(
    ("setting", "copy"), [({}, ""), ({"unrolled": 1}, "restoring"), ({"camera": True}, "camera")]
)
def test_a_run_changes_one_network_and_keeps_the_others(pictures, tmp_path, setting, copy):
    recipe = TINY | {"steps": 1} | setting
    result = ip.train_denoiser(pictures, tmp_path / "run", recipe, start="packaged", device="cpu")
    before, after = load_file(packaged_weights()), load_file(result.weights)
    changed = [name for name in before if not torch.equal(before[name], after[name])]
    copies = {
        name.split(".")[0] if name.startswith(("restoring", "camera")) else "" for name in changed
    }
    assert copies == {copy}


def test_two_ranks_share_a_run(cli, pictures):
    write_config(steps=2, unrolled=1)
    torchrun(f"train-denoiser {pictures} -o run --config tiny.toml")
    losses = np.loadtxt("run/losses.csv", delimiter=",", skiprows=1)
    assert losses.shape == (2, 3)
    assert (losses > 0).all()


def test_each_degradation_is_what_its_operator_says():
    rng, x = torch.Generator().manual_seed(0), tensor(photo(32, colour=True))[0]
    cases = [degraded(x, 0.0, rng) for _ in range(40)]
    assert len({case.rules for case in cases}) == 3
    for case in cases:
        # The allowance is for the kernels that are made slightly wrong on purpose.
        setup, allowance = case.problem, 0 if case.noise.is_white else 0.04
        assert (setup.y - setup.A(case.truth)).std() < 1.1 * case.noise.level + allowance
        assert ip.psnr(setup.x0, case.truth) > 12


def test_training_runs_the_steps_that_the_library_runs():
    rng, x = torch.Generator().manual_seed(1), tensor(photo(48, colour=True))[0]
    cases = [degraded(x, 0.0, rng) for _ in range(8)]
    plans = [rough_plan(case, rng) for case in cases]
    trained = restore(ip.Learned()._restoring, cases, plans, 48)
    for estimate, case, plan in zip(trained, cases, plans, strict=True):
        assert ip.psnr(estimate, splitting.solve(case.problem, plan, ip.Learned())) > 40


@pytest.mark.parametrize("shape", [(16, 144), (64, 32)])
def test_muon_keeps_the_singular_vectors_and_levels_the_values(shape):
    u, _, vh = torch.linalg.svd(randn(*shape), full_matrices=False)
    values = torch.logspace(0, -2, len(vh), dtype=torch.float64)
    inner = u.T @ orthogonalised((u * values @ vh).float()).double() @ vh.T
    assert (inner - torch.eye(len(vh))).abs().max() < 0.35


def test_every_plane_of_a_stack_is_a_picture(tmp_path):
    stack = np.stack([photo(32), photo(32).T, 255 - photo(32)])
    ip.write(tmp_path / "stack.tif", stack)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(tmp_path / "stack.tif", "inner/stack.tif")
        archive.writestr("broken.png", b"\x89PNG")
    for source, unread in (("stack.tif", []), ("all.zip", ["broken.png"])):
        planes, skipped = load_pictures([tmp_path / source], 32)
        assert np.array_equal(torch.cat(planes), stack)
        assert skipped == unread
