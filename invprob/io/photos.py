"""JPEG, BMP, WebP, GIF and AVIF, through Pillow."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import (
    AvifImagePlugin,
    BmpImagePlugin,
    ExifTags,
    GifImagePlugin,
    Image,
    JpegImagePlugin,
    WebPImagePlugin,
)

from invprob.io import avif_webp, colour, exif, formats, units
from invprob.io.checks import Wanted, unsupported
from invprob.io.formats import Metadata
from invprob.io.identify import identify
from invprob.io.picture import Array, Picture, from_samples, rescaled
from invprob.io.thumbnails import EXTENDED_XMP

# `Image.open` would apply a limit on size that can be lifted only for the whole process.
_READERS: dict[formats.Format, Any] = {
    formats.JPEG: JpegImagePlugin.JpegImageFile,
    formats.BMP: BmpImagePlugin.BmpImageFile,
    formats.WEBP: WebPImagePlugin.WebPImageFile,
    formats.GIF: GifImagePlugin.GifImageFile,
    formats.AVIF: AvifImagePlugin.AvifImageFile,
}
_OPTIONS: dict[formats.Format, dict[str, Any]] = {
    formats.JPEG: {"quality": 95, "subsampling": 0},
    formats.WEBP: {"lossless": True, "exact": True},
    formats.AVIF: {"quality": 95, "subsampling": "4:4:4"},
    formats.GIF: {"disposal": 2},
}
_INFO = {"icc_profile": Metadata.PROFILE, "xmp": Metadata.XMP, "comment": Metadata.COMMENT}
_LARGEST_DPI = {formats.JPEG: 65535, formats.BMP: 5e7}
_LARGEST_JPEG_SEGMENT = 65504
_CARRIED_SEGMENTS = {f"APP{number}" for number in (*range(3, 11), 12, 13, 15)}


@dataclass(frozen=True)
class Timing:
    """Each frame's milliseconds, and Pillow's count of loops if the file has one."""

    durations: list[float]
    loop: int | None


def read(path: Path, wanted: Wanted) -> list[Picture]:
    kind = identify(path)
    if kind is formats.AVIF and not AvifImagePlugin.SUPPORTED:
        raise unsupported("is AVIF, and this Pillow was built without it", "install its wheel")
    with path.open("rb") as file:
        if kind is formats.AVIF:
            avif_webp.check_avif_size(file, wanted)
        elif kind is formats.WEBP:
            avif_webp.check_webp_size(file, wanted)
        image = _READERS[kind](file)
        if kind is formats.AVIF and not image.is_animated:
            # Its decoder has that limit too, so a still's pixels come from imagecodecs.
            info, image = image.info, Image.new(image.mode, image.size)
            image.info = info
        picture = decoded(image, wanted)
    if kind is formats.JPEG:
        picture = _with_jpeg_segments(picture, image)
    elif kind is formats.AVIF:
        picture = avif_webp.with_avif_depth(picture, path.read_bytes())
    return wanted.among([exif.upright(picture, exif.orientation_of(picture))])


def decoded(image: Any, wanted: Wanted) -> Picture:
    """An opened image with all its frames, in 8 bits and not yet upright."""
    wanted.check_size(1, image.height, image.width)
    count, info = getattr(image, "n_frames", 1), dict(image.info)
    # An animated PNG may begin with a still for viewers that cannot play it.
    first = int(count > 1 and bool(info.get("default_image")))
    frames, durations = [], []
    for index in range(first, count):
        image.seek(index)
        wanted.check_size(count, image.height, image.width, len(image.getbands()))
        frames.append(_plain_mode(image))
        durations.append(image.info.get("duration", 0))
    is_grey = all(frame.mode in ("L", "LA") for frame in frames)
    mode = ("L" if is_grey else "RGB") + "A" * any(frame.mode[-1] == "A" for frame in frames)
    # A GIF's later frame may reach beyond its screen, which is all that a viewer shows.
    width, height = frames[0].size
    arrays = (np.atleast_3d(np.asarray(frame.convert(mode))) for frame in frames)
    samples = np.stack([array[:height, :width] for array in arrays])
    metadata = {kind: info[key] for key, kind in _INFO.items() if info.get(key)}
    if info.get("exif"):
        metadata[Metadata.EXIF] = info["exif"].removeprefix(exif.PREFIX)
    left_behind = ["still picture"] * first
    if image.mode == "CMYK":
        metadata.pop(Metadata.PROFILE, None)
        left_behind.append(colour.INKS)
    if len(frames) > 1:
        metadata[Metadata.TIMING] = Timing(durations, info.get("loop"))
    across, down = map(float, info.get("dpi", (0, 0)))
    return from_samples(
        samples if len(frames) > 1 else samples[0],
        "T" * (len(frames) > 1),
        metadata=metadata,
        left_behind=tuple(left_behind),
        **units.calibration(units.per_unit((across, down), "inch")),
    )


def _plain_mode(image: Image.Image) -> Image.Image:
    if image.mode == "CMYK":
        return colour.cmyk_to_rgb(image, image.info.get("icc_profile"))
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return image.convert(mode + "A" * image.has_transparency_data)


def _with_jpeg_segments(picture: Picture, image: Any) -> Picture:
    segments: dict[int, list[bytes]] = {}
    for name, content in image.applist:
        if name in _CARRIED_SEGMENTS or (name == "APP1" and content.startswith(EXTENDED_XMP)):
            segments.setdefault(int(name[3:]), []).append(content)
    comments = b"\n".join(content for name, content in image.applist if name == "COM")
    found = {Metadata.JPEG_SEGMENTS: segments, Metadata.COMMENT: comments}
    metadata = {**picture.metadata, **{kind: value for kind, value in found.items() if value}}
    others = ("further pictures (a preview, gain map or second view)",) * ("mp" in image.info)
    # They sign the old pixels.
    others += ("content credentials",) * ("APP11" in image.app)
    return replace(picture, metadata=metadata, left_behind=picture.left_behind + others)


def write(file: BinaryIO, parts: Sequence[Picture], path: Path) -> list[str]:
    (picture,), kind, lost = parts, formats.output_format(path), []
    options = {key: picture.metadata[m] for key, m in _INFO.items() if m in picture.metadata}
    if block := exif.current(picture):
        if kind is formats.AVIF:
            # Pillow would take the orientation out itself, and lose letters beyond ASCII doing so.
            block = exif.without(block, ExifTags.Base.Orientation)
        options["exif"] = exif.PREFIX + block
    if kind is formats.JPEG:
        options["extra"] = picture.metadata.get(Metadata.JPEG_SEGMENTS, b"")
        for key in ("exif", "xmp", "comment"):
            if len(options.get(key, b"")) > _LARGEST_JPEG_SEGMENT + 29 * (key != "xmp"):
                del options[key]
                lost.append(f"{_INFO.get(key, Metadata.EXIF)} of over 64 kB")
    dpi = units.dots_per_inch(picture)
    # They hold whole numbers of dots.
    is_exact = dpi and all(abs(round(dots) - dots) < 0.01 * dots for dots in dpi)
    if dpi and is_exact and max(dpi) <= _LARGEST_DPI.get(kind, 0):
        options["dpi"] = dpi
    elif picture.spacing:
        lost.append("spacing")
    if picture.data.dtype == np.uint16:
        return lost + _write_deep_avif(file, picture, options | _OPTIONS[kind])
    frames = frames_of(picture)
    if kind is formats.GIF:
        originals, frames = frames, [_indexed(frame) for frame in frames]
        if any(_shown(a) != _shown(b) for a, b in zip(originals, frames, strict=True)):
            lost.append("colours beyond 256" + " or soft alpha" * (picture.alpha is not None))
    save_frames(file, frames, picture, kind.name, options | _OPTIONS.get(kind, {}))
    return lost


def _write_deep_avif(file: BinaryIO, picture: Picture, options: dict[str, Any]) -> list[str]:
    alpha = None if picture.alpha is None else rescaled(picture.alpha, 65535, np.uint8)
    shallow = replace(picture, data=rescaled(picture.data, 65535, np.uint8), alpha=alpha)
    if len(frames := frames_of(shallow)) > 1:
        save_frames(file, frames, picture, "AVIF", options)
        return ["depth beyond 8 bits, in an animation"]
    # libavif leaves out an alpha that is wholly opaque.
    has_alpha = picture.alpha is not None and picture.alpha.min() < 65527
    blank, container = Image.new("RGBA" if has_alpha else "RGB", frames[0].size), io.BytesIO()
    subsampling = "4:4:4" if picture.colours == 3 else "4:0:0"
    blank.save(container, "AVIF", **options | {"subsampling": subsampling, "speed": 10})
    samples = picture.with_alpha() if has_alpha else picture.data
    file.write(avif_webp.with_deep_samples(container.getvalue(), samples))
    return []


def frames_of(picture: Picture) -> list[Image.Image]:
    samples: Array = picture.with_alpha().reshape(len(picture.planes()), *picture.sides, -1)
    return [Image.fromarray(one[..., 0] if one.shape[-1] == 1 else one) for one in samples]


def save_frames(
    file: BinaryIO | io.BytesIO,
    frames: list[Image.Image],
    picture: Picture,
    name: str,
    options: dict[str, Any],
) -> None:
    if len(frames) > 1:
        timing = picture.metadata[Metadata.TIMING]
        durations = [round(duration) for duration in timing.durations]
        options = options | {"save_all": True, "append_images": frames[1:], "duration": durations}
        # A GIF with no count plays once, whereas the other formats would then play for ever.
        if timing.loop is not None or name != "GIF":
            options["loop"] = 1 if timing.loop is None else timing.loop
    frames[0].save(file, name, **options)


def _shown(frame: Image.Image) -> bytes:
    return frame.convert("RGBA").convert("RGBa").tobytes()


def _indexed(frame: Image.Image) -> Image.Image:
    """At most 256 colours, of which the last is transparent if the frame has alpha."""
    if frame.mode[-1] != "A":
        return frame if frame.mode == "L" else frame.quantize(256, Image.Quantize.MEDIANCUT)
    indexed = frame.convert("RGB").quantize(255, Image.Quantize.MEDIANCUT)
    indexed.putpalette([*(indexed.getpalette() or []), *[0] * 768][:768])
    indexed.paste(255, mask=frame.getchannel("A").point(lambda alpha: 255 * (alpha < 128)))
    indexed.info["transparency"] = 255
    return indexed
