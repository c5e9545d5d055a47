"""Inputs and independent references for the tests."""

import functools
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
import torch
from PIL import Image
from torch._subclasses.fake_tensor import FakeTensorMode

ROOT = Path(__file__).parents[1]
BOUNDARIES = ("circular", "reflect", "replicate", "zero", "valid")
_SCIPY_MODES = {"circular": "wrap", "reflect": "mirror", "replicate": "nearest", "zero": "constant"}


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape)).to(dtype)


def noisy(y, sigma, seed=0):
    return y + sigma / 255 * randn(*y.shape, seed=seed, dtype=y.dtype)


def tensor(pixels):
    return torch.from_numpy(np.atleast_3d(pixels).copy()).permute(2, 0, 1)[None].contiguous() / 255


def load(path):
    return tensor(np.array(Image.open(path)))


def photo(side=64, colour=False):
    """A uint8 piece of a photograph that scikit-image ships."""
    whole = skimage.data.astronaut() if colour else skimage.data.camera()
    return whole[60:, 160:][: 2 * side : 2, : 2 * side : 2].copy()


def psnr(a, b, peak=255):
    return 10 * np.log10(peak**2 / max(np.mean((np.asarray(a, float) - b) ** 2), 1e-30))


def convolve(image, kernel, boundary="reflect"):
    image, kernel = np.asarray(image, float), np.asarray(kernel, float)
    if image.ndim == 3:
        return np.stack([convolve(image[..., c], kernel, boundary) for c in range(3)], -1)
    if boundary == "valid":
        return scipy.signal.convolve2d(image, kernel, "valid")
    return scipy.ndimage.convolve(image, kernel, mode=_SCIPY_MODES[boundary])


def degraded(image, kernel, sigma=2.0):
    noise = sigma * np.random.default_rng(0).standard_normal(image.shape)
    return (convolve(image, kernel) + noise).round().clip(0, 255).astype(np.uint8)


def matrix_of(linear, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return torch.from_numpy(np.stack([np.ravel(linear(unit)) for unit in units], 1))


def close(found, expected, tol=1e-9):
    expected = torch.as_tensor(expected).detach().double()
    assert found.shape == expected.shape
    assert (found.detach().double() - expected).norm() <= tol * expected.norm() + 1e-13


@functools.cache
def _can_fake_cuda():
    """Without a driver, older releases of torch cannot index a fake CUDA tensor."""
    if not torch.backends.cuda.is_built():
        return False
    try:
        with FakeTensorMode():
            torch.zeros(2, 2, device="cuda")[..., :1]
    except RuntimeError:
        return False
    return True


@contextmanager
def fake_gpu():
    """Yields a device on which reading a value, or mixing in a CPU tensor, raises."""
    if not _can_fake_cuda():
        yield "meta"
        return
    with FakeTensorMode(allow_non_fake_inputs=True):
        yield "cuda"


def python(*arguments, check=True, env=None, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "1"} | (env or {}),
        **options,
    )
    assert not (check and done.returncode), done.stderr
    return done


def torchrun(line, check=True, program="-m invprob"):
    """Runs a command line on two CPU ranks that meet on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    words = f"{launch} {program} {line} --device cpu".split()
    return python(*words, check=check, env=loopback, timeout=200)
