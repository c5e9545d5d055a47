"""Operators and priors from their description in a config."""

import functools
import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invprob.experiments.config import Method, Problem, Study, suggestion
from invprob.gan.checkpoints import default_generator, load_generator
from invprob.io.kernels import load_kernel
from invprob.operators.base import LinearOperator
from invprob.operators.convolution import Blur, Downsample
from invprob.operators.matrices import CompressedSensing
from invprob.operators.sampling import Inpainting
from invprob.priors.bm3d import BM3D
from invprob.priors.learned import Learned
from invprob.priors.learned.files import packaged_weights
from invprob.priors.simple import Wavelets
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV
from invprob.solvers.latent import recover_latent
from invprob.support.errors import InputError
from invprob.support.metrics import ssim

_PRIORS: dict[str, Any] = {"tv": TV, "bm3d": BM3D, "tikhonov": Tikhonov, "wavelets": Wavelets}


def build_operator(problem: Problem, shape: tuple[int, ...], folder: Path) -> LinearOperator:
    if problem.kernel is not None:
        kernel = load_kernel(problem.kernel, folder)
        if problem.scale == 1:
            return Blur(kernel, shape, problem.boundary)
        return Downsample(kernel, shape, problem.scale, problem.boundary)
    if problem.type == "cs" and problem.ratio:
        return CompressedSensing(shape, problem.ratio, basis=problem.basis)
    if problem.ratio:
        return Inpainting(np.random.default_rng(0).random(shape) < problem.ratio)
    A = _call(_imported(str(problem.operator), folder), tuple(shape), **problem.options)
    if not isinstance(A, LinearOperator):
        raise InputError(f"{problem.operator} must give a LinearOperator, not {type(A).__name__}")
    return A


def build_prior(method: Method, shape: tuple[int, ...], folder: Path) -> Any:
    """A prior(z, sigma); for "dcgan", a function from a fidelity to its recovery."""
    options = dict(method.options)
    if method.prior == "dcgan":
        file = options.pop("generator", None)
        generator = load_generator(file and folder / file)
        _call(inspect.signature(recover_latent).bind, None, generator, iterations=1, **options)
        return functools.partial(
            recover_latent, generator=generator, iterations=method.iterations, **options
        )
    if method.prior == "tikhonov" and options.get("D") == "sparse-differences":
        options = {"loading": 0.01} | options | {"D": _SparseDifferences(shape)}
    if method.prior == "learned":
        file = options.pop("path", None)
        return _call(Learned, file and folder / file, **options)
    if method.prior == "diffusers":
        from invprob.interop import from_diffusers

        model = str(options.pop("model", ""))
        return _call(
            from_diffusers, folder / model if (folder / model).is_dir() else model, **options
        )
    if method.prior in _PRIORS:
        return _call(_PRIORS[method.prior], **options)
    if ":" not in method.prior:
        hint = suggestion(method.prior, [*_PRIORS, "learned", "diffusers", "dcgan", "module:name"])
        raise InputError(f"unknown prior {method.prior!r}{hint}")
    found = _imported(method.prior, folder)
    if isinstance(found, type):
        found, options = _call(found, **options), {}
    if isinstance(found, torch.nn.Module):
        return found.eval()
    return functools.partial(found, **options)


def build_metrics(study: Study, folder: Path) -> dict[str, Callable[[Tensor, Tensor], Any]]:
    """Each takes a result and its truth."""
    names = study.metrics or []
    if unknown := [name for name in names if name != "ssim" and ":" not in name]:
        raise InputError(
            f"unknown metric {unknown[0]!r}{suggestion(unknown[0], ['ssim', 'module:name'])}"
        )
    built_in = functools.partial(ssim, clip=study.clip)
    return {name: built_in if name == "ssim" else _imported(name, folder) for name in names}


def outside_inputs(table: Study | Problem | Method, folder: Path) -> list[str]:
    """Digests of the files that a table depends on: kernel, source code, weights."""
    if isinstance(table, Study):
        modules = (_module(name, folder) for name in table.metrics or () if ":" in name)
        return [hashlib.sha256(Path(inspect.getfile(m)).read_bytes()).hexdigest() for m in modules]
    named = table.prior if isinstance(table, Method) else table.operator or ""
    files = [folder / value for value in table.options.values() if isinstance(value, str)]
    if ":" in named:
        files.append(Path(inspect.getfile(_module(named, folder))))
    if named == "dcgan" and "generator" not in table.options:
        files.append(default_generator())
    if named == "learned" and "path" not in table.options:
        files.append(packaged_weights())
    contents = [file.read_bytes() for file in files if file.is_file()]
    if isinstance(table, Problem) and table.kernel:
        kernel = load_kernel(table.kernel, folder)
        contents.append(repr(kernel.shape).encode() + kernel.float().numpy().tobytes())
    return [hashlib.sha256(content).hexdigest() for content in contents]


def _call(make: Any, *arguments: Any, **options: Any) -> Any:
    try:
        return make(*arguments, **options)
    except TypeError as error:
        raise InputError(f"options: {error}") from None


def _module(path: str, folder: Path) -> Any:
    sys.path.insert(0, place := str(folder.resolve()))
    try:
        return importlib.import_module(path.partition(":")[0].removesuffix(".py"))
    except (ImportError, SyntaxError, ValueError) as error:
        raise InputError(f"cannot import {path} ({error}); put it beside the config") from None
    finally:
        sys.path.remove(place)


def _imported(path: str, folder: Path) -> Any:
    found = getattr(_module(path, folder), path.partition(":")[2], None)
    if not callable(found):
        raise InputError(f"{path} is not a class or function; write it as module:name")
    return found


class _SparseDifferences(LinearOperator):
    """The paper's non-circulant D: differences at every eighth pixel, the identity elsewhere."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape, (2, *shape))

    def forward(self, x: Tensor) -> Tensor:
        chosen = torch.arange(x[0, 0].numel(), device=x.device).view(self.in_shape) % 8 == 0
        return torch.stack([x - chosen * x.roll(-1, dim) for dim in (-2, -1)], 2)
