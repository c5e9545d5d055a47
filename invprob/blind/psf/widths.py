"""How the width of the PSF varies over the frame, and which spots are too wide to be points."""

import numpy as np
from scipy.spatial.distance import cdist

from invprob.blind.psf.spots import Floats, robust_deviation

# With fewer stars than this, the width is taken to be the same everywhere.
LEAST_FOR_A_FIELD = 12
# Even a bright star's width is measured no better than this, as a logarithm.
_LEAST_ERROR = 0.01
# The model's free parameters, of which the pair that best predicts each star from the others is
# used: the deviation of the logarithm of the width, and the share of the frame over which it holds.
_VARIATIONS, _REACHES = (0.03, 0.1, 0.3, 1.0), (0.5, 1.0, 2.0, 4.0)
_ROUNDS, _NEIGHBOURS = 5, 7


class Widths:
    """A Gaussian process for the logarithm of the width. `places` (N, 2) are shares of the frame.

    Galaxies and clumps of beads are wider than points. So the fit starts from the spots that are
    narrow among their neighbours, and `is_point` ends true for those that it predicts well.
    """

    def __init__(self, places: Floats, widths: Floats, errors: Floats) -> None:
        logs, variances = np.log(widths), errors**2 + _LEAST_ERROR**2
        nearest = cdist(places, places).argsort(1)[:, :_NEIGHBOURS]
        self.is_point = np.abs(logs - np.quantile(logs[nearest], 0.35, 1)) < 0.15
        for _ in range(_ROUNDS):
            if not self.is_point.any():
                return
            kept = self.is_point
            residuals, expected = self._fit(places, logs, variances)
            scatter = max(robust_deviation(residuals[kept] / expected[kept]), 1)
            self.is_point = np.abs(residuals) < np.minimum(3 * scatter * expected, 0.2)
            if (self.is_point == kept).all():
                return

    def _fit(self, places: Floats, logs: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """The error with which the other points predict each spot, and its expected size."""
        kept = self.is_point
        self._places, self._mean = places[kept], float(np.median(logs[kept]))
        models = [(0.0, 1.0)]
        if kept.sum() >= LEAST_FOR_A_FIELD:
            models += [(variation, reach) for variation in _VARIATIONS for reach in _REACHES]
        fits = []
        for self._model in models:
            inverse = np.linalg.inv(self._covariance(self._places) + np.diag(variances[kept]))
            weights, precision = inverse @ (logs[kept] - self._mean), inverse.diagonal()
            # Leave-one-out errors in closed form (Rasmussen and Williams, 2006, section 5.4.2).
            cost = np.sum(3 * np.log1p(weights**2 / precision / 2) - np.log(precision))
            fits.append((cost, self._model, weights, inverse))
        _, self._model, self._weights, inverse = min(fits, key=lambda fit: fit[0])
        across = self._covariance(places)
        residuals = logs - np.log(self(places))
        expected = self._model[0] ** 2 + variances - np.sum(across @ inverse * across, 1)
        residuals[kept], expected[kept] = self._weights / inverse.diagonal(), 1 / inverse.diagonal()
        return residuals, np.sqrt(expected)

    def _covariance(self, places: Floats) -> Floats:
        """Matérn's, of order 3/2."""
        variation, reach = self._model
        distances = np.sqrt(3) * cdist(places, self._places) / reach
        return np.asarray(variation**2 * (1 + distances) * np.exp(-distances))

    def __call__(self, places: Floats) -> Floats:
        return np.asarray(np.exp(self._mean + self._covariance(places) @ self._weights))
