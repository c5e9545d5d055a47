"""Text files in whatever encoding."""

import codecs
import re
from pathlib import Path

from invprob.support.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST_BYTES = 2**27


def read_text(path: Path, fallback: str | None = None) -> str:
    """`fallback` is the encoding for a file that is not Unicode; without one, that is an error."""
    if path.stat().st_size > _LARGEST_BYTES:
        raise InputError(f"is over {_LARGEST_BYTES >> 20} MB, too large for a text file")
    data = path.read_bytes()
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8-sig")
    try:
        text = data.decode(
            next((e for mark, e in _MARKS.items() if data.startswith(mark)), unmarked)
        )
    except UnicodeDecodeError:
        if fallback is None:
            raise InputError("is not Unicode text; save it as UTF-8") from None
        text = data.decode(fallback)
    return re.sub("\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")
