"""What the one-call functions return, gathered from the result of each item."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.restoration.model import Degradation, Restored


@dataclass(frozen=True)
class Restoration:
    """A restored image, and what was used. For a batch of several, a number is a tensor (B,).

    Attributes:
        x: The restored image, of the kind that was given.
        noise: The noise's deviation. If the noise is not white, it is that of white noise with the
            same effect on the result. Like `beta`, it refers to the image divided by `peak`.
        beta: The weight of the prior.
        eps: The ε in BP's (AAᵀ + εI)⁻¹. With least squares, 1/`eps` is the final step of ADMM.
        iterations: The most that any picture took; 0 for a picture that was left as it was.
        peak: The value that was taken for white.
        kernel: The blur that was undone, given or estimated. For a field, that at its centre.
        prior: The prior, by name if it has one.
        light: "stored", "srgb" or a gamma; a list for a batch of several.
        notes: What the caller should know, in plain sentences.
        field: The `KernelField`, or None if one kernel served. For a batch of several whose blurs
            were estimated, a list of those if any is a field. An estimated field spans the part
            that was restored: a region's bounding box, or the picture inside its bars.
        std: With `uncertainty`, how far each value of `x` may be from the truth: a standard
            deviation in the same units, as floats. Otherwise None.
        reference: From `merge`, the number of the frame whose view `x` has.
    """

    x: Any
    noise: Any
    beta: Any
    eps: Any
    iterations: int
    peak: float
    kernel: Tensor | None = None
    prior: Any = None
    light: Any = "stored"
    notes: tuple[str, ...] = ()
    field: Any = None
    std: Any = None
    reference: int | None = None


def gathered(results: Sequence[Restored], x: Any, peak: float, prior: Any) -> Restoration:
    """`x` is the batch in the caller's form."""
    models, settings = [r.model for r in results], [r.settings for r in results]
    blurs, is_single = [model.degradation for model in models], len(results) == 1
    noises = [r.model.sensor.noise.largest * bool(r.settings.iterations) for r in results]
    columns = noises, [own.beta for own in settings], [own.eps for own in settings]
    dtype = results[0].x.dtype.to_real()
    noise, beta, eps = (float(c[0]) if is_single else torch.tensor(c, dtype=dtype) for c in columns)
    lights, fields = [m.sensor.light.name for m in models], [blur.kernel_field for blur in blurs]
    notes = (note for model in models for note in (*model.degradation.notes, *model.notes))
    return Restoration(
        *(x, noise, beta, eps, max(own.iterations for own in settings), peak),
        kernel=kernels_in(blurs),
        prior=prior,
        light=lights[0] if is_single else lights,
        notes=tuple(dict.fromkeys(notes)),
        field=fields[0] if len(set(fields)) == 1 else fields,
    )


def kernels_in(blurs: Sequence[Degradation]) -> Tensor | None:
    """The kernel that all items share, or each one's as (B, C or 1, h, w)."""
    kernels = [kernel for blur in blurs if (kernel := blur.central_kernel) is not None]
    if len(set(blurs)) == 1 or not kernels:
        return kernels[0] if kernels else None
    height, width = (max(kernel.shape[axis] for kernel in kernels) for axis in (-2, -1))
    margins = (((height - k.shape[-2]) // 2, (width - k.shape[-1]) // 2) for k in kernels)
    padded = [pad(kernel, (w, w, h, h)) for kernel, (h, w) in zip(kernels, margins, strict=True)]
    return torch.stack(padded).view(len(kernels), -1, height, width)
