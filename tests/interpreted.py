"""Run as a program under TRITON_INTERPRET=1: each kernel against the CPU's own, on CPU tensors."""

import sys
import warnings
from unittest.mock import patch

import torch

import invprob as ip
from invprob.operators.radon import cpu as radon_cpu
from invprob.operators.radon import projection
from invprob.operators.radon import triton_kernels as radon_kernels
from invprob.priors.bm3d import cpu as bm3d_cpu
from invprob.priors.bm3d import gpu as bm3d
from invprob.priors.bm3d import triton_kernels as bm3d_kernels
from invprob.priors.bm3d.stages import PROFILES
from invprob.priors.tv import gpu as tv
from invprob.priors.tv import triton_kernels as tv_kernels
from invprob.solvers import adam
from invprob.solvers import triton_kernels as adam_kernels
from tests.support import close, noisy, photo, randn, tensor


def check_tv():
    def twice(z):
        prior = ip.TV(steps=2).for_run()
        return prior(z - prior(z, [0.1, 0.0, 0.2][: len(z)]) / 2, 0.15)

    for shape, dtype, tol in [
        ((3, 1, 5, 7), torch.float32, 1e-6),
        ((1, 3, 7, 11), torch.float32, 1e-6),
        ((1, 2, 3, 4, 5), torch.float64, 1e-12),
        ((1, 1, 9, 1), torch.float64, 1e-12),
        ((1, 1, 9), torch.float32, 1e-6),
    ]:
        expected = twice(z := randn(*shape, dtype=dtype))
        with patch("invprob.priors.tv._ascend", tv_kernels.ascend):
            close(twice(z), expected, tol)


def check_bm3d():
    x = tensor(photo(64, colour=True)[30:41, 20:29])
    z, sigma = torch.cat([noisy(x, 8), noisy(x.flip(2), 30)]), [8 / 255, 30 / 255]
    expected = ip.BM3D("fast")(z, sigma)
    with patch("invprob.priors.bm3d._implementation", lambda *_: bm3d_kernels):
        close(ip.BM3D("fast")(z, sigma), expected, 1e-5)
    # The largest groups, and rows far enough down to lie in the kernel's second vector.
    stage, limit = PROFILES["normal"][1], torch.tensor([14.0])
    z = (randn(1, 1, 17, 11, dtype=torch.float32) * 5).round() / 16
    z[..., 9:, :] = z[..., :8, :]
    found = bm3d_kernels.match(z[:, 0], limit, stage)
    assert torch.equal(found, bm3d_cpu.match(z[:, 0], limit, stage))
    assert (found[..., -1] >= 0).any()
    arguments = z, z.roll(1, 2), found, torch.tensor([0.2]), stage
    close(bm3d_kernels.collaborate(*arguments), bm3d_cpu.collaborate(*arguments), 1e-5)
    # The matches of an image with NaN may lie anywhere. NaN around this one shows a stray read.
    surrounded = torch.full((3, 1, 8, 8), torch.nan)
    surrounded[1] = 0.5
    anywhere = torch.arange(32, dtype=torch.int16).view(1, 1, 1, 32)
    flat = bm3d_kernels.collaborate(*[surrounded[1:2]] * 2, anywhere, torch.tensor([0.1]), stage)
    close(flat, surrounded[1:2], 1e-5)


def check_adam():
    z, rates = randn(3, 101).requires_grad_(), torch.tensor([0.1, 0.04, 0.1], dtype=torch.float64)
    start, optimiser = z.detach().clone(), torch.optim.Adam([z], 0.1)
    state = start, torch.zeros_like(start), torch.zeros_like(start)
    for k in (1, 2, 3):
        z.grad = randn(3, 101, seed=k)
        optimiser.step()
        state = adam_kernels.step(*state, z.grad, rates, k)
    close(state[0] - start, (z - start) * rates[:, None] / 0.1, 1e-12)


def check_radon():
    for count, for_fbp, scanner in [
        (1, False, ()),
        (5, False, (7, 2.6, 2.2)),
        (2, True, (30, 0.7, 16.0, 6.5, 4.0)),
        (1, False, (9, 4.0, None, 6.0, 1.0)),
    ]:
        A = ip.Radon((6, 9), [0, 45, 100, 200, 333], *scanner)
        settings = A.geometry.views(A.angles.deg2rad()), A.geometry, for_fbp
        x, y = randn(count, *A.in_shape), randn(count, *A.out_shape)
        close(radon_kernels.project(x, *settings), radon_cpu.project(x, *settings))
        close(radon_kernels.back_project(y, *settings), radon_cpu.back_project(y, *settings))


def check_first_use():
    """A correct kernel must pass the check that each device gets."""
    stage = PROFILES["fast"][0]
    for function, variant in [
        (tv.ascend, (1, 2, torch.float32)),
        (bm3d.match, (stage,)),
        (bm3d.collaborate, (stage,)),
        (adam.fused_step, (torch.float32,)),
        (projection.project, (3, torch.float32, False)),
        (projection.back_project, (1, torch.float32, True)),
    ]:
        function._check_once(torch.device("cpu"), variant)


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    for name in sys.argv[1:]:
        globals()[f"check_{name}"]()
        print(name)
