"""Choosing a device, and sharing work among the processes that `torchrun` starts."""

import importlib
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta

import torch
import torch.distributed as dist

from invprob.support.errors import InputError


def rank() -> int:
    return int(os.environ.get("RANK", "0"))


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """The device called `name`, checked to exist. Each rank gets its own GPU.

    "auto" is CUDA if this build of torch can run on the card, or else MPS, or else the CPU.
    """
    if name == "auto":
        has_cuda = torch.cuda.is_available() and _has_code_for(_own_gpu())
        name = "cuda" if has_cuda else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda", "mps"):
        raise InputError(f"device {name} is unknown; use auto, cpu, cuda, cuda:N or mps")
    if device.type == "cuda":
        count = torch.cuda.device_count()
        if (device.index or 0) >= count:
            raise InputError(f"device {name} is not available ({count} CUDA devices); use cpu")
        if not _has_code_for(device := _own_gpu() if device.index is None else device):
            raise InputError(
                f"this build of torch has no code for {torch.cuda.get_device_name(device)}; "
                "install one that has, or use cpu"
            )
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise InputError("device mps is not available on this machine; use cpu")
    return device


def _own_gpu() -> torch.device:
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())


def _has_code_for(gpu: torch.device) -> bool:
    """Machine code (sm) serves later cards of its generation, and PTX (compute) all later ones."""
    builds = re.findall(r"(sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))
    if not builds:  # ROCm names its own otherwise.
        return True
    major, minor = torch.cuda.get_device_capability(gpu)
    oldest = {"sm": 10 * major, "compute": 0}
    return any(oldest[kind] <= int(version) <= 10 * major + minor for kind, version in builds)


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Work on `device` beside the other ranks, if there are any. They may share a GPU."""
    with _as_current(device), _joined("gloo"):
        yield


@contextmanager
def training_group(device: torch.device) -> Iterator[None]:
    """As `process_group`, for ranks that add up gradients on their devices."""
    if world_size() > 1 and device.type == "mps":
        raise InputError("ranks cannot share gradients on mps; train in one process, or on cpu")
    uses_nccl = world_size() > 1 and device.type == "cuda" and dist.is_nccl_available()
    with _as_current(device), _joined("cpu:gloo,cuda:nccl" if uses_nccl else "gloo"):
        if uses_nccl and dist.get_backend() != "gloo":
            _check_own_gpus(device)
        yield


def _check_own_gpus(device: torch.device) -> None:
    """NCCL starts at its first use, and would refuse a shared GPU without saying what to do."""
    used = [""] * world_size()
    dist.all_gather_object(used, str(torch.cuda.get_device_properties(device).uuid))
    if len(set(used)) < len(used):
        raise InputError(
            f"training needs a GPU for each rank, and {len(used)} ranks have {len(set(used))}; "
            f"give torchrun --nproc-per-node {torch.cuda.device_count()}, and name no GPU's number"
        )


def _as_current(device: torch.device) -> AbstractContextManager[object]:
    """NCCL, and questions such as whether bfloat16 is supported, go to the current GPU."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


@contextmanager
def _joined(backend: str) -> Iterator[None]:
    if world_size() == 1 or dist.is_initialized():
        yield
        return
    # Optimisers import this module, whose default arguments would then keep the group for ever. Its
    # threads would outlive the interpreter, and at times abort the process as it exits.
    importlib.import_module("torch.distributed.nn")
    with _output_to_stderr():
        # Ranks with uneven shares of work may wait long for each other.
        dist.init_process_group(backend, timeout=timedelta(days=1))
    try:
        yield
    finally:
        dist.destroy_process_group()


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Some builds of gloo announce themselves on stdout, where our JSON goes."""
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


def any_rank(flag: bool, device: torch.device) -> bool:
    """Whether `flag` is set on any rank. Waits for all of them."""
    if world_size() == 1:
        return flag
    # A vote on the CPU stalls no GPU. Only a group that the caller began may lack gloo.
    votes = torch.tensor(float(flag), device=device if dist.get_backend() == "nccl" else "cpu")
    dist.all_reduce(votes)
    return bool(votes > 0)
