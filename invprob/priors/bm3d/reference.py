"""The `bm3d` package of Mäkinen, Azzari and Foi, as a backend."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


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
            results.append(package.bm3d_rgb(image.transpose(1, 2, 0), level).transpose(2, 0, 1))
        else:
            results.append(np.stack([package.bm3d(plane, level) for plane in image]))
    return torch.from_numpy(np.stack(results)).to(z)
