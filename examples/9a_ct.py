"""
Reconstruct a CT slice from few views
=====================================

A fan of X-rays sees a head phantom from only 30 directions, with the noise of counting photons.
Filtered back-projection, which needs hundreds, is full of streaks. `restore` is given the same
sinogram, and nothing else.

The phantom is Shepp and Logan's.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from skimage.data import shepp_logan_phantom
from torch.nn.functional import avg_pool2d

import invprob as ip


def scanner(side):
    """One scanner, in pixels of an image of this side."""
    pixel = 200 / side
    fan = {"source_distance": 400 / pixel, "detector_distance": 200 / pixel}
    return ip.Radon((side, side), np.arange(0, 360, 12), 300, 1.1 / pixel, **fan)


# The scan is simulated on a finer grid than the result has.
head = 0.02 * torch.from_numpy(shepp_logan_phantom()).float()[None, None]
counts = torch.poisson(1e5 * torch.exp(-scanner(400)(head)), torch.Generator().manual_seed(0))
y, truth = -torch.log(counts / 1e5), 2 * avg_pool2d(head, 2)

A = scanner(200)
pictures = {"Phantom": truth, "Filtered back-projection": A.fbp(y), "restore": ip.restore(y, A).x}
figure, axes = plt.subplots(1, 3, figsize=(8.4, 3.1), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture[0, 0], cmap="gray", vmin=0, vmax=0.02)
    ax.set_title(title)
    ax.axis("off")
plt.show()
