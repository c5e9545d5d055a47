"""What a GPU, a container or several ranks change, as far as that can be shown without them."""

import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import invprob as ip
from invprob.restoration import tiles
from invprob.restoration.model import Degradation, Model, Observation
from invprob.support import devices, memory
from invprob.support.precision import without_autocast
from tests.support import close, photo, python, randn, tensor

backends, aten = torch.backends, torch.ops.aten


class EmulatedTf32(TorchDispatchMode):
    """Rounds the factors of products and convolutions to ten bits whenever a GPU would."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        products = op.overloadpacket in (aten.mm, aten.bmm, aten.addmm, aten.baddbmm)
        convolutions = op.overloadpacket in (aten.convolution, aten.convolution_backward)
        switch = backends.cuda.matmul if products else backends.cudnn.conv
        if (products or convolutions) and switch.fp32_precision == "tf32":
            args = [self.rounded(a) if torch.is_tensor(a) else a for a in args]
        return op(*args, **kwargs or {})

    @staticmethod
    def rounded(x):
        if x.dtype != torch.float32:
            return x
        return ((x.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


@pytest.fixture
def tf32():
    backends.cuda.matmul.fp32_precision = "tf32"
    yield
    backends.cuda.matmul.fp32_precision = "none"


def test_solves_keep_their_precision_under_tf32(tf32):
    x = tensor(photo(48))
    A = ip.Blur(ip.kernels.gaussian(1.2, 9), (48, 48), "reflect")
    y = A(x)

    def solve():
        return ip.fista(ip.BackProjection(A, y), ip.TV(), 1e-5, iterations=3).x

    exact = solve()
    with EmulatedTf32():
        assert ((x @ x) / (x.double() @ x.double()) - 1).abs().max() > 1e-5
        close(solve(), exact, 1e-6)
    assert backends.cuda.matmul.fp32_precision == "tf32"


def test_a_callers_convolution_is_not_rounded_by_cudnn(monkeypatch):
    weights, x = randn(1, 1, 3, 3).float(), randn(1, 1, 8, 8).float()

    class Convolution(ip.LinearOperator):
        def forward(self, x):
            assert backends.cudnn.allow_tf32 in (False, True)  # Raises if the switches disagree.
            return torch.nn.functional.conv2d(x, weights, padding=1)

    A = Convolution((8, 8), (8, 8))
    exact = A.adjoint(A(x))
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    with EmulatedTf32():
        assert not torch.equal(A.forward(x), A(x))
        assert torch.equal(A.adjoint(A(x)), exact)
    assert backends.cudnn.allow_tf32


def test_each_way_of_allowing_tf32_is_left_as_it_was():
    program = """
import torch
from invprob.support.precision import without_autocast
b = torch.backends
torch.cuda.is_initialized = lambda: True
switches = b.cuda.matmul, b.cudnn.conv, b.mkldnn.matmul, b.mkldnn.conv

def settings():
    found = [switch.fp32_precision for switch in (*switches, b, b.cudnn.rnn)]
    for read in ("torch.get_float32_matmul_precision()", "b.cuda.matmul.allow_tf32"):
        try:
            found.append(eval(read))
        except RuntimeError:
            found.append("refused")
    return found

for change in (
    "pass", "b.fp32_precision = 'tf32'", "b.fp32_precision = 'none'",
    "b.cuda.matmul.allow_tf32 = True", "torch.set_float32_matmul_precision('medium')",
    "b.cudnn.allow_tf32 = False", "b.cudnn.conv.fp32_precision = 'tf32'",
):
    exec(change)
    before, inside = settings(), without_autocast(settings)()
    assert settings() == before, change
    assert not {"tf32", "bf16", "refused"} & {*inside[:4], *inside[6:]}, (change, inside)
    if "none" in change:
        assert before[0] == "none"
"""
    python("-c", program)


def test_the_last_thread_to_leave_puts_tf32_back(tf32):
    entered, may_leave = threading.Event(), threading.Event()
    first = threading.Thread(target=without_autocast(lambda: (entered.set(), may_leave.wait())))
    first.start()
    entered.wait()

    @without_autocast
    def outlast():
        may_leave.set()
        first.join()
        raise KeyError(backends.cuda.matmul.fp32_precision)

    with pytest.raises(KeyError, match="ieee"):
        outlast()
    assert backends.cuda.matmul.fp32_precision == "tf32"


def move_as_to_mps(module):
    def convert(tensor):
        if tensor.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return tensor.clone()

    return module._apply(convert)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ip.Blur(ip.kernels.gaussian(0.6, 3), (8, 8), "reflect"),
        lambda: ip.Blur(torch.nn.Parameter(ip.kernels.gaussian(0.6, 3)), (8, 8)),
        lambda: ip.CompressedSensing((8, 8), 0.5) @ ip.Inpainting(randn(8, 8) > 0),
    ],
)
def test_operators_move_to_a_device_without_float64(make):
    x, moved = randn(1, 1, 8, 8).float(), move_as_to_mps(make())
    close(moved.pinv(moved(x), 0.1), make().pinv(make()(x), 0.1), 1e-5)


def test_a_priors_matrix_moves_to_a_device_without_float64():
    z, D = randn(1, 1, 3, 3).float(), randn(4, 9)
    close(move_as_to_mps(ip.Tikhonov(D))(z, 0.5), ip.Tikhonov(D)(z, 0.5), 1e-5)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        # The tighter limit is two levels up.
        (
            "0::/a/b/c",
            {
                "a/b/c/memory.max": "max",
                "a/b/c/memory.current": "100",
                "a/b/memory.max": "9000",
                "a/b/memory.current": "100",
                "a/memory.max": "5000",
                "a/memory.current": "4500",
                "a/memory.stat": "anon 4000\ninactive_file 500",
            },
        ),
        # A container that sees its own group as the root.
        (
            "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n0::/",
            {
                "memory/memory.limit_in_bytes": "3000",
                "memory/memory.usage_in_bytes": "2200",
                "memory/memory.stat": "inactive_file 7\ntotal_inactive_file 200",
            },
        ),
    ],
)
def test_free_memory_is_what_a_container_has_left(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "membership")
    assert memory.available_bytes() == 1000


@pytest.fixture
def second_of_two_ranks(monkeypatch):
    """Returns the list of what is asked of CUDA and of torch.distributed."""
    events = []

    @contextmanager
    def as_current(device):
        events.append(str(device))
        yield

    for name, value in {"RANK": 1, "LOCAL_RANK": 1, "WORLD_SIZE": 2}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(torch.cuda, "device", as_current)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_90"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 0))
    monkeypatch.setattr(devices.dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(devices.dist, "init_process_group", lambda name, **_: events.append(name))
    monkeypatch.setattr(devices.dist, "destroy_process_group", lambda: None)
    monkeypatch.setattr(devices.dist, "get_backend", lambda: events[-1])
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda d: SimpleNamespace(uuid=d))

    def gather(everyones, own):
        everyones[:] = "cuda:0", own

    monkeypatch.setattr(devices.dist, "all_gather_object", gather)
    return events


def test_a_rank_makes_its_gpu_current_before_it_joins(second_of_two_ranks, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with devices.training_group(devices.choose_device("cuda")):
        assert second_of_two_ranks == ["cuda:1", "cpu:gloo,cuda:nccl"]


def test_ranks_share_a_gpu_unless_they_train(second_of_two_ranks, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with devices.process_group(shared := devices.choose_device("cuda")):
        assert second_of_two_ranks == ["cuda:0", "gloo"]
    for device, advice in ((shared, "--nproc-per-node 1"), (torch.device("mps"), "one process")):
        with pytest.raises(ip.InputError, match=advice), devices.training_group(device):
            pass


def test_tiles_suit_the_memory_of_the_device(monkeypatch):
    y = torch.empty(1, 3, 4000, 4000, device="meta")
    item = Observation(y, None, Model(Degradation().with_blur(ip.kernels.uniform(5))))
    sides = []
    for free in (2**35, 2**30, 0):
        monkeypatch.setattr(tiles, "available_bytes", lambda device, free=free: free)
        sides.append(tiles.picture_tiling(item).windows[0][0].stop)
    assert 2048 >= sides[0] > 1024 > sides[1] > 512 > sides[2] > 40


def test_tiles_are_halved_when_memory_runs_out():
    def restore(most, **options):
        def prior(z, sigma):
            if z.shape[-1] > most:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return z

        y, kernel = tensor(photo(170)), ip.kernels.uniform(3)
        return ip.deblur(
            y, kernel, prior=prior, beta=1e-3, iterations=2, light="stored", **options
        ).x

    assert torch.equal(restore(100), restore(100, tile=85))
    for most, options in ((30, {}), (100, {"tile": 170})):
        with pytest.raises(torch.OutOfMemoryError):
            restore(most, **options)
