"""OME-Zarr, at its finest level."""

from pathlib import Path
from typing import Any

import zarr

from invprob.io.checks import Wanted
from invprob.io.instruments import as_parts, check_size, picture_of
from invprob.io.picture import Picture
from invprob.support.errors import InputError


def read(path: Path, wanted: Wanted) -> list[Picture]:
    top: Any = zarr.open_group(zarr.storage.LocalStore(path, read_only=True), mode="r")
    pictures = []
    # bioformats2raw puts each image in a group of its own.
    for group in [top, *(top[name] for name in sorted(top.group_keys()) if name.isdecimal())]:
        for scales in group.attrs.get("ome", group.attrs).get("multiscales", [])[:1]:
            array, level = group[scales["datasets"][0]["path"]], scales["datasets"][0]
            axes = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
            names = "".join(axis["name"][0].upper() for axis in axes)
            check_size(wanted, dict(zip(names, array.shape, strict=True)))
            sizes = [1.0] * len(axes)
            for step in (
                s for o in (level, scales) for s in o.get("coordinateTransformations", [])
            ):
                sizes = [
                    a * b for a, b in zip(sizes, step.get("scale", [1] * len(axes)), strict=True)
                ]
            steps = {
                n: (s, a["unit"]) for n, s, a in zip(names, sizes, axes, strict=True) if "unit" in a
            }
            pictures.append(picture_of(array[...], names, steps))
    if not pictures:
        raise InputError("holds no OME image; of a plate, give the folder of one well")
    return as_parts(pictures, wanted)
