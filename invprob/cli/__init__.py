"""The command line. Commands import torch only once they run, so that --help is instant."""

import atexit
import gc
import io
import signal
import sys
import warnings
from collections.abc import Sequence

import click

import invprob
from invprob.cli import (
    advise,
    app,
    check_device,
    deblur,
    deconvolve,
    degrade,
    demo,
    denoise,
    helping,
    inpaint,
    merge,
    reconstruct,
    recover,
    run,
    train_denoiser,
    train_gan,
    upscale,
)
from invprob.cli.terminal import BAD_INPUT, complain, show_warning
from invprob.support.errors import InputError, silence_decoders
from invprob.support.memory import memory_errors

_INTERRUPTED = 130


@click.group(
    cls=helping.Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Each command explains itself, as in: invprob deblur --help\n\n"
    "\b\nExample:\n  invprob deblur photo.jpg -o sharp.jpg",
)
@click.version_option(invprob.__version__, prog_name="invprob", message="%(prog)s %(version)s")
def _commands() -> None:
    """Restore blurred, noisy, small or damaged pictures."""


for _module in (
    *(
        demo,
        app,
        deblur,
        denoise,
        upscale,
        inpaint,
        merge,
        deconvolve,
        reconstruct,
        degrade,
        advise,
        check_device,
    ),
    *(train_gan, train_denoiser, recover, run),
):
    _commands.add_command(_module.command)


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:
        # Importing torch makes a million lasting objects. Scanning them again and again, and once
        # more at exit, takes a fifth of a short command's time.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        silence_decoders()
        # A command that is told to end unwinds, and so leaves no half-written file.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    sys.exit(execute(arguments))


def execute(arguments: Sequence[str] | None, page: object = None) -> int:
    """Run a command line and return its exit status. `page` is the page's `Caller`, if it calls."""
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            with memory_errors("the command"):
                status = _commands.main(arguments, "invprob", standalone_mode=False, obj=page)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            status = 0
        except (click.ClickException, InputError, OSError, ImportError, MemoryError) as error:
            complain(error)
            status = BAD_INPUT
        except click.Abort:
            click.echo("invprob: interrupted", err=True)
            status = _INTERRUPTED
    return status or 0
