"""
Learn where to sample
=====================

An MRI scan has time for a quarter of the columns of k-space. In training, the mask is soft and
shares that time out. The scan then takes the columns with the largest shares.

The photographs are scikit-image's.
"""

import matplotlib.pyplot as plt
import torch
from skimage import data

import invprob as ip

torch.manual_seed(0)
SIDE, COLUMNS = 64, 16


def squares(picture):
    plane = torch.from_numpy(picture[::2, ::2] / 255).to(torch.complex64)
    return plane.unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE).reshape(-1, 1, SIDE, SIDE)


def mask_of(scores):
    return torch.zeros(SIDE).index_fill(0, scores.topk(COLUMNS).indices, 1)


def recovered(x, mask):
    A = ip.SubsampledFourier(mask, shape=(SIDE, SIDE))
    fidelity = ip.BackProjection(A, A(x) + 0.02 * torch.randn_like(x), eps=0.1)
    return ip.ista(fidelity, ip.Wavelets(2), 1e-3, 0 * x, 5, step=1.0, differentiable=True).x


training, test = squares(data.astronaut()[..., 1]), squares(data.camera())
scores = torch.nn.Parameter(0.1 * torch.randn(SIDE) + 0.3 * (torch.arange(SIDE) == 0))
masks = {"random": mask_of(scores)}
optimiser = torch.optim.Adam([scores], 0.05)
for _ in range(80):
    x = training[torch.randperm(len(training))[:4]]
    soft = (COLUMNS * scores.softmax(0)).sqrt()
    optimiser.zero_grad()
    (recovered(x, soft) - x).abs().square().mean().backward()
    optimiser.step()
masks["learned"] = mask_of(scores)

figure, places = plt.subplots(2, 2, figsize=(6, 6.4), layout="constrained")
for (left, right), (name, mask) in zip(places, masks.items(), strict=True):
    x = recovered(test, mask).abs()
    left.imshow(torch.fft.fftshift(mask).expand(SIDE, -1), "gray")
    right.imshow(x[5, 0], "gray", vmin=0, vmax=1)
    left.set_title(f"{name} columns")
    right.set_title(f"{float(ip.psnr(x, test.abs()).mean()):.1f} dB on unseen squares")
for place in places.flat:
    place.set_axis_off()
plt.show()
