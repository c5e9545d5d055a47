"""
Denoise with three priors
=========================

A prior says what a clean picture looks like. Total variation favours flat areas, BM3D favours
repeated texture, and the learned prior is a small network. Every task can use any of them.

The photograph is by Rachel Michetti (CC0).
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

import invprob as ip

truth = data.coffee()[150:350, 280:480] / 255
noisy = truth + np.random.default_rng(0).normal(0, 25 / 255, truth.shape)

pictures = {"Noisy": noisy}
for title, prior in {"Total variation": "tv", "BM3D": "bm3d", "Learned": "learned"}.items():
    pictures[title] = ip.denoise(noisy, prior=prior).x

figure, axes = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    print(f"{title}: {peak_signal_noise_ratio(truth, picture, data_range=1):.2f} dB")
    ax.imshow(picture.clip(0, 1))
    ax.set_title(title)
    ax.axis("off")
plt.show()
