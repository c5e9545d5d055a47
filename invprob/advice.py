"""What the paper's observations say about an operator, in plain words."""

from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.spectrum import RANK_CUTOFF
from invprob.support.errors import InputError
from invprob.support.per_item import non_negative

# Float32 cannot invert squared singular values below this share of the largest.
_LEAST_INVERTIBLE = 1e-7
_WELL_CONDITIONED = 5.0
_EQUAL = 1e-6


@dataclass(frozen=True)
class Advice:
    """What `advise` found. Print it to read it all in sentences.

    Attributes:
        singular_values: The singular values λ of A, descending.
        rank: How many of them are not zero.
        condition: The largest λ² over the smallest that is not zero.
        coincide: Whether least squares and back-projection differ only in the scale of β.
        observations: What each of the paper's observations that applies says, by its number.
        fidelity: The one to use: "bp" for back-projection, or "ls" for least squares.
        eps: The ε to use with back-projection.
        reason: Why.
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
    """Say which data term, and which ε, suit an operator.

    Back-projection is advised where the largest squared singular value of A is at least five times
    both the smallest and ε. That ε is the paper's 0.01·(255·noise)², or 0 if it would make no
    difference. The paper's observations are proved for the `Tikhonov` prior, and are only a guide
    for others.

    Args:
        A: The operator. Without a closed form for its singular values, it must be small enough to
            hold as a dense matrix.
        noise: The standard deviation of the noise, as a share of white.

    Returns:
        An `Advice`.

    References:
        Tirer and Giryes, "Back-Projection based Fidelity Term for Ill-Posed Linear Inverse
        Problems", IEEE Transactions on Image Processing 29, 2020, Observations 1 to 3.
    """
    if (sigma := float(non_negative(noise, "noise"))) >= 1:
        raise InputError(f"noise is a share of white; did you mean {sigma:g}/255?")
    values = A.singular_values()
    squares = values[values > RANK_CUTOFF[torch.float64] * values[0]].square()
    if not len(squares):
        raise InputError("A is zero, so no fidelity can recover anything")
    largest, smallest = float(squares[0]), float(squares[-1])
    condition, eps = largest / smallest, max(paper_eps(sigma), _LEAST_INVERTIBLE * largest)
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
