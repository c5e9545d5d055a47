"""Tables of numbers, as spreadsheets and programs save them."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from itertools import dropwhile, zip_longest
from typing import TypeAlias

from invprob.support.errors import InputError

# The cells of each line, by its number.
_Rows: TypeAlias = dict[int, list[str]]

# Brackets, comments and Markdown's fences. A spreadsheet's #DIV/0! or #N/A is neither.
_DECORATION = re.compile(r"^\s*```.*|[\[\]]|(?<!\S)(%|#(?!N/A|[A-Z/0]+[!?])).*")
# What programs and people put above a column of row numbers.
_ROW_NAMES = re.compile(r"|Unnamed: ?0|index|row|no?\.?|id|y|y ?[/\\] ?x", re.IGNORECASE)
_SPACE_IN_NUMBER = re.compile(r"(?<=\d)[\xa0\u202f](?=\d{3}(?!\d))")
# Numbers whose comma, or whose point, may separate thousands.
_GROUPED = {
    ",": re.compile(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"-?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_DECIMAL_COMMAS = re.compile(r"\s*-?\d+(,\d+)?([eE][-+]?\d+)?(\s+-?\d+(,\d+)?([eE][-+]?\d+)?)+\s*")


def parse_table(text: str) -> list[list[float]]:
    """The values, without the titles and headings above them or the row numbers beside them."""
    text = _SPACE_IN_NUMBER.sub("", text) if re.search("[;\t]", text) else text
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    plain = (_DECORATION.sub("", line) for line in text.split("\n"))
    lines = {number: line for number, line in enumerate(plain, 1) if line.strip(' \t,;"')}
    numeric = [line for line in lines.values() if not re.search("[a-df-zA-DF-Z]", line)]
    delimiter = _delimiter(numeric or list(lines.values())[-1:])
    headings, rows = _split({number: _cells(line, delimiter) for number, line in lines.items()})
    _check_columns(rows, headings, all(lines[n].rstrip(" ").endswith(delimiter) for n in rows))
    rows = _without_thousands(_without_row_names(rows, headings))
    width = len(next(iter(rows.values())))
    for number, cells in rows.items():
        for cell in cells:
            if not cell:
                raise InputError(f"line {number} has an empty cell; write 0 there, or its value")
            if _number(cell) is None:
                raise InputError(f"line {number}: {cell!r} is not a number; correct or remove it")
        if len(cells) != width:
            raise InputError(f"line {number} has {len(cells)} values, and the first row {width}")
    return [[_number(cell) or 0.0 for cell in cells] for cells in rows.values()]


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.rstrip("; ").split()
    line = line.rstrip(f"; {delimiter}")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _split(rows: _Rows) -> tuple[list[str], _Rows]:
    """The line just above the numbers, if there is one, and the rows from there on.

    A line that is as wide as the table and mostly numbers is a flawed row, not a title.
    """
    lines = list(rows.values())
    width = len(lines[-1]) if lines else 0
    for index, cells in enumerate(lines):
        if not _numbers_the_columns(cells, lines[index + 1 :]):
            plain = [c for c in cells if not any(form.fullmatch(c) for form in _GROUPED.values())]
            words = sum(bool(cell) and _number(cell) is None for cell in plain)
            if not words or (len(cells) == width and 2 * words <= width and _has_number(cells)):
                return lines[index - 1] if index else [], dict(list(rows.items())[index:])
    raise InputError("holds no table of numbers")


def _has_number(cells: list[str]) -> bool:
    return any(_number(cell) is not None for cell in cells)


def _numbers_the_columns(cells: list[str], below: list[list[str]]) -> bool:
    """Whether this is a line like pandas' 0, 1, 2, …, and cannot be a row of the kernel."""
    if not below:
        return False
    width, has_row_numbers = len(below[-1]), _is_numbering([row[0] for row in below])
    if _number(cells[0]) is None:
        numbers = list(dropwhile(lambda cell: _number(cell) is None, cells))
        return has_row_numbers or (not cells[0] and numbers[:1] == ["0"] and _is_numbering(numbers))
    if len(cells) < 3 or not _is_numbering(cells):
        return False
    if len(cells) == width - 1:
        return has_row_numbers
    if _has_fractions(below):
        return True
    if len(below) == width:
        raise InputError("starts with a row that looks like column numbers; remove it")
    return False


def _has_fractions(rows: Iterable[list[str]]) -> bool:
    return any((_number(cell) or 0) % 1 > 0 for cells in rows for cell in cells)


def _is_numbering(cells: list[str]) -> bool:
    """Whole numbers that count up in ones: from 0, from 1, or through 0 at the centre."""
    values, firsts = list(map(_number, cells)), (0, 1, -(len(cells) // 2))
    return len(cells) > 1 and any(values == [*range(n, n + len(cells))] for n in firsts)


def _without_row_names(rows: _Rows, headings: list[str]) -> _Rows:
    """Drop the columns of row numbers, where the headings or the other values show them."""
    columns = list(map(list, zip_longest(*rows.values(), fillvalue="")))
    if len(columns) < 2:
        return rows
    # An empty heading at the end of its line was dropped.
    padded = headings + [""] * (len(headings) == len(columns) - 1 and _is_numbering(columns[-1]))
    for index, heading in enumerate(padded if len(padded) == len(columns) else []):
        is_index = _is_numbering(columns[index]) or not _has_number(columns[index])
        if not heading and not is_index and index == 0:
            raise InputError("has a column with no heading; remove it if it only labels the rows")
        if is_index and _ROW_NAMES.fullmatch(heading):
            others = {n: cells[:index] + cells[index + 1 :] for n, cells in rows.items()}
            return _without_row_names(others, headings[:index] + headings[index + 1 :])
    rest = {number: cells[1:] for number, cells in rows.items()}
    if not _is_numbering(columns[0]):
        return rows
    if len(headings) == len(columns) - 1 > 1 or (len(rows) > 2 and _has_fractions(rest.values())):
        return rest
    if len(rows) == len(columns) - 1 > 2:
        raise InputError("starts with a column that looks like row numbers; remove it")
    return rows


def _check_columns(rows: _Rows, headings: list[str], is_open_ended: bool) -> None:
    """If every row `is_open_ended`, with a delimiter, a last column may have been there."""
    columns = list(zip_longest(*rows.values(), fillvalue=""))
    if_square = len(rows) + _is_numbering(list(columns[0]))
    columns += [()] * (is_open_ended and len(columns) + 1 in (len(headings), if_square))
    for index, cells in enumerate(columns):
        if not any(cells):
            name = f" ({headings[index]})" if any(headings[index : index + 1]) else ""
            raise InputError(f"column {index + 1}{name} is empty; fill it in or remove it")


def _without_thousands(rows: _Rows) -> _Rows:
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
