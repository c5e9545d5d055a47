"""Zeiss's CZI. Each scene is a part."""

import itertools
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from invprob.io.checks import Wanted
from invprob.io.instruments import as_parts, check_size, picture_of
from invprob.io.picture import Picture
from invprob.support.errors import InputError


def read(path: Path, wanted: Wanted) -> list[Picture]:
    with czi.open_czi(str(path)) as file:
        xml, box = ElementTree.fromstring(file.raw_metadata), file.total_bounding_box
        if others := [a for a, (low, high) in box.items() if a not in "TCZYX" and high - low > 1]:
            raise InputError(f"has the axis {others[0]}; export it as OME-TIFF without that")
        distances = xml.iterfind(".//Scaling/Items/Distance")
        steps = {each.get("Id", ""): (each.findtext("Value"), "m") for each in distances}
        lens = {
            "na": xml.findtext(".//Objectives/Objective/LensNA"),
            "index": xml.findtext(".//ObjectiveSettings/RefractiveIndex"),
        }
        channels = xml.iterfind(".//Image/Dimensions/Channels/Channel")
        optics = [lens | {"wavelength": each.findtext("EmissionWavelength")} for each in channels]
        spans, pictures = {axis: range(*box[axis]) for axis in "TCZ"}, []
        for scene, area in (
            file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
        ).items():
            check_size(
                wanted, {a: len(span) for a, span in spans.items()} | {"Y": area.h, "X": area.w}
            )
            places = (
                dict(zip(spans, at, strict=True)) for at in itertools.product(*spans.values())
            )
            # Colour is stored with blue first.
            data = np.array([file.read(area, place, scene)[..., ::-1] for place in places])
            data = data.reshape(*map(len, spans.values()), *data.shape[1:])
            pictures.append(picture_of(data, "TCZYXS", steps, optics))
    return as_parts(pictures, wanted)
