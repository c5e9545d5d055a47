"""Whether the error bars are true, and a diffusion model's samples beside deepinv's."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import invprob as ip
from benchmarks.common import (
    DATA,
    best_on_grid,
    from_picture,
    levin,
    noisy,
    psnr,
    table,
    to_picture,
)

_SIDE, _NOISE, _MODEL = 80, 2.55, "google/ddpm-cifar10-32"
# For each picture: the calls of the network, which `sample` divides among its samples.
_CALLS, _SAMPLES = 48, 4


def crops(paths: Sequence[Path], side: int, reduction: int = 1) -> Tensor:
    """The middle of each picture."""
    pictures = (from_picture(Image.open(path).convert("RGB").reduce(reduction)) for path in paths)
    return torch.cat(
        [
            x[..., (x.shape[2] - side) // 2 :, (x.shape[3] - side) // 2 :][..., :side, :side]
            for x in pictures
        ]
    )


def errors_in_deviations(x: Tensor) -> Iterator[tuple[str, str, Tensor, Tensor]]:
    """For each problem and function: |error| / std of what was not measured, and at edges alone."""
    shape, kernel = x.shape[2:], levin(5)
    steps = torch.zeros_like(x)
    steps[..., 1:, 1:] = x.diff(dim=2)[..., 1:].abs() + x.diff(dim=3)[..., 1:, :].abs()
    is_edge = steps > np.quantile(steps, 0.9)
    known = torch.from_numpy(np.random.default_rng(1).random(shape) < 0.5)
    problems: dict[str, tuple[ip.LinearOperator, Callable[..., Any]]] = {
        "deblurring": (ip.Blur(kernel, shape, "valid"), partial(ip.deblur, kernel=kernel)),
        "upscaling by 2": (
            ip.Downsample(ip.kernels.bicubic(2), shape, 2, "reflect"),
            partial(ip.upscale, scale=2, align="corner", kernel=ip.kernels.bicubic(2)),
        ),
        "inpainting": (ip.Inpainting(known), partial(ip.inpaint, mask=known, noise=_NOISE / 255)),
    }
    for name, (A, one_call) in problems.items():
        y = noisy(A(x), _NOISE)
        counted = (~known if name == "inpainting" else torch.tensor(True)).expand_as(x)
        results = {"sample": ip.sample(A, y, ip.Learned(), _NOISE / 255)}
        for function, result in (results | {"one call": one_call(y, uncertainty=True)}).items():
            margin = (x.shape[2] - result.x.shape[2]) // 2
            frame = ..., slice(margin, _SIDE - margin), slice(margin, _SIDE - margin)
            ratios = (result.x - x[frame]).abs() / (result.std + 1e-9)
            yield name, function, ratios[counted[frame]], ratios[(counted & is_edge)[frame]]


def _coverage(paths: Sequence[Path]) -> Iterator[Sequence[object]]:
    for name, function, *ratios in errors_in_deviations(crops(paths, _SIDE)):
        shares = (100 * float((each <= 2).float().mean()) for each in ratios)
        yield name, function, *shares, float(np.quantile(ratios[0], 0.95)) / 2


def _peers(prior: Any) -> dict[str, Callable[[Tensor, Any, float], Tensor]]:
    """Each takes a factor on its weight, and has our wrapper of the model: only samplers differ."""
    import deepinv

    class Model(deepinv.models.Denoiser):  # type: ignore[misc]
        def forward(self, z: Tensor, sigma: Any, **_: Any) -> Any:
            return prior(z, torch.as_tensor(sigma).flatten().float())

    def diffpir(y: Tensor, physics: Any, factor: float, zeta: float) -> Any:
        given = Model(), deepinv.optim.L2(), physics.noise_model.sigma, _CALLS
        return deepinv.sampling.DiffPIR(*given, zeta=zeta, lambda_=factor)(y, physics)

    def dps(y: Tensor, physics: Any, factor: float) -> Any:
        settings = {"num_steps": _CALLS, "weight": 50 * factor, "dtype": torch.float32}
        return deepinv.sampling.DPS(Model(), **settings)(y, physics)

    return {f"DiffPIR, ζ = {z}": partial(diffpir, zeta=z) for z in (0.7, 1)} | {"DPS": dps}


def _best(run: Callable[[float], Tensor], x: Tensor) -> float:
    def score(factor: float) -> float:
        torch.manual_seed(0)
        return psnr(run(factor).nan_to_num(), x)

    return best_on_grid(score, score(1), 2)


def _against_deepinv(paths: Sequence[Path]) -> Iterator[Sequence[object]]:
    from deepinv import physics

    x, prior, noise = crops(paths, 32, 8), ip.interop.from_diffusers(_MODEL), 0.02
    blur, shape = ip.kernels.gaussian(1.2, 7).float(), x.shape[2:]
    theirs: Any = {"filter": blur[None, None], "noise_model": physics.GaussianNoise(noise)}
    problems = {
        "upscaling by 2": (
            ip.Downsample(blur, shape, 2, offset=0),
            physics.Downsampling((3, *shape), factor=2, **theirs),
        ),
        "deblurring": (ip.Blur(blur, shape), physics.BlurFFT((3, *shape), **theirs)),
    }
    shown = [x]
    for name, (A, peer) in problems.items():
        assert torch.allclose(A(x), peer.A(x), atol=1e-5)
        y = noisy(A(x), 255 * noise)
        drawn = ip.sample(A, y, prior, noise, _SAMPLES, _CALLS // _SAMPLES)
        one = ip.sample(A, y, prior, noise, 1, _CALLS).x
        yield name, f"`sample`, the mean of {_SAMPLES}", psnr(drawn.x, x)
        yield name, "`sample`, one", psnr(one, x)
        shown += [drawn.x, one]
        for method, run in _peers(prior).items():
            yield name, method, _best(partial(run, y, peer), x)
    to_picture(torch.cat([torch.cat(list(row), 2) for row in shown], 1)[None]).save("samples.png")


def main() -> None:
    tests = sorted((DATA / "cbsd68").iterdir())
    header = ["problem", "by", "covered, %", "at edges, %", "factor for 95%"]
    table("Calibration, on CID22", header, _coverage(sorted((DATA / "train/cid22").iterdir())[:16]))
    table("Within two deviations, on CBSD68", header, _coverage(tests[::3]))
    header = ["problem", "method", "dB"]
    table(f"{_MODEL}, in {_CALLS} calls (samples.png)", header, _against_deepinv(tests[::17]))
