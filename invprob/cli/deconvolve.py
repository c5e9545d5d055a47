"""invprob deconvolve"""

import math
from typing import Any

import click

from invprob.cli import options

_PSF_HELP = (
    "A file, moffat:FWHM,BETA, gaussian:SIGMA or widefield:na=1.4,wavelength=520,index=1.515. "
    "Repeat it to give each channel its own."
)


def _spacing(context: click.Context, flag: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        steps = tuple(map(float, text.split(",")))
    except ValueError:
        steps = ()
    if not 1 <= len(steps) <= 3 or not all(0 < step < math.inf for step in steps):
        raise click.BadParameter("give Z,Y,X or Y,X in micrometres, like 0.3,0.13,0.13")
    return steps * 2 if len(steps) == 1 else steps


@click.command("deconvolve")
@click.argument("inputs", nargs=-1, required=True, type=options.PATH)
@options.output("A .tif, .fits or .npy file; or a folder, for several inputs.")
@click.option("--psf", "psfs", multiple=True, required=True, help=_PSF_HELP)
@click.option("--spacing", callback=_spacing, help="Z,Y,X in micrometres. Default: the file's.")
@click.option("--psf-spacing", callback=_spacing, help="The same, for the PSF.")
@click.option("--gain", type=options.POSITIVE, help="Photons a unit. Default: header, or measured.")
@click.option("--read-noise", type=options.NUMBER, help="In photons. Default: header, or measured.")
@click.option("--background", type=float, help="A level to remove, such as the camera's offset.")
@click.option("--mask", type=options.PATH, help="White where known; in FITS, 0 where good.")
@click.option("--beta", type=options.POSITIVE, help="Higher is smoother. Default: chosen.")
@click.option("--iterations", type=options.ITERATIONS, help="Default: 20 to 150, by beta.")
@click.option("--tile", type=click.IntRange(min=0), help="A block's side; 0 for no blocks.")
@options.suffix
@options.part
@click.option("--figure", type=options.PATH, help="Also draw projections, before and after.")
@options.device
@options.as_json
@options.overwrite
def command(**flags: Any) -> int:
    """Undo a known PSF in photon counts: microscope stacks and telescope pictures."""
    from invprob.cli.counts import deconvolve_files

    return deconvolve_files(**flags)
