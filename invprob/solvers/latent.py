"""Recovery in the range of a generator: minimise f(G(z)) over z with Adam (Bora et al., 2017)."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor, nn

from invprob.fidelity import Fidelity
from invprob.solvers.adam import fused_step
from invprob.solvers.generators import bytes_per_item, fold_batch_norms, frozen_copy, latent_shape
from invprob.support.checks import check_count, check_positive
from invprob.support.errors import InputError
from invprob.support.memory import available_bytes, recycle_large_blocks
from invprob.support.precision import without_autocast
from invprob.support.tensors import has_data

# The fast mode looks at each restart this many iterations apart.
_REVIEW_EVERY = 20
# The share of an image's restarts that is left after each of these iterations.
_SURVIVORS = {40: 0.6, 100: 0.4, 200: 0.2}
# A restart has stalled when a review finds its objective fallen by less than this share.
_PLATEAU = 2e-3
# Each stall slows it down by this factor, and it stops after this many.
_SLOWDOWN, _STALLS = 0.4, 3
# On a CPU, larger chunks leave the cache and run slower.
_CPU_CHUNK_BYTES = 64 * 2**20


@dataclass(frozen=True)
class LatentResult:
    """What `recover_latent` found, for each of the B images in the batch.

    Attributes:
        x: The recovered images, (B, C, H, W). They are G(z), unless `adapt` or `back_project`
            took them beyond the generator's range.
        z: The best latent vector of each image, (B, ...), before any adaptation.
        objective: The fidelity f(G(z)) of each, (B,).
        iterations: How many iterations the longest search took.
    """

    x: Tensor
    z: Tensor
    objective: Tensor
    iterations: int


@dataclass
class _Searches:
    """One row for each restart of each image that is still searching."""

    row: Tensor
    z: Tensor
    mean: Tensor
    square: Tensor
    stalls: Tensor
    rate: Tensor

    def keep(self, wanted: Tensor) -> None:
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name)[wanted])

    def adam_step(self, gradient: Tensor, k: int) -> None:
        state = self.z, self.mean, self.square
        self.z, self.mean, self.square = fused_step(*state, gradient, self.rate, k)


def recover_latent(
    fidelity: Fidelity,
    generator: nn.Module,
    restarts: int = 10,
    iterations: int = 2000,
    lr: float = 0.1,
    seed: int = 0,
    *,
    fast: bool = False,
    adapt: int = 0,
    adapt_lr: float = 1e-4,
    back_project: bool = False,
    back_project_eps: float | None = None,
    latent_dim: int | tuple[int, ...] | None = None,
    chunk: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> LatentResult:
    """Find the image that fits the measurements best among those that a generator can draw.

    For a generator G and a fidelity f, Adam solves::

        ẑ = argmin f(G(z)),   x = G(ẑ)

    Every image starts from the same random vectors z, and the lowest f seen in any restart and
    iteration wins. A generator can seldom draw a real image exactly, so two optional remedies go
    beyond its range: `adapt`, and then `back_project`.

    Args:
        fidelity: The data term f, which holds the operator A and the measurements y.
        generator: A module from a batch of z to images (B, C, H, W). It is left unchanged.
        restarts: How many starting vectors to draw from N(0, I).
        iterations: Adam's steps from each start; with `fast`, the most that it may take.
        lr: Adam's learning rate.
        seed: The seed of the starting vectors.
        fast: Drop the worst restarts early. Whenever a restart stops improving, lower its
            learning rate, and after a few such times end it.
        adapt: How many steps of Adam then fit z and a copy of G's weights to each image.
        adapt_lr: The learning rate of those steps.
        back_project: End with x + Aᵀ(AAᵀ + εI)⁻¹(y − Ax), which for ε = 0 fits y exactly.
        back_project_eps: That ε. By default the fidelity's, or 0 if it has none.
        latent_dim: The size or shape of one z. By default the generator's `latent_dim`, or
            else the input of its first layer.
        chunk: The largest batch that G is given at once. By default it is chosen to fit memory.
        progress: Called as `progress(done, total)` after each iteration.

    Returns:
        The images, with their latent vectors and objectives.

    References:
        Bora, Jalal, Price and Dimakis, "Compressed Sensing using Generative Models", ICML 2017.

        Abu Hussein, Tirer and Giryes, "Image-Adaptive GAN based Reconstruction", AAAI 2020, for
        the two remedies.
    """
    check_count(restarts, "restarts")
    check_count(iterations, "iterations")
    check_count(adapt, "adapt", least=0)
    check_positive(lr, "lr")
    recycle_large_blocks()
    y, shape = fidelity.y.detach(), latent_shape(generator, latent_dim)
    rng = torch.Generator().manual_seed(seed)
    starts = torch.randn(restarts, *shape, generator=rng, dtype=torch.float32).to(y).flatten(1)
    with torch.inference_mode(False), torch.enable_grad():
        original = nn.Sequential(nn.Unflatten(1, shape), frozen_copy(generator, y))
        network = fold_batch_norms(copy.deepcopy(original)) if fast else original
        _check_output(network(starts[:1]), fidelity)
        size = _chunk_size(network, starts) if chunk is None else check_count(chunk, "chunk")
        z, objective, used = _search(
            fidelity, network, starts, iterations, lr, fast, size, progress
        )
        if adapt:
            items = torch.arange(len(y), device=y.device).split(1)
            parts = [_adapt(fidelity.for_items(i), original, z[i], adapt, adapt_lr) for i in items]
        else:
            parts = [network(part) for part in z.split(size)]
    x = torch.cat(parts).contiguous()
    if back_project:
        eps = getattr(fidelity, "eps", 0.0) if back_project_eps is None else back_project_eps
        with torch.no_grad():
            x = x + fidelity.A.pinv(y - fidelity.A(x), eps)
    return LatentResult(x, z.view(len(y), *shape), objective, used)


def _search(
    fidelity: Fidelity,
    network: nn.Module,
    starts: Tensor,
    iterations: int,
    lr: float,
    fast: bool,
    chunk: int,
    progress: Callable[[int, int], None] | None,
) -> tuple[Tensor, Tensor, int]:
    images, restarts = len(fidelity.y), len(starts)
    best_z = starts.repeat(images, 1)
    best = best_z.new_full((len(best_z),), torch.inf)
    rows, zeros = torch.arange(len(best), device=best.device), torch.zeros_like
    live = _Searches(
        rows, best_z.clone(), zeros(best_z), zeros(best_z), zeros(best), zeros(best) + lr
    )
    reviewed = best.clone()
    for k in range(1, iterations + 1):
        pairs = zip(live.z.split(chunk), (live.row // restarts).split(chunk), strict=True)
        results = [_evaluate(fidelity.for_items(items), network, z) for z, items in pairs]
        value, gradient = (torch.cat(parts) for parts in zip(*results, strict=True))
        improved = value < best[live.row]
        best_z.index_copy_(0, live.row, torch.where(improved[:, None], live.z, best_z[live.row]))
        best.index_copy_(0, live.row, torch.where(improved, value, best[live.row]))
        live.adam_step(gradient, k)
        if progress:
            progress(k, iterations)
        if fast and k % _REVIEW_EVERY == 0 and has_data(best):
            live.stalls += (best > (1 - _PLATEAU) * reviewed)[live.row]
            live.rate, reviewed = lr * _SLOWDOWN**live.stalls, best.clone()
            wanted = live.stalls < _STALLS
            if k in _SURVIVORS:
                places = best.view(images, restarts).argsort(stable=True).argsort().flatten()
                wanted &= places[live.row] < max(1, round(_SURVIVORS[k] * restarts))
            live.keep(wanted)
            if not len(live.row):
                break
    objective, winners = best.view(images, restarts).min(1)
    if has_data(objective) and not objective.isfinite().all():
        raise InputError("the objective was never finite; check the generator's weights")
    return best_z[rows[::restarts] + winners], objective, k


def _evaluate(fidelity: Fidelity, network: nn.Module, z: Tensor) -> tuple[Tensor, Tensor]:
    image = network(z := z.detach().requires_grad_())
    value, slope = _value_and_slope(fidelity, image)
    return value, torch.autograd.grad(image, z, slope)[0]


@without_autocast
def _value_and_slope(fidelity: Fidelity, image: Tensor) -> tuple[Tensor, Tensor]:
    """The fidelity's backward pass holds a solve, which needs more precision than the network's."""
    value = fidelity(image := image.detach().requires_grad_())
    return value.detach(), torch.autograd.grad(value.sum(), image)[0]


def _adapt(fidelity: Fidelity, network: nn.Module, z: Tensor, steps: int, lr: float) -> Tensor:
    network, z = copy.deepcopy(network).requires_grad_(True), z.clone().requires_grad_()
    learned = [z, *network.parameters()]
    optimiser = torch.optim.Adam(learned, check_positive(lr, "adapt_lr"), fused=True)
    for _ in range(steps):
        optimiser.zero_grad()
        fitted = network(z)
        fitted.backward(_value_and_slope(fidelity, fitted)[1], inputs=learned)
        optimiser.step()
    image: Tensor = network(z)
    return image.detach()


def _check_output(image: Tensor, fidelity: Fidelity) -> None:
    needed = (fidelity.y.shape[1], *fidelity.A.in_shape)
    if image.shape[1:] != needed:
        raise InputError(
            f"the generator makes {tuple(image.shape[1:])}, and the fidelity needs {needed}"
        )


def _chunk_size(network: nn.Module, starts: Tensor) -> int:
    on_gpu = not starts.is_cpu and has_data(starts)
    budget = available_bytes(starts.device) // 2 if on_gpu else _CPU_CHUNK_BYTES
    return max(1, budget // bytes_per_item(network, starts))
