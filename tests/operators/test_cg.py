import pytest
import torch

import invprob as ip
from invprob.operators.cg import conjugate_gradients
from tests.support import close, randn

M = randn(40, 40) @ randn(40, 40).T + 0.1 * torch.eye(40)


def test_items_are_independent():
    eigenvector = torch.linalg.eigh(M)[1][:, 0]
    b = torch.stack([torch.zeros(40), eigenvector, 1e-200 * randn(40), randn(40)])
    x = conjugate_gradients(lambda v: v @ M, b)
    assert not x[0].any()
    for item, scale in ((1, 1), (2, 1e200), (3, 1)):
        close(scale * x[item], torch.linalg.solve(M, scale * b[item]), 1e-8)


def test_stopping_short_warns():
    with pytest.warns(ip.ConvergenceWarning, match="residual"):
        conjugate_gradients(lambda v: v @ M, randn(1, 40), max_iterations=3)


def test_the_graph_does_not_grow_with_the_steps():
    def saved(tol):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
            conjugate_gradients(lambda v: weight * v @ M, randn(1, 40), tol=tol)
        return len(kept)

    weight = torch.tensor(2.0, requires_grad=True)
    assert saved(1e-1) == saved(1e-12) > 0
