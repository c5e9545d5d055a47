"""Leica's LIF. Each image is a part."""

from pathlib import Path

import liffile

from invprob.io.checks import Wanted
from invprob.io.instruments import as_parts, check_size, picture_of
from invprob.io.picture import Picture
from invprob.support.errors import InputError


def read(path: Path, wanted: Wanted) -> list[Picture]:
    pictures = []
    with liffile.LifFile(path) as file:
        for image in file.images:
            check_size(wanted, image.sizes)
            places = {a: at for a, at in image.coords.items() if a in "TZYX" and len(at) > 1}
            steps = {a: (at[1] - at[0], "s" if a == "T" else "m") for a, at in places.items()}
            lens = image.xml_element.find(".//*[@NumericalAperture]")
            known = {} if lens is None else lens.attrib
            optics = [{"na": known.get("NumericalAperture"), "index": known.get("RefractionIndex")}]
            pictures.append(
                picture_of(image.asarray(), "".join(image.dims), steps, optics, image.name)
            )
    if not pictures:
        raise InputError("holds no image")
    return as_parts(pictures, wanted)
