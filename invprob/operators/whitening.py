"""Making the noise of an MRI scanner's coils equal and independent, from the scan itself.

Far from the origin of k-space, the coils' covariance is C(k) = N + S / |k|³: the noise's, and that
of the object's edges. Two rings of samples give N. Data and maps are then multiplied by N^−½
(Pruessmann et al., "Advances in Sensitivity Encoding with Arbitrary k-Space Trajectories", 2001).
"""

import torch
from torch import Tensor

# Each ring holds this share of the samples, and at least so many for each coil.
_RING, _LEAST_SAMPLES = 0.25, 16
# Variances that differ by less than this factor are taken to be equal.
_EQUAL = 3
# No coil is taken to be quieter than this share of the median, since a dead one has no noise.
_QUIETEST = 0.1


def whitener(kspace: Tensor, sampled: Tensor) -> Tensor | None:
    """A matrix over the coils that keeps the median variance; None if the noise is white."""
    axes = (torch.linspace(-1, 1, side, device=kspace.device) for side in sampled.shape)
    radius = torch.stack(torch.meshgrid(*axes, indexing="ij")).norm(dim=0)[sampled]
    radius, order = radius.sort(descending=True)
    if (count := int(_RING * len(radius))) < _LEAST_SAMPLES * len(kspace):
        return None
    rings = kspace[:, sampled][:, order[: 2 * count]].to("cpu", torch.complex128).split(count, 1)
    outer, inner = (ring @ ring.mH / count for ring in rings)
    far, near = (float(ring.pow(-3).mean()) for ring in radius[: 2 * count].split(count))
    signal = (inner - outer) * far / max(near - far, far / 2)
    variances, basis = torch.linalg.eigh(outer - signal)
    # The object's part is known only roughly, so less than it is not told apart.
    doubt = max(float(signal.trace().real) / len(kspace), 0)
    variances = variances.clamp_min(max(_QUIETEST * float(variances.median()), 0)) + doubt
    if not variances[-1] > _EQUAL * variances[0] > 0:
        return None
    matrix: Tensor = basis * (variances.median() / variances).sqrt() @ basis.mH
    return matrix


def mixed(matrix: Tensor, coils: Tensor) -> Tensor:
    return torch.einsum("ij,j...->i...", matrix.to(coils), coils)
