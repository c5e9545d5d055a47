"""DICOM: one file, or a folder that is one series. Values are in the scanner's units, as HU."""

from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.pixels import apply_color_lut, apply_modality_lut

from invprob.io.checks import Wanted
from invprob.io.instruments import as_parts, picture_of
from invprob.io.picture import Array, Picture
from invprob.support.errors import InputError


def read(path: Path, wanted: Wanted) -> list[Picture]:
    paths = (
        filter(pydicom.misc.is_dicom, filter(Path.is_file, sorted(path.iterdir())))
        if path.is_dir()
        else [path]
    )
    files = [
        file for file in (pydicom.dcmread(p, defer_size=2**16) for p in paths) if "Rows" in file
    ]
    if (count := len({(f.get("SeriesInstanceUID"), f.Rows, f.Columns) for f in files})) != 1:
        raise InputError(f"holds {count} series of pictures; give one")
    files.sort(key=lambda file: (_height(file), file.get("InstanceNumber") or 0))
    first = files[0]
    frames = sum(int(file.get("NumberOfFrames") or 1) for file in files)
    wanted.check_size(frames, first.Rows, first.Columns, first.SamplesPerPixel)
    shared = _nested(first, "PixelMeasuresSequence")
    down, across = shared.get("PixelSpacing") or shared.get("ImagerPixelSpacing") or (0, 0)
    gaps = np.diff([_height(file) for file in files])
    # Slices that are not evenly spaced have no spacing.
    depth = (
        gaps.mean() * (np.ptp(gaps) <= 0.02 * gaps.mean())
        if len(gaps)
        else shared.get("SpacingBetweenSlices") or shared.get("SliceThickness")
    )
    steps = {
        "Z": (depth, "mm"),
        "Y": (down, "mm"),
        "X": (across, "mm"),
        "T": (first.get("FrameTime"), "ms"),
    }
    data = np.concatenate([_values(file) for file in files])
    picture = picture_of(data, ("T" if "FrameTime" in first else "Z") + "YXS", steps)
    return as_parts([picture], wanted)


def _nested(file: Any, name: str) -> Any:
    """An enhanced file keeps in such a sequence what another has at its top."""
    groups = (file.get(f"{kind}FunctionalGroupsSequence") for kind in ("Shared", "PerFrame"))
    return next((group[0][name][0] for group in groups if group and name in group[0]), file)


def _height(file: Any) -> float:
    """Along the normal of its plane."""
    sides = np.array(file.get("ImageOrientationPatient") or [1, 0, 0, 0, 1, 0], float)
    return float(
        np.cross(sides[:3], sides[3:])
        @ np.array(file.get("ImagePositionPatient") or [0] * 3, float)
    )


def _values(file: Any) -> Array:
    """(frames, H, W, samples)."""
    stored = file.pixel_array
    if file.PhotometricInterpretation == "PALETTE COLOR":
        stored = apply_color_lut(stored, file)
    values = apply_modality_lut(stored, _nested(file, "PixelValueTransformationSequence"))
    values = stored if np.array_equal(values, stored) else values.astype(np.float32)
    return np.reshape(values, (int(file.get("NumberOfFrames") or 1), file.Rows, file.Columns, -1))
