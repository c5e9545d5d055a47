"""Running a command line as the terminal would, and keeping what it says."""

import io
import json
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from typing import Any, TypeAlias

from invprob.app.wording import for_the_page
from invprob.support.errors import InputError

Execute: TypeAlias = Callable[[Sequence[str], Callable[[int, int], None]], int]


def run_command(
    execute: Execute, arguments: Sequence[str], progress: Callable[[int, int], None]
) -> dict[str, Any]:
    """The facts that `--json` prints, with every warning among their `notes`."""
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as warned:
        status = execute([*arguments, "--json"], progress)
    lines = [
        line.removeprefix("invprob: ").removeprefix("warning: ")
        for line in warned.getvalue().splitlines()
    ]
    if status:
        raise InputError(for_the_page(lines[-1]))
    facts: dict[str, Any] = json.loads(printed.getvalue())
    notes = [for_the_page(line.removeprefix(f"{facts['input']}: ")) for line in lines]
    return facts | {"notes": notes}
