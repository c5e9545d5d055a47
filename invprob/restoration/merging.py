"""One call from several frames of a scene to one picture: choosing, and registering, the frames."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from invprob.bursts import registration
from invprob.bursts.frames import Frame
from invprob.restoration.api import observed
from invprob.restoration.inputs import Input, samples_of, take
from invprob.restoration.model import Degradation
from invprob.restoration.options import Keywords
from invprob.restoration.results import Restoration, gathered
from invprob.restoration.tasks.bursts import merged
from invprob.support.checks import sides
from invprob.support.errors import InputError, naming
from invprob.support.precision import without_autocast
from invprob.support.threads import allowed_threads, fork_safe, in_parallel

# The most frames that are used. Of large ones, as many as have the second number of values.
_MOST_FRAMES, _MOST_VALUES, _LEAST_LIMIT = 32, 2**28, 8
_LEAST_SIDE = 24
# If the sharpest frame is unlike most of the others, so many are tried as the reference.
_CANDIDATES = 3


@fork_safe
@torch.no_grad()
@without_autocast
def merge(
    frames: Iterable[Any],
    scale: float = 1,
    reference: int | None = None,
    *,
    light: str | float = "auto",
    **options: Unpack[Keywords],
) -> Restoration:
    """Merge a burst or a video into one picture that is cleaner, sharper and, if asked, larger.

    Each frame is yₖ = Downsample · Blurₖ · Warpₖ x + e. Its motion, exposure and blur are found,
    and it is left out wherever it disagrees with the reference. Then x minimises the cost of
    `deblur` for the `Stack` of all frames.

    Args:
        frames: A list of pictures of one size and kind, each as `deblur` takes one; an array
            (N, H, W) or (N, H, W, C); or a tensor (N, C, H, W). Anything that can be iterated twice
            serves, and is not held in memory. Of many frames, the sharpest 32 near the reference
            are used, or as few as 8 if they are large.
        scale: How many times wider and taller the result is than a frame.
        reference: The frame, from 0, whose view the result has. By default it is the sharpest.
        light: As for `deblur`. It matters only if the frames are blurred.
        strength, eps, iterations, peak, tile, device, progress, uncertainty: As for `deblur`, but
            `uncertainty` is refused: the error of the motion is not known.

    Returns:
        A `Restoration`, whose `x` is of one frame's kind, and which names its `reference`.

    Example:
        >>> import invprob as ip, skimage
        >>> views = [skimage.data.camera()[100 + k : 196 + k, 200:296] for k in range(4)]
        >>> burst = [skimage.util.random_noise(v, var=0.002, rng=k) for k, v in enumerate(views)]
        >>> ip.merge(burst, reference=0).notes
        ('4 of 4 frames were used, with frame 0 as the reference',)
    """
    if not isinstance(scale, Real) or not 1 <= scale < math.inf:
        raise InputError(f"scale must be a number from 1 up, not {scale!r}")
    if options.get("uncertainty"):
        raise InputError("merge gives no uncertainty, as the error of the motion is not known")
    frames = frames.split(1) if isinstance(frames, Tensor) else frames
    frames = list(frames) if isinstance(frames, Iterator) else frames
    scores, size = _sharpnesses(frames)
    if reference is not None and not (
        isinstance(reference, Integral) and 0 <= reference < len(scores)
    ):
        raise InputError(
            f"reference must be a frame from 0 to {len(scores) - 1}, not {reference!r}"
        )
    first = int(np.argmax(scores)) if reference is None else reference
    most = min(max(_MOST_VALUES // size, _LEAST_LIMIT), _MOST_FRAMES)
    near = sorted(range(len(scores)), key=lambda k: abs(k - first))[: 2 * most]
    chosen = sorted(near, key=lambda k: (k != first, -scores[k]))[:most]
    kept = {
        k: frame for k, frame in zip(range(max(chosen) + 1), frames, strict=False) if k in chosen
    }
    others: list[Frame] = []
    for candidate in chosen[: _CANDIDATES if reference is None else 1]:
        own = take(kept[candidate], options.get("peak"))
        found = _registered(own, [samples_of(kept[k]) for k in chosen if k != candidate], options)
        if len(found) > len(others):
            others, given, first = found, own, candidate
        if 2 * len(others) + 2 > len(chosen):
            break
    if not others:
        raise InputError(
            f"no other frame shows the scene of frame {first}; give frames of one scene, from "
            "nearly one place"
        )
    blur = Degradation(scale=scale, frames=tuple(others))
    result = merged(*observed(given, [blur], {**options, "prior": "learned", "light": light}))
    used = f"{len(result.model.degradation.frames) + 1} of {len(scores)} frames were used"
    result = result._replace(
        model=result.model.noting(f"{used}, with frame {first} as the reference")
    )
    x = result.x.to(given.y.device)
    alpha = given.alpha
    alpha = None if alpha is None else interpolate(alpha, x.shape[2:], mode="bilinear")
    found_x = given.give_back(x, None, alpha)
    return replace(gathered([result], found_x, given.peak, "learned"), reference=first)


def _sharpnesses(frames: Iterable[Any]) -> tuple[list[float], int]:
    """The energy of each frame's fine detail over that of its coarse; and a frame's values."""
    if not isinstance(frames, Iterable) or isinstance(frames, str):
        raise InputError(f"frames must be a list or an array of pictures, not {frames!r}")
    scores, kinds = [], []
    for index, frame in enumerate(frames):
        with naming(f"frame {index}"):
            values = samples_of(frame)
        kinds.append(f"{sides(values.shape[:1:-1])}, {values.shape[1]} channels of {values.dtype}")
        if kinds[-1] != kinds[0]:
            raise InputError(
                f"frame {index} is {kinds[-1]}, and frame 0 {kinds[0]}; they must match"
            )
        if len(values) > 1 or min(values.shape[2:]) < _LEAST_SIDE:
            needed = f"one picture of at least {_LEAST_SIDE} pixels a side"
            raise InputError(f"each frame must be {needed}, not of shape {tuple(np.shape(frame))}")
        scores.append(registration.sharpness(registration.small_copy(values)))
    if len(scores) < 2:
        raise InputError(
            "merging needs two frames or more; for one, use denoise, deblur or upscale"
        )
    return scores, math.prod(values.shape)


def _registered(given: Input, frames: list[Any], options: Keywords) -> list[Frame]:
    """Those that show the scene of the reference."""
    small = registration.small_copy(
        given.y if given.known is None else given.y.where(given.known, torch.nan)
    )
    target = registration.pyramid(small)
    known = None if given.known is None else given.known.all(1, keepdim=True).to(small)

    def register(values: Any) -> Frame | None:
        return registration.registered(values, small, target, known)

    workers = allowed_threads() if small.is_cpu else 1
    return list(filter(None, in_parallel(register, frames, workers)))
