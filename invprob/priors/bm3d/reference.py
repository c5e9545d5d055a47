"""The `bm3d` package of Mäkinen, Azzari and Foi, as a backend."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from invprob.priors.adapters import OPPONENT


def load_package() -> Any:
    try:
        import bm3d
    except Exception as error:  # Its binary fails in many ways where it does not fit the system.
        raise ImportError(
            f'BM3D(backend="reference") needs the bm3d package, which is missing or did not load '
            f"({error}); install the extra [bm3d], or use the default backend"
        ) from error
    return bm3d


def denoise(z: Tensor, sigma: Tensor) -> Tensor:
    package, results = load_package(), []
    for image, level in zip(
        z.detach().cpu().double().numpy(), sigma.flatten().tolist(), strict=True
    ):
        if level == 0:
            results.append(image)
        elif len(image) == 3:
            results.append(_denoise_colour(package, image, level))
        else:
            results.append(np.stack([package.bm3d(plane, level) for plane in image]))
    return torch.from_numpy(np.stack(results)).to(z)


def _denoise_colour(package: Any, image: NDArray[Any], level: float) -> Any:
    basis = OPPONENT.value.numpy()
    planes = np.tensordot(basis, image, 1)
    varies = np.ptp(planes, axis=(1, 2)) > 1e-6 * np.abs(image).max()
    if varies.all():
        return package.bm3d_rgb(image.transpose(1, 2, 0), level).transpose(2, 0, 1)
    # The package divides each of these planes by its range, and grey has none in two of them.
    for index in np.flatnonzero(varies):
        planes[index] = package.bm3d(planes[index], level)
    return np.tensordot(basis.T, planes, 1)
