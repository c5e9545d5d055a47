import os
import shutil

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import invprob as ip
from tests.support import ROOT, close, noisy, photo, python, randn, tensor


@pytest.mark.parametrize("prior", [ip.TV(tol=1e-6), ip.TV("split-bregman", 1e-8)])
def test_prox_is_scikit_images(prior):
    z = noisy(tensor(photo(20)[:17]).double(), 20)
    expected = denoise_tv_chambolle(z[0, 0].numpy(), 25.5 * 0.04**2, eps=1e-14, max_num_iter=20000)
    close(prior(z, 0.04)[0, 0], expected, 3e-4)


def test_colour_prox_is_optimal():
    z, prior = noisy(tensor(photo(12, colour=True)).double(), 20), ip.TV(tol=1e-7)
    u = prior(z, 0.05)
    # For a norm, (z − u)/σ² is a subgradient at u: tight there, and a lower bound elsewhere.
    slope, others = (z - u) / 0.05**2, u + 0.01 * randn(200, 3, 12, 12)
    assert (slope * u).sum().item() == pytest.approx(prior.value(u).item(), rel=1e-5)
    assert ((slope * others).sum((1, 2, 3)) <= prior.value(others)).all()
    padded = np.pad(u[0].numpy(), ((0, 0), (0, 1), (0, 1)), "edge")
    squares = np.diff(padded, axis=1)[..., :-1] ** 2 + np.diff(padded, axis=2)[:, :-1] ** 2
    assert prior.value(u).item() == pytest.approx(25.5 * np.sqrt(squares.sum(0)).sum())


@pytest.mark.parametrize("shape", [(2, 1, 131, 127), (2, 3, 67, 83), (1, 1, 1, 9), (1, 2, 9, 1)])
@pytest.mark.parametrize("threads", [1, 2])
def test_kernel_equals_tensor_path(shape, threads):
    z, before = randn(*shape, dtype=torch.float32), torch.get_num_threads()
    sigma, prior = [0.1, 0.0][: len(z)], ip.TV(tol=1e-2)
    torch.set_num_threads(threads)
    try:
        close(prior(z, sigma), prior(z.clone().requires_grad_(), sigma), 1e-5)
        assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)


@pytest.mark.skipif(os.name != "posix", reason="the fallback folder is for POSIX systems")
def test_compiled_code_is_cached_from_a_read_only_install(tmp_path):
    shutil.copytree(
        ROOT / "invprob", tmp_path / "invprob", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the place of each cache folder stops even root from writing there.
    for blocked in ("invprob/priors/tv/__pycache__", "home"):
        (tmp_path / blocked).touch()
    env = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home")) | {
        "TMPDIR": str(tmp_path)
    }
    program = "import torch, invprob; print(invprob.TV()(torch.ones(1, 1, 4, 4), 0.1).sum().item())"
    first, second = (python("-c", program, cwd=tmp_path, env=env) for _ in range(2))
    assert first.stdout == second.stdout == "16.0\n"
    assert (first.stderr.count("compiling"), second.stderr) == (1, "")
    assert list(tmp_path.glob("invprob-kernels-*/**/*.nbc"))
