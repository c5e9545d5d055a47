"""Running the same calls on the CPU and on another device, to compare results and times."""

import importlib
import time
from collections.abc import Callable
from typing import NamedTuple

import skimage.data
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from invprob.fidelity import BackProjection
from invprob.gan.checkpoints import load_generator
from invprob.gan.recipe import Recipe
from invprob.gan.trainer import GanTrainer
from invprob.operators import kernels
from invprob.operators.coils import MultiCoil
from invprob.operators.convolution import Blur, Downsample
from invprob.operators.espirit import coil_maps
from invprob.operators.field import KernelField
from invprob.operators.nufft import NUFFT
from invprob.operators.radon import Radon
from invprob.priors.bm3d import BM3D
from invprob.priors.tv import TV
from invprob.restoration.api import deblur, denoise, estimate_kernel, inpaint, restore, upscale
from invprob.restoration.deconvolution import deconvolve
from invprob.restoration.merging import merge
from invprob.solvers.latent import recover_latent
from invprob.solvers.proximal import fista
from invprob.support.accelerated import failures
from invprob.support.devices import choose_device
from invprob.support.errors import InputError
from invprob.support.tensors import Map, white_probe
from invprob.training.denoiser.recipe import DenoiserRecipe
from invprob.training.denoiser.trainer import DenoiserTrainer


class Check(NamedTuple):
    """`call` takes `data` on either device. `tolerance` bounds the results' relative difference."""

    name: str
    call: Map
    data: Tensor
    tolerance: float = 1e-3


class Comparison(NamedTuple):
    """The times are of a second call. `error` is what the device raised, if it gave no result."""

    name: str
    agrees: bool
    tolerance: float
    cpu_seconds: float
    device_seconds: float | None = None
    difference: float | None = None
    error: str | None = None

    def cells(self) -> list[str]:
        difference = "" if self.difference is None else f"{self.difference:.1e}"
        times = ("" if t is None else f"{t:.3f}" for t in (self.cpu_seconds, self.device_seconds))
        verdict = self.error or ("ok" if self.agrees else "DIFFERS")
        return [self.name, difference, f"{self.tolerance:.0e}", *times, verdict]


def device_to_check(name: str) -> torch.device:
    if (device := choose_device(name)).type == "cpu" and name == "auto":
        raise InputError(
            "torch finds no GPU that it can use; install a build for yours, and its driver"
        )
    return device


def checks(side: int) -> list[Check]:
    photograph = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None].float() / 255
    x = interpolate(photograph, (side, side), mode="bilinear", antialias=True).contiguous()
    shake, noise = kernels.motion(9, 30), white_probe(x) / 255
    blurred = Blur(shake, (side, side), "reflect")(x)
    y, z = blurred + 2 * noise, x + 25 * noise
    counts = torch.poisson(100 * blurred[0, 1].clamp_min(0), torch.Generator().manual_seed(0))
    separable = Blur(kernels.gaussian(0.8), (side, side), "reflect")
    widths = torch.stack([kernels.gaussian(sigma, 9) for sigma in (0.6, 0.8, 1.0, 1.2)])
    varying = Blur(KernelField(widths.view(2, 2, 9, 9)), (side, side), "valid")
    generator, reduce = load_generator(), Downsample(kernels.gaussian(1.6), (64, 64), 3)
    face = generator(white_probe(x.new_empty(1, generator.latent_dim))).detach()

    fan = Radon((side, side), range(0, 360, 12), None, 1.5, None, 2 * side, side)
    lines = torch.arange(side)
    sampled = (lines % 3 == 0) | ((lines - side // 2).abs() < 6)
    kspace = MultiCoil(
        torch.exp(1j * torch.arange(4).outer(lines / side))[:, None].expand(-1, side, -1), sampled
    )(z[:, :1])

    def from_coils(kspace: Tensor) -> Tensor:
        image: Tensor = restore(kspace, MultiCoil(coil_maps(kspace), sampled)).x
        return image

    cone = Radon((16, side // 4, side // 4), range(0, 360, 12), None, 1.5, None, side, side, tilt=1)
    turns = torch.exp(1j * torch.arange(24.0))[:, None] * (lines / side - 0.5)
    spokes = NUFFT(torch.view_as_real(turns), (side, side))

    def back_project(y: Tensor) -> Tensor:
        return fista(BackProjection(separable, y), TV(), 1e-5, iterations=32).x

    def undo_field(y: Tensor) -> Tensor:
        return fista(BackProjection(varying, y, 0.01), TV(), 1e-5, iterations=8).x

    def recover(y: Tensor) -> Tensor:
        return recover_latent(BackProjection(reduce, y), generator, iterations=5).objective

    large = interpolate(photograph, (5 * side, 3 * side), mode="bicubic").clamp(0, 1)
    large = Blur(shake, large.shape[2:], "reflect")(large) + white_probe(large) / 255
    small, has_value = x[..., : side // 2, : side // 2], noise[0, 0] > -1 / 255
    psf = kernels.gaussian(1.0, 5) * torch.tensor([0.25, 0.5, 0.25]).view(3, 1, 1)
    stack = counts[: side // 2, : side // 2] * torch.ones(8, 1, 1)
    pixels = (255 * face.clamp(0, 1)).byte().expand(4, -1, -1, -1)

    def gan_losses(pixels: Tensor) -> Tensor:
        recipe = Recipe(batch_size=4, width=8, discriminator_width=8, precision="fp32")
        return GanTrainer(recipe, pixels.cpu(), pixels.device).advance()

    def denoiser_losses(x: Tensor) -> Tensor:
        recipe = DenoiserRecipe(batch_size=2, unrolled=1, holdout=1, precision="fp32")
        pictures = [(255 * photograph[0]).byte()] * 2
        return DenoiserTrainer(recipe, pictures, None, x.device).advance()

    # Those with a wide tolerance take many discrete decisions, and rounding may tip any of them.
    return [
        Check("TV", lambda z: TV()(z, 0.05), z),
        Check("BM3D", lambda z: BM3D()(z, 25 / 255), z),
        Check("fista, BP at ε = 0", back_project, separable(x)),
        Check("fista, a field of kernels", undo_field, varying(x)),
        Check(
            "Radon, adjoint and fbp", lambda x: fan.fbp(fan(x)) + fan.adjoint(fan(x)) / side**2, x
        ),
        Check(
            "Radon, a cone",
            lambda x: cone.fbp(cone(x)),
            white_probe(x.new_empty(1, 1, *cone.in_shape)),
        ),
        Check("NUFFT and its adjoint", lambda x: spokes.adjoint(spokes(x)), x),
        Check("restore, CT", lambda y: restore(y, fan).x, fan(z[:, :1]), 0.01),
        Check("restore, MRI", from_coils, kspace, 0.01),
        Check("deblur with TV", lambda y: deblur(y, shake, prior="tv").x, y),
        Check("deblur, learned prior", lambda y: deblur(y, shake, prior="learned").x, y),
        Check("deblur, 15 times the area", lambda y: deblur(y, shake, tile=4 * side).x, large),
        Check("deblur, no kernel", lambda y: deblur(y).x, y, 0.05),
        Check("denoise", lambda z: denoise(z).x, z),
        Check("upscale", lambda x: upscale(x, 2).x, small),
        Check("inpaint", lambda x: inpaint(x, has_value).x, x),
        Check(
            "merge",
            lambda frames: merge(frames, reference=0).x,
            torch.cat([z, x - 25 * noise]),
            0.01,
        ),
        Check("estimate_kernel", lambda y: _on_common_grid(estimate_kernel(y), side), y, 0.1),
        Check("deconvolve", lambda counts: deconvolve(counts, shake, beta=0.01).x, counts, 0.02),
        Check("deconvolve, a stack", lambda y: deconvolve(y, psf, beta=0.01).x, stack, 0.02),
        Check("a step of train_gan", gan_losses, pixels, 0.01),
        Check("a step of train_denoiser", denoiser_losses, x, 0.01),
        Check("recover_latent, 64×64", recover, reduce(face), 0.05),
    ]


def _on_common_grid(kernel: Tensor, side: int) -> Tensor:
    """The size of its spectrum, which depends on neither the kernel's frame nor its centre."""
    spectrum: Tensor = torch.fft.rfft2(kernel.cpu(), (side, side))
    return spectrum.abs()


def compare(check: Check, device: torch.device) -> Comparison:
    expected, cpu_seconds = _timed(lambda: check.call(check.data.clone()))
    try:
        found, seconds = _timed(lambda: check.call(check.data.to(device, copy=True)))
    except (RuntimeError, TypeError, ValueError) as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        return Comparison(check.name, False, check.tolerance, cpu_seconds, error=cause)
    if not found.isfinite().all():
        return Comparison(check.name, False, check.tolerance, cpu_seconds, error="NaN or infinity")
    difference = float((found - expected).norm() / expected.norm())
    agrees = difference <= check.tolerance
    return Comparison(check.name, agrees, check.tolerance, cpu_seconds, seconds, difference)


def _timed(call: Callable[[], Tensor]) -> tuple[Tensor, float]:
    """A first call compiles kernels. Fetching a result waits until the device has finished it."""
    call().cpu()
    start = time.perf_counter()
    return call().cpu(), time.perf_counter() - start


def describe(device: torch.device) -> dict[str, object]:
    """What a report needs beside the figures. Whether kernels serve is known once they have run."""
    name, path = str(device), "only for CUDA"
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        name += f", {torch.cuda.get_device_name(device)}, sm_{major}{minor}"
        if device in failures:
            path = f"not used ({failures[device]})"
        else:
            path = importlib.import_module("triton").__version__
    threads = torch.get_num_threads()
    return {"device": name, "torch": torch.__version__, "triton": path, "cpu_threads": threads}
