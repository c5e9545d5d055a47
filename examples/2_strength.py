"""
Undo a known blur, smoother or crisper
======================================

A kernel that you know does better than an estimated one. `strength` multiplies the amount of
smoothing that `deblur` chooses: less keeps more detail and more noise.

The photograph is by Stefan van der Walt (CC0).
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data

import invprob as ip

defocus = ip.kernels.disk(4).numpy()
blurred = ndimage.convolve(data.cat() / 255, defocus[..., None])[70:270, 120:320]
photo = blurred + np.random.default_rng(0).normal(0, 2 / 255, blurred.shape)

pictures = {"Out of focus": photo}
for strength in (0.25, 1, 4):
    pictures[f"strength={strength}"] = ip.deblur(photo, defocus, strength=strength).x

figure, axes = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture.clip(0, 1))
    ax.set_title(title)
    ax.axis("off")
plt.show()
