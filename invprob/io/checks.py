"""What a reader is asked for, and the ways in which it refuses."""

import math
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from PIL import Image

from invprob.io.picture import Picture
from invprob.support.errors import InputError
from invprob.support.memory import MAX_PIXELS, available_bytes

# The file's own values, the solver's input and output, and the result.
_BYTES_PER_VALUE = 14
# The codecs have no class of error for what they lack, but they do say it.
_LACKS_FEATURE = re.compile(
    "unsupported|not supported|not implemented|cannot handle|no decod|not a known|requires the",
    re.IGNORECASE,
)
_BAD_DATA = (OSError, ValueError, SyntaxError, EOFError, RuntimeError, struct.error, zlib.error)


@dataclass(frozen=True)
class Wanted:
    """`part` is the name or number of a series or extension. `largest_side` is a kernel's."""

    part: str | int | None = None
    largest_side: int | None = None

    def check_size(self, planes: int, height: int, width: int, samples: int = 1) -> None:
        """Refuse from a header, before anything is decoded."""
        size = f"{width}×{height}" + (f" in {planes} pages" if planes > 1 else "")
        if min(planes, height, width, samples) <= 0:
            raise InputError("holds no pixels")
        if self.largest_side is not None and max(height, width) > self.largest_side:
            limit = f"a kernel's side is limited to {self.largest_side}"
            raise InputError(f"is {size}, and {limit}; crop it")
        if planes * height * width > MAX_PIXELS:
            raise InputError(f"is {size}, beyond the limit of {MAX_PIXELS:,} pixels; split it")
        check_memory(_BYTES_PER_VALUE * math.prod((planes, height, width, samples)), f"is {size}")

    def pick(self, names: dict[int, str], default: list[int]) -> list[int]:
        """The numbers of the wanted images. "SCI" stands for "SCI,1" and "SCI,2" alike."""
        if self.part is None:
            return default
        part = str(self.part).replace(" ", "").lower()
        if part.isdecimal() and int(part) in names:
            return [int(part)]
        plain = {index: name.replace(" ", "").lower() for index, name in names.items()}
        if found := [i for i, name in plain.items() if part in (name, name.rpartition(",")[0])]:
            return found
        choices = listed([f"{index} ({name})".removesuffix(" ()") for index, name in names.items()])
        raise InputError(f"has no image {self.part}; choose from {choices}")

    def among(self, pictures: Sequence[Picture], default: list[int] | None = None) -> list[Picture]:
        """The wanted ones of a file's pictures (by default all), each aware of the others."""
        names = {index: picture.name for index, picture in enumerate(pictures)}
        parts = tuple(pictures) if len(pictures) > 1 else ()
        chosen = self.pick(names, default or list(names))
        return [replace(pictures[index], parts=parts, index=index) for index in chosen]


def check_memory(needed: int, subject: str) -> None:
    if needed > available_bytes():
        raise InputError(f"{subject} and needs {needed / 1e9:,.1f} GB, more than is free; split it")


def listed(names: Sequence[object], most: int = 6) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    words = [str(name) for name in names[:most]]
    return ("; " if any("," in word for word in words) else ", ").join(words) + rest


def truncated() -> InputError:
    return InputError("is truncated; copy or download it again")


def damaged(detail: object) -> InputError:
    return InputError(f"is truncated or damaged ({detail}); copy or download it again")


def unsupported(what: str, remedy: str = "convert it to TIFF or PNG") -> InputError:
    return InputError(f"{what}, which invprob does not support; {remedy}")


@contextmanager
def explaining(kind: str) -> Iterator[None]:
    """Turn whatever a codec raises into a message that claims no more than is known."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        limit = f"beyond the limit of Pillow's {kind} reader"
        raise InputError(f"is {limit} ({str(error).partition(',')[0]}); split it") from None
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot be read ({error.strerror})") from None
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        if isinstance(error, NotImplementedError | ImportError) or _LACKS_FEATURE.search(detail):
            raise unsupported(f"uses a feature of {kind} ({detail})") from None
        if isinstance(error, _BAD_DATA) or re.search("decompression error|Unparsable", detail):
            raise damaged(detail) from None
        raise InputError(
            f"could not be read as {kind} ({type(error).__name__}: {detail}); "
            "if another program opens it, save it from there as TIFF or PNG"
        ) from None
