"""
Reconstruct an accelerated MRI scan
===================================

Eight coils record every fifth line of k-space, and the 24 lines at its centre. `coil_maps` finds
the coils' sensitivities from those, and `restore` the complex image.

The phantom is Shepp and Logan's.
"""

import matplotlib.pyplot as plt
import torch
from skimage.data import shepp_logan_phantom
from torch.nn.functional import avg_pool2d

import invprob as ip

head = avg_pool2d(torch.from_numpy(shepp_logan_phantom()).float()[None, None], 2)
across = torch.linspace(-1, 1, 200)
coil_places = 1.5 * torch.exp(2j * torch.pi * torch.arange(8) / 8)
sensitivities = 1 / (across + 1j * across[:, None] - coil_places[:, None, None])
sensitivities /= torch.linalg.vector_norm(sensitivities, dim=0)
lines = torch.arange(-100, 100)
mask = (lines % 5 == 0) | ((lines + 0.5).abs() < 12)

y = ip.MultiCoil(sensitivities, mask)(head * torch.exp(1j * across))
y += 0.005 * mask * torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))

maps = ip.coil_maps(y[0])
A = ip.MultiCoil(maps, mask)
pictures = {
    "Phantom": head[0, 0],
    "One coil's map": maps[0] / 2,
    "Zero-filled": A.adjoint(y)[0, 0],
    "restore": ip.restore(y, A).x[0, 0],
}
figure, axes = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture.abs(), cmap="gray", vmin=0, vmax=0.5)
    ax.set_title(title)
    ax.axis("off")
plt.show()
