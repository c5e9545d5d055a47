"""
Train an unrolled network
=========================

Four iterations of back-projection, each with its own small network and its own ε, are trained from
end to end to enlarge by three. The solver that is trained is the one that is then run.

The photographs are scikit-image's.
"""

import matplotlib.pyplot as plt
import torch
from skimage import data
from torch import nn

import invprob as ip

torch.manual_seed(0)
SIDE, ITERATIONS = 48, 4
pictures = [data.astronaut(), data.coffee(), data.chelsea(), data.rocket()]
planes = [torch.from_numpy(picture[..., 1] / 255).float() for picture in pictures]


def patches(count):
    """Random squares of the training pictures."""
    chosen = [planes[k] for k in torch.randint(len(planes), (count,))]
    corners = [[int(torch.randint(n - SIDE, ())) for n in plane.shape] for plane in chosen]
    cut = [p[i : i + SIDE, j : j + SIDE] for p, (i, j) in zip(chosen, corners, strict=True)]
    return torch.stack(cut)[:, None]


class Denoiser(nn.Module):
    def __init__(self):
        super().__init__()
        first, second, last = (nn.Conv2d(*n, 3, padding=1) for n in ((1, 16), (16, 16), (16, 1)))
        self.layers = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)

    def forward(self, z, sigma):
        return z - 0.1 * self.layers(z - 0.5)


priors = nn.ModuleList(Denoiser() for _ in range(ITERATIONS))
log_eps = nn.Parameter(torch.full((ITERATIONS,), -6.0))


def enlarged(A, y):
    fidelity = ip.BackProjection(A, y, eps=list(log_eps.exp()))
    return ip.ista(fidelity, priors, 0.0, A.pinv(y), ITERATIONS, step=1.0, differentiable=True).x


A = ip.Downsample(ip.kernels.bicubic(3), (SIDE, SIDE), 3, "reflect")
optimiser = torch.optim.Adam([*priors.parameters(), log_eps], 3e-3)
for _ in range(300):
    x = patches(8)
    optimiser.zero_grad()
    (enlarged(A, A(x)) - x).abs().mean().backward()
    optimiser.step()

# %%
# The network has not seen this picture, nor this size.

x = torch.from_numpy(data.camera()[60:252, 150:342] / 255).float()[None, None]
A = ip.Downsample(ip.kernels.bicubic(3), (192, 192), 3, "reflect")
with torch.no_grad():
    panels = {"back-projection alone": A.pinv(A(x)), "unrolled": enlarged(A, A(x)).detach()}

figure, places = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
for place, (name, image) in zip(places, panels.items(), strict=True):
    place.imshow(image[0, 0], "gray", vmin=0, vmax=1)
    place.set_title(f"{name}: {float(ip.psnr(image, x)):.1f} dB")
    place.set_axis_off()
plt.show()
