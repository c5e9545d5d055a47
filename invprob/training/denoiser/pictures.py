"""The clean pictures of a training run, and random patches of them."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.support.chance import below, uniform
from invprob.training.sources import ImageFile, Sources, image_files

_LUMA = (0.299, 0.587, 0.114)


def load_pictures(sources: Sources, least_side: int) -> tuple[list[Tensor], list[str]]:
    """Pictures (1 or 3, H, W), and the names of the files that are damaged or too small."""
    with image_files(sources) as files, ThreadPoolExecutor(torch.get_num_threads()) as pool:
        decoded = list(pool.map(_planes, files))
    pictures, skipped = [], []
    for file, planes in zip(files, decoded, strict=True):
        pictures += (large := [plane for plane in planes if min(plane.shape[1:]) >= least_side])
        skipped += [] if large else [file.name]
    return pictures, skipped


def _planes(file: ImageFile) -> list[Tensor]:
    """Every plane of every picture: uint8, or if deeper float32, stretched to [0, 1]."""
    found = []
    for picture in file.pictures():
        planes = picture.black_at_zero().planes().transpose(0, 3, 1, 2)
        for plane in planes if picture.colours == 3 else planes.reshape(-1, 1, *picture.sides):
            if plane.dtype == np.uint8:
                found.append(torch.from_numpy(plane))
                continue
            values = torch.from_numpy(plane.astype(np.float32))
            values = (values - values.min()) / (values.max() - values.min())
            found += [values] if values.isfinite().all() else []
    return found


def fingerprint(pictures: Sequence[Tensor]) -> str:
    digest = hashlib.sha256()
    for picture in pictures:
        digest.update(picture.contiguous().numpy().data)
    return f"{len(pictures)} images, sha256 {digest.hexdigest()[:16]}"


def unit_range(picture: Tensor) -> Tensor:
    return picture if picture.is_floating_point() else picture / 255


def to_grey(picture: Tensor) -> Tensor:
    if len(picture) == 1:
        return picture
    return (picture * picture.new_tensor(_LUMA).view(3, 1, 1)).sum(0, keepdim=True)


def random_patch(
    pictures: Sequence[Tensor], side: int, grey: float, rng: torch.Generator
) -> Tensor:
    """A patch (1 or 3, side, side) in [0, 1], turned at random. `grey` is the chance of 1."""
    # Flat patches teach little, so half of the time the busier of two is taken.
    crops = [
        _crop(pictures[below(rng, len(pictures))], side, rng) for _ in range(1 + below(rng, 2))
    ]
    patch = max(crops, key=lambda crop: float(crop.diff().abs().mean()))
    patch = patch.rot90(below(rng, 4), (1, 2))
    patch = patch.flip(2) if below(rng, 2) else patch
    return to_grey(patch) if uniform(rng) < grey or len(patch) == 1 else _recoloured(patch, rng)


def _crop(picture: Tensor, side: int, rng: torch.Generator) -> Tensor:
    """One crop in three is resized, for pictures that are sharper or softer than these."""
    height, width = picture.shape[1:]
    span = side if below(rng, 3) else min(round(side * 2 ** uniform(rng, -0.6, 0.8)), height, width)
    top, left = below(rng, height - span + 1), below(rng, width - span + 1)
    crop = unit_range(picture[:, top : top + span, left : left + span])
    if span == side:
        return crop
    return interpolate(crop[None], (side, side), mode="bicubic", antialias=True)[0]


def _recoloured(patch: Tensor, rng: torch.Generator) -> Tensor:
    """Vary the saturation and hue. Most cameras and codecs keep colour at half the resolution."""
    if uniform(rng) < 0.15:
        patch = patch[torch.randperm(3, generator=rng)]
    luma = to_grey(patch)
    chroma = (patch - luma) * uniform(rng, 0.6, 1.1)
    if below(rng, 2):
        chroma = interpolate(avg_pool2d(chroma[None], 2), scale_factor=2, mode="bicubic")[0]
    return luma + chroma
