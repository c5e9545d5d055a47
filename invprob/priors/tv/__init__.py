"""The total-variation prior."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from invprob.priors.base import Prior, kernel_serves, with_levels
from invprob.priors.sums import Addable
from invprob.priors.tv import gpu, tensor
from invprob.priors.tv.bregman import split_bregman
from invprob.support.checks import check_choice, check_count, check_positive, check_signals
from invprob.support.errors import ConvergenceWarning
from invprob.support.momentum import momenta
from invprob.support.per_item import PerItem
from invprob.support.tensors import as_channels, dot, has_data
from invprob.support.threads import fork_safe

# The paper's 0.1·TV on 0–255, with which β = σ² denoises well.
WEIGHT = 25.5

_DEFAULT_TOL = {"dual": 1e-4, "split-bregman": 1e-3}
_MAX_STEPS = 5000
_CHECK_EVERY = 50


class TV(Addable):
    """Total variation (TV): a prior that favours flat areas between sharp edges.

    `prior(z, sigma)` returns the u that minimises ½‖u − z‖² + σ²·s(u), where s sums the length of
    the image's gradient over all pixels::

        s(x) = 25.5 · Σᵢ ‖(∇x)ᵢ‖

    Tirer and Giryes use 0.1 times that sum, for images on 0–255; on [0, 1] the factor becomes 25.5.
    With it, TV removes noise of deviation σ about as other denoisers do at the same σ. Signals and
    stacks work as images do, and complex values keep their phase.

    Args:
        method: "dual" is fast gradient projection, and converges to the exact minimum.
            "split-bregman" starts afresh at each call and stops early. That loose solution gives
            the figures of their paper.
        tol: When a call stops. For "dual" outside a solver, it is the duality gap over the
            objective (default 1e-4). For "split-bregman", it is the relative change (default 1e-3).
        steps: Inside a solver, "dual" takes this many steps at each call. It goes on from where the
            last call ended, and so converges along with the solver.
        coupled: Whether all channels share one gradient length, which keeps colour edges aligned.

    References:
        Tirer and Giryes, "Back-Projection based Fidelity Term for Ill-Posed Linear Inverse
        Problems", IEEE Transactions on Image Processing 29, 2020.

        Rudin, Osher and Fatemi, "Nonlinear Total Variation Based Noise Removal Algorithms",
        Physica D 60, 1992.

        Beck and Teboulle, "Fast Gradient-Based Algorithms for Constrained Total Variation Image
        Denoising and Deblurring Problems", IEEE Transactions on Image Processing 18, 2009.

        Goldstein and Osher, "The Split Bregman Method for L1-Regularized Problems", SIAM Journal on
        Imaging Sciences 2, 2009.
    """

    def __init__(
        self,
        method: str = "dual",
        tol: float | None = None,
        *,
        steps: int = 5,
        coupled: bool = True,
    ) -> None:
        super().__init__()
        check_choice(method, "method", tuple(_DEFAULT_TOL))
        self.method, self.coupled = method, coupled
        self.tol = _DEFAULT_TOL[method] if tol is None else check_positive(tol, "tol")
        self.steps = check_count(steps, "steps")

    def value(self, x: Tensor) -> Tensor:
        """Evaluate the prior.

        Args:
            x: A batch of signals, images or stacks.

        Returns:
            s(x) for each batch item, (B,).
        """
        check_signals(x, "x", complex_ok=True)
        slopes = tensor.gradient(self._as_real_images(x))
        return WEIGHT * tensor.magnitude(slopes).view(len(x), -1).sum(1)

    def _as_real_images(self, x: Tensor) -> Tensor:
        """The channels that share a gradient magnitude, as one item. A signal is one row."""
        x = x if self.coupled else x.flatten(0, 1).unsqueeze(1)
        return as_channels(x if x.ndim > 3 else x.unsqueeze(2))

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        solve = _solve_dual if self.method == "dual" else split_bregman
        return self._denoise(z, sigma, lambda planes, weight: solve(planes, weight, self.tol))

    @fork_safe
    def _denoise(
        self,
        z: Tensor,
        sigma: PerItem,
        solve: Callable[[Tensor, Tensor], Tensor],
        scan: bool = True,
    ) -> Tensor:
        check_signals(z, "z", complex_ok=True)
        z, levels = with_levels(z, sigma, scan)
        images = self._as_real_images(z)
        weight = (WEIGHT * levels.square()).view(-1, 1).expand(-1, len(images) // len(z))
        smooth = solve(images, weight.reshape(-1, *[1] * (images.ndim - 1)))
        return (torch.complex(*smooth.chunk(2, 1)) if z.is_complex() else smooth).view(z.shape)

    def for_run(self) -> Prior:
        if self.method != "dual":
            return self
        # Ending on no momentum leaves `ahead` at the dual variable, ready for the next call.
        schedule = [*momenta(self.steps - 1), 0.0]
        dual: Tensor | None = None
        ahead: Tensor | None = None

        def warm(z: Tensor, weight: Tensor) -> Tensor:
            nonlocal dual, ahead
            dual = tensor.zero_field(z) if dual is None else dual
            image, dual, ahead = _ascend(z, weight, dual, ahead, schedule)
            return image

        # The solver looks for NaN once, at the end.
        return lambda z, sigma: self._denoise(z, sigma, warm, scan=False)


def _ascend(
    z: Tensor, weight: Tensor, dual: Tensor, ahead: Tensor | None, schedule: list[float]
) -> tuple[Tensor, Tensor, Tensor]:
    if z.ndim <= 5 and kernel_serves(z, weight):
        from invprob.priors.tv import cpu, cpu_volumes

        return (cpu.ascend if z.ndim == 4 else cpu_volumes.ascend)(z, weight, dual, ahead, schedule)
    return gpu.ascend(z, weight, dual, ahead, schedule)


def _solve_dual(z: Tensor, weight: Tensor, tol: float) -> Tensor:
    schedule = momenta(_MAX_STEPS)
    result, dual, ahead = z, tensor.zero_field(z), None
    done = torch.zeros_like(weight, dtype=torch.bool)
    for first in range(0, _MAX_STEPS, _CHECK_EVERY):
        image, dual, ahead = _ascend(z, weight, dual, ahead, schedule[first : first + _CHECK_EVERY])
        result = torch.where(done, result, image)
        done = done | _gap_is_closed(z, weight, image, dual, tol)
        if not has_data(done) or done.all():
            return result
    message = f"the TV prox did not reach tol={tol:g} in {_MAX_STEPS} steps; raise tol"
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


@torch.no_grad()
def _gap_is_closed(z: Tensor, weight: Tensor, image: Tensor, dual: Tensor, tol: float) -> Tensor:
    slopes = tensor.gradient(image)
    penalty = dot(weight, tensor.magnitude(slopes))
    gap = penalty - sum(map(dot, slopes, dual))
    rounding = torch.finfo(z.dtype).eps * dot(weight, z.abs() + 1)
    return gap <= tol * (penalty + dot(image - z, image - z) / 2) + rounding
