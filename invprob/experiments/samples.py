"""A simulated stack and scan, on which a new user can try the commands."""

import numpy as np
from scipy.signal import fftconvolve
from skimage import data, transform

from invprob.io.picture import Array, Picture
from invprob.operators import kernels

_SPACING = {"Z": 0.25, "Y": 0.1, "X": 0.1}


def stack() -> Picture:
    """Two threads that wind round each other, in green light under a 1.2 NA water objective."""
    specimen, along = np.zeros((24, 40, 72)), np.linspace(0, 1, 600)
    for turn in (9 * along, 9 * along + np.pi):
        place = np.rint([12 + 5 * np.cos(turn), 20 + 11 * np.sin(turn), 6 + 60 * along])
        np.add.at(specimen, tuple(place.astype(int)), 1000)
    psf = kernels.widefield(na=1.2, wavelength=520, index=1.33, spacing=list(_SPACING.values()))
    counts = np.random.default_rng(0).poisson(fftconvolve(specimen, psf, "same") + 5)
    return Picture(counts.astype(np.uint16), "ZYX", _SPACING, dict.fromkeys(_SPACING, "um"))


def sinogram() -> Array:
    """Shepp and Logan's head, with a row for each of 60 angles over half a turn."""
    head = transform.resize(data.shepp_logan_phantom(), (128, 128))
    views = transform.radon(head, np.arange(0, 180, 3)).T
    return np.asarray(views + np.random.default_rng(0).normal(0, 0.2, views.shape), np.float32)
