import sys

import pytest
import torch

import invprob as ip
from invprob.priors.bm3d import cpu
from invprob.priors.bm3d import tensor as plain
from invprob.priors.bm3d.stages import PROFILES
from tests.support import close, fake_gpu, load, noisy, photo, tensor


@pytest.mark.parametrize("colour", [False, True])
def test_bm3d_is_as_good_as_the_package(colour):
    try:
        reference = ip.BM3D(backend="reference")
    except ImportError as error:
        pytest.skip(str(error))
    z = noisy(x := tensor(photo(96, colour)), 25)
    expected = ip.psnr(reference(z, 25 / 255), x)
    assert ip.psnr(ip.BM3D()(z, 25 / 255), x) > expected - 0.15
    assert ip.psnr(ip.BM3D("fast")(z, 25 / 255), x) > expected - 0.4


@pytest.mark.parametrize("profile", ["normal", "fast"])
def test_kernel_equals_tensor_path(profile):
    z, prior = noisy(tensor(photo(41, colour=True)[:30]), 20), ip.BM3D(profile)
    close(prior(z, [0.05, 0.1]), prior(z.clone().requires_grad_(), [0.05, 0.1]), 1e-3)


@pytest.mark.parametrize("chunk", [2**24, 2**19, 2**16])
def test_plain_matching_finds_the_kernels_blocks_in_any_chunks(chunk, monkeypatch):
    monkeypatch.setattr(plain, "_CHUNK", chunk)
    # With so few bits, the distances are exact in whatever order they are summed.
    guide = torch.cat([tensor(photo(40)[:31, k : k + 27])[0] for k in (0, 9)]).mul(32).round() / 32
    for stage in (PROFILES["normal"][1], PROFILES["fast"][0]):
        arguments = guide, torch.tensor([0.3, 2.0]), stage
        assert torch.equal(plain.match(*arguments), cpu.match(*arguments))


def test_result_depends_on_neither_batch_nor_threads():
    z, before = noisy(tensor(photo(70)), 20), torch.get_num_threads()
    alone = ip.BM3D()(z, 0.1)
    torch.set_num_threads(3)
    try:
        assert torch.equal(ip.BM3D()(torch.cat([5 * z, z]), [0.02, 0.1])[1:], alone)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("shape", [(8, 8), (9, 31), (3, 5), (1, 1)])
def test_small_constant_and_noiseless_images(shape):
    flat = torch.full((1, 3, *shape), 0.3)
    close(ip.BM3D()(flat, 0.1), flat, 1e-6)
    z = noisy(flat, 20)
    assert torch.equal(ip.BM3D()(z, 0), z)
    assert (ip.BM3D()(z, 0.08) - flat).norm() <= (z - flat).norm() * 1.001


def test_any_range():
    z = noisy(tensor(photo(40)).double(), 20)
    close((ip.BM3D()(1000 * z - 300, 80.0) + 300) / 1000, ip.BM3D()(z, 0.08), 1e-3)


def test_reused_matches_cost_little():
    x = tensor(photo(64))
    A = ip.Blur(ip.kernels.uniform(5), (64, 64))
    y = noisy(A(x), 2)
    fresh, reused = (
        ip.idbp(A, y, ip.BM3D(rematch_every=n), 2 / 255, iterations=8).x for n in (1, 3)
    )
    assert not torch.equal(fresh, reused)
    assert ip.psnr(reused, x) > ip.psnr(fresh, x) - 0.3 > ip.psnr(y, x) + 3


def test_bm3d_stays_on_the_device():
    ip.BM3D("fast")(torch.rand(1, 3, 16, 16, requires_grad=True), 0.1)
    with fake_gpu() as device:
        assert ip.BM3D("fast")(torch.zeros(1, 3, 16, 16, device=device), 0.1).device.type == device


def test_a_missing_package_affects_only_its_backend(monkeypatch):
    monkeypatch.setitem(sys.modules, "bm3d", None)
    with pytest.raises(ImportError, match=r"extra \[bm3d\]"):
        ip.BM3D(backend="reference")
    assert ip.BM3D()(torch.ones(1, 1, 8, 8), 0.1).mean() == 1


def test_published_dncnn_as_a_prior(data):
    widths = [1, *[64] * 16, 1]
    pairs = [
        (torch.nn.Conv2d(widths[i], widths[i + 1], 3, padding=1), torch.nn.ReLU())
        for i in range(17)
    ]
    network = torch.nn.Sequential(*[layer for pair in pairs for layer in pair][:-1])
    # The published file has the old format, which PyTorch 2.16 loads only from a trusted source.
    weights = torch.load(data / "weights" / "dncnn_25.pth", weights_only=False)
    network.load_state_dict({name.removeprefix("model."): value for name, value in weights.items()})
    prior = ip.FixedNoise(lambda z: z - network(z), 25 / 255, channels=1)
    x = load(data / "classics" / "cameraman.png")[..., 40:120, 90:170]
    close(prior(z := noisy(x, 25), 25 / 255), z - network(z), 1e-5)
    z = noisy(x, 50)
    assert ip.psnr(prior(z, 50 / 255), x) > ip.psnr(z - network(z), x) + 4
    y = noisy(ip.Blur(kernel := ip.kernels.gaussian(1.6), (80, 80), "reflect")(x), 2)
    assert ip.psnr(ip.deblur(y, kernel, prior=prior).x, x) > ip.psnr(y, x) + 3


def test_padding_to_a_multiple():
    z = torch.rand(1, 1, 5, 11)
    prior = ip.PadToMultiple(
        lambda u, sigma: (
            torch.nn.functional.pixel_shuffle(torch.nn.functional.pixel_unshuffle(u, 16), 16)
            + sigma
        ),
        16,
    )
    assert torch.equal(prior(z, 1.0), z + 1)
