"""What the users' calls would ask of a GPU: launches, bytes moved and host synchronisations."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import skimage.data
import torch
from torch import Tensor

import invprob as ip
from benchmarks.common import noisy, table
from benchmarks.simulated import Counts, OnDevice, simulated_gpu

_SIDE = 512
_HAS_TRITON = importlib.util.find_spec("triton") is not None


def iterative_calls(side: int) -> dict[str, Callable[..., object]]:
    """Each takes `iterations`. The one-call functions take their other keywords too."""
    top = (512 - side) // 2
    pixels = skimage.data.astronaut()[top : top + side, top : top + side]
    x = torch.from_numpy(pixels).permute(2, 0, 1)[None].contiguous() / 320 + 0.1
    kernel = ip.kernels.motion(9, 30)
    blur = ip.Blur(kernel, (side, side))
    y = noisy(blur(x), 2)
    counts = torch.poisson(100 * blur(x)[0, 0], torch.Generator().manual_seed(0))
    term = ip.BackProjection(blur, OnDevice(y[:, :1].clone()), 0.01)
    generator, reduce = ip.load_generator(), ip.Downsample(ip.kernels.gaussian(1.6), (64, 64), 3)
    small = OnDevice(reduce(generator(torch.ones(1, generator.latent_dim))).detach())

    def deblur(prior: str, **options: object) -> object:
        return ip.deblur(OnDevice(y.clone()), kernel, prior=prior, **options)  # type: ignore[arg-type]

    return {
        "fista with TV, grey": partial(ip.fista, term, ip.TV(), 1e-4),
        "deblur with TV": partial(deblur, "tv"),
        "deblur with the learned prior": partial(deblur, "learned"),
        "deconvolve, grey": lambda **options: ip.deconvolve(OnDevice(counts), kernel, **options),
        "recover_latent, 64²": partial(
            ip.recover_latent, ip.BackProjection(reduce, small), generator, restarts=2
        ),
    }


def count(call: Callable[[], object], triton: bool, warm_up: bool = True) -> Counts:
    """A first call also copies tables to the device, and checks the kernels."""
    for _ in range(1 + warm_up):
        with simulated_gpu(triton) as counts:
            call()
    return counts


def totals(counts: Counts) -> Tensor:
    return torch.tensor([counts.launches.total(), counts.bytes, counts.waits.total()]).double()


def bm3d(triton: bool) -> Counts:
    z = OnDevice(torch.empty(1, 1, _SIDE, _SIDE, device="meta"))
    return count(lambda: ip.BM3D()(z, 0.1), triton)


def _rows(triton: bool) -> Iterator[tuple[object, ...]]:
    def cells(values: Tensor) -> tuple[str, ...]:
        return f"{values[0]:,.0f}", f"{values[1] / 1e9:.3f}", f"{values[2]:.0f}"

    yield "BM3D, grey", *cells(totals(bm3d(triton))), "", "", ""
    for name, call in iterative_calls(_SIDE).items():
        # With β given, all the iterations belong to one run.
        fixed = {"beta": 1e-4} if name.startswith("de") else {}
        fewer, more = (
            totals(count(partial(call, iterations=n, **fixed), triton, n == 5)) for n in (5, 7)
        )
        whole = call if fixed else partial(call, iterations=32)
        yield name, *cells(totals(count(whole, triton, False))), *cells((more - fewer) / 2)
    shaken = shaken_picture(_SIDE)
    is_known = torch.rand(_SIDE, _SIDE, generator=torch.Generator().manual_seed(0)) > 0.05
    others: dict[str, Callable[[Tensor], object]] = {
        "denoise": ip.denoise,
        "upscale": partial(ip.upscale, scale=2),
        "inpaint": partial(ip.inpaint, mask=is_known),
        "estimate_kernel": ip.estimate_kernel,
        "deblur with no kernel": ip.deblur,
    }
    for name, other in others.items():
        found = count(partial(other, OnDevice(shaken)), triton)
        yield f"{name}, grey", *cells(totals(found)), "", "", ""


def shaken_picture(side: int) -> Tensor:
    x = torch.from_numpy(skimage.data.camera()[:: 512 // side, :: 512 // side])[None, None] / 255
    return noisy(ip.Blur(ip.kernels.motion(9, 30), x.shape[2:], "reflect")(x), 1)


def _compiled_rows() -> Iterator[tuple[object, ...]]:
    from benchmarks.compiled import ARCHITECTURES, build, variants

    for name, variant in variants().items():
        for builds in zip(*(build(*variant, sm) for sm in ARCHITECTURES), strict=True):
            usage = (f"{one.registers} / {one.spilled} / {one.shared}" for one in builds)
            yield f"{builds[0].kernel}, {name}", *usage


def main() -> None:
    header = ("call", "launches", "GB", "waits", "launches an iteration", "GB", "waits")
    table(f"Plain tensors at {_SIDE}², on a simulated GPU", header, _rows(False))
    if _HAS_TRITON:
        table(f"Triton's kernels at {_SIDE}², on a simulated GPU", header, _rows(True))
        title = "Registers / bytes spilled / bytes of shared memory"
        table(title, ("kernel", "sm_75", "sm_80", "sm_90"), _compiled_rows())
