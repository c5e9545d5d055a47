"""Recovery through an operator that the caller gives: a scanner's, or the caller's own."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from invprob.fidelity import BackProjection
from invprob.operators.adjoints import check_adjoint
from invprob.operators.base import LinearOperator
from invprob.operators.coils import MultiCoil
from invprob.operators.convolution import Downsample
from invprob.operators.covariance import WHITE
from invprob.operators.probing import is_callers
from invprob.operators.sampling import Inpainting
from invprob.restoration import transforms
from invprob.restoration.methods import any_operator, splitting
from invprob.restoration.methods.pilot import check_fit
from invprob.restoration.model import Degradation, Observation
from invprob.restoration.noise import check_domain, estimate_noise, is_built_in
from invprob.restoration.pipeline import Task
from invprob.restoration.problem import Problem
from invprob.restoration.steps import Batch, Step, each, operator_of, stacked, starts_of
from invprob.restoration.tiles import Tiling
from invprob.sensor.estimate import mend_photographs
from invprob.sensor.filling import fill_coarsely, smooth_gaps
from invprob.sensor.model import Noise
from invprob.support.errors import InputError

# The steps of conjugate gradients in each iteration, and in putting a result back on exact data.
_GRAM_STEPS, _PROJECTION_STEPS = 4, 12
# Each pass mends only the boldest hot pixels.
_MENDING_PASSES = 6

# What the adjoint test found in each operator that has been through it.
_faults: WeakKeyDictionary[LinearOperator, str] = WeakKeyDictionary()


def through(A: LinearOperator, count: int) -> tuple[Task, list[Degradation]]:
    """The task, and the operator of each of `count` items. None can be cut into tiles."""
    check_domain(A)
    example = A.example_batch()
    own = [A] if len(example) == 1 else [A.for_items(torch.tensor([i])) for i in range(count)]
    steps: list[Step] = [transforms.as_grey] * (example.shape[1] == 1 and len(A.in_shape) == 2)
    steps += [_whiten_coils] * isinstance(A, MultiCoil)
    if is_built_in(A):
        steps += [_mend_hot_pixels] * (isinstance(A, Downsample) and A.scale == 1)
        task = Task(
            [*steps, _start_roughly, transforms.measure_contrast, _estimate_noise, splitting.tune],
            _built_in_problem,
        )
    else:
        task = Task(
            [*steps, any_operator.tune], operator_problem, lambda item: item.model.is_nonnegative
        )
    task = replace(task, tiling=lambda item: Tiling(item.y.shape[2:], item.y.shape[2:]))
    return task, [_degradation(one) for one in own] * (count // len(own))


def _degradation(A: LinearOperator) -> Degradation:
    """A blur, a reduction or a mask of an image gets the rules of that kind's own task."""
    if not is_built_in(A):
        return Degradation(operator=A)
    if (norm := A.norm()) == 0:
        raise InputError("A is zero, so y says nothing about the image")
    scale = A.scale if isinstance(A, Downsample) else 1
    return Degradation(
        operator=A, gain=norm * scale, has_null_space=scale > 1 or isinstance(A, Inpainting)
    )


@each
def _whiten_coils(item: Observation) -> Observation:
    given = item.degradation.operator
    assert isinstance(given, MultiCoil)
    A, y = given.whitened(item.y)
    return item if A is given else replace(item, y=y).with_model(degradation=_degradation(A))


@each
def _mend_hot_pixels(item: Observation) -> Observation:
    """A fit would draw them, but no blur leaves a value so unlike its neighbours."""
    A = item.degradation.operator
    assert isinstance(A, Downsample)
    for _ in range(_MENDING_PASSES * (not item.y.is_complex())):
        hot = mend_photographs(mended := item.y.clone(), A.kernel)
        # At the frame, a steep slope can pass for one.
        if hot is None or not hot[..., 2:-2, 2:-2].any():
            break
        item = replace(item, y=mended).leaving_out(hot)
    return item


def _start_roughly(batch: Batch) -> Batch:
    starts = rough_solution(operator_of(batch), stacked(batch)[0], batch[0].degradation.gain)
    return [replace(item, start=x) for item, x in zip(batch, starts.split(1), strict=True)]


def _estimate_noise(batch: Batch) -> Batch:
    levels = [0.0] * len(batch)
    if batch[0].options.noise is None:
        levels = estimate_noise(stacked(batch)[0], operator_of(batch)).tolist()
    return [item.with_noise(Noise(level)) for item, level in zip(batch, levels, strict=True)]


def _built_in_problem(batch: Batch) -> Problem:
    A, model = operator_of(batch), batch[0].model
    nonnegative = bool(batch[0].options.nonnegative)
    y, known = stacked(batch)
    covariance = WHITE if known is None else WHITE.leaving_out(known)
    problem = Problem(A, y, starts_of(batch), covariance, nonnegative=nonnegative)
    if model.is_noisier_than(0.0) or not model.degradation.has_null_space:
        return problem
    eps = 1e-3 * A.norm() ** 2 if isinstance(A, Downsample) else 0.0
    exact = partial(problem.projected, eps=eps)
    return replace(problem, finish=lambda x: exact(x).clamp_min(0) if nonnegative else exact(x))


def rough_solution(A: LinearOperator, y: Tensor, gain: float) -> Tensor:
    """A†y, with the operator's response to a constant in place of its null space."""
    if isinstance(A, Inpainting) and not y.is_complex():
        known = A.mask.detach().to(y.device) > 0
        return smooth_gaps(fill_coarsely(y, known), known)
    ones = y.new_ones(1, y.shape[1], *A.in_shape)
    response, axes = A(ones), tuple(range(2, y.ndim))
    energy = response.abs().square().sum(axes) + 1e-6 * gain**2
    flat = ((response.conj() * y).sum(axes) / energy)[..., None, None] * ones
    return flat + A.pinv(y - A(flat), 0.01 * A.norm() ** 2)


def operator_problem(batch: Batch) -> Problem:
    """For any operator. With no noise at all, the result is put back onto the measurements."""
    A, y, first = operator_of(batch), stacked(batch)[0], batch[0]

    def finish(x: Tensor) -> Tensor:
        if not first.sensor.noise.level:
            eps = any_operator.weighting_for(first).least_eps
            x = x - BackProjection(A, y, eps, gram_steps=_PROJECTION_STEPS).for_run().grad(x)
            x = x.clamp_min(0) if first.model.is_nonnegative else x
        check_fit(A(x) - y, y)
        return x

    steps, nonnegative = (_GRAM_STEPS, _GRAM_STEPS), first.model.is_nonnegative
    return Problem(A, y, starts_of(batch), finish=finish, gram_steps=steps, nonnegative=nonnegative)


@contextmanager
def checking_adjoints(A: LinearOperator) -> Iterator[None]:
    """Test, once, each part of A whose adjoint the caller wrote.

    An approximate adjoint may still serve, so a wrong one is an error only if the block fails.
    """
    parts = [part for part in A.modules() if isinstance(part, LinearOperator)]
    for part in parts:
        if part not in _faults and is_callers(part, "adjoint"):
            _faults[part] = ""
            try:
                check_adjoint(part, tol=1e-2)
            except InputError as fault:
                _faults[part] = str(fault)
                warnings.warn(_faults[part], stacklevel=4)
    try:
        yield
    except InputError as error:
        if cause := next(filter(None, map(_faults.get, parts)), None):
            raise InputError(f"{cause}. Perhaps as a result, {error}") from None
        raise
