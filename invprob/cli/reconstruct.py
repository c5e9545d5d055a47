"""invprob reconstruct"""

import re
from typing import Any

import click

from invprob.cli import helping, options

_SCANS = """\
\b
Scans:
  FILE.h5        Data Exchange or NXtomo, with its angles, flat fields and dark fields
  FILE.tif       one sinogram, or a page for each projection
  FOLDER         a TIFF or PNG for each projection; those named flat* and dark* are the fields,
                 and a Nikon .xtekct gives the geometry
  FILE.npy       an array; .npz and .mat files may also hold angles, flats and darks
  MRI            ISMRMRD, fastMRI's .h5, BART's .cfl, or complex .npy, .npz or .mat

\b
Angles, in degrees:
  0:180          evenly spread over this range, which leaves its end out
  0:180:0.5      in these steps
  0,45,90        one for each projection; or a text or .npy file of them"""


def _rows(context: click.Context, flag: click.Parameter, text: str | None) -> slice:
    if text is None:
        return slice(None)
    if not (found := re.fullmatch(r"(\d+)|(\d*):(\d*)", text)):
        raise click.BadParameter("give one row like 100, or a range like 100:120")
    one, first, end = (int(part) if part else None for part in found.groups())
    return slice(first, end) if one is None else slice(one, one + 1)


@helping.command(
    "reconstruct",
    "scan.h5 -o slices.tif",
    "sinogram.npy -o slice.tif --angles 0:180",
    explains=_SCANS,
)
@options.files
@click.option(
    "--angles", metavar="ANGLES", help="The views' angles; see below. Default: the file's."
)
@click.option(
    "--centre",
    "--center",
    type=options.NUMBER,
    help="The column, from 0, on which the axis of rotation falls. Default: found.",
)
@click.option("--flats", type=options.PATH, help="Pictures of the beam with no object in it.")
@click.option("--darks", type=options.PATH, help="Pictures with the beam off.")
@click.option(
    "--rows",
    callback=_rows,
    metavar="FIRST:END",
    help="Make slices of these rows of the detector alone, like 100:120. Default: all.",
)
@click.option(
    "--fbp",
    is_flag=True,
    help="Use filtered back-projection. It is far quicker, and does well if the views are many and "
    "the noise is low.",
)
@options.strength
@options.uncertainty
@click.option("--figure", type=options.PATH, help="Also draw the middle slice.")
@options.overwrite
@helping.expert_option("--radians", "are_radians", is_flag=True, help="The angles are in radians.")
@helping.expert_option(
    "--axes",
    metavar="ORDER",
    help="What the array's axes are, like angle,row,column or column,angle. Default: the file's, "
    "or found from the angles.",
)
@helping.expert_option(
    "--part", metavar="NAME", help="The array of projections, in a file that has several."
)
@helping.expert_option(
    "--log/--no-log",
    "takes_log",
    default=None,
    help="Whether to take the logarithm, which intensities need and line integrals do not. Any "
    "flat fields are applied either way. Default: found.",
)
@helping.expert_option(
    "--keep-rings", "keeps_rings", is_flag=True, help="Leave the stripes that become rings."
)
@helping.expert_option(
    "--source-distance",
    type=options.POSITIVE,
    help="For a fan or a cone: from the source to the axis of rotation, in millimetres.",
)
@helping.expert_option(
    "--detector-distance",
    type=options.NUMBER,
    help="For a fan or a cone: from the axis of rotation to the detector, in millimetres.",
)
@helping.expert_option(
    "--pixel-size",
    type=options.POSITIVE,
    help="The width of the detector's pixels, in millimetres. Without it, the distances are in "
    "those pixels.",
)
@helping.expert_option(
    "--trajectory", type=options.PATH, help="For MRI: where each sample lies, as .npy or .cfl."
)
@helping.expert_option(
    "--size",
    type=options.Whole(2, 32768),
    help="The side of each slice, in pixels. Default: one for each column of the detector.",
)
@helping.expert_option(
    "--prior",
    type=click.Choice(["tv", "learned", "bm3d", "bm3d-fast", "tikhonov"]),
    default="tv",
    metavar="NAME",
    help="What tells detail from noise: tv (the default), learned, bm3d, bm3d-fast or tikhonov.",
)
@helping.expert_option(
    "--window",
    type=click.Choice(["ramp", "shepp-logan", "cosine", "hann"]),
    default="ramp",
    metavar="NAME",
    help="The filter of --fbp: ramp (the default), shepp-logan, cosine or hann. Later ones are "
    "smoother.",
)
@helping.expert_option(
    "--iterations",
    type=options.ITERATIONS,
    help="How many steps the solver takes. Default: chosen.",
)
@options.device
@options.as_json
def command(**flags: Any) -> int:
    """Turn a CT or MRI scan into a stack of slices.

    INPUTS are sinograms, stacks of projections or k-space. Flat and dark fields are applied, the
    axis of rotation or the coils' maps are found, and rings are suppressed.
    The result is a .tif or .npy of floats.
    """
    from invprob.cli.slicing import reconstruct_files

    return reconstruct_files(**flags)
