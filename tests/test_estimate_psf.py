import numpy as np
import pytest
from scipy import ndimage, optimize

import invprob as ip
from tests.support import close


def moffat(rows, columns, fwhm, beta=3):
    alpha = fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1)
    return (beta - 1) / (np.pi * alpha**2) * (1 + (rows**2 + columns**2) / alpha**2) ** -beta


def doubling(side):
    """A FWHM of 2.5 pixels in the middle, and 5 in the corners."""
    return lambda row, column: (
        2.5 * (1 + 2 * ((row / side - 0.5) ** 2 + (column / side - 0.5) ** 2))
    )


def sky(side, count, fwhm=lambda row, column: 3.0, seed=0, galaxies=0):
    """The counts, and each star's row, column and flux."""
    rng, (rows, columns) = np.random.default_rng(seed), np.ogrid[:side, :side]
    places = rng.uniform(6, side - 6, (count + galaxies, 2))
    fluxes, light = 10 ** rng.uniform(4.3, 5.5, len(places)), np.full((side, side), 200.0)
    for index, ((row, column), flux) in enumerate(zip(places, fluxes, strict=True)):
        width = fwhm(row, column) * (1 if index < count else rng.uniform(1.4, 3))
        light += flux * moffat(rows - row, columns - column, width)
    return rng.poisson(light).astype(float), np.c_[places, fluxes][:count]


def fitted_fwhm(kernel):
    rows, columns = np.indices(kernel.shape) - np.array(kernel.shape)[:, None, None] // 2

    def errors(p):
        return (p[1] * moffat(rows, columns, p[0], p[2]) - np.asarray(kernel)).ravel()

    return optimize.least_squares(errors, [3, 1, 3], bounds=(0.1, 50)).x[0]


def test_one_psf_among_galaxies_hot_pixels_and_saturated_stars():
    data, _ = sky(200, 25, galaxies=8)
    data[np.random.default_rng(1).random(data.shape) < 5e-4] = 1e5
    data = data.clip(0, 9000)
    data[50:60, 50:60] = np.nan
    psf = ip.estimate_psf(data)
    radius = len(psf) // 2
    truth = moffat(*np.ogrid[-radius : radius + 1, -radius : radius + 1], 3.0)
    close(psf, truth / truth.sum(), 0.04)
    assert psf.min() >= 0
    assert ip.estimate_psf(data, "auto").shape == psf.shape


def test_a_field_follows_the_width():
    data, _ = sky(320, 90, doubling(320), galaxies=6)
    field = ip.estimate_psf(data, grid=(3, 4))
    for row, column in np.ndindex(3, 4):
        expected = doubling(1)((row + 0.5) / 3, (column + 0.5) / 4)
        assert fitted_fwhm(field.kernels[row, column]) == pytest.approx(expected, rel=0.05)


def test_beads_in_a_stack():
    rng, widths, light = np.random.default_rng(0), np.array([2.2, 1.2, 1.5]), 0
    places = np.indices((32, 80, 80)).transpose(1, 2, 3, 0)
    for centre in [(15, 18, 18), (17, 20, 60), (14, 60, 20), (16, 58, 58), (16, 40, 40)]:
        offsets = (places - centre - rng.uniform(-0.5, 0.5, 3)) / widths
        light = light + 2000 * np.exp(-np.square(offsets).sum(-1) / 2)
    psf = ip.estimate_psf(rng.poisson(light + 100).astype(np.uint16))
    point = np.zeros(psf.shape)
    point[tuple(side // 2 for side in psf.shape)] = 1
    close(psf, ndimage.gaussian_filter(point, widths), 0.08)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (sky(96, 2)[0], {}, "too few stars or beads.*: 2, where a PSF needs 3"),
        (sky(96, 0)[0], {}, ": 0, where"),
        (np.ones((40, 40)), {}, ": 0, where"),
        (sky(128, 6)[0], {"grid": (2, 2)}, "a field needs 12"),
        (np.ones((40, 40)), {"grid": 3}, "rows, columns"),
        (np.ones((40, 40, 3)), {}, "one channel"),
        (np.ones((40, 40)), {"mask": np.ones((3, 3))}, "must match"),
        (np.full((40, 40), np.nan), {}, "all NaN"),
    ],
    ids=range(8),
)
def test_refusals(data, options, message):
    with pytest.raises(ip.InputError, match=message):
        ip.estimate_psf(data, **options)
