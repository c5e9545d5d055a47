"""Real CT and MRI scans, and the projector's speed, against ASTRA and SigPy.

`python -m benchmarks.scans speed` runs the timed parts alone, and `quality` the others.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.io import loadmat
from sigpy.mri.app import EspiritCalib, L1WaveletRecon
from torch import Tensor
from torch.nn.functional import avg_pool2d

import invprob as ip
from benchmarks.common import DATA, race, table
from invprob.priors.tv import WEIGHT
from invprob.restoration.methods.weighting import WeightedSquares, ramp_loading, weighting_of
from invprob.support.threads import torch_threads

_SIDE, _EVERY = 256, 24
_NEAR = 0.3
_MOST_ITERATIONS = {"bp": 30, "ls": 90}
# SigPy's best weight, which `quality` shows between its neighbours, and its default iterations.
_SIGPY_WEIGHT, _SIGPY_ITERATIONS = 0.0025, 100


def helsinki(name: str) -> tuple[ip.Radon, Tensor, Tensor]:
    """31 views of a scan, and the reference from all views, both at half the resolution."""
    stem = DATA / "tomography" / f"htc2022_{name}_full"
    scan = loadmat(f"{stem}.mat", simplify_cells=True)["CtDataFull"]
    reference = torch.from_numpy(loadmat(f"{stem}_recon_fbp.mat")["reconFullFbp"]).float()
    given, ratio = scan["parameters"], len(reference) // _SIDE
    source, throw = given["distanceSourceOrigin"], given["distanceSourceDetector"]
    lengths = np.array([given["pixelSizePost"], source, throw - source])
    spacing, *fan = lengths / (ratio * given["effectivePixelSizePost"])
    y = torch.from_numpy(scan["sinogram"][::_EVERY]).float()[None, None] / ratio
    A = ip.Radon((_SIDE, _SIDE), given["angles"][::_EVERY], y.shape[-1], spacing, None, *fan)
    return A, y, avg_pool2d(reference[None, None], ratio)


def _psnr(x: Tensor, reference: Tensor) -> Tensor:
    return 10 * (reference.max() ** 2 / (x - reference).square().mean((1, 2, 3))).log10()


def _curves(A: ip.Radon, y: Tensor, reference: Tensor, fidelity: str, noise: float) -> Tensor:
    """The PSNR of FISTA from the filtered back-projection: (iterations, weights)."""
    weighting = weighting_of(A, y, ramp_loading(A) if fidelity == "bp" else None)
    thresholds = noise * weighting.noise_gain * 2.0 ** torch.arange(-1, 7)
    x0, scores = A.fbp(y, "hann").expand(len(thresholds), -1, -1, -1), []
    run = WeightedSquares(weighting, y), ip.TV(steps=7), thresholds / WEIGHT, x0
    record = lambda k, x: scores.append(_psnr(x, reference))  # noqa: E731
    ip.fista(*run, _MOST_ITERATIONS[fidelity], None, record, nonnegative=True)
    return torch.stack(scores)


def _projections(curves: Tensor, target: float) -> str:
    """One for the start and two for each iteration, at the weight that needs the fewest."""
    if not len(reached := (curves >= target).nonzero()):
        return f"over {2 * len(curves)}"
    assert 0 < curves[reached[0, 0]].argmax() < curves.shape[1] - 1, "the best is off the grid"
    return str(2 * int(reached[0, 0]) + 3)


def _few_views() -> Iterator[list[object]]:
    for name in ("ta", "tc"):
        A, y, reference = helsinki(name)
        chosen = ip.restore(y, A)
        bp, ls = (_curves(A, y, reference, fidelity, chosen.noise) for fidelity in ("bp", "ls"))
        others = [ip.restore(y, A, strength=factor).x for factor in (0.5, 2, 4)]
        best = max(float(each.max()) for each in (bp, ls, _psnr(torch.cat(others), reference)))
        results = A.fbp(y), A.fbp(y, "hann"), chosen.x, ip.restore(y, A, prior="learned").x
        scores = _psnr(torch.cat(results), reference).tolist()
        best = max(best, scores[2])
        yield [name, *scores, best, *(_projections(each, best - _NEAR) for each in (bp, ls))]


def _brain(seed: int = 0) -> tuple[Any, Callable[[Any, Any], float]]:
    """k-space without a tenth of the samples outside its central 25×25, and the error on those."""
    kspace = np.load(DATA / "mri" / "brain-8-coils.npy")
    left_out = (kspace[0] != 0) & (np.random.default_rng(seed).random(kspace.shape[1:]) < 0.1)
    left_out[tuple(slice(side // 2 - 12, side // 2 + 13) for side in left_out.shape)] = False
    wanted = torch.from_numpy(kspace * left_out)

    def error(maps: Any, x: Any) -> float:
        predicted = ip.MultiCoil(maps, left_out)(torch.as_tensor(x).view(1, 1, *left_out.shape))
        return float((predicted - wanted).norm() / wanted.norm())

    return kspace * ~left_out, error


def _ours(kspace: Any, prior: str = "tv") -> tuple[Tensor, Tensor]:
    maps = ip.coil_maps(kspace)
    A = ip.MultiCoil(maps, kspace[0] != 0)
    return maps, ip.restore(torch.from_numpy(kspace)[None], A, prior=prior).x


def _sigpy(kspace: Any, maps: Any = None, weight: float = _SIGPY_WEIGHT) -> tuple[Any, Any]:
    maps = EspiritCalib(kspace, show_pbar=False).run() if maps is None else maps
    solver = L1WaveletRecon(kspace, maps, weight, max_iter=_SIGPY_ITERATIONS, show_pbar=False)
    return maps, solver.run()


def _left_out_errors() -> Iterator[list[object]]:
    kspace, error = _brain()
    for prior in ("tv", "learned"):
        yield [f"invprob, {prior}", f"{error(*_ours(kspace, prior)):.3f}"]
    maps = None
    for weight in (_SIGPY_WEIGHT / 2, _SIGPY_WEIGHT, 2 * _SIGPY_WEIGHT):
        maps, x = _sigpy(kspace, maps, weight)
        yield [f"SigPy, L1 wavelets at {weight:g}", f"{error(maps, x):.3f}"]


def quality() -> None:
    header = ["Scan", "FBP", "FBP, Hann", "`restore`", "Learned prior", "TV's best", "BP", "LS"]
    title = f"31 views: PSNR, and the projections to come within {_NEAR} dB of the best"
    table(title, header, _few_views())
    table("The brain: error on left-out samples", ["Method", "Error"], _left_out_errors())


def _projector_times() -> Iterator[list[object]]:
    """ASTRA takes a stack slice by slice, so it is timed on one. Its quickest kernel counts."""
    import astra

    angles, threads = np.arange(360) / 2, torch.get_num_threads()
    A, x = ip.Radon((512, 512), angles), torch.rand(32, 1, 512, 512)
    rays = astra.create_proj_geom("parallel", 1.0, A.out_shape[1], np.radians(angles))

    def ours(count: int, threads: int) -> None:
        with torch_threads(threads):
            A.adjoint(A(x[:count]))

    entrants: dict[str, Callable[[], object]] = {
        f"{count} on {n}": partial(ours, count, n) for count in (1, 32) for n in (1, threads)
    }
    for kind in ("line", "linear"):
        W = astra.OpTomo(astra.create_projector(kind, rays, astra.create_vol_geom(512, 512)))
        entrants[kind] = partial(lambda W: W.BP(W.FP(x[0, 0].numpy())), W)
    times = race(entrants, rounds=5)
    theirs = min(times["line"], times["linear"])
    for count in (1, 32):
        each = [times[f"{count} on {n}"] / count for n in (1, threads)]
        yield [count, f"{theirs:.3f}", *(f"{t:.3f} ({theirs / t:.1f}×)" for t in each)]


def speed() -> None:
    header = ["Slices", "ASTRA", "One thread", f"{torch.get_num_threads()} threads"]
    table("Forward and adjoint, 512² and 360 views: seconds a slice", header, _projector_times())
    kspace = _brain()[0]
    times = race({"SigPy": partial(_sigpy, kspace), "invprob": partial(_ours, kspace)}, rounds=3)
    rows = [[name, taken, taken / times["SigPy"]] for name, taken in times.items()]
    table("The brain, with its coil maps", ["Method", "Seconds", "Share of SigPy's"], rows)


def main() -> None:
    quality()
    speed()


if __name__ == "__main__":
    {"speed": speed, "quality": quality, "": main}["".join(sys.argv[1:])]()
