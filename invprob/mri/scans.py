"""Telling an MRI file from a CT scan's, and turning its k-space into slices of magnitudes."""

import math
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from invprob.io.checks import explaining
from invprob.mri import ismrmrd
from invprob.mri.arrays import BART, KSpace, Samples, arrays_in, from_arrays
from invprob.operators.coils import MultiCoil
from invprob.operators.espirit import coil_maps
from invprob.operators.nufft import NUFFT
from invprob.restoration.api import restore
from invprob.support.errors import InputError
from invprob.tomography.survey import Choices, Reconstruction


def open_kspace(
    path: Path, opened: ExitStack, part: str | None, trajectory: Path | None, size: int | None
) -> KSpace | None:
    """None unless the file holds complex samples. What is wrong with another is said elsewhere."""
    arrays, readouts = {}, []
    if path.suffix.lower() not in BART:
        with suppress(Exception), ExitStack() as looking:
            arrays = {n: a.dtype.kind for n, a in arrays_in(path, looking).items()}
            if h5py.is_hdf5(path):
                groups = opened.enter_context(h5py.File(path, "r")).values()
                readouts = [
                    g for g in groups if isinstance(g, h5py.Group) and {"xml", "data"} <= set(g)
                ]
        if not readouts and "c" not in arrays.values():
            return None
    with explaining("MRI data"):
        if readouts:
            return ismrmrd.from_readouts(readouts[0])
        scan = from_arrays(path, opened, part, trajectory, size)
        if "ismrmrd_header" in arrays:
            return ismrmrd.with_header(scan, arrays_in(path, opened)["ismrmrd_header"])
    return scan


def reconstruction(scan: KSpace, choices: Choices, device: torch.device) -> Reconstruction:
    if choices.prior is None:
        raise InputError("is an MRI scan, and --fbp is for CT; leave it out")
    kept = scan.kept or scan.shape
    middle = tuple(
        slice(n // 2 - k // 2, n // 2 - k // 2 + k) for n, k in zip(scan.shape, kept, strict=True)
    )
    depth, facts = math.prod(kept[:-2]), dict[str, Any]()

    def solved(index: int) -> list[Tensor]:
        with explaining("MRI data"):
            samples = scan.read(index)
        y, A = _problem(samples, scan.shape, device)
        given: Any = {"strength": choices.strength, "iterations": choices.iterations}
        result = restore(
            y[None], A, prior=choices.prior or "tv", uncertainty=choices.uncertainty, **given
        )
        facts.update(coils=len(y), noise=result.noise, iterations=result.iterations)
        found = [result.x.abs(), *[result.std] * choices.uncertainty]
        return [each[(0, 0, *middle)].reshape(depth, *kept[-2:]).cpu() for each in found]

    def slices(chosen: slice) -> list[Any]:
        first = chosen.start // depth
        found = zip(*map(solved, range(first, -(-chosen.stop // depth))), strict=True)
        own = slice(chosen.start - first * depth, chosen.stop - first * depth)
        return [torch.cat(each)[own].numpy() for each in found]

    return Reconstruction(slices, (scan.count * depth, *kept[-2:]), depth, scan.voxel, facts, ())


def _problem(samples: Samples, shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, Any]:
    y = torch.from_numpy(np.array(samples.values, np.complex64)).to(device)
    maps = y.new_ones(1, *shape)
    if len(y) > 1:
        known = y if samples.calibration is None else samples.calibration
        maps = coil_maps(known, samples.trajectory, shape)
    if samples.trajectory is None:
        return y, MultiCoil(maps, (y != 0).any(0), shape)
    return y, NUFFT(samples.trajectory, shape, maps)
