"""
Sharpen a picture of the sky
============================

Part of the Hubble eXtreme Deep Field is blurred as the atmosphere would blur it, and given the
noise of its photons, of the sky's glow and of the camera. `deconvolve` keeps the light that was
there, and draws no dark rings. One strength serves the whole field: the one that suits the small
galaxies leaves the large one mottled, and a higher one smooths it.

The picture is NASA's, in the public domain.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import fftconvolve
from skimage import color, data

import invprob as ip

rng, seeing, glow = np.random.default_rng(0), ip.kernels.moffat(fwhm=5, beta=3), 200
galaxies = 20_000 * color.rgb2gray(data.hubble_deep_field()) ** 2.2
field = np.s_[430:590, 660:820]
electrons = rng.poisson(fftconvolve(galaxies, seeing, "same")[field] + glow)
recorded = electrons + rng.normal(0, 4, electrons.shape)

camera = {"gain": 1, "read_noise": 4, "background": glow}
result = ip.deconvolve(recorded, seeing, **camera)
print(f"{result.x.sum() / galaxies[field].sum():.1%} of the true light")

pictures = {
    "From space": galaxies[field],
    "From the ground": recorded - glow,
    "Deconvolved": result.x,
    "strength=100": ip.deconvolve(recorded, seeing, **camera, strength=100).x,
}
figure, axes = plt.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(np.sqrt(picture.clip(0)), cmap="gray", vmin=0, vmax=130)
    ax.set_title(title)
    ax.axis("off")
plt.show()
