"""HEIC, through pillow-heif. Its Pillow plugin is not used, as that changes all of Pillow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pillow_heif

from invprob.io import colour, exif
from invprob.io.checks import Wanted
from invprob.io.formats import Metadata
from invprob.io.picture import Picture, from_samples, full_scale, rescaled
from invprob.support.errors import InputError

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_INFO = {"icc_profile": Metadata.PROFILE, "xmp": Metadata.XMP}


@dataclass(frozen=True)
class _Layout:
    bits: int
    chroma: int | None
    is_primary: bool


def read(path: Path, wanted: Wanted) -> list[Picture]:
    try:
        # Its 16 bits are the file's shifted left, which would leave white short of full scale.
        file = pillow_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
        for image in file:
            wanted.check_size(len(file), image.size[1], image.size[0], 3)
        pictures = [_picture(image) for image in file]
    except (RuntimeError, ValueError) as error:
        if "security limit" not in str(error).lower():
            raise
        detail = " ".join(str(error).split())
        raise InputError(f"is beyond the limit of HEIC's decoder ({detail}); split it") from None
    others = [index for index in range(len(pictures)) if index != file.primary_index]
    return wanted.among(pictures, [file.primary_index, *others])


def _picture(image: Any) -> Picture:
    info, samples = image.info, np.atleast_3d(np.array(image))
    if samples.dtype != np.uint8:
        samples = rescaled(samples, 2 ** info["bit_depth"] - 1, np.uint16)
    metadata = {kind: info[key] for key, kind in _INFO.items() if info.get(key)}
    if info.get("exif"):
        metadata[Metadata.EXIF] = info["exif"].removeprefix(exif.PREFIX)
    if (codes := info.get("nclx_profile")) and Metadata.PROFILE not in metadata:
        metadata |= colour.colour_codes(codes["color_primaries"], codes["transfer_characteristics"])
    extras = {"depth_images": "depth map", "aux": "gain map or mattes"}
    picture = from_samples(
        samples,
        metadata=metadata,
        layout=_Layout(info["bit_depth"], info.get("chroma"), info["primary"]),
        left_behind=tuple(name for key, name in extras.items() if info.get(key)),
    )
    if image.premultiplied_alpha and picture.alpha is not None:
        picture = replace(picture, data=colour.unmultiplied(picture.data, picture.alpha))
    # libheif has turned the pixels already, and EXIF's orientation only repeats that turn.
    return exif.marked_upright(picture)


def write(file: BinaryIO, parts: Sequence[Picture], path: Path) -> list[str]:
    container, lost = pillow_heif.HeifFile(), []
    options: dict[str, Any] = {"quality": 95}
    for index, picture in enumerate(parts):
        samples = picture.with_alpha().reshape(*picture.sides, -1)
        layout = picture.layout if isinstance(picture.layout, _Layout) else _Layout(16, None, False)
        mode, bits = _MODES[samples.shape[-1]], 8
        if samples.dtype != np.uint8:
            bits = 12 if layout.bits == 12 else 10
            lost += [f"depth beyond {bits} bits"] * (layout.bits > bits)
            mode += f";{bits}"
            samples = np.rint(samples * ((2**bits - 1) / full_scale(np.uint16))).astype("<u2")
        info = container.add_frombytes(mode, picture.sides[::-1], samples.tobytes()).info
        info |= {key: picture.metadata[m] for key, m in _INFO.items() if m in picture.metadata}
        if block := exif.current(picture):
            info["exif"] = exif.PREFIX + block
        if codes := picture.metadata.get(Metadata.COLOUR_CODES):
            info |= {"color_primaries": codes[0], "transfer_characteristics": codes[1]}
        if layout.is_primary:
            options |= {"primary_index": index, "chroma": layout.chroma}
        lost += ["spacing"] * bool(picture.spacing)
    container.save(file, **options)
    return lost
