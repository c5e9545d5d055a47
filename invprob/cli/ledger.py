"""A hidden list of the results that lie among a job's inputs, so that none is restored again.

A result is listed by its content before it takes its place. So wherever a job is killed, a file is
either the original or a result that the list knows.
"""

import hashlib
import json
import os
import re
import unicodedata
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from invprob.io.text import read_text
from invprob.support.errors import InputError, naming

NAME = ".invprob-results"
_VERSION = 1


@dataclass(frozen=True)
class Entry:
    """The file `name` with this `sha256` was made by `command`, from itself if `in_place`."""

    name: str
    sha256: str
    command: str
    in_place: bool


class Ledger:
    """The lists of one command's results: a file of JSON lines in each folder that has any."""

    def __init__(self, command: str) -> None:
        self._command = command
        self._folders: dict[Path, dict[str, list[Entry]]] = {}

    def find(self, path: Path) -> Entry | None:
        """The entry for this file, if it is still as the command wrote it."""
        real = Path(os.path.realpath(path))
        if real.parent not in self._folders:
            self._folders[real.parent] = _entries(real.parent / NAME)
        listed = self._folders[real.parent]
        same = listed.get(_digest(real), []) if listed and real.is_file() else []
        # A picture that was left as it was has the content of its source, but not its name.
        ours = (e for e in same if e.in_place or _composed(e.name) == _composed(real.name))
        return next((entry for entry in ours if entry.command == self._command), None)

    def record(self, path: Path, in_place: bool, written: Path) -> None:
        """List `written`, which is about to become `path`."""
        real = Path(os.path.realpath(path))
        entry = Entry(real.name, _digest(written), self._command, in_place)
        line = json.dumps({"version": _VERSION} | asdict(entry))
        # One append is safe among ranks, and its leading break ends any line that was cut off.
        with (real.parent / NAME).open("ab") as file:
            file.write(f"\n{line}\n".encode())
            file.flush()
            os.fsync(file.fileno())


def _entries(path: Path) -> dict[str, list[Entry]]:
    """By their digests."""
    entries: dict[str, list[Entry]] = {}
    lines = read_text(path, "latin-1").split("\n") if path.is_file() else []
    for number, line in enumerate(lines, 1):
        # The result of a line that was cut off never took its place.
        if "}" in line:
            with naming(f"{path}: line {number}"):
                entry = _parsed(line)
            entries.setdefault(entry.sha256, []).append(entry)
    return entries


def _parsed(line: str) -> Entry:
    with suppress(json.JSONDecodeError, KeyError, TypeError):
        fields = json.loads(line)
        if (version := fields.pop("version", None) if isinstance(fields, dict) else 0) > _VERSION:
            raise InputError(f"has format version {version}; upgrade invprob")
        entry = Entry(**fields)
        if isinstance(entry.name, str) and re.fullmatch("[a-z-]+", entry.command):
            return entry
    raise InputError("is not as invprob wrote it; restore the file, or delete it to start afresh")


def _composed(name: str) -> str:
    """macOS may hand a name back with its accents apart from their letters."""
    return unicodedata.normalize("NFC", name)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
