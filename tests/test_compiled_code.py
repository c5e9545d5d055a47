"""The cache of compiled code, and running with the compiler turned off."""

import errno
from unittest.mock import patch

import numba
import numpy as np
import pytest
import torch

import invprob as ip
from invprob.support.jit import kernel
from tests.support import close, python, randn


def total(values):
    return values[0] + values[1]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def comes_from_cache():
    compiled = kernel()(total)
    assert compiled(np.array([2.0, 3.0])) == 5
    return bool(compiled.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda old: old[: len(old) // 2],
        lambda old: old[:200] + bytes(99) + old[299:],
    ],
    ids=["empty", "cut", "zeroed"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(cache, suffix, damage):
    assert not comes_from_cache()
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [comes_from_cache(), comes_from_cache()] == [False, True]


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    with patch("os.replace", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert not comes_from_cache()
    assert not list(cache.rglob("*.nb*"))


WITHOUT_COMPILER = """
import sys, torch, invprob as ip
z = torch.load(sys.argv[1])
torch.save([prior(z, 0.1) for prior in (ip.TV(), ip.BM3D(), ip.Learned())], sys.argv[1])
try:
    from invprob.support import jit
    jit.kernel()(lambda: 0)()
except ip.InputError as error:
    print(error)
"""


def test_with_the_compiler_off_priors_work_and_the_rest_names_the_cause(tmp_path):
    torch.save(z := 0.1 * randn(1, 1, 24, 24, dtype=torch.float32) + 0.5, tmp_path / "z.pt")
    done = python("-c", WITHOUT_COMPILER, tmp_path / "z.pt", env={"NUMBA_DISABLE_JIT": "1"})
    assert "NUMBA_DISABLE_JIT" in done.stdout
    priors = ip.TV(), ip.BM3D(), ip.Learned()
    for found, prior in zip(torch.load(tmp_path / "z.pt"), priors, strict=True):
        close(found, prior(z, 0.1), 1e-3)


def test_a_change_in_an_imported_file_is_compiled_in(cache, monkeypatch):
    (cache / "helper.py").write_text("STEP = 1\n")
    (cache / "user.py").write_text(
        "from invprob.helper import STEP\nfrom invprob.support.jit import kernel\n"
        "moved = kernel()(lambda x: x + STEP)\n"
    )
    program = (
        f"import sys, invprob; sys.dont_write_bytecode = True; sys.path.append({str(cache)!r})\n"
        f"invprob.__path__.append({str(cache)!r}); import user; print(user.moved(0))"
    )
    assert python("-c", program).stdout.strip() == "1"
    (cache / "helper.py").write_text("STEP = 2\n")
    assert python("-c", program).stdout.strip() == "2"
