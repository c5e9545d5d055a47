"""MRI along any trajectory, such as spokes or spirals: the non-uniform Fourier transform.

A CPU takes FINUFFT (Barnett, Magland and af Klinteberg, 2019). Other devices, and gradients of the
trajectory, take the exact sums, one axis at a time, as products of matrices.
"""

import functools
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invprob.operators.base import LinearOperator
from invprob.operators.coils import as_coils
from invprob.operators.covariance import Covariance
from invprob.operators.gram import GramSolver, Iterative, gram_map
from invprob.operators.stored import StoredOperator, learned_or
from invprob.support.checks import as_real, check_count, sides
from invprob.support.constants import Constant
from invprob.support.errors import InputError
from invprob.support.tensors import Array, Map, Scalar, has_data
from invprob.support.threads import fork_safe, in_parallel

_VALUES_AT_ONCE = 2**25


class NUFFT(StoredOperator):
    """The k-space that each coil measures along a trajectory. y is (B, coils, …).

    For the n pixels p of x, counted from index size // 2, and each point k of the trajectory::

        yᶜ(k) = Σₚ mapsᶜ(p) · x(p) · exp(−2πi k·p) / √n

    On a grid it equals `MultiCoil`. The samples' density, which it finds itself, preconditions
    systems in AAᵀ.

    Args:
        trajectory: (…, 2) or (…, 3), rows first, in cycles a pixel: from −0.5 to 0.5. A tensor that
            requires a gradient gets one.
        shape: The (H, W) or (D, H, W) of x.
        maps: The coils' sensitivities, (coils, `shape`), as `coil_maps` gives them. Without them,
            each channel of x is transformed on its own.

    Example:
        >>> import invprob as ip, torch
        >>> turns = torch.exp(1j * torch.pi * torch.arange(12) / 12)
        >>> spokes = torch.view_as_real(turns[:, None] * torch.linspace(-0.5, 0.5, 64))
        >>> ip.NUFFT(spokes, (32, 32))(torch.rand(1, 1, 32, 32)).shape
        torch.Size([1, 1, 12, 64])

    References:
        Ong, Uecker and Lustig, "Accelerating Non-Cartesian MRI Reconstruction Convergence Using
        k-Space Preconditioning", IEEE Transactions on Medical Imaging 39, 2020.
    """

    trajectory: Tensor
    _maps: Tensor | None
    _takes_complex = True

    def __init__(self, trajectory: Array, shape: Sequence[int], maps: Array | None = None) -> None:
        self._shape = tuple(
            check_count(side, "each side of shape") for side in np.ravel(shape).tolist()
        )
        points, axes = as_real(trajectory, "the trajectory"), len(self._shape)
        if axes not in (2, 3) or points.ndim < 2 or points.shape[-1] != axes or not points.numel():
            raise InputError(
                f"the trajectory is {sides(points.shape)}, and the shape {self._shape}; give "
                "(…, 2) for an image, or (…, 3) for a volume"
            )
        if (largest := float(points.abs().max())) > 1:
            raise InputError(
                f"the trajectory reaches {largest:.3g}; give cycles a pixel, up to 0.5"
            )
        coils = vars(self)["_maps"] = None if maps is None else as_coils(maps, "maps")
        if coils is not None and coils.shape[1:] != self._shape:
            raise InputError(f"the maps are {sides(coils.shape)}, which is not of the given shape")
        super().__init__("trajectory", learned_or(trajectory, points))
        if isinstance(maps, torch.nn.Parameter):
            self.register_parameter("maps", maps)

    def _up_to_date(self) -> dict[str, Any]:
        is_learned = self._maps is not None and self._maps.requires_grad
        return {} if is_learned else super()._up_to_date()

    def _implement(self, definition: Tensor) -> LinearOperator:
        return _Transform(definition, self._shape, self._maps)

    def density(self) -> Tensor:
        """For each sample, about how many measure the same, itself among them: 1 on a grid."""
        transform = self.implementation()
        assert isinstance(transform, _Transform)
        return transform.density.value

    def example_batch(self) -> Tensor:
        coils, points = 1 if self._maps is None else len(self._maps), self.trajectory.detach()
        return points.new_empty(1, coils, 0, dtype=points.dtype.to_complex())

    def example_input(self, y: Tensor) -> Tensor:
        return self.implementation().example_input(y)

    def singular_values(self) -> Tensor:
        return LinearOperator.singular_values(self)


class _Transform(LinearOperator):
    def __init__(self, trajectory: Tensor, shape: tuple[int, ...], maps: Tensor | None) -> None:
        super().__init__(shape, trajectory.shape[:-1])
        self._points = Constant(2 * math.pi * trajectory.flatten(0, -2).T)
        self._coils, scale = None if maps is None else len(maps), math.prod(shape) ** -0.5
        factors = torch.tensor(scale + 0j, dtype=torch.complex128) if maps is None else scale * maps
        self._factors = Constant(factors), Constant(factors.conj_physical())
        # Plans that no thread is using.
        self._plans, self._lock = dict[torch.dtype, list[Any]](), threading.Lock()

    def forward(self, x: Tensor) -> Tensor:
        if self._coils and x.shape[1] != 1:
            raise InputError(f"x has {x.shape[1]} channels; with maps, NUFFT takes one")
        images = x * self._factors[0].like(x)
        return self.applied(images.flatten(0, 1), True).view(*images.shape[:2], *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._coils not in (None, y.shape[1]):
            raise InputError(f"y has {y.shape[1]} channels, and there are {self._coils} coil maps")
        samples = y.to(y.dtype.to_complex()).flatten(0, 1).flatten(1)
        images = self.applied(samples, False).view(*y.shape[:2], *self.in_shape) * self._factors[
            1
        ].like(y)
        return images.sum(1, keepdim=True) if self._coils else images

    def applied(self, batch: Tensor, is_forward: bool) -> Tensor:
        """The bare transform of images (N, …) to samples (N, M), or back."""
        points = self._points.like(batch.real)
        if points.requires_grad or not batch.is_cpu or not has_data(batch):
            return _exact(batch, points, self.in_shape, is_forward)
        found: Tensor = _Fast.apply(batch, self, is_forward)
        return found

    @fork_safe
    def by_finufft(self, batch: Tensor, is_forward: bool) -> Tensor:
        """Each plan has one thread, since FINUFFT's own would be a second OpenMP beside torch's."""
        import finufft

        given, points = batch.resolve_conj().contiguous(), self._points.like(batch.real)
        result = batch.new_empty(len(batch), *(points.shape[1:] if is_forward else self.in_shape))
        free = self._plans.setdefault(batch.dtype, [])

        def work(items: Sequence[int]) -> None:
            with self._lock:
                if not free:
                    # Rounding the phases already costs about as much.
                    kind, tolerance = (
                        given.numpy().dtype,
                        2 * torch.finfo(batch.dtype).eps * max(*self.in_shape, 48),
                    )
                    free.append(finufft.Plan(2, self.in_shape, 1, tolerance, -1, kind, nthreads=1))
                    free[0].setpts(*points.contiguous().numpy())
                plan = free.pop()
            for k in items:
                (plan.execute if is_forward else plan.execute_adjoint)(
                    given[k].numpy(), result[k].numpy()
                )
            free.append(plan)

        threads = min(torch.get_num_threads(), len(batch))
        list(in_parallel(work, [range(k, len(batch), threads) for k in range(threads)], threads))
        return result

    @functools.cached_property
    def density(self) -> Constant:
        """Σⱼ|⟨aᵢ, aⱼ⟩|² over the rows a of one coil, the best diagonal stand-in for AAᵀ."""
        points = self._points.value.detach().cpu().T / (2 * math.pi)
        lags = _Transform(points, tuple(2 * side for side in self.in_shape), None)
        spread = lags.applied(torch.ones(1, len(points), dtype=torch.complex64), False)
        for axis, side in enumerate(self.in_shape):
            triangle = (1 - (torch.arange(2 * side) / side - 1).abs()) / side
            spread *= triangle.view(-1, *[1] * (len(self.in_shape) - 1 - axis))
        return Constant(lags.applied(spread, True).real.clamp_min(1).view(self.out_shape))

    def preconditioner(self, eps: Scalar, like: Tensor, noise: Covariance) -> Map:
        gain = 1 / (self.density.like(like.real) + eps * noise.typical(like.real, ()))
        return lambda r: gain * r

    def gram_solver(self, eps: Scalar, like: Tensor, noise: Covariance) -> GramSolver:
        return Iterative(
            self, gram_map(self, eps, noise), eps, noise, self.preconditioner(eps, like, noise)
        )

    def example_batch(self) -> Tensor:
        return torch.empty(1, self._coils or 1, 0, dtype=torch.complex64)

    def example_input(self, y: Tensor) -> Tensor:
        return y.new_empty(1, 1 if self._coils else y.shape[1], 0, dtype=y.dtype.to_complex())


class _Fast(torch.autograd.Function):
    @staticmethod
    def forward(batch: Tensor, transform: _Transform, is_forward: bool) -> Tensor:
        return transform.by_finufft(batch.detach(), is_forward)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.transform, ctx.is_forward = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        return _Fast.apply(gradient, ctx.transform, not ctx.is_forward), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: object) -> Any:
        return _Fast.apply(tangent, ctx.transform, ctx.is_forward)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], batch: Tensor, *settings: Any) -> tuple[Any, int]:
        batch = batch.movedim(dims[0], 0)
        return _Fast.apply(batch.flatten(0, 1), *settings).unflatten(0, batch.shape[:2]), 0


def _exact(batch: Tensor, points: Tensor, shape: tuple[int, ...], is_forward: bool) -> Tensor:
    count = max(_VALUES_AT_ONCE // (len(batch) * math.prod(shape[:-1])), 1)

    def waves() -> Iterator[tuple[Tensor, Tensor]]:
        """For some samples: (all the other axes, samples) and (the last axis, samples)."""
        for some in points.split(count, 1):
            pixels = (torch.arange(n, dtype=some.dtype, device=some.device) - n // 2 for n in shape)
            *others, last = (torch.exp(-1j * p.outer(k)) for p, k in zip(pixels, some, strict=True))
            yield (
                others[0] if len(others) == 1 else (others[0][:, None] * others[1]).flatten(0, 1),
                last,
            )

    if is_forward:
        lines = batch.reshape(len(batch), -1, shape[-1])
        return torch.cat([(lines @ last * others).sum(1) for others, last in waves()], 1)
    pairs = zip(batch.split(count, 1), waves(), strict=True)
    terms = ((y[:, None] * others.conj()) @ last.mH for y, (others, last) in pairs)
    return sum(terms, batch.new_zeros(())).view(len(batch), *shape)
