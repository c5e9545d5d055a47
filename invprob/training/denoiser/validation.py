"""How well the network does on the pictures held out: a table and a figure in the run's folder."""

import csv
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from invprob.priors.learned.network import Network
from invprob.support.files import write_text
from invprob.support.metrics import psnr
from invprob.training.denoiser.cameras import camera_batch
from invprob.training.denoiser.degradations import Degraded, degraded
from invprob.training.denoiser.noisy import as_colour, grey_flags
from invprob.training.denoiser.pictures import to_grey, unit_range
from invprob.training.denoiser.unrolled import restore, rough_plan

# The columns of the table, each with its label in the figure.
_COLUMNS = {
    "grey": "denoising, grey",
    "as stored": "denoising, as stored",
    "restoration": "restoration",
}
_CAMERA_COLUMNS = {"grey": "cameras, grey", "as stored": "cameras, as stored"}
_SIGMA, _SIDE = 25 / 255, 256


@torch.no_grad()
def validate(network: Network, pictures: Sequence[Tensor], step: int, folder: Path) -> None:
    """Add this step's mean PSNRs to validation.csv, and draw validation.png.

    The centre of each picture is denoised at σ = 25/255, in grey and as it is stored, and restored
    from one degradation. The noise and the degradations are the same at every step.
    """
    rng, device = torch.Generator().manual_seed(0), network.head.weight.device
    stored = [patch.to(device) for patch in _centres(pictures)]
    scores = []
    for patches in ([to_grey(patch) for patch in stored], stored):
        noises = [torch.randn(patch.shape, generator=rng) for patch in patches]
        clean, is_grey = as_colour(patches), grey_flags(patches).to(device)
        noisy = clean + _SIGMA * as_colour(noises).to(device)
        denoised = network(noisy, torch.full_like(is_grey, _SIGMA, dtype=clean.dtype), is_grey)
        scores.append(float(psnr(denoised, clean).mean()))
    half = max(stored[0].shape[1] // 32 * 16, 32)
    cases = [degraded(_centre(patch, half), 0.0, rng) for patch in stored]
    scores.append(_restoration_score(network, cases, half, rng))
    rows = _logged(folder / "validation.csv", _COLUMNS, step, scores)
    _draw(rows, _COLUMNS, {"noisy": noisy[0], "denoised": denoised[0], "clean": clean[0]}, folder)


@torch.no_grad()
def validate_camera(network: Network, pictures: Sequence[Tensor], step: int, folder: Path) -> None:
    """As `validate`, with each picture from one simulated camera, film or codec."""
    rng, stored, scores = torch.Generator().manual_seed(0), _centres(pictures), []
    for patches in ([to_grey(patch) for patch in stored], stored):
        clean, *given = (part.to(network.head.weight.device) for part in camera_batch(patches, rng))
        denoised = network.without_grain(*given)
        scores.append(float(psnr(denoised, clean).mean()))
    rows = _logged(folder / "validation.csv", _CAMERA_COLUMNS, step, scores)
    images = {"noisy": given[0][0], "denoised": denoised[0], "clean": clean[0]}
    _draw(rows, _CAMERA_COLUMNS, images, folder)


def _centres(pictures: Sequence[Tensor]) -> list[Tensor]:
    side = min(_SIDE, *(min(picture.shape[1:]) for picture in pictures)) // 16 * 16
    return [_centre(picture, side) for picture in pictures]


def _centre(picture: Tensor, side: int) -> Tensor:
    top, left = ((length - side) // 2 for length in picture.shape[1:])
    return unit_range(picture[:, top : top + side, left : left + side])


def _restoration_score(
    network: Network, cases: list[Degraded], side: int, rng: torch.Generator
) -> float:
    estimates = restore(network, cases, [rough_plan(case, rng) for case in cases], side)
    pairs = zip(estimates, cases, strict=True)
    return float(torch.cat([psnr(x, case.truth) for x, case in pairs]).mean())


def _logged(path: Path, columns: dict[str, str], step: int, scores: list[float]) -> list[list[str]]:
    """The table's rows before this step, and this step's."""
    lines = path.read_text(encoding="utf-8").splitlines()[1:] if path.exists() else []
    rows = [row for row in csv.reader(lines) if int(row[0]) < step]
    rows.append([str(step), *(f"{score:.3f}" for score in scores)])
    write_text(path, "".join(",".join(row) + "\n" for row in [["step", *columns], *rows]))
    return rows


def _draw(
    rows: list[list[str]], labels: dict[str, str], images: dict[str, Tensor], folder: Path
) -> None:
    from matplotlib.figure import Figure

    from invprob.support.figures import save_figure, show

    figure = Figure((9, 6.5), layout="constrained")
    places = figure.subplot_mosaic([["curves"] * len(images), list(images)])
    steps, *columns = ([float(value) for value in column] for column in zip(*rows, strict=True))
    for label, values in zip(labels.values(), columns, strict=True):
        places["curves"].plot(steps, values, marker=".", label=label)
    places["curves"].set(xlabel="step", ylabel="PSNR on held-out pictures, dB")
    places["curves"].legend()
    places["curves"].grid(alpha=0.3)
    for title, image in images.items():
        show(places[title], title, image.permute(1, 2, 0).cpu().numpy())
        places[title].set_axis_off()
    save_figure(figure, folder / "validation.png")
