"""
Deblur a shaken photograph
==========================

`deblur` is given nothing but the photograph. It finds the path of the shake, which is the blur's
kernel, and then undoes it.

The photograph is NASA's portrait of Eileen Collins, in the public domain.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data

import invprob as ip

# %%
# Simulate the shake. A camera blurs light, and stores it through a gamma curve.
time = np.linspace(0, 1, 500)
rows, columns = 6 * np.sin(5 * time) * time + 2, 16 * time - 8
shake = np.histogram2d(rows, columns, bins=19, range=[(-9.5, 9.5)] * 2)[0] / len(time)

light = (data.astronaut()[:360, 60:420] / 255) ** 2.2
blurred = ndimage.convolve(light, shake[..., None]) ** (1 / 2.2)
photo = blurred + np.random.default_rng(0).normal(0, 1 / 255, blurred.shape)

# %%
# Restore it. The result also says what was found and chosen.
result = ip.deblur(photo)
print(f"noise {255 * result.noise:.1f}/255, light {result.light}, notes {result.notes}")

figure, axes = plt.subplot_mosaic(
    [["Shaken", "Restored", "True kernel"], ["Shaken", "Restored", "Kernel found"]],
    width_ratios=[3, 3, 1],
    figsize=(8.6, 4.1),
    layout="constrained",
)
pictures = [photo.clip(0, 1), result.x.clip(0, 1), shake, result.kernel]
for (title, ax), picture in zip(axes.items(), pictures, strict=True):
    ax.imshow(picture, cmap="gray")
    ax.set_title(title)
    ax.axis("off")
plt.show()
