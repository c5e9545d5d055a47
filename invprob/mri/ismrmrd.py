"""The ISMRM raw data format (Inati et al., 2017): readouts, each with a header, and XML."""

from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from invprob.io.picture import Array
from invprob.mri.arrays import KSpace, Samples, in_cycles
from invprob.support.errors import InputError

# The flags' numbers, from 1. The last are navigators, corrections, feedback and dummy scans.
_NOISE, _CALIBRATION, _ALSO_IMAGING, _REVERSED, _OTHERS = (
    19,
    20,
    21,
    22,
    (23, 24, 26, 27, 28, 29, 30, 31),
)
_IMAGES = ("repetition", "set", "phase", "contrast", "slice")


def _spaces(xml: Any) -> tuple[Any, list[Array]]:
    """The first encoding; and (x, y, z) of the encoded and the wanted matrix and field of view."""
    encoding = ElementTree.fromstring(np.ravel(xml[()])[0]).find("{*}encoding")
    if encoding is None:
        raise InputError("its header describes no encoding")
    return encoding, [
        np.array(
            [float(encoding.findtext(f"{{*}}{space}/{{*}}{kind}/{{*}}{a}") or 1) for a in "xyz"]
        )
        for space in ("encodedSpace", "reconSpace")
        for kind in ("matrixSize", "fieldOfView_mm")
    ]


def with_header(scan: KSpace, xml: Any) -> KSpace:
    """For fastMRI, whose rows are the readout, and whose header has the wanted part."""
    *_, matrix, field = _spaces(xml)[1]
    kept = tuple(np.minimum(matrix[:2].astype(int), scan.shape).tolist())
    return replace(scan, kept=kept, voxel=tuple((field / matrix)[[2, 0, 1]].tolist()))


def from_readouts(group: Any) -> KSpace:
    """Images follow each other by repetition, set, phase and contrast, and last by slice."""
    encoding, (encoded, seen, matrix, field) = _spaces(group["xml"])
    heads = group["data"].fields("head")[:]
    axes, voxel = 3 if encoded[2] > 1 else 2, field / matrix
    # The grid covers all that was encoded, at the wanted resolution.
    shape = tuple(np.maximum(np.rint(seen / voxel), encoded).astype(int)[:axes][::-1].tolist())
    kept = tuple(np.rint(shape * np.minimum(field / seen, 1)[:axes][::-1]).astype(int).tolist())
    centres = [
        int(
            encoding.findtext(f"{{*}}encodingLimits/{{*}}kspace_encoding_step_{k}/{{*}}center")
            or encoded[k] // 2
        )
        for k in range(axes - 1, 0, -1)
    ]

    def has(*flags: int) -> Array:
        return np.asarray(heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) > 0)

    def readouts(chosen: Array) -> list[tuple[Any, Array, Array]]:
        found = []
        for head, points, data in group["data"][np.flatnonzero(chosen)] if chosen.any() else ():
            count = head["number_of_samples"]
            values, points = data.view(np.complex64).reshape(-1, count), points.reshape(count, -1)
            own = slice(head["discard_pre"], count - head["discard_post"])
            values = values[:, ::-1] if int(head["flags"]) >> (_REVERSED - 1) & 1 else values
            found.append((head, values[:, own], points[own]))
        return found

    is_used = ~has(_NOISE, *_OTHERS) & (heads["encoding_space_ref"] == 0)
    is_apart = (encoding.findtext("{*}parallelImaging/{*}calibrationMode") or "") in (
        "separate",
        "external",
    )
    is_reference = is_used & has(_CALIBRATION) & ~has(_ALSO_IMAGING) & is_apart
    if not (is_imaging := is_used & ~is_reference).any():
        raise InputError("holds no readouts of an image")
    labels = np.stack([heads["idx"][name] for name in _IMAGES], 1)
    images, whitening = np.unique(labels[is_imaging], axis=0), _whitening(readouts(has(_NOISE)))

    def on_grid(lines: list[tuple[Any, Array, Array]]) -> Array:
        total, counts = np.zeros((len(lines[0][1]), *shape), np.complex64), np.zeros(shape, "f4")
        for head, values, _ in lines:
            steps = (head["idx"][f"kspace_encode_step_{k}"] for k in range(axes - 1, 0, -1))
            at = [int(k) - c + n // 2 for k, c, n in zip(steps, centres, shape, strict=False)]
            first = (
                shape[-1] // 2
                - int(head["center_sample"] or values.shape[1] // 2)
                + int(head["discard_pre"])
            )
            if first < 0 or first + values.shape[1] > shape[-1] or min(at) < 0:
                raise InputError("has readouts beyond the matrix of its header")
            line = (*at, slice(first, first + values.shape[1]))
            total[(slice(None), *line)] += values
            counts[line] += 1
        return np.asarray(np.einsum("ij,j...->i...", whitening(len(total)), total / counts.clip(1)))

    def read(k: int) -> Samples:
        lines = readouts(is_imaging & (labels == images[k]).all(1))
        if (encoding.findtext("{*}trajectory") or "cartesian") == "cartesian":
            reference = readouts(is_reference & (labels[:, -1] == images[k, -1]))
            return Samples(on_grid(lines), None, on_grid(reference) if reference else None)
        values, points = (np.concatenate([line[i] for line in lines], 2 - i) for i in (1, 2))
        if points.shape[1] < axes:
            raise InputError("is not Cartesian, and its readouts have no trajectory")
        return Samples(
            whitening(len(values)) @ values, in_cycles(points[:, :axes], max(shape))[0][:, ::-1]
        )

    sizes = (*(seen / np.r_[shape[::-1], 1][:3])[::-1].tolist(),)
    return KSpace(len(images), read, shape, kept, sizes)


def _whitening(noise: list[tuple[Any, Array, Array]]) -> Any:
    """From the count of coils to a matrix that makes their noise equal, and keeps its mean."""
    samples = np.concatenate([values for _, values, _ in noise] or [np.zeros((1, 1))], 1)
    variances, basis = np.linalg.eigh(samples @ samples.conj().T)
    gains = (variances.mean() / variances.clip(1e-3 * variances.mean() + 1e-300)) ** 0.5
    is_usable = samples.shape[1] > 8 * len(samples) and variances.mean() > 0
    return lambda coils: (
        basis * gains @ basis.conj().T if is_usable and coils == len(basis) else np.eye(coils)
    ).astype(np.complex64)
