"""
Deconvolve a microscope's stack
===============================

A widefield microscope spreads each point into a double cone of haze. `deconvolve` takes the counts
and that point spread function (PSF), and chooses the rest. The specimen here is simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import fftconvolve

import invprob as ip

# %%
# Two threads wind around each other. The wavelength is in nanometres, and the spacing (z, y, x) in
# micrometres.
specimen = np.zeros((24, 40, 72))
along = np.linspace(0, 1, 600)
for turn in (9 * along, 9 * along + np.pi):
    place = np.rint([12 + 5 * np.cos(turn), 20 + 11 * np.sin(turn), 6 + 60 * along]).astype(int)
    np.add.at(specimen, tuple(place), 1000)

psf = ip.kernels.widefield(na=1.2, wavelength=520, index=1.33, spacing=(0.25, 0.1, 0.1))
stack = np.random.default_rng(0).poisson(fftconvolve(specimen, psf, "same") + 5)

# %%
# Each view shows the brightest value along the line of sight, scaled to its own maximum.
result = ip.deconvolve(stack, psf)
print(f"gain {result.gain:.2f}, β {result.beta:.2g}, {result.iterations} iterations")

stacks = {"Specimen": specimen, "Recorded": stack, "Deconvolved": result.x}
figure, axes = plt.subplots(2, 3, figsize=(8.4, 4), height_ratios=[2, 3], layout="constrained")
for (above, side), (title, values) in zip(axes.T, stacks.items(), strict=True):
    above.imshow(values.max(0), cmap="magma")
    above.set(title=title, xticks=[], yticks=[])
    side.imshow(values.max(1), cmap="magma", aspect=0.25 / 0.1)
    side.set(xticks=[], yticks=[])
axes[0, 0].set_ylabel("From above")
axes[1, 0].set_ylabel("From the side")
plt.show()
