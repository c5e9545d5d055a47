"""What the paper's observations say about an operator, in plain words."""

from dataclasses import dataclass

import torch
from torch import Tensor

from invprob._errors import InputError
from invprob._tensors import non_negative
from invprob.operators.base import LinearOperator
from invprob.operators.spectrum import RANK_CUTOFF

# Float32 cannot invert squared singular values below this share of the largest.
_FAINTEST = 1e-7
_WELL_CONDITIONED = 5.0
_EQUAL = 1e-6


@dataclass(frozen=True)
class Advice:
    """`condition` is λ₁²/λₘ² over the `rank` singular values that are not zero.

    `observations` holds, by number, what each of the paper's that applies says. `str` gives it all.
    """

    singular_values: Tensor
    rank: int
    condition: float
    coincide: bool
    observations: dict[int, str]
    fidelity: str
    eps: float
    reason: str

    def __str__(self) -> str:
        squares = self.singular_values[: self.rank].square()
        use = (
            "least squares" if self.fidelity == "ls" else f"back-projection with ε = {self.eps:.3g}"
        )
        return "\n".join(
            [
                f"Spectrum: {self.rank} of {len(self.singular_values)} singular values are not "
                f"zero, with λ² from {squares[-1]:.3g} to {squares[0]:.3g}.",
                f"Condition number of AAᵀ: {self.condition:.4g}. LS and BP "
                f"{'coincide, up to the scale of β' if self.coincide else 'differ'}.",
                *(f"Observation {number}: {text}" for number, text in self.observations.items()),
                f"Use {use}: {self.reason}",
            ]
        )


def paper_eps(noise: float) -> float:
    """The paper's loading for deblurring: ε = 0.01σ², with σ on 0–255."""
    return 0.01 * (255 * noise) ** 2


def advise(A: LinearOperator, noise: float = 0.0) -> Advice:
    """Which fidelity and ε suit A at this noise level. The observations are for the ℓ₂ prior."""
    if (sigma := float(non_negative(noise, "noise"))) >= 1:
        raise InputError(f"noise is a share of white; did you mean {sigma:g}/255?")
    values = A.singular_values()
    squares = values[values > RANK_CUTOFF[torch.float64] * values[0]].square()
    if not len(squares):
        raise InputError("A is zero, so no fidelity can recover anything")
    largest, smallest = float(squares[0]), float(squares[-1])
    condition, eps = largest / smallest, max(paper_eps(sigma), _FAINTEST * largest)
    eps = eps if eps > smallest / 10 else 0.0
    coincide = condition < 1 + _EQUAL
    if coincide:
        choice = "ls", 0.0, "all singular values are equal, so BP would change nothing."
    elif condition < _WELL_CONDITIONED:
        choice = "ls", 0.0, "the spectrum is nearly flat, so BP gains too little to pay for A†."
    elif eps > largest / _WELL_CONDITIONED:
        choice = "ls", 0.0, "the noise calls for an ε so large that BP turns into LS."
    else:
        loading = "the loading keeps noise from being amplified" if eps else "A† is safe to apply"
        choice = (
            "bp",
            eps,
            f"the spectrum is wide, so LS needs many more iterations, and {loading}.",
        )
    observations = {} if coincide else _observations(squares, sigma)
    return Advice(values, len(squares), condition, coincide, observations, *choice)


def _observations(squares: Tensor, sigma: float) -> dict[int, str]:
    below, above = int((squares < 1 - _EQUAL).sum()), int((squares > 1 + _EQUAL).sum())
    found = {
        1: f"at equal β, BP has less bias and more variance than LS in {below} components "
        f"(λ < 1), and the reverse in {above} (λ > 1)."
    }
    if sigma == 0:
        if not below or not above:
            winner, side = ("BP", "above") if below else ("LS", "below")
            found[2] = f"without noise, {winner} is better at every β, as no λ is {side} 1."
        found[3] = f"without noise, BP at {1 / squares[0]:.3g}·β is never worse than LS at β."
    return found
