"""
Write your own operator
=======================

An operator needs only `forward`, and `restore` does the rest. This one is a camera that turns
about its axis during the exposure. Its blur grows towards the corners, so no kernel describes it.

The photograph is by Lav Varshney (CC0).
"""

import matplotlib.pyplot as plt
import torch
from skimage import data
from torch.nn.functional import affine_grid, grid_sample

import invprob as ip


class TurningCamera(ip.LinearOperator):
    def __init__(self, side, degrees):
        super().__init__(in_shape=(side, side), out_shape=(side, side))
        angles = torch.linspace(-degrees / 2, degrees / 2, 9).deg2rad()
        cos, sin, zero = angles.cos(), angles.sin(), torch.zeros(9)
        turns = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(9, 2, 3)
        self.grids = affine_grid(turns, (9, 1, side, side), align_corners=False)

    def forward(self, x):
        grids = self.grids.expand(len(x), -1, -1, -1, -1).unbind(1)
        return sum(grid_sample(x, g, padding_mode="border", align_corners=False) for g in grids) / 9


x = torch.from_numpy(data.camera()[90:218, 190:318])[None, None] / 255
A = TurningCamera(128, degrees=8)
y = A(x) + 1 / 255 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))

result = ip.restore(y, A, noise=1 / 255, iterations=10)
print(f"from {ip.psnr(y, x).item():.2f} dB to {ip.psnr(result.x, x).item():.2f} dB")

pictures = {"Scene": x, "Recorded": y, "Restored": result.x}
figure, axes = plt.subplots(1, 3, figsize=(8.4, 3.1), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture[0, 0], cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.axis("off")
plt.show()
