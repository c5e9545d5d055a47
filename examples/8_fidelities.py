"""
Back-projection against least squares
=====================================

Both data terms deblur one picture with the same prior and solver, each with the paper's β for
this blur and noise. They end close together, and back-projection gets there in far fewer
iterations.

The photograph is by Lav Varshney (CC0).
"""

import matplotlib.pyplot as plt
import torch
from skimage import data

import invprob as ip

# %%
# At this level, images are tensors (batch, channels, height, width) with white at 1.
x = torch.from_numpy(data.camera()[70:310, 140:380])[None, None] / 255
A = ip.Blur(ip.kernels.uniform(9), x.shape[2:])
y = A(x) + 2**0.5 / 255 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))


def iterates(fidelity, beta):
    found = []
    ip.fista(fidelity, ip.TV(), beta, x0=y, iterations=100, callback=lambda k, x: found.append(x))
    return torch.cat(found)


runs = {
    "Least squares": iterates(ip.LeastSquares(A, y), beta=0.98 / 255**2),
    "Back-projection": iterates(ip.BackProjection(A, y, eps=0.02), beta=19.5 / 255**2),
}

figure, (*axes, curves) = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, (title, images) in zip(axes, runs.items(), strict=True):
    ax.imshow(images[4, 0], cmap="gray", vmin=0, vmax=1)
    ax.set_title(f"{title}, 5 iterations")
    ax.axis("off")
    curves.plot(range(1, 101), ip.psnr(images, x), label=title)
curves.set(xlabel="Iteration", ylabel="PSNR (dB)")
curves.legend()
plt.show()
