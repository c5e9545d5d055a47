"""Warm, tensor to tensor times on one device, each beside a peer's. It makes its own data.

python -m benchmarks.gpu [--device NAME] [--shrink N] [--write]
"""

import argparse
import contextlib
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import deepinv
import skimage.data
import torch
from torch import Tensor
from torch.fft import irfftn, rfftn
from torch.nn.functional import interpolate, softplus

import invprob as ip
from benchmarks.common import noisy, race, table
from invprob.experiments.parity import describe
from invprob.gan.networks import Discriminator
from invprob.gan.trainer import GanTrainer
from invprob.support.devices import choose_device

MANUAL = Path(__file__).parents[1] / "docs" / "gpu.md"
# A call of ours, what it is compared with, and that peer's call.
Entry = tuple[str, Callable[[], Tensor], str, Callable[[], Tensor]]


def _pictures(device: torch.device, shrink: int) -> Iterator[Entry]:
    """DRUNet has random weights, which take as long as trained ones."""
    shape, kernel = (3072 // shrink, 4096 // shrink), ip.kernels.motion(15, 30)
    x = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None] / 255
    x = x.repeat(1, 1, 6, 8)[..., : shape[0], : shape[1]].to(device)
    y, z = noisy(ip.Blur(kernel, shape, "reflect")(x), 2), noisy(x, 25)
    drunet = deepinv.models.DRUNet(pretrained=None).to(device)
    dpir = deepinv.optim.DPIR(2 / 255, drunet, device)
    blur = deepinv.physics.BlurFFT(x.shape[1:], kernel.float()[None, None], device=device)
    size = f"{x[0, 0].numel() / 1e6:.1f} megapixels"
    yield f"`denoise`, {size}", lambda: ip.denoise(z).x, "DRUNet", lambda: drunet(z, 0.1)
    yield "`deblur`, kernel given", lambda: ip.deblur(y, kernel).x, "DPIR", lambda: dpir(y, blur)
    yield "`deblur`, no kernel", lambda: ip.deblur(y).x, "DPIR, given it", lambda: dpir(y, blur)

    shape_of_stack = max(64 // shrink, 8), 512 // shrink, 512 // shrink
    psf = ip.kernels.gaussian(1.5, 9) * ip.kernels.gaussian(1.5, 7).sum(0).view(-1, 1, 1)
    counts = torch.poisson(200 * interpolate(x[None].cpu(), shape_of_stack)[0, 0]).to(device)

    def richardson_lucy() -> Tensor:
        transfer, scene = rfftn(psf.to(counts), shape_of_stack), counts + 1
        for _ in range(50):
            ratio = counts / irfftn(rfftn(scene) * transfer).clamp_min(1e-6)
            scene = scene * irfftn(rfftn(ratio) * transfer.conj())
        return scene

    name = f"`deconvolve`, {'×'.join(map(str, shape_of_stack))}"
    yield name, lambda: ip.deconvolve(counts, psf).x, "Richardson–Lucy, 50", richardson_lucy


def _faces(device: torch.device, steps: int) -> Iterator[Entry]:
    generator = ip.load_generator().to(device)
    faces = generator(torch.randn(64, generator.latent_dim).to(device)).clamp(0, 1)
    A = ip.Downsample(ip.kernels.gaussian(1.6, 7), (64, 64), 3)
    one, each = (ip.BackProjection(A, A(faces[:1]).expand(n, -1, -1, -1)) for n in (1, 10))

    @torch.enable_grad()
    def plain_search() -> Tensor:
        z = torch.randn(10, generator.latent_dim, device=device, requires_grad=True)
        optimiser = torch.optim.Adam([z], 0.1)
        for _ in range(steps):
            optimiser.zero_grad()
            each(generator(z)).sum().backward(inputs=[z])
            optimiser.step()
        return z.detach()

    def search() -> Tensor:
        return ip.recover_latent(one, generator, iterations=steps).z

    yield f"`recover_latent`, {steps} steps", search, "a plain loop", plain_search

    recipe, pixels = ip.Recipe(batch_size=len(faces)), (255 * faces).byte().cpu()
    trainer = GanTrainer(recipe, pixels, device)
    maker, judge = (
        ip.Generator(recipe.width).to(device),
        Discriminator(recipe.discriminator_width).to(device),
    )
    of_maker, of_judge = (
        torch.optim.Adam(network.parameters(), 2e-4) for network in (maker, judge)
    )

    @torch.enable_grad()
    def plain_step() -> Tensor:
        fake = maker(torch.randn(len(pixels), maker.latent_dim, device=device))
        of_judge.zero_grad()
        real = softplus(-judge(pixels.to(device) / 255))
        (real + softplus(judge(fake.detach()))).mean().backward()
        of_judge.step()
        of_maker.zero_grad()
        (loss := softplus(-judge(fake)).mean()).backward()
        of_maker.step()
        return loss.detach()

    def repeated(step: Callable[[], Tensor]) -> Callable[[], Tensor]:
        return torch.enable_grad()(lambda: torch.stack([step() for _ in range(steps // 4)]))

    yield (
        f"`train-gan`, {steps // 4} steps",
        repeated(trainer.advance),
        "a plain loop",
        repeated(plain_step),
    )


def _row(
    name: str, ours: Callable[[], Tensor], peer: str, theirs: Callable[[], Tensor]
) -> list[str]:
    """Reading one number back waits until the device has finished."""
    times = race({"ours": lambda: float(ours().sum()), peer: lambda: float(theirs().sum())}, 2)
    return [
        name,
        f"{times['ours']:.3f}",
        peer,
        f"{times[peer]:.3f}",
        f"{times[peer] / times['ours']:.1f}",
    ]


@torch.no_grad()
def main(device: str = "auto", shrink: int | None = None, write: bool = False) -> None:
    chosen = choose_device(device)
    shrink = shrink or (16 if chosen.type == "cpu" else 1)
    rows = [
        _row(*each)
        for each in (*_pictures(chosen, shrink), *_faces(chosen, 4 * max(50 // shrink, 1)))
    ]
    title = "{device}; torch {torch}".format_map(describe(chosen))
    with contextlib.redirect_stdout(io.StringIO()) as text:
        table(title, ("Call", "Seconds", "Peer", "Its seconds", "Speed over it"), rows)
    print(text.getvalue())
    if write:
        section = "(?s)(?<=<!-- times -->).*(?=<!-- end of times -->)"
        MANUAL.write_text(
            re.sub(section, lambda _: f"\n{text.getvalue()}\n", MANUAL.read_text("utf-8")), "utf-8"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--shrink", type=int, help="divides each side; default: 1, or 16 on a CPU")
    parser.add_argument("--write", action="store_true", help="put the table into docs/gpu.md")
    main(**vars(parser.parse_args()))
