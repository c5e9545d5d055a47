"""
Merge a burst
=============

Twelve small frames, each moved by a fraction of a pixel, hold detail that none of them holds alone.

The photograph is by Lav Varshney (CC0).
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data, transform

import invprob as ip

rng, scene = np.random.default_rng(0), data.camera() / 255
views = (ndimage.shift(scene, rng.uniform(-4, 4, 2))[70:310, 140:380] for _ in range(12))
frames = [transform.downscale_local_mean(view, 3) + rng.normal(0, 0.01, (80, 80)) for view in views]

pictures = {
    "One frame": frames[0],
    "upscale": ip.upscale(frames[0], 3).x,
    "merge": ip.merge(frames, scale=3, reference=0).x,
}
figure, axes = plt.subplots(1, 3, figsize=(8.4, 3.1), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.axis("off")
plt.show()
