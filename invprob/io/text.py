"""Text files in whatever encoding, and tables of numbers as spreadsheets and programs save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

from invprob.support.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST_BYTES = 2**27
# Brackets, comments and Markdown's fences. A spreadsheet's #DIV/0! or #N/A is neither.
_DECORATION = re.compile(r"^\s*```.*|[\[\]]|(?<!\S)(%|#(?!N/A|[A-Z/0]+[!?])).*")
_SPACE_IN_NUMBER = re.compile(r"(?<=\d)[\xa0\u202f](?=\d{3}(?!\d))")
# Numbers whose comma, or whose point, may separate thousands.
_GROUPED = {
    ",": re.compile(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"-?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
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
    text = _SPACE_IN_NUMBER.sub("", text) if re.search("[;\t]", text) else text
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    plain = (_DECORATION.sub("", line) for line in text.split("\n"))
    lines = {number: line for number, line in enumerate(plain, 1) if line.strip(' \t,;"')}
    delimiter = _delimiter([x for x in lines.values() if not re.search("[a-df-zA-DF-Z]", x)])
    rows = _without_headings({number: _cells(line, delimiter) for number, line in lines.items()})
    width, rows = len(next(iter(rows.values()))), _without_thousands(rows)
    for number, cells in rows.items():
        for cell in cells:
            if _number(cell) is None:
                raise InputError(f"line {number}: {cell!r} is not a number; correct or remove it")
        if len(cells) != width:
            raise InputError(f"line {number} has {len(cells)} values, and the first row {width}")
    table = [[_number(cell) or 0.0 for cell in cells] for cells in rows.values()]
    if len(table) == width + 1 > 3 and table[0] == list(range(width)):
        raise InputError("starts with a row 0, 1, 2, … that looks like column numbers; remove it")
    return table


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.rstrip("; ").split()
    line = line.rstrip(f"; {delimiter}")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _without_headings(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """A line that is as wide as the table and mostly numbers is a flawed row, not a title."""
    width = len(next(reversed(rows.values()), []))
    for number, cells in rows.items():
        if len(cells) > 1 and cells == ["", *map(str, range(width - 1))]:
            return {n: row[1:] for n, row in rows.items() if n > number} or rows
        is_grouped = (any(form.fullmatch(cell) for form in _GROUPED.values()) for cell in cells)
        words = [_number(cell) for cell, g in zip(cells, is_grouped, strict=True) if not g].count(
            None
        )
        if not words or (len(cells) == width and 2 * words <= width):
            return {n: row for n, row in rows.items() if n >= number}
    raise InputError("holds no table of numbers")


def _without_thousands(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """1,250 is over a thousand if other cells have decimal points, and under 2 if commas."""
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    decimal = {m for m in ",." for _, c in cells if m in c and not _GROUPED[m].fullmatch(c)}
    unclear = [(number, cell) for number, cell in cells if "," in cell and not decimal]
    if unclear and any(cell.isdecimal() and int(cell) for _, cell in cells):
        number, cell = unclear[0]
        raise InputError(
            f"line {number}: {cell!r} may be thousands or a fraction; write it with no comma"
        )
    if len(decimal) != 1:
        return rows
    mark = "." if "," in decimal else ","
    return {
        number: [cell.replace(mark, "") if _GROUPED[mark].fullmatch(cell) else cell for cell in row]
        for number, row in rows.items()
    }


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
