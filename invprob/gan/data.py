"""Reading CelebA, or any other collection of faces, as 64×64 images."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from invprob.gan.networks import SIDE
from invprob.support.errors import InputError
from invprob.training.sources import ImageFile, Sources, image_files

_CELEBA_SIZE = (178, 218)
_CELEBA_CROP = 108
_CHUNK = 1024


@dataclass(frozen=True)
class Faces:
    """`pixels` is uint8 (N, 3, 64, 64), in the order of `names`."""

    pixels: Tensor
    names: list[str]
    unreadable: list[str]


def load_faces(
    sources: Sources,
    limit: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Faces:
    """Read faces as 64×64 images, for `train_gan`.

    Aligned CelebA originals (178×218) give their 108×108 centre, and other sizes their central
    square. That is then resized bilinearly.

    Args:
        sources: A list of image files, folders and zip files. Each is read in the order of its
            files' names.
        limit: Read only this many files.
        progress: Called now and then as `progress(done, total)`.

    Returns:
        An object with `pixels`, a uint8 tensor (N, 3, 64, 64); their `names`; and the names of the
        files that were `unreadable`.
    """
    with image_files(sources) as files, ThreadPoolExecutor(os.cpu_count()) as pool:
        entries = files[:limit]
        pixels = np.empty((len(entries), SIDE, SIDE, 3), np.uint8)
        names: list[str] = []
        unreadable: list[str] = []
        for start in range(0, len(entries), _CHUNK):
            chunk = entries[start : start + _CHUNK]
            for (name, *_), face in zip(chunk, pool.map(_decode, chunk), strict=True):
                if face is None:
                    unreadable.append(name)
                else:
                    pixels[len(names)] = face
                    names.append(name)
            if progress:
                progress(start + len(chunk), len(entries))
    if not names:
        where = ", ".join(map(str, sources))
        raise InputError(f"{where}: none of the {len(entries)} image files can be read")
    return Faces(torch.from_numpy(pixels[: len(names)]).permute(0, 3, 1, 2), names, unreadable)


def _decode(file: ImageFile) -> NDArray[np.uint8] | None:
    image = file.decode()
    if image is None:
        return None
    if image.mode.startswith("I;16"):  # Pillow would clip these, not scale them.
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    image = image.convert("RGB")
    side = _CELEBA_CROP if image.size == _CELEBA_SIZE else min(image.size)
    left, top = (image.width - side) // 2, (image.height - side) // 2
    square = image.crop((left, top, left + side, top + side))
    return np.asarray(square.resize((SIDE, SIDE), Image.Resampling.BILINEAR))
