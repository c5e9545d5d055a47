"""Sharp scenes, as linear light (1, 3, H, W) that may be brighter than white."""

import string
from pathlib import Path

import matplotlib
import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import interpolate

from invprob.sensor.light import SRGB
from invprob.sensor.simulate import smoothed
from invprob.support.chance import below, log_uniform, uniform

_FONTS = [
    Path(matplotlib.get_data_path()) / "fonts" / "ttf" / f"{name}.ttf"
    for name in ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSerif", "DejaVuSansMono", "STIXGeneral")
]
# The shares of the nights that have a sky, and of the pages that are in small print.
_SKIES, _DENSE = 0.3, 0.3
_LETTERS = string.ascii_lowercase + "aeeiostn" + "ABCEHMRST0125" + 8 * " "


def daylight(path: Path, side: int, rng: torch.Generator) -> Tensor:
    """A square of the picture at `path`, which is enlarged if it is too small."""
    with Image.open(path) as file:
        picture = file.convert("RGB")
    if (factor := side / min(picture.size)) > 1:
        size = round(factor * picture.width), round(factor * picture.height)
        picture = picture.resize(size, Image.Resampling.LANCZOS)
    left, top = (below(rng, length - side + 1) for length in picture.size)
    values = _values(picture.crop((left, top, left + side, top + side)))
    return SRGB.to_linear(values.flip(3) if uniform(rng) < 0.5 else values)


def night(day: Tensor, kernel_area: float, rng: torch.Generator) -> Tensor:
    """Unevenly lit, with lamps, windows and signs. Most lamps show when spread over that area."""
    side = day.shape[2]
    lighting = (uniform(rng, 0.3, 1.3) * smooth_field(side, rng)).exp()
    light = day ** uniform(rng, 1, 1.6) * lighting * _tint(rng)
    is_floodlit = uniform(rng) < 0.3
    light *= log_uniform(rng, *((0.6, 5) if is_floodlit else (0.04, 0.6))) / _bright_level(light)
    if is_floodlit:
        light *= (8 * smooth_field(side, rng) + 2).sigmoid() + 0.005
    if uniform(rng) < 0.85:
        light += kernel_area * log_uniform(rng, 0.1, 3) * _lamps(side, rng)
    if uniform(rng) < 0.6:
        light += log_uniform(rng, 0.5, 8) * _windows_and_signs(side, rng) * _tint(rng)
    return _under_a_sky(light, rng) if uniform(rng) < _SKIES else light


def _under_a_sky(light: Tensor, rng: torch.Generator) -> Tensor:
    """A plain sky shows ripples that spread far from the row of lights below it."""
    side = light.shape[2]
    roofs = interpolate(torch.randn(1, 1, 1, 4 + below(rng, 20), generator=rng), (1, side))
    skyline = side * (uniform(rng, 0.35, 0.75) + uniform(rng, 0, 0.06) * roofs)
    height = skyline - torch.arange(side)[:, None]
    clouds = (uniform(rng, 0, 0.4) * smooth_field(side, rng)).exp()
    sky = log_uniform(rng, 0.004, 0.2) * clouds * _tint(rng) ** uniform(rng, -0.5, 0.7)
    row = torch.zeros_like(light)
    columns = torch.randint(side, (5 + below(rng, 60),), generator=rng)
    rows = side * (uniform(rng, 0.7, 0.88) + 0.012 * torch.randn(len(columns), generator=rng))
    row[..., rows.long(), columns] = log_uniform(rng, 10, 150) * torch.rand(
        len(rows), generator=rng
    )
    return light.lerp(sky, (2 * height).sigmoid()) + smoothed(row, 0.8) * _tint(rng)


def texture(day: Tensor, rng: torch.Generator) -> Tensor:
    """Mostly covered by fine detail with few long edges, such as grass, gravel or leaves."""
    side = day.shape[2]
    grains = [round(side / log_uniform(rng, 1.2, 5)) for _ in range(2)]
    noise = interpolate(torch.randn(1, 1, *grains, generator=rng), side, mode="bicubic")
    detail = (noise * log_uniform(rng, 0.5, 4)).tanh() * uniform(rng, 0.3, 1)
    covered = smoothed(day, uniform(rng, 2, 8)) * detail.exp()
    return day.lerp(covered, (6 * smooth_field(side, rng) + uniform(rng, 3, 12)).sigmoid())


def oval(side: int, rng: torch.Generator) -> Tensor:
    """(1, 1, side, side): the mask of a subject such as a face, over 4 to 40% of the frame."""
    line = torch.linspace(0, 1, side)
    down, across = ((line - uniform(rng, 0.3, 0.7)) / uniform(rng, 0.12, 0.36) for _ in range(2))
    outline = 1 + 0.1 * smooth_field(side, rng) - down[:, None].hypot(across)
    return (outline * log_uniform(rng, 20, 300)).sigmoid()


def caption(side: int, rng: torch.Generator) -> Tensor:
    """(1, 1, side, side): the mask of a date stamp or a subtitle."""
    layer, size = Image.new("L", (side, side)), log_uniform(rng, 11, 26)
    place = below(rng, side // 2), below(rng, side - round(size))
    _write(layer, place, 8 + below(rng, 16), size, below(rng, len(_FONTS)), 255, rng)
    return _values(layer)


def text(day: Tensor, rng: torch.Generator) -> Tensor:
    """A page or a poster: lines of one size or of many, on paper or over a picture."""
    side, is_plain = day.shape[2], uniform(rng) < 0.6
    paper, ink = uniform(rng, 0.7, 1.02), uniform(rng, 0, 0.3)
    if uniform(rng) < 0.25:
        paper, ink = ink, paper
    colourfulness = 0.1 if is_plain else 0.7
    ground = paper + colourfulness * (torch.rand(1, 3, 1, 1, generator=rng) - 0.5)
    ground = ground.lerp(SRGB.to_stored(day), uniform(rng, 0, 0.5) * (uniform(rng) < 0.4))
    if not is_plain and uniform(rng) < 0.5:
        # A band of pure colour, in which some channels are at their limits.
        band = torch.rand(1, 3, 1, 1, generator=rng).round()
        ground = ground.where(torch.arange(side)[:, None] < below(rng, side), band)
    page = Image.fromarray((255 * ground[0].clamp(0, 1)).byte().permute(1, 2, 0).numpy())
    top, font = below(rng, side // 6), below(rng, len(_FONTS))
    size = log_uniform(rng, 9, 20 if uniform(rng) < _DENSE else 60)
    while top < side:
        colour = ink + colourfulness * (torch.rand(3, generator=rng) - 0.3)
        fill = tuple((255 * colour.clamp(0, 1)).int().tolist())
        _write(page, (below(rng, side // 8), top), 80, size, font, fill, rng)
        top += round(size * uniform(rng, 1.05, 1.6))
        size = size if is_plain else log_uniform(rng, 12, 90)
    if uniform(rng) < 0.5:
        corner = page.getpixel((0, 0))
        page = page.rotate(uniform(rng, -8, 8), Image.Resampling.BICUBIC, fillcolor=corner)
    return SRGB.to_linear(_values(page))


def smooth_field(side: int, rng: torch.Generator) -> Tensor:
    """(1, 1, side, side), with a deviation of about 1 and a few hills across."""
    count = 3 + below(rng, 4)
    return interpolate(torch.randn(1, 1, count, count, generator=rng), side, mode="bicubic")


def _lamps(side: int, rng: torch.Generator) -> Tensor:
    """Points of about unit flux, in clusters and of three sizes, with some glow."""
    light, count = torch.zeros(1, 3, side, side), round(log_uniform(rng, 3, 200))
    centres = torch.rand(1 + count // 12, 2, generator=rng)
    for width, share in ((0.6, 1), (1.3, 0.3), (3.0, 0.05)):
        number = round(count * share * uniform(rng, 0.3, 1.3))
        scatter = uniform(rng, 0.04, 0.3) * torch.randn(number, 2, generator=rng)
        places = centres[torch.arange(number) % len(centres)] + scatter
        rows, columns = (places % 1 * (side - 1)).long().T
        points = torch.zeros_like(light)
        spread = torch.randn(number, generator=rng) + 0.3 * torch.randn(3, number, generator=rng)
        points[0, :, rows, columns] = spread.exp() * (width / 0.6) ** 2
        light += smoothed(points, width)
    return light.lerp(smoothed(light, 5), uniform(rng, 0, 0.15)) * _tint(rng)


def _windows_and_signs(side: int, rng: torch.Generator) -> Tensor:
    layer = Image.new("L", (side, side))
    for _ in range(1 + below(rng, 8)):
        left, top, level = below(rng, side), below(rng, side), 60 + below(rng, 196)
        if uniform(rng) < 0.5:
            width, height = (log_uniform(rng, 4, side / 4) for _ in range(2))
            ImageDraw.Draw(layer).rectangle((left, top, left + width, top + height), level)
        else:
            _write(layer, (left, top), 7, log_uniform(rng, 12, 50), 1, level, rng)
    return smoothed(_values(layer), 0.5)


def _write(
    page: Image.Image,
    place: tuple[int, int],
    length: int,
    size: float,
    font: int,
    fill: int | tuple[int, ...],
    rng: torch.Generator,
) -> None:
    line = "".join(_LETTERS[i] for i in torch.randint(len(_LETTERS), (length,), generator=rng))
    ImageDraw.Draw(page).text(place, line, fill, ImageFont.truetype(_FONTS[font], round(size)))


def _tint(rng: torch.Generator) -> Tensor:
    """From a cold lamp's light to a sodium lamp's."""
    return (uniform(rng, -0.3, 1) * torch.tensor([0.3, -0.1, -1.2])).exp().view(1, 3, 1, 1)


def _bright_level(light: Tensor) -> float:
    return float(light[..., ::4, ::4].mean(1).quantile(0.9)) + 1e-4


def _values(picture: Image.Image) -> Tensor:
    return torch.from_numpy(np.atleast_3d(np.array(picture))).permute(2, 0, 1)[None] / 255
