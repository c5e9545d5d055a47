"""
Fill in scratches and missing pixels
====================================

The mask is true where a pixel is known. What the other pixels hold does not matter.

The photograph is by Stefan van der Walt (CC0).
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import invprob as ip

photo = data.cat()[70:270, 120:320]
rows, columns = np.indices(photo.shape[:2])
masks = {
    "Scratched": (rows + 12 * np.sin(columns / 25) + columns / 3) % 45 > 4,
    "70% missing": np.random.default_rng(0).random(photo.shape[:2]) < 0.3,
}

pictures = []
for title, known in masks.items():
    damaged = np.where(known[..., None], photo, 255)
    pictures += [(title, damaged), ("Filled in", ip.inpaint(damaged, known).x)]

figure, axes = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
for ax, (title, picture) in zip(axes, pictures, strict=True):
    ax.imshow(picture)
    ax.set_title(title)
    ax.axis("off")
plt.show()
