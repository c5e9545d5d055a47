"""Expressions of operators, warps and general masks, against dense matrices."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import invprob as ip
from invprob.operators.covariance import WHITE
from tests.operators.contract import OperatorContract, loaded_pinv
from tests.operators.test_coils import crandn
from tests.support import close, convolve, matrix_of, randn

SHAPE = 5, 6


def blur(seed, boundary="circular"):
    kernel = randn(3, 3, seed=seed) / 3
    return ip.Blur(kernel, SHAPE, boundary), matrix_of(
        lambda x: convolve(x, kernel, boundary), SHAPE
    )


def weighting(seed):
    weights = randn(*SHAPE, seed=seed).sigmoid()
    return ip.Inpainting(weights), weights.flatten().diag()


def keys(t):
    t = np.abs(t)
    return np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, (((5 - t) * t - 8) * t + 4) / 2 * (t < 2))


def warp(seed):
    flow, pixels = randn(*SHAPE, 2, seed=seed).clamp(-1, 1).numpy(), np.indices(SHAPE)
    down, across = (
        keys((pixels[axis] + flow[..., axis])[..., None] - np.arange(-4, SHAPE[axis] + 4))
        for axis in (0, 1)
    )
    read = matrix_of(
        lambda x: np.einsum("hwi,hwj,ij->hw", down, across, np.pad(x, 4, "edge")), SHAPE
    )
    return ip.Warp(flow, SHAPE), read


def combined(how, first, second):
    (A, a), (B, b) = first, second
    return {
        "sum": lambda: (A + B, a + b),
        "difference": lambda: (A - B / 2, a - b / 2),
        "product": lambda: (A @ B, a @ b),
        "multiple": lambda: (-3 * A, -3 * a),
        "adjoint": lambda: (A.H, a.T),
    }[how]()


WAYS = "sum", "difference", "product", "multiple", "adjoint"
IDENTITY = ip.Identity(SHAPE), torch.eye(30, dtype=torch.float64)
LEAVES = st.sampled_from([blur(0), blur(1), blur(2, "reflect"), weighting(3), warp(4), IDENTITY])
EXPRESSIONS = st.recursive(
    LEAVES, lambda inner: st.builds(combined, st.sampled_from(WAYS), inner, inner), max_leaves=5
)


def flat_stack():
    (A, a), (B, b) = blur(0), blur(1, "valid")
    return ip.Stack([A, B]), torch.cat([a, b])


CASES = {
    "circular": lambda: combined("sum", combined("product", blur(0), blur(1)), IDENTITY),
    "mixed": lambda: combined("difference", IDENTITY, combined("product", weighting(0), blur(1))),
    "multiple": lambda: combined("multiple", blur(1, "valid"), IDENTITY),
    "adjoint": lambda: combined("adjoint", blur(1, "valid"), IDENTITY),
    "flat stack": flat_stack,
    "soft mask": lambda: weighting(0),
    "warp": lambda: combined("sum", warp(0), combined("multiple", IDENTITY, IDENTITY)),
}


class TestContract(OperatorContract):
    @pytest.fixture(params=CASES)
    def case(self, request):
        return CASES[request.param]()


@given(st.lists(EXPRESSIONS, min_size=1, max_size=2))
def test_any_expression_is_its_matrix(parts):
    A, M = ip.Stack([A for A, _ in parts]), torch.cat([M for _, M in parts])
    y, eps = randn(1, len(parts), *SHAPE), 0.1 + 0.01 * float(M.square().sum())
    close(A.to_dense(), M)
    close(A.pinv(y, eps).flatten(), loaded_pinv(M, eps) @ y.flatten(), 1e-8)
    close(
        A.solve_gram(y, eps).flatten(),
        (M @ M.T + eps * torch.eye(len(M))).inverse() @ y.flatten(),
        1e-6,
    )


def test_circular_expressions_need_no_iteration(monkeypatch):
    (A, a), (B, b) = blur(0), blur(1)
    monkeypatch.setattr("invprob.operators.gram.conjugate_gradients", None)
    y, stack = randn(1, 2, *SHAPE), ip.Stack([2 * A - B.H @ A, A + ip.Identity(SHAPE)])
    M = torch.cat([2 * a - b.T @ a, a + IDENTITY[1]])
    close(stack.gram_solver(0.0, y, WHITE).pinv(y).flatten(), M.pinverse() @ y.flatten())


def test_a_stack_of_colour_pictures_keeps_each_part_together():
    A, B, x = blur(0)[0], warp(1)[0], randn(2, 3, *SHAPE)
    close(ip.Stack([A, B])(x), torch.cat([A(x), B(x)], 1))
    close(ip.Stack([A, B]).adjoint(torch.cat([x, 2 * x], 1)), A.adjoint(x) + 2 * B.adjoint(x))


def test_a_homography_for_each_item():
    x = torch.from_numpy(ndimage.gaussian_filter(randn(40, 40).numpy(), 3))
    motions = np.array([[[0.95, 0.1, 1.2], [-0.1, 1, 2.5], [0, 0, 1]], 2 * np.eye(3)])
    found = ip.Warp(motions, (40, 40))(x[None, None])[:, 0]
    expected = ndimage.affine_transform(x.numpy(), motions[0], mode="nearest")
    close(found[0, 6:-6, 6:-6], expected[6:-6, 6:-6], 2e-3)
    close(found[1], x)


MAPS = crandn(2, 3, *SHAPE).to(torch.complex128)
LEARNED = {
    "flow": (lambda t: ip.Warp(t, SHAPE), 0.3 * randn(*SHAPE, 2)),
    "homography": (lambda t: ip.Warp(t, SHAPE), torch.eye(3) + 0.01 * randn(3, 3)),
    "factor": (lambda t: t * blur(0, "reflect")[0], torch.tensor(0.7).double()),
    "stacked kernel": (lambda t: ip.Stack([ip.Blur(t, SHAPE), blur(1)[0]]), randn(3, 3)),
    "mask": (lambda t: ip.Inpainting(t, SHAPE), randn(2, 1, 1, 6).sigmoid()),
    "spectral mask": (lambda t: ip.SubsampledFourier(t, SHAPE), randn(6).sigmoid()),
    "coils' mask": (lambda t: ip.MultiCoil(MAPS, t, SHAPE), randn(2, 1, 1, 6).sigmoid()),
}


@pytest.mark.parametrize("name", LEARNED)
def test_what_defines_an_operator_gets_its_gradient(name):
    build, values = LEARNED[name]
    assert ip.check_adjoint(build(values)) < 1e-8
    x = randn(2, 1, *SHAPE).to(build(values).example_batch().dtype)
    y = build(values)(x.flip(-1))

    def both(t):
        return build(t)(x), build(t).pinv(y, 0.3)

    assert torch.autograd.gradcheck(both, values.clone().requires_grad_(), fast_mode=True)


def test_each_item_has_its_own_coils_and_mask():
    masks, x = randn(2, 1, *SHAPE) > 0, crandn(2, 1, *SHAPE).to(MAPS.dtype)
    A = ip.MultiCoil(MAPS, masks, SHAPE)
    for item in range(2):
        expected = ip.MultiCoil(MAPS[item], masks[item, 0])(x[item, None])
        assert torch.allclose(A(x)[item], expected[0])
        assert torch.allclose(A.for_items(torch.tensor([item]))(x[item, None]), expected)


def test_a_mosaic_needs_its_channels():
    class Mosaic(ip.LinearOperator):
        def forward(self, x):
            return (x * randn(3, *SHAPE)).sum(1, keepdim=True)

    y = randn(1, 1, *SHAPE)
    with pytest.raises(ip.InputError, match="in_channels"):
        ip.check_adjoint(Mosaic(SHAPE, SHAPE))
    close(Mosaic(SHAPE, SHAPE, in_channels=3).adjoint(y), y * randn(3, *SHAPE))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda A: A + blur(0, "valid")[0], "cannot add"),
        (lambda A: A + ip.Stack([A, A]), "channels"),
        (lambda A: A * A, "A @ B"),
        (lambda A: ip.Stack([A, ip.Identity((4, 4))]), "different shapes"),
        (lambda A: ip.Warp(np.zeros((4, 4, 2)), SHAPE), "5×6×2 flow"),
        (lambda A: ip.Inpainting(np.ones(5), SHAPE), "broadcast"),
        (lambda A: ip.SubsampledFourier(torch.ones(SHAPE, requires_grad=True)), "needs a shape"),
    ],
)
def test_what_cannot_be_built_is_named(build, cause):
    with pytest.raises(ip.InputError, match=cause):
        build(blur(0)[0])
