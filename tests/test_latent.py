import csv
import gc
from pathlib import Path

import pytest
import torch
from torch.multiprocessing.reductions import StorageWeakRef

import invprob as ip
from tests.support import close, randn

A = ip.CompressedSensing((6, 6), 0.5)


@pytest.fixture
def linear():
    layers = torch.nn.Linear(4, 36), torch.nn.Unflatten(1, (1, 6, 6)), torch.nn.BatchNorm2d(1)
    layers[0].weight.data, layers[0].bias.data = randn(36, 4), randn(36)
    return torch.nn.Sequential(*layers).double()


def test_it_is_adam_and_the_best_iterate_wins(linear):
    f = ip.BackProjection(A, randn(1, 1, 18))
    found = ip.recover_latent(f, linear, restarts=3, iterations=30)
    assert linear.training
    z = torch.randn(3, 4, generator=torch.Generator().manual_seed(0)).double().requires_grad_()
    optimiser, seen = torch.optim.Adam([z], 0.1), []
    for _ in range(30):
        optimiser.zero_grad()
        (values := f(linear.eval()(z))).sum().backward()
        seen += zip(values.tolist(), z.tolist(), strict=True)
        optimiser.step()
    close(found.z[0], torch.tensor(min(seen)[1], dtype=z.dtype))


@pytest.mark.parametrize("fast", [False, True])
def test_an_image_does_not_depend_on_its_batch(linear, fast):
    y, options = randn(3, 1, 18), {"iterations": 200, "fast": fast, "adapt": 3}
    together = ip.recover_latent(ip.LeastSquares(A, y), linear, chunk=7, **options)
    close(together.x[2:], ip.recover_latent(ip.LeastSquares(A, y[2:]), linear, **options).x)


def test_the_fast_mode_finds_an_image_in_range_and_stops():
    generator, sr = ip.load_generator(), ip.Downsample(ip.kernels.gaussian(1.6, 7), (64, 64), 3)
    x = generator(randn(1, 100, dtype=torch.float32))
    result = ip.recover_latent(
        ip.BackProjection(sr, sr(x + 0.02 * randn(*x.shape).float())), generator, 2, fast=True
    )
    assert ip.psnr(result.x, x) > 30
    assert result.iterations < 2000
    close(result.x, generator(result.z), 1e-4)


def test_the_remedies_fit_the_measurements(linear):
    f = ip.BackProjection(A, randn(1, 1, 18))
    plain, adapted, projected = (
        ip.recover_latent(f, linear, 2, 100, **options).x
        for options in ({}, {"adapt": 200, "adapt_lr": 0.01}, {"back_project": True})
    )
    assert f(adapted) < f(plain) / 10
    close(projected, plain + A.pinv(f.y - A(plain)))


def test_the_search_stays_on_the_device(linear):
    f = ip.BackProjection(A, randn(1, 1, 18))
    f(randn(1, 1, 6, 6))
    result = ip.recover_latent(ip.BackProjection(A, f.y.to("meta")), linear, 2, 25, fast=True)
    assert result.x.is_meta


def test_the_command_recovers_a_face(cli, data):
    face = data / "faces-test" / "202580.jpg"
    printed = cli(
        "recover -o out --problem cs:0.3 --fidelity bp --restarts 2 --iterations 150", face
    ).out
    scores = {
        row["method"]: float(row["psnr"])
        for row in csv.DictReader(Path("out/results.csv").read_text().splitlines())
    }
    assert scores["dcgan"] > scores["pinv"] + 6
    assert f"{scores['dcgan']:.2f}" in printed
    assert list(Path("out/figures").glob("*pictures.png"))
    assert "like sr:3" in cli("recover -o out --problem sr:x", face, status=2).err


def test_no_copy_of_the_generator_outlives_the_call():
    # Tanh saves its own result, which a careless hook ties to the graph for good.
    layers = torch.nn.Linear(4, 36), torch.nn.Tanh(), torch.nn.Unflatten(1, (1, 6, 6))
    generator, copies = torch.nn.Sequential(*layers), []
    layers[0].register_forward_hook(
        lambda layer, *_: copies.append(StorageWeakRef(layer.weight.untyped_storage()))
    )
    ip.recover_latent(ip.LeastSquares(A, randn(1, 1, 18)), generator, 1, 1)
    gc.collect()
    assert copies
    assert all(copy.expired() for copy in copies)
