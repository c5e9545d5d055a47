"""The layout of a command's help, and the explanations that several commands share."""

from collections.abc import Callable
from typing import Any

import click

KERNELS = """\
\b
Kernels (a kernel is the shape into which a blur spreads one point; sizes are in pixels):
  motion:15,30   a straight streak 15 long, at 30 degrees anticlockwise from horizontal,
                 so 30 rises to the right and -30 falls to the right
  disk:3.5       a lens out of focus: a disk of radius 3.5
  gaussian:1.6   a soft blur of standard deviation 1.6; gaussian:1.6,7 cuts it to 7 by 7
  moffat:3,2.5   a star 3 wide at half its height; a lower second number widens its wings
  uniform:9      a square of side 9
  bicubic:3      the filter with which Pillow and MATLAB reduce by 3
  FILE           a picture, .npy, .mat or .csv; FILE:2 or FILE:NAME picks one of several"""


class _ExpertOption(click.Option):
    """A flag that few need. It is listed apart, so that the others can be found."""


class _Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, kind in (("Options", click.Option), ("Rarely needed", _ExpertOption)):
            flags = (flag for flag in self.get_params(ctx) if type(flag) is kind)
            if records := [record for flag in flags if (record := flag.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=22)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Unlike click's, it is not indented."""
        formatter.write_paragraph()
        formatter.write_text(self.epilog or "")


class Commands(_Command, click.Group):
    """Lists its commands in the order in which they were added, not by name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        self.format_commands(ctx, formatter)
        super().format_options(ctx, formatter)


def command(
    name: str, *examples: str, explains: str = ""
) -> Callable[[Callable[..., Any]], click.Command]:
    """A command whose help ends with `explains`, and then with examples of its arguments."""
    lines = [f"  invprob {name} {arguments}".rstrip() for arguments in examples]
    closing = "\n".join(["\b", "Examples:" if len(lines) > 1 else "Example:", *lines])
    return click.command(name, _Command, epilog=f"{explains}\n\n{closing}".lstrip("\n"))


def expert_option(*names: str, **settings: Any) -> Callable[[Any], Any]:
    return click.option(*names, cls=_ExpertOption, **settings)
