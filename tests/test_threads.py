"""Restorations on several threads, from several threads, and in a forked child."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pytest
import torch

import invprob as ip
from invprob.priors.tv import cpu as tv
from tests.support import ROOT, degraded, photo, python, randn

KERNEL = ip.kernels.motion(7, 30)
BLURRED = degraded(photo(150), KERNEL)


@pytest.fixture
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("_two_threads")
def test_threads_change_neither_the_result_nor_their_count():
    def restore(_):
        return ip.deblur(BLURRED, KERNEL, tile=100).x, torch.get_num_threads()

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(restore, range(3)))
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2
    torch.set_num_threads(1)
    alone, _ = restore(0)
    assert all(np.array_equal(x, alone) and count == 2 for x, count in results)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, torch's own call may be needed")
@pytest.mark.usefixtures("_two_threads")
def test_the_default_count_of_new_threads_is_not_changed_even_for_a_moment():
    with patch.object(torch, "set_num_threads") as changes_the_default:
        ip.deblur(BLURRED, KERNEL, tile=100)
    changes_the_default.assert_not_called()


@pytest.mark.usefixtures("_two_threads")
def test_the_callers_code_stays_on_the_callers_thread():
    threads, reports = set(), []

    def progress(done, total):
        threads.add(threading.get_ident())
        reports.append(done / total)

    def prior(z, sigma):
        threads.add(threading.get_ident())
        return z

    ip.deblur(BLURRED, KERNEL, tile=100, progress=progress)
    assert reports == sorted(reports)
    assert reports[-1] == 1
    ip.deblur(BLURRED, KERNEL, prior=prior, tile=100, iterations=1)
    assert threads == {threading.get_ident()}


FORKING = """
import multiprocessing, torch, invprob as ip
z = torch.rand(1, 1, 200, 200)
def work(_):
    results = ip.TV(tol=0.1)(z, 0.05), ip.deblur(z, ip.kernels.disk(1), 0.01, tile=128).x
    return [float(result.numpy().sum()) for result in results], torch.get_num_threads()
here = work(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(work, [0]).get(60) == [here]
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_use_what_its_parent_has_used():
    python("-c", FORKING, env={"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}, timeout=200)


FIRST_IN_THE_CHILD = """
import os, signal, sys, torch
{}
z = torch.rand(1, 3, 200, 200) + 1
if not os.fork():
    signal.alarm(100)
    import invprob as ip
    ip.TV(tol=0.1)(z, 0.05), ip.Learned()(z, 0.05)
    os._exit(0)
sys.exit(os.wait()[1] != 0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU's OpenMP hangs after a fork")
@pytest.mark.parametrize("before", ["import invprob", ""])
def test_a_forked_child_can_be_the_first_to_call(before):
    threads = {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    python("-c", FIRST_IN_THE_CHILD.format(before), env=threads)


@pytest.mark.usefixtures("_two_threads")
@pytest.mark.parametrize("threads", [2, 3])
def test_tv_in_bands_is_exact_and_starts_no_second_pool(threads):
    z = randn(2, 3, 301, 200, dtype=torch.float32)
    results = []
    for count in (1, threads):
        torch.set_num_threads(count)
        with patch.object(tv, "_ascend_in_bands", wraps=tv._ascend_in_bands) as in_bands:
            results.append(ip.TV(tol=0.1)(z, [0.1, 0.2]))
        assert in_bands.called == (count > 1)
    assert torch.equal(*results)
    sources = (path.read_text("utf-8") for path in (ROOT / "invprob").rglob("*.py"))
    assert not any("parallel=True" in source for source in sources)
