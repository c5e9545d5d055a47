"""What microscopes and medical scanners write, each read by its field's library.

Only the values, their axes and spacing, and a microscope's optics are taken. So no detail of a
patient reaches a result, which is OME-TIFF.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from invprob.io.checks import Wanted
from invprob.io.formats import Metadata
from invprob.io.picture import Array, Picture
from invprob.io.tiff import ome
from invprob.io.units import calibration
from invprob.support.errors import InputError


def check_size(wanted: Wanted, sizes: Mapping[str, int]) -> None:
    planes = int(np.prod([n for axis, n in sizes.items() if axis not in "YXS"]))
    wanted.check_size(planes, sizes.get("Y", 1), sizes.get("X", 1), sizes.get("S", 1))


def picture_of(
    data: Array,
    axes: str,
    steps: Mapping[str, tuple[Any, str]],
    optics: Sequence[Mapping[str, Any]] = (),
    name: str = "",
) -> Picture:
    """`steps` has each axis's (distance, unit), and `optics` are as in `Picture`."""
    used = [a for a, n in zip(axes, data.shape, strict=True) if n > 1 or a in "YX"]
    if (others := set(used) - set("TCZYXS")) or not {"Y", "X"} <= set(used):
        raise InputError(
            f"has the axes {''.join(used)}; export it as OME-TIFF, without {min(others or 'Y')}"
        )
    order = [axis for axis in "TCZYXS" if axis in used]
    data = data.reshape([data.shape[axes.index(a)] for a in used]).transpose(
        [used.index(a) for a in order]
    )
    known = tuple({key: float(v) for key, v in own.items() if v and float(v) > 0} for own in optics)
    spacing = calibration({axis: step for axis, step in steps.items() if axis in order})
    return Picture(data, "".join(order), **spacing, name=name, optics=known)


def as_parts(pictures: list[Picture], wanted: Wanted) -> list[Picture]:
    """With the description that makes any TIFF of them OME."""
    xml = {Metadata.OME: ome.new_xml(pictures)}
    return wanted.among([replace(picture, metadata=xml) for picture in pictures])
