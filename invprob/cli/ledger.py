"""A hidden list of the results of a job on many files, and of the settings that made them.

So none is restored again as an input, or kept when other settings are asked for. A result is
listed by its content before it takes its place. So wherever a job is killed, a file is either the
original or a result that the list knows.
"""

import hashlib
import json
import os
import re
import unicodedata
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import click
from click.core import ParameterSource

from invprob.io.text import read_text
from invprob.support.errors import InputError, naming

NAME = ".invprob-results"
_VERSION = 2
# Flags that do not change a result.
_NEUTRAL = {"inputs", "output", "overwrite", "device", "as_json", "reference", "figure", "suffix"}


@dataclass(frozen=True)
class Entry:
    """The file `name` with this `sha256` was made by `command`, from itself if `in_place`.

    `settings` is a digest of the flags, which version 1 lacks. A result that `is_apart` from its
    job's inputs may be those of another.
    """

    name: str
    sha256: str
    command: str
    in_place: bool
    settings: str = ""
    is_apart: bool = False


class Ledger:
    """The lists of one command's results: a file of JSON lines in each folder that has any."""

    def __init__(self, command: str) -> None:
        self._command, self.settings = command, _settings()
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
        return next((e for e in reversed(list(ours)) if e.command == self._command), None)

    def is_result(self, path: Path) -> Entry | None:
        """As `find`, for a result that was put among its job's inputs."""
        return entry if (entry := self.find(path)) and not entry.is_apart else None

    def check_settings(self, path: Path) -> None:
        """Refuse to keep a result that other settings made."""
        if (entry := self.find(path)) and entry.settings not in ("", self.settings):
            remedy = "restore a copy of the original" if entry.in_place else "--overwrite redoes it"
            raise InputError(f"{path}: was made with other settings; {remedy}")

    def record(
        self, path: Path, written: Path, in_place: bool = False, is_apart: bool = False
    ) -> None:
        """List `written`, which is about to become `path`."""
        real = Path(os.path.realpath(path))
        entry = Entry(real.name, _digest(written), self._command, in_place, self.settings, is_apart)
        line = json.dumps({"version": _VERSION} | asdict(entry))
        # One append is safe among ranks, and its leading break ends any line that was cut off.
        with (real.parent / NAME).open("ab") as file:
            file.write(f"\n{line}\n".encode())
            file.flush()
            os.fsync(file.fileno())


def _settings() -> str:
    """Of the command that is running. A file that a flag names counts by its content."""

    def described(value: object) -> str:
        is_file = isinstance(value, str | Path) and os.path.isfile(value)  # noqa: PTH113
        return _digest(Path(str(value))) if is_file else repr(value)

    # Defaults are left out, so that a later release's new flags change nothing.
    if (context := click.get_current_context(silent=True)) is None:
        return ""
    given = {
        name: described(value)
        for name, value in context.params.items()
        if name not in _NEUTRAL and context.get_parameter_source(name) != ParameterSource.DEFAULT
    }
    return hashlib.sha256(repr(sorted(given.items())).encode()).hexdigest()[:16]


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
