"""
Enlarge a small picture
=======================

`upscale` looks for the large picture that, once reduced, gives the small one. Edges come back
sharper than interpolation leaves them. Detail that the reduction removed is not made up.

The photograph is by Lav Varshney (CC0).
"""

import matplotlib.pyplot as plt
from PIL import Image
from skimage import data

import invprob as ip

original = Image.fromarray(data.camera()[70:310, 140:380])
small = original.resize((80, 80), Image.Resampling.BICUBIC)

pictures = {
    "A third of the size": small,
    "Bicubic interpolation": small.resize(original.size, Image.Resampling.BICUBIC),
    "upscale": ip.upscale(small, 3).x,
}

figure, axes = plt.subplots(1, 3, figsize=(8.4, 3.1), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, cmap="gray", vmin=0, vmax=255)
    ax.set_title(title)
    ax.axis("off")
plt.show()
