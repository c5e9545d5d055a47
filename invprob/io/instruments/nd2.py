"""Nikon's ND2. Each position of the stage is a part."""

from pathlib import Path

import nd2
import numpy as np

from invprob.io.checks import Wanted
from invprob.io.instruments import as_parts, check_size, picture_of
from invprob.io.picture import Picture


def read(path: Path, wanted: Wanted) -> list[Picture]:
    with nd2.ND2File(path) as file:
        check_size(wanted, file.sizes)
        steps = {a: (v, "um") for a, v in zip("XYZ", file.voxel_size(), strict=True)}
        channels = [] if file.is_legacy else file.metadata.channels or []
        if channels and not any(channels[0].volume.axesCalibrated[:2]):
            steps = {}
        for loop in file.experiment:
            steps |= {"T": (loop.parameters.periodMs, "ms")} if loop.type == "TimeLoop" else {}
        optics = [
            {
                "na": each.microscope.objectiveNumericalAperture,
                "wavelength": each.channel.emissionLambdaNm,
                "index": each.microscope.immersionRefractiveIndex,
            }
            for each in channels
        ]
        data, axes = np.array(file.asarray()), "".join(file.sizes)
    positions = np.moveaxis(data, axes.index("P"), 0) if "P" in axes else data[None]
    return as_parts(
        [picture_of(p, axes.replace("P", ""), steps, optics) for p in positions], wanted
    )
