"""Text files in whatever encoding, and tables of numbers as spreadsheets and programs save them."""

import codecs
import csv
import re
from pathlib import Path

from invprob._errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST_BYTES = 2**27
_DECIMAL_COMMAS = re.compile(r"\s*-?\d+(,\d+)?([eE][-+]?\d+)?(\s+-?\d+(,\d+)?([eE][-+]?\d+)?)+\s*")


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


def parse_table(text: str) -> list[list[float]]:
    """Lines of words before the first row of numbers are titles."""
    plain = (re.sub(r"[#%].*|[\[\]]", "", line) for line in text.replace("−", "-").split("\n"))
    lines = {number: line for number, line in enumerate(plain, 1) if line.strip(' \t\xa0,;"')}
    body = [line for line in lines.values() if not re.search("[a-df-zA-DF-Z]", line)]
    delimiter = _delimiter(body)
    rows: list[list[float]] = []
    has_index = False
    for number, line in lines.items():
        cells = (
            line.split()
            if delimiter == " "
            else next(csv.reader([line.rstrip("; ")], delimiter=delimiter, skipinitialspace=True))
        )
        while not cells[-1].strip():
            cells.pop()
        if not rows and [cell.strip() for cell in cells] == ["", *map(str, range(len(cells) - 1))]:
            has_index = True
            continue
        values = [_number(cell) for cell in cells[has_index:]]
        if not rows and values.count(None) > (len(values) > 1 and values[0] is not None):
            if (
                values[0] is None
                and None not in values[1:]
                and delimiter != " "
                and len(values) > 2
            ):
                raise InputError(
                    f"line {number}: {cells[0]!r} is not a number; correct or remove it"
                )
            continue
        if None in values:
            wrong = cells[has_index + values.index(None)]
            raise InputError(f"line {number}: {wrong!r} is not a number; correct or remove it")
        if rows and len(values) != len(rows[0]):
            raise InputError(
                f"line {number} has {len(values)} values, and the first row {len(rows[0])}"
            )
        rows.append([value for value in values if value is not None])
    if not rows:
        raise InputError("holds no table of numbers")
    if len(rows) == len(rows[0]) + 1 > 3 and rows[0] == list(range(len(rows[0]))):
        raise InputError("starts with a row 0, 1, 2, … that looks like column numbers; remove it")
    return rows


def _delimiter(lines: list[str]) -> str:
    for mark in ";\t|":
        is_only_spacing = mark == "\t" and any(re.search(r"\d +[-.\d]", line) for line in lines)
        if any(mark in line.strip().rstrip(";") for line in lines) and not is_only_spacing:
            return mark
    has_commas = any("," in line for line in lines)
    return "," if has_commas and not all(map(_DECIMAL_COMMAS.fullmatch, lines)) else " "


def _number(cell: str) -> float | None:
    try:
        return float(cell.strip().strip("\"'").replace(",", "."))
    except ValueError:
        return None
