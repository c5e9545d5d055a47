"""The mask that the brush's strokes make."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from invprob.app.orders import Stroke
from invprob.io.picture import Array


def mask_of(strokes: Sequence[Stroke], sides: tuple[int, int]) -> Array:
    """Black where the brush went, and white elsewhere."""
    mask = Image.new("L", sides[::-1], 255)
    pen = ImageDraw.Draw(mask)
    for stroke in strokes:
        pen.line(stroke.points, 0, round(2 * stroke.radius))
        for point in stroke.points:
            pen.circle(point, stroke.radius, 0)
    return np.asarray(mask)
