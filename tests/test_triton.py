import importlib.util
import sys
import warnings
from types import SimpleNamespace

import pytest
import torch

import invprob as ip
from invprob.support import accelerated
from invprob.support.accelerated import Accelerated, is_plain
from tests.support import ROOT, close, python, randn

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")


@needs_triton
def test_the_kernels_match_the_cpu_under_the_interpreter():
    # Triton chooses between its compiler and its interpreter when it is imported.
    names, env = ["tv", "bm3d", "adam", "radon", "first_use"], {"TRITON_INTERPRET": "1"}
    assert python("-m", "tests.interpreted", *names, cwd=ROOT, env=env).stdout.split() == names


@needs_triton
@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_the_kernels_compile_with_no_spill_and_no_tf32(architecture):
    from benchmarks.compiled import build, variants

    for name in (
        "colour",
        "second matching",
        "Wiener",
        "latent search",
        "projection",
        "back-projection",
    ):
        kernels = list(build(*variants()[name], architecture))
        assert kernels
        for built in kernels:
            assert built.registers > 0
            assert (built.spilled, built.has_tensor_cores) == (0, False), built
            assert built.shared <= 48 * 1024


@pytest.fixture
def as_if_cuda(monkeypatch):
    monkeypatch.setattr(accelerated, "triton_serves", is_plain)
    monkeypatch.setattr(accelerated, "failures", {})


def doubling(monkeypatch, kernel):
    def double(x):
        return 2 * x

    monkeypatch.setitem(sys.modules, "some_kernels", SimpleNamespace(double=kernel))
    return Accelerated(double, "some_kernels", lambda x: (x.ndim,), lambda n: (randn(*[2] * n),))


def test_a_kernel_is_checked_once_for_each_variant(as_if_cuda, monkeypatch):
    sizes = []
    double = doubling(monkeypatch, lambda x: sizes.append(x.numel()) or x + x)
    for x in (randn(5), randn(6), randn(7, 1), randn(8).requires_grad_()):
        close(double(x), 2 * x)
    assert sizes == [2, 5, 6, 4, 7]


def refuse(x):
    raise RuntimeError("at line 3:\nFailed to find C compiler")


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [(refuse, "C compiler"), (lambda x: 2.01 * x, "differs"), (lambda x: x * torch.nan, "differs")],
)
def test_a_bad_kernel_is_given_up_with_one_warning(as_if_cuda, monkeypatch, kernel, cause):
    double, x = doubling(monkeypatch, kernel), randn(5)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        close(double(double(x)), 4 * x)
    assert len(caught) == 1


def test_running_out_of_memory_is_not_the_kernels_fault(as_if_cuda, monkeypatch):
    def exhaust(x):
        raise torch.OutOfMemoryError("CUDA out of memory")

    with pytest.raises(torch.OutOfMemoryError):
        doubling(monkeypatch, exhaust)(randn(5))
    assert not accelerated.failures


def test_without_triton_the_plain_path_takes_over(as_if_cuda, monkeypatch):
    z = randn(1, 1, 3, 9, 9)
    expected = ip.TV()(z.clone().requires_grad_(), 0.1)
    monkeypatch.setattr("invprob.priors.tv.kernel_serves", lambda *_: False)
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "invprob.priors.tv.triton_kernels", raising=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        close(ip.TV()(z, 0.1), expected)
    assert ["pip install triton" in str(warning.message) for warning in caught] == [True]


def test_no_kernel_drops_a_derivative():
    z, direction, prior = randn(1, 1, 6, 7), randn(1, 1, 6, 7, seed=1), ip.TV(steps=3)

    def smooth(z):
        return prior.for_run()(z, 0.1)

    expected = (smooth(z + 1e-6 * direction) - smooth(z - 1e-6 * direction)) / 2e-6
    close(torch.func.jvp(smooth, (z,), (direction,))[1], expected, 1e-6)
    assert torch.autograd.gradcheck(smooth, z.requires_grad_(), fast_mode=True)
