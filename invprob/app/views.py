"""Pictures of any kind as PNG files that a browser can show."""

import numpy as np
from PIL import Image

from invprob.io.colour import declares_linear_light, to_srgb
from invprob.io.formats import Metadata
from invprob.io.picture import Array, Picture, depth_axis, full_scale, rescaled
from invprob.io.stretch import Stretch


def is_bottom_up(picture: Picture) -> bool:
    """Astronomers draw a FITS image with its first row at the bottom."""
    return picture.header is not None


def caption(picture: Picture) -> str:
    """How the view differs from the file."""
    depth, pages = depth_axis(picture), len(picture.planes())
    slices = 1 if depth is None else picture.data.shape[depth]
    said = {
        f"Shown as the brightest value through {slices} slices.": slices > 1,
        "Only the first channel or frame is shown; all are restored.": pages > slices,
        "Contrast is stretched for viewing only.": not _is_photograph(picture),
    }
    return " ".join(sentence for sentence, applies in said.items() if applies)


def save_view(picture: Picture, name: str, original: Picture, same_scale: bool = True) -> None:
    """Show `picture` as `original` is shown. A deconvolved peak needs a scale of its own."""
    values, profile = _plane(picture), picture.metadata.get(Metadata.PROFILE)
    if not _is_photograph(original):
        values, profile = Stretch.suiting(_plane(original) if same_scale else values)(values), None
    else:
        values /= (picture if picture.data.dtype.kind == "u" else original).white
        if picture.levels.is_from_sensor or declares_linear_light(picture):
            values, profile = to_srgb(values), None
    if picture.levels.is_white_at_zero:
        values = 1 - values
    samples = rescaled(values, 1, np.uint8)
    if picture.alpha is not None:
        alpha = picture.alpha.reshape(-1, *picture.sides)[0]
        opaque = picture.levels.white or full_scale(alpha.dtype)
        samples = np.dstack([samples, rescaled(alpha, opaque, np.uint8)])
    image = Image.fromarray(samples[::-1] if is_bottom_up(picture) else samples)
    image.save(name, compress_level=1, icc_profile=profile)


def _is_photograph(picture: Picture) -> bool:
    """Whether its values are meant for the eye, as those of a measurement are not."""
    if picture.data.dtype.kind != "u" or is_bottom_up(picture):
        return False
    # Twelve bits that are stored in sixteen would look black.
    is_visible = picture.levels.is_from_sensor or picture.data.max() > picture.white / 8
    return picture.data.itemsize == 1 or bool(picture.colours == 3 and is_visible)


def _plane(picture: Picture) -> Array:
    """One (H, W) or (H, W, 3) of floats, with NaN where a value is missing."""
    depth, pages = depth_axis(picture), range(len(picture.stack_shape))
    first = tuple(slice(None) if axis == depth else 0 for axis in pages)
    values = picture.data[first]
    if picture.levels.blank is not None:
        values = np.where(values == picture.levels.blank, np.nan, values)
    values = values if depth is None else np.fmax.reduce(values)
    if picture.axes.endswith("S") and picture.colours != 3:
        values = values[..., 0]
    return np.array(values, np.float32)
