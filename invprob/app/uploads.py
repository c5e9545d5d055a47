"""A picture that the page has sent, and the jobs that were done on it."""

import re
import secrets
from pathlib import Path, PurePath

from invprob.app.worker import Job, Work, Worker
from invprob.io.formats import without_suffix

# With what a result adds to it, a name must stay within the 255 bytes that file systems allow.
_LONGEST_STEM, _LONGEST_SUFFIX = 200, 20


class Upload:
    """All its files lie in one folder, and go when it is discarded. `key` cannot be guessed."""

    def __init__(self, root: Path, name: str, worker: Worker, page: str | None) -> None:
        self.key, self.page = secrets.token_hex(16), page
        self.jobs: dict[str, Job] = {}
        self._folder, self._worker = root / self.key, worker
        self.source = self.new_folder() / name

    def new_folder(self) -> Path:
        """An empty one for a job. The folder above it is the job's too."""
        folder = self._folder / secrets.token_hex(8) / "files"
        folder.mkdir(parents=True)
        return folder

    def start(self, work: Work, folder: Path) -> str:
        """Returns the job's token."""
        token = folder.parent.name
        self.jobs[token] = Job(work, folder)
        self._worker.submit(self.jobs[token])
        return token

    def discard(self) -> None:
        for job in list(self.jobs.values()):
            self._worker.cancel(job)
        self._worker.remove(self._folder)


def plain_name(given: str | None, unlike: str = "") -> str:
    """The user's name for a file, less any folder and any character that breaks a line."""
    last = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", "_", (given or "").replace("\\", "/"))
    path = PurePath(last)
    if not path.name.strip(". "):
        return "picture"
    stem = without_suffix(path)
    suffix = path.name.removeprefix(stem)
    name = shortened_stem(stem) + _shortened(suffix, _LONGEST_SUFFIX)
    return f"psf-{name}" if name.casefold() == unlike.casefold() else name


def shortened_stem(stem: str) -> str:
    return _shortened(stem, _LONGEST_STEM)


def _shortened(text: str, most_bytes: int) -> str:
    return text.encode()[:most_bytes].decode(errors="ignore")
