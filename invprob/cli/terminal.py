"""What the commands write to the terminal."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import click

from invprob.support.time_left import TimeLeft

BAD_INPUT = 2


def complain(error: BaseException) -> None:
    if isinstance(error, click.ClickException):
        message = error.format_message()
    elif isinstance(error, OSError) and error.filename:
        message = f"{error.filename2 or error.filename}: {error.strerror}"
    else:
        message = str(error) or "out of memory; use a smaller image"
    click.echo(f"invprob: {' '.join(map(str.strip, message.splitlines()))}", err=True)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"invprob: warning: {message}", err=True)


@contextmanager
def progress_bar(label: str, unit: str = "") -> Iterator[Callable[[int, int], None]]:
    """Yields update(done, total). In a log file, it writes only now and then."""
    if (context := click.get_current_context(silent=True)) and context.obj:
        # The page draws a bar of its own.
        yield context.obj.progress
        return
    from tqdm import tqdm

    is_terminal, is_first = sys.stderr.isatty(), os.environ.get("RANK", "0") == "0"
    pause = {"delay": 0.0, "mininterval": 0.1} if is_terminal else {"delay": 2.0, "mininterval": 10}
    pace = " {n_fmt} of {total_fmt}, {rate_fmt}" if unit else ""
    shown, time_left = "{desc}: {percentage:3.0f}%|{bar}|" + pace + "{postfix}", TimeLeft()
    settings = {"unit": unit, "leave": False, "disable": not is_first, **pause}
    with tqdm(desc=label, bar_format="{desc}: working", **settings) as bar:

        def update(done: int, total: int) -> None:
            bar.total, bar.bar_format = total, shown
            bar.set_postfix_str(time_left(done, total), refresh=False)
            bar.update(done - bar.n)

        yield update


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Columns with a header but no values are left out."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for first, *rest in zip(*columns, strict=True):
        click.echo("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))
