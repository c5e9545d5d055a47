"""invprob deconvolve"""

import math
from typing import Any

import click

from invprob.cli import helping, options

_PSFS = """\
\b
PSFs (a point spread function is how the instrument draws one point of light):
  auto           measured from the stars or beads in the data, and how it varies
  FILE           a picture or stack of a bead or a star; FILE:NAME picks a FITS extension;
                 an .npz file is a field of PSFs
  widefield:na=1.4,wavelength=520,index=1.515
                 a fluorescence microscope: the objective's numerical aperture, the emitted
                 light in nanometres, and the refractive index of the immersion medium;
                 what you leave out is taken from the file
  moffat:3,2.5   a star 3 pixels wide at half its height (FWHM); a lower second number
                 widens its wings
  gaussian:1.6   a standard deviation of 1.6 pixels"""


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


@helping.command(
    "deconvolve",
    "cells.tif -o sharp.tif --psf widefield:na=1.4,wavelength=520,index=1.515",
    "galaxy.fits -o sharp.fits --psf star.fits",
    explains=_PSFS,
)
@options.files
@click.option(
    "--psf",
    "psfs",
    multiple=True,
    required=True,
    metavar="PSF",
    help="The instrument's blur; see below. Repeat the flag to give each channel its own.",
)
@click.option(
    "--spacing",
    callback=_spacing,
    metavar="Z,Y,X",
    help="The distance between slices, rows and columns in micrometres, like 0.3,0.13,0.13; or Y,X "
    "for one plane. Default: the file's.",
)
@options.strength
@click.option(
    "--background",
    type=float,
    metavar="NUMBER",
    help="A level to subtract, in the file's units, such as the camera's offset. Default: none.",
)
@click.option(
    "--mask",
    type=options.PATH,
    help="A picture that is black on bad pixels and white elsewhere. A FITS mask is 0 where a "
    "pixel is good, as astronomers have it.",
)
@click.option(
    "--figure",
    type=options.PATH,
    help="Also draw the data from above and the side, before and after.",
)
@options.suffix
@options.no_position
@options.overwrite
@helping.expert_option(
    "--psf-spacing",
    callback=_spacing,
    metavar="Z,Y,X",
    help="As --spacing, for a PSF's file. The PSF is resampled if the two differ.",
)
@helping.expert_option(
    "--gain",
    type=options.POSITIVE,
    help="How many photons one unit of the file stands for. Default: the header's, or measured.",
)
@helping.expert_option(
    "--read-noise",
    type=options.NUMBER,
    help="The camera's noise in the dark: its standard deviation in photons. Default: the "
    "header's, or measured.",
)
@helping.expert_option(
    "--beta",
    type=options.POSITIVE,
    help="The amount of smoothing as an absolute number, from about 1e-5 for bright points to 10 "
    "for a faint glow. --strength is easier. Default: chosen.",
)
@helping.expert_option(
    "--iterations",
    type=options.ITERATIONS,
    help="How many steps the solver takes. Default: 20 to 150, the more the less is smoothed.",
)
@helping.expert_option(
    "--tile",
    type=options.Whole(0),
    help="Work in blocks of at most this side, to save memory; 0 takes the data whole. Default: "
    "chosen.",
)
@options.part
@options.device
@options.as_json
def command(**flags: Any) -> int:
    """Undo a microscope's or telescope's known blur.

    INPUTS are pictures or stacks of photon counts, or folders of them. Results are floats, so they
    are written as .tif, .fits or .npy.
    """
    from invprob.cli.counts import deconvolve_files

    return deconvolve_files(**flags)
