"""One deconvolution, as a straight line: survey, camera, strength, blocks."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from invprob.photons.blocks import Block, cut
from invprob.photons.camera import Camera, calibrate
from invprob.photons.canvas import Canvas, core_radii
from invprob.photons.defects import sharpness, spikes
from invprob.photons.fit import Exposure, Fit
from invprob.photons.strength import USUAL_TRIALS, choose_beta
from invprob.photons.survey import Recording, Survey, Window, sides_within
from invprob.restoration.progress import Counter, Progress
from invprob.support.memory import recycle_large_blocks
from invprob.support.precision import without_autocast
from invprob.support.threads import allowed_threads, in_parallel, torch_threads

# The strength is chosen on a window of about this many values.
_TRIAL_VALUES = 2**18
# The fewest iterations that are left to do when the trials have restored the whole image.
_AFTER_TRIALS = 20
# The values of all the canvases that are worked on at once. Each takes about 130 bytes.
_VALUES_AT_ONCE = 2**24
# The steps of a smaller image are too short to share among threads.
_WORTH_THREADS = 2**18


@dataclass(frozen=True)
class Request:
    """The caller's arguments. Whatever is None is chosen from the data."""

    gain: float | None
    read_noise: float | None
    background: float | None
    beta: float | None
    strength: float
    iterations: int | None
    tile: int | None
    device: torch.device


@dataclass(frozen=True)
class Outcome:
    """What was used. An image with no known value has no iterations."""

    camera: Camera
    beta: float = 0.0
    iterations: int = 0
    notes: tuple[str, ...] = ()


class _Photons:
    """A recording as the photons above its floor, read a window at a time."""

    def __init__(
        self,
        recording: Recording,
        survey: Survey,
        psf: Tensor,
        request: Request,
        dtype: torch.dtype,
    ) -> None:
        self._recording, self._device, self._dtype = recording, request.device, dtype
        self.camera = calibrate(
            recording, survey, psf.numpy(), request.gain, request.read_noise, request.background
        )
        mean = self.camera.gain * (survey.mean - self.camera.floor)
        self._knee = max(2 * mean, math.sqrt(1 + self.camera.floor_variance) / 2)
        self._sharpness, self._has_spikes = sharpness(psf.numpy()), False

    @property
    def notes(self) -> tuple[str, ...]:
        ceiling = self._recording.ceiling
        causes = {
            f"values clipped at {ceiling:g}": ceiling < math.inf,
            "zeros that look like padding": self._recording.is_padded,
            "spikes sharper than the PSF, such as hot pixels or cosmic rays,": self._has_spikes,
        }
        return tuple(f"{what} were left out of the fit" for what, found in causes.items() if found)

    def within(self, window: Window) -> Exposure:
        photons = (self._recording.read(window) - self.camera.floor) * self.camera.gain
        if (hot := spikes(photons, self.camera.floor_variance, self._sharpness)).any():
            photons[hot], self._has_spikes = np.nan, True
        known = torch.from_numpy(~np.isnan(photons))[None, None]
        values = (
            torch.from_numpy(np.nan_to_num(photons))[None, None].to(self._dtype).to(self._device)
        )
        where = None if known.all() else known.to(self._device)
        return Exposure(values, where, self.camera.floor_variance, self._knee)


@torch.no_grad()
@without_autocast
def deconvolve_one(
    recording: Recording, psf: Tensor, request: Request, out: Tensor, progress: Progress | None
) -> Outcome:
    """Add the restored image to `out`, which is zero."""
    recycle_large_blocks()
    with torch_threads(allowed_threads() if out.numel() > _WORTH_THREADS else 1):
        blocks, survey = cut(recording.shape, psf, request.tile), Survey(recording)
        if math.isnan(survey.mean):
            return Outcome(Camera(1.0, 0.0, 0.0, 0.0))
        photons = _Photons(recording, survey, psf, request, out.dtype)
        A = Canvas(psf, tuple(span.stop - span.start for span in blocks[0].window))
        beta, start = request.beta, None
        if beta is None:
            least = [max(4 * radius, 16) for radius in core_radii(psf)]
            sides = sides_within(recording.shape, _TRIAL_VALUES, least)
            is_whole = sides == recording.shape == A.out_shape
            trial, tick = (
                photons.within(survey.richest(sides)),
                Counter(progress, 1 + len(blocks), USUAL_TRIALS).tick,
            )
            beta, u = choose_beta(A if is_whole else Canvas(psf, sides), trial, tick)
            start = u if is_whole and request.strength == 1 else None
            beta *= request.strength
        iterations = request.iterations or _iterations_for(beta, start is not None)
        counter = Counter(progress, (request.beta is None) + len(blocks), iterations)
        if request.beta is None:
            counter.finish_run()

        def restore(block: Block) -> Tensor:
            fit = Fit(A, photons.within(block.window))
            u = fit.solve(beta, fit.start if start is None else start, iterations, counter.tick)
            return A.framed(fit.image(u))[0, 0] / photons.camera.gain

        room = _VALUES_AT_ONCE // math.prod(A.in_shape)
        workers = min(allowed_threads(), room) if request.device.type == "cpu" else 1
        parts = counter.counting(in_parallel(restore, blocks, workers))
        for block, part in zip(blocks, parts, strict=True):
            block.add_to(out, part)
        out.add_(max(photons.camera.floor - (request.background or 0.0), 0.0)).clamp_min_(0)
        if recording.is_padded:
            out.masked_fill_(recording.values == 0, 0)
        return Outcome(photons.camera, beta, iterations, photons.notes)


def _iterations_for(beta: float, is_warm: bool) -> int:
    """The weaker the prior, the finer the detail that the iteration must reach."""
    from_scratch = round(min(max(20 * beta**-0.17, 30), 150))
    return max(from_scratch // 4, _AFTER_TRIALS) if is_warm else from_scratch
