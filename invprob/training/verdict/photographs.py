"""Simulated photographs of every kind that `deblur` meets, each with its truth."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import affine_grid, grid_sample, interpolate, pad

from invprob.blind import shapes
from invprob.blind.patches import transfer
from invprob.operators import kernels
from invprob.sensor.light import SRGB
from invprob.sensor.simulate import Camera, luma_of, rounded, smoothed
from invprob.support.chance import below, log_uniform, uniform
from invprob.training.denoiser.blurs import drawn, random_path
from invprob.training.verdict import scenes

SCENES = {"day": 0.5, "night": 0.27, "text": 0.14, "texture": 0.09}
_POSES = 32
# The shares of the pictures that get a sharp caption, and of the subjects that are another picture.
_CAPTIONED, _PORTRAITS = 0.12, 0.5


@dataclass(frozen=True)
class Simulated:
    """`y` and the sharp `truth` are stored values (1, C, H, W).

    `kernel` is the blur at the centre. `is_linear` says that it mixed light, not stored values.
    """

    y: Tensor
    truth: Tensor
    kernel: Tensor
    scene: str
    blur: str
    is_linear: bool


def choose(shares: dict[str, float], rng: torch.Generator) -> str:
    return list(shares)[int(torch.tensor(list(shares.values())).multinomial(1, generator=rng))]


def simulate(
    paths: Sequence[Path],
    side: int,
    scene: str,
    blur: str,
    extent: float,
    rng: torch.Generator,
    is_clean: bool = False,
) -> Simulated:
    """A photograph of a scene of `side`², less the margin that its blur needs.

    `blur` is "none", "shake" over `extent` pixels, "turn" for a camera that also rolls, "defocus",
    "moving" for a subject that moves before a shaken background, or "subject" for a scene that is
    sharp in part, and elsewhere defocused or panned. `is_clean` spares it a camera's processing.
    """
    path = shake_path(extent, rng)
    kernel = _kernel(blur, path, rng)
    light = scenes.daylight(paths[below(rng, len(paths))], side, rng)
    if scene == "night":
        light = scenes.night(light, max(1 / float(kernel.square().sum()), 8), rng)
    elif scene != "day":
        light = (scenes.text if scene == "text" else scenes.texture)(light, rng)
    subject = _subject(side, rng)
    if blur == "subject" and uniform(rng) < _PORTRAITS:
        subject, face = scenes.oval(side, rng), paths[below(rng, len(paths))]
        light = light.lerp(scenes.daylight(face, side, rng), subject)
    if scene != "night" and uniform(rng) < 0.25:
        light = light * log_uniform(rng, 1.2, 6)
    # Few lenses are sharp to the pixel.
    light = smoothed(light, uniform(rng, 0.3, 0.8) * (uniform(rng) < 0.5))
    # A strong tone curve, or an editor's blur, acts more as if stored values had been mixed.
    power = 1.0 if uniform(rng) < 0.65 else max(uniform(rng, 0.1, 0.8), 1 / 2.2)
    if is_clean and uniform(rng) < 0.5:
        power = 1 / 2.2
    blurred = _blurred(light**power, blur, kernel, path, subject, rng).clamp_min(0) ** (1 / power)
    margin = max(shapes.radius(kernel), 8 * (blur in ("turn", "moving", "subject"))) + 1
    blurred, light = (a[..., margin:-margin, margin:-margin] for a in (blurred, light))
    if uniform(rng) < _CAPTIONED:
        letters = scenes.caption(light.shape[2], rng)
        ink = torch.tensor([1, 1, 1.0] if uniform(rng) < 0.6 else [1, 0.4, 0.02]).view(3, 1, 1)
        blurred, light = (
            a.clamp_max(1 / (letters + 1e-6)).lerp(ink, letters) for a in (blurred, light)
        )
    if uniform(rng) < 0.15:
        blurred, light = luma_of(blurred), luma_of(light)
    return Simulated(*_recorded(blurred, light, rng, is_clean), kernel, scene, blur, power > 0.7)


def shake_path(extent: float, rng: torch.Generator) -> Tensor:
    """As `random_path`; but a short exposure draws a line, and a long one trembles and rests."""
    path, time = random_path(1, rng), torch.linspace(0, 1, 256, dtype=torch.float64)
    if (draw := uniform(rng)) < 0.25:
        heading = torch.randn(2, generator=rng)
        path = path * uniform(rng, 0, 0.3) + time.outer(heading / heading.norm())
    elif draw < 0.37:
        # A hand's tremor is a swing to and fro, on top of a drift.
        drift, swing = torch.randn(2, 2, generator=rng)
        phase = 2 * math.pi * (uniform(rng) + uniform(rng, 0.6, 2.2) * time)
        path = path * uniform(rng, 0.3, 1.5) + time.outer(drift) + phase.sin().outer(swing) / 2
    elif draw < 0.58:
        tremor = interpolate(torch.randn(1, 2, 8 + below(rng, 14), 1, generator=rng), (256, 1))
        path = path + uniform(rng, 0, 0.005) * tremor[0, :, :, 0].T.cumsum(0)
    if uniform(rng) < 0.5:
        speeds = torch.randn(1, 1, 3 + below(rng, 6), generator=rng) * uniform(rng, 0.3, 1.3)
        places = interpolate(speeds, 256, mode="linear")[0, 0].exp().cumsum(0)
        path = path[(255 * places / places[-1]).long()]
    path = path - path.amin(0)
    return path * (extent / path.max())


def _kernel(blur: str, path: Tensor, rng: torch.Generator) -> Tensor:
    if blur in ("none", "subject"):
        return shapes.point()
    if blur == "defocus":
        radius = max(1.8, float(path.max()) / 5)
        return (
            kernels.disk(radius) if uniform(rng) < 0.7 else kernels.gaussian(radius / 2)
        ).float()
    trail = pad(drawn(path, math.ceil(path.max()) + 1), (4, 4, 4, 4)).float()
    width = uniform(rng, 0.25, 0.7) if uniform(rng) < 0.8 else uniform(rng, 0.7, 1.6)
    return shapes.pruned(shapes.thresholded(smoothed(trail[None, None], width)[0, 0], 0.01))


def _blurred(
    light: Tensor, blur: str, kernel: Tensor, path: Tensor, subject: Tensor, rng: torch.Generator
) -> Tensor:
    if blur == "turn":
        return _turned(light, path, rng)
    if blur not in ("subject", "moving"):
        return _convolved(light, kernel)
    if blur == "moving":
        stroke = kernels.motion(log_uniform(rng, 2, 25), uniform(rng, 0, 180)).float()
        behind, light = _turned(light, path, rng), _convolved(light, stroke)
    elif uniform(rng) < 0.25:
        pan = kernels.motion(log_uniform(rng, 7, 30), uniform(rng, 0, 180))
        behind = _convolved(light, pan.float())
    else:
        behind = _convolved(light, kernels.disk(log_uniform(rng, 2, 10)).float())
    return behind.lerp(light, subject)


def _subject(side: int, rng: torch.Generator) -> Tensor:
    """The mask of the nearest parts of a scene."""
    depth = scenes.smooth_field(side, rng)
    nearest = depth[..., ::8, ::8].quantile(uniform(rng, 0.35, 0.85))
    return ((depth - nearest) * log_uniform(rng, 5, 100)).sigmoid()


def _convolved(light: Tensor, kernel: Tensor) -> Tensor:
    shape = light.shape[2], light.shape[3]
    return light if kernel.numel() == 1 else irfft2(rfft2(light) * transfer(kernel, shape), shape)


def _turned(light: Tensor, path: Tensor, rng: torch.Generator) -> Tensor:
    """The mean over a path along which the camera also rolls and moves forward."""
    side, extent = light.shape[2], float(path.max())
    shifts, others = (
        (p - p.mean(0)).float().unflatten(0, (_POSES, -1)).mean(1) * 2 / side
        for p in (path, random_path(extent * uniform(rng, 0.1, 1), rng))
    )
    total = torch.zeros_like(light)
    for (down, across), (roll, zoom) in zip(shifts.tolist(), others.tolist(), strict=True):
        pose = torch.tensor([[[1 + zoom / 2, -roll, -across], [roll, 1 + zoom / 2, -down]]])
        grid = affine_grid(pose, list(light.shape), align_corners=False)
        total += grid_sample(light, grid, padding_mode="reflection", align_corners=False)
    return smoothed(total / _POSES, extent / _POSES / 2)


def _recorded(
    blurred: Tensor, light: Tensor, rng: torch.Generator, is_clean: bool
) -> tuple[Tensor, Tensor]:
    camera = Camera.random(rng, (500, 50_000))
    if uniform(rng) < 0.3 or is_clean:
        # A picture that was reduced or scanned has white noise.
        noise = log_uniform(rng, 0.3, 3) / 255 * torch.randn(blurred.shape, generator=rng)
        noiseless, truth = (SRGB.to_stored(a).clamp_max(1) for a in (blurred, light))
        return rounded(noiseless + noise), truth
    camera = dataclasses.replace(camera, has_mosaic=uniform(rng) < 0.3)
    return camera.photograph(blurred, rng), camera.develop(light)
