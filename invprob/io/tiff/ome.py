"""OME-TIFF: XML in the description, which is carried with only its sizes and pages changed."""

import math
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from xml.dom import minidom

import numpy as np
import tifffile

from invprob.io.checks import Wanted
from invprob.io.picture import Grid, Picture
from invprob.io.units import calibration, standard
from invprob.support.errors import InputError

_TYPES = {"float32": "float", "float64": "double"}
_STEPS = {
    "X": ("PhysicalSizeX", "µm"),
    "Y": ("PhysicalSizeY", "µm"),
    "Z": ("PhysicalSizeZ", "µm"),
    "T": ("TimeIncrement", "s"),
}


@dataclass(frozen=True)
class Member:
    """One file of a set, which all share this description."""

    name: str
    xml: str


def parsed(xml: str) -> Any:
    """minidom, unlike ElementTree, writes namespaces back as they were with no global table."""
    return minidom.parseString(xml)


def _elements(node: Any, name: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", name))


def images(document: Any) -> list[Any]:
    """The Pixels element of each image that has pages."""
    return [pixels for pixels in _elements(document, "Pixels") if _elements(pixels, "TiffData")]


def is_one_of_a_set(document: Any) -> bool:
    """Whether it describes planes that lie in other files."""
    files = {node.firstChild.data for node in _elements(document, "UUID") if node.firstChild}
    own = document.documentElement.getAttribute("UUID")
    return len(files | ({own} if own else set())) > 1 or bool(_elements(document, "BinaryOnly"))


def check_size(document: Any, wanted: Wanted) -> None:
    """Before tifffile makes a list with a place for every plane."""
    for pixels in images(document):
        size = {axis: int(pixels.getAttribute(f"Size{axis}") or 1) for axis in "XYZCT"}
        counts = [
            int(data.getAttribute(name) or 0)
            for data in _elements(pixels, "TiffData")
            for name in ("PlaneCount", "NumPlanes")
        ]
        planes = max(size["Z"] * size["C"] * size["T"], *counts)
        wanted.check_size(planes, size["Y"], size["X"])


def steps_of(pixels: Any) -> dict[str, tuple[Any, str]]:
    return {
        axis: (pixels.getAttribute(name), pixels.getAttribute(f"{name}Unit") or default)
        for axis, (name, default) in _STEPS.items()
        if pixels.hasAttribute(name)
    }


def optics_of(pixels: Any) -> tuple[dict[str, float], ...]:
    """For each channel. An objective counts if it is the image's, or the only one."""
    settings = _elements(pixels.parentNode, "ObjectiveSettings")
    lenses = _elements(pixels.ownerDocument, "Objective")
    lenses = [
        each
        for each in lenses
        if not settings or each.getAttribute("ID") == settings[0].getAttribute("ID")
    ]
    found = []
    for channel in _elements(pixels, "Channel"):
        size, _ = standard(channel.getAttribute("EmissionWavelengthUnit") or "nm")
        own = {}
        for key, nodes, name, factor in (
            ("na", lenses, "LensNA", 1),
            ("index", settings, "RefractiveIndex", 1),
            ("wavelength", [channel], "EmissionWavelength", 1e3 * size),
        ):
            with suppress(ValueError):
                (node,) = nodes
                own[key] = factor * float(node.getAttribute(name))
        found.append(own)
    return tuple(found)


def new_xml(pictures: Sequence[Picture]) -> str:
    """For pictures from elsewhere that are to be saved as .ome.tif."""
    xml = tifffile.OmeXml()
    for picture in pictures:
        samples = picture.with_alpha()
        axes = picture.axes.removesuffix("S").replace("I", "Q")
        count = samples.shape[-1] if samples.ndim > len(axes) else 1
        known: dict[str, Any] = {"Name": picture.name} if picture.name else {}
        for axis, (name, _) in _STEPS.items():
            if picture.units.get(axis) == ("s" if axis == "T" else "um"):
                known[name] = picture.spacing[axis]
        stored = (math.prod(picture.stack_shape), 1, 1, *picture.sides, count)
        try:
            xml.addimage(
                samples.dtype, samples.shape, stored, axes=axes.ljust(samples.ndim, "S"), **known
            )
        except (ValueError, tifffile.OmeXmlError) as error:
            raise InputError(f"OME cannot hold this picture ({error}); use plain .tif") from None
    return xml.tostring(declaration=True)


def description(xml: str, pictures: Sequence[Picture], order: str) -> tuple[bytes, list[str]]:
    """The XML for these pictures, written one after another; and what is no longer true."""
    document, first = parsed(xml), 0
    root = document.documentElement
    if root.hasAttribute("UUID"):
        root.setAttribute("UUID", uuid.uuid4().urn)
    for pixels, picture in zip(images(document), pictures, strict=True):
        _describe(pixels, picture, order)
        old = _elements(pixels, "TiffData")
        new = document.createElementNS(old[0].namespaceURI, old[0].tagName)
        new.setAttribute("IFD", str(first))
        new.setAttribute("PlaneCount", str(count := math.prod(picture.stack_shape)))
        pixels.insertBefore(new, old[0])
        for element in old:
            pixels.removeChild(element)
        first += count
    has_moved = any(picture.grid != Grid() for picture in pictures)
    lost = ["OME regions"] * (has_moved and bool(_elements(document, "ROI")))
    for element in [*_elements(document, "ROI"), *_elements(document, "ROIRef")] * bool(lost):
        element.parentNode.removeChild(element)
    return document.toxml("UTF-8"), lost


def description_of_set(xml: str, picture: Picture, order: str) -> bytes:
    """The XML for a set whose files all change as this one did, and keep their pages in place."""
    document = parsed(xml)
    sides = [(int(p.getAttribute("SizeY")), int(p.getAttribute("SizeX"))) for p in images(document)]
    if len(set(sides)) > 1 and picture.grid != Grid():
        raise InputError("is of an OME set with images of several sizes; give it another name")
    for pixels in images(document) if len(set(sides)) == 1 else ():
        _describe(pixels, picture, order)
    return bytes(document.toxml("UTF-8"))


def _describe(pixels: Any, picture: Picture, order: str) -> None:
    dtype = picture.data.dtype
    if dtype.name not in _TYPES and (dtype.kind not in "iu" or dtype.itemsize > 4):
        raise InputError(f"OME cannot hold {dtype}; give float32")
    kind = _TYPES.get(dtype.name, dtype.name)
    attribute = "PixelType" if pixels.hasAttribute("PixelType") else "Type"
    if pixels.hasAttribute("SignificantBits"):
        bits = int(pixels.getAttribute("SignificantBits"))
        if pixels.getAttribute(attribute) != kind or (
            dtype.kind != "f" and int(np.max(picture.data)).bit_length() > bits
        ):
            pixels.setAttribute("SignificantBits", str(8 * dtype.itemsize))
    pixels.setAttribute(attribute, kind)
    if pixels.hasAttribute("BigEndian"):
        pixels.setAttribute("BigEndian", str(order == ">").lower())
    for axis, side, factor in zip("YX", picture.sides, picture.grid.factors, strict=True):
        pixels.setAttribute(f"Size{axis}", str(side))
        if factor != 1 and (step := pixels.getAttribute(name := f"PhysicalSize{axis}")):
            pixels.setAttribute(name, repr(float(step) / factor))
    # A spacing that the user gave overrules the file's.
    stated = calibration(steps_of(pixels))["spacing"]
    for axis in (axis for axis in "ZYX" if picture.units.get(axis) == "um"):
        if not math.isclose(stated.get(axis, 0), picture.spacing[axis], rel_tol=1e-6):
            pixels.setAttribute(f"PhysicalSize{axis}", repr(picture.spacing[axis]))
            pixels.setAttribute(f"PhysicalSize{axis}Unit", "µm")
