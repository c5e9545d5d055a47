"""A hidden list of the results that lie among a job's inputs, so that none is restored again.

A result is listed by its content before it takes its place. So wherever a job is killed, a file is
either the original or a result that the list knows.
"""

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from invprob._errors import InputError, naming
from invprob.io.text import read_text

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
        listed = self._folders[real.parent].get(real.name, [])
        ours = [entry for entry in listed if entry.command == self._command]
        digest = _digest(real) if ours and real.is_file() else None
        return next((entry for entry in reversed(ours) if entry.sha256 == digest), None)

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
    entries: dict[str, list[Entry]] = {}
    with naming(path):
        for line in read_text(path, "latin-1").split("\n") if path.is_file() else ():
            try:
                fields = json.loads(line)
                is_newer = fields["version"] > _VERSION
                entry = None if is_newer else Entry(*map(fields.__getitem__, Entry.__match_args__))
            except (ValueError, KeyError, TypeError):
                continue  # Its result never took its place.
            if entry is None:
                raise InputError(f"has format version {fields['version']}; upgrade invprob")
            entries.setdefault(entry.name, []).append(entry)
    return entries


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
