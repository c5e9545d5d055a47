"""Building the Triton kernels for real GPUs, with none present, and reading what they use."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime import JITFunction, driver

from invprob.operators.radon import projection
from invprob.priors.bm3d import gpu as bm3d
from invprob.priors.bm3d.stages import PROFILES
from invprob.priors.tv import gpu as tv
from invprob.solvers import adam

ARCHITECTURES = (75, 80, 90)


class Built(NamedTuple):
    """`registers` and the bytes `spilled` are for each thread, and `shared` for each program."""

    kernel: str
    registers: int
    spilled: int
    shared: int
    has_tensor_cores: bool


def variants(profile: str = "normal") -> dict[str, tuple[Any, tuple[Any, ...]]]:
    first, second = PROFILES[profile]
    return {
        "grey": (tv.ascend, (1, 2, torch.float32)),
        "colour": (tv.ascend, (3, 2, torch.float32)),
        "float64 stack": (tv.ascend, (1, 3, torch.float64)),
        "first matching": (bm3d.match, (first,)),
        "second matching": (bm3d.match, (second,)),
        "thresholding": (bm3d.collaborate, (first,)),
        "Wiener": (bm3d.collaborate, (second,)),
        "latent search": (adam.fused_step, (torch.float32,)),
        "projection": (projection.project, (3, torch.float32, False)),
        "back-projection": (projection.back_project, (3, torch.float32, False)),
    }


def build(function: Any, variant: tuple[Any, ...], architecture: int) -> Iterator[Built]:
    """Make the function's first-use call, and stop each launch once its kernel is compiled."""
    run, compiled = JITFunction.run, {}

    def compile_only(kernel: Any, *args: Any, **options: Any) -> None:
        compiled[kernel.__name__] = run(kernel, *args, **options | {"warmup": True})

    # Triton keeps compiled kernels by device, so each architecture poses as another.
    gpu = SimpleNamespace(
        get_current_device=lambda: architecture,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    with patch.object(driver, "_active", gpu), patch.object(JITFunction, "run", compile_only):
        function.kernel()(*function.example(*variant))
    for name, kernel in compiled.items():
        usage = _resource_usage(kernel.asm["cubin"])
        yield Built(
            name, usage["REG"], usage["STACK"], kernel.metadata.shared, "mma." in kernel.asm["ptx"]
        )


def _resource_usage(binary: bytes) -> dict[str, int]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(binary)
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", str(path)]
        report = subprocess.check_output(command, text=True)
    return {name: int(value) for name, value in re.findall(r"(\w+):(\d+)", report)}
