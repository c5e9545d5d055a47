"""Running a command line as the terminal would, and keeping what it says."""

import io
import json
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from typing import Any, NamedTuple, TypeAlias

from invprob.app.wording import for_the_page
from invprob.support.errors import InputError


class Caller(NamedTuple):
    """What the page gives a command: its own progress bar, and the blurs that it has found.

    Those are by the picture's index in its file and the plane's place. A command adds its own.
    """

    progress: Callable[[int, int], None]
    blurs: dict[tuple[int, ...], Any]


Execute: TypeAlias = Callable[[Sequence[str], Caller], int]


def run_command(execute: Execute, arguments: Sequence[str], caller: Caller) -> dict[str, Any]:
    """The facts that `--json` prints, with every warning among their `notes`."""
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as warned:
        status = execute([*arguments, "--json"], caller)
    lines = [
        line.removeprefix("invprob: ").removeprefix("warning: ")
        for line in warned.getvalue().splitlines()
    ]
    if status:
        raise InputError(for_the_page(lines[-1]))
    facts: dict[str, Any] = json.loads(printed.getvalue())
    notes = [for_the_page(line.removeprefix(f"{facts.get('input')}: ")) for line in lines]
    return facts | {"notes": notes}
