"""The learned prior, with the packaged weights."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch.nn.functional import conv2d

import invprob as ip
from invprob.priors.learned import for_restoration, tiles
from invprob.priors.learned.ensemble import turned
from invprob.priors.learned.network import Use
from invprob.priors.learned.winograd import Convolution, Residual
from invprob.sensor.estimate import mend_photographs
from invprob.sensor.model import Noise, noise_maps
from invprob.sensor.simulate import through_jpeg
from invprob.support.threads import torch_threads
from tests.support import close, fake_gpu, noisy, photo, randn, tensor

STORED = Path(__file__).parent / "stored" / "denoiser-v1"


@pytest.fixture(scope="module")
def prior():
    return ip.Learned()


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 9, 7), (3, 16, 21)])
def test_winograd_equals_torchs_convolution_and_gradients(shape, threads, request):
    def direct(x, weight):
        return conv2d(x.permute(0, 3, 1, 2), weight, padding=1).permute(0, 2, 3, 1)

    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(threads)
    sizes = [(*shape, 16), (32, 16, 3, 3), (32, 32, 3, 3), (32, 32, 3, 3)]
    exact = [randn(*size, seed=seed).requires_grad_() for seed, size in enumerate(sizes)]
    x, head, first, second = exact
    expected = direct(x, head) + direct(direct(direct(x, head), first).relu(), second)
    single = [value.detach().float().requires_grad_() for value in exact]
    found = Residual.apply(Convolution.apply(*single[:2]), *single[2:])
    close(found, expected, 1e-5)
    probe = randn(*found.shape, seed=9)
    gradients = torch.autograd.grad(found, single, probe.float())
    for ours, wanted in zip(gradients, torch.autograd.grad(expected, exact, probe), strict=True):
        close(ours, wanted, 1e-4)


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("sigma", [25, 75])
def test_it_denoises_better_than_bm3d(prior, colour, sigma):
    z = noisy(x := tensor(photo(128, colour)), sigma)
    assert ip.psnr(prior(z, sigma / 255), x) > ip.psnr(ip.BM3D()(z, sigma / 255), x)


@pytest.mark.parametrize("fidelity", ["bp", "ls"])
def test_it_deblurs_better_than_bm3d(fidelity):
    x = tensor(photo(96, colour=True))
    A = ip.Blur(ip.kernels.motion(11, 30), (96, 96))
    y = noisy(A(x), 4)
    ours, bm3d = (ip.restore(y, A, 4 / 255, name, fidelity).x for name in ("learned", "bm3d"))
    assert ip.psnr(ours, x) > ip.psnr(bm3d, x)


@pytest.mark.parametrize("turn", range(4))
def test_a_turn_is_undone(turn):
    z = noisy(torch.zeros(1, 2, 3, 5), 20)
    assert torch.equal(turned(torch.square, z, turn), z.square())


@pytest.mark.parametrize(("gain", "offset"), [(1e-20, 0), (65535, -3e4), (1, 1e7)])
def test_any_range(prior, gain, offset):
    z = noisy(tensor(photo(40, colour=True)).double(), 20)
    close((prior(gain * z + offset, gain * 0.08) - offset) / gain, prior(z, 0.08), 1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (1, 3, 3, 5), (2, 2, 9, 31), (1, 4, 40, 8)])
def test_any_shape_and_no_noise(prior, shape):
    z = noisy(flat := torch.full(shape, 0.3), 20)
    assert torch.equal(prior(z, 0), z)
    assert prior(z, 0.08).shape == shape
    assert (prior(flat, 0.08) - flat).abs().max() < 2 / 255


def test_items_and_planes_are_independent(prior):
    z = noisy(tensor(photo(24)).expand(2, 2, -1, -1), 20)
    together = prior(z, [0.02, 0.1])
    close(together[:1, 1:], prior(z[:1, 1:], 0.02), 1e-5)
    close(together[1:, :1], prior(z[1:, :1], 0.1), 1e-5)


def test_grey_stored_as_rgb_is_treated_as_grey(prior):
    z = noisy(tensor(photo(24)), 20)
    close(prior(z.repeat(1, 3, 1, 1), 0.08), prior(z, 0.08).expand(1, 3, -1, -1), 1e-5)


def test_tiles_leave_no_seam(prior, monkeypatch):
    z = noisy(tensor(photo(175, colour=True))[..., :150, :], 25)
    whole = prior(z, 0.1)
    monkeypatch.setattr(tiles, "_CPU_TILE", 128)
    assert 0 < (prior(z, 0.1) - whole).abs().max() < 1 / 255


def test_threads_change_nothing(prior, monkeypatch):
    monkeypatch.setattr(tiles, "_CPU_TILE", 96)
    z = noisy(tensor(photo(120)), 25)
    with torch_threads(1):
        alone = prior(z, 0.1)
    with torch_threads(3):
        close(prior(z, 0.1), alone, 1e-6)


def test_gradients_equal_finite_differences():
    prior, z = ip.Learned().double(), noisy(tensor(photo(9, colour=True)).double(), 20)
    arguments = z.requires_grad_(), torch.tensor([0.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(prior, arguments, eps=1e-8, fast_mode=True)


@pytest.mark.parametrize("colour", [False, True])
def test_the_kernels_equal_the_tensor_path(prior, colour):
    z = noisy(tensor(photo(41, colour=colour)), 20)
    close(prior(z, 0.08), prior(z.clone().requires_grad_(), 0.08), 1e-5)
    z, sigma = torch.cat([z, 30 * z])[..., :40, :32].mT, torch.tensor([0.08, 0.1])
    close(prior(z, sigma), prior(z.clone().requires_grad_(), sigma), 1e-5)


def test_it_follows_its_input_to_a_device_and_back():
    prior, z = ip.Learned(), noisy(tensor(photo(16, colour=True)), 20)
    before = prior(z, 0.1)
    assert prior(z.to("meta"), 0.1).is_meta
    assert torch.equal(prior(z, 0.1), before)
    with fake_gpu() as device:
        assert prior(torch.zeros(1, 3, 16, 16, device=device), 0.1).device.type == device


def test_a_stored_file_denoises_as_it_did():
    z = torch.from_numpy(np.load(STORED / "noisy.npy"))
    found = ip.Learned(STORED / "denoiser.safetensors")(z, 0.1)
    close(found - z, torch.from_numpy(np.load(STORED / "denoised.npy")) - z, 1e-4)


def test_a_stored_file_with_two_networks_uses_each_for_its_job():
    z, prior = (
        torch.from_numpy(np.load(STORED / "noisy.npy")),
        ip.Learned(STORED / "two.safetensors"),
    )
    close(prior(z, 0.1) - z, torch.from_numpy(np.load(STORED / "denoised.npy")) - z, 1e-4)
    step = for_restoration(prior, z, Use.STEP)(z, 0.1)
    close(step - z, torch.from_numpy(np.load(STORED / "stepped.npy")) - z, 1e-4)


def test_weights_with_no_copy_for_cameras_take_grain_for_white_noise():
    z, prior = through_jpeg(tensor(photo(48)).float(), 20), ip.Learned(STORED / "two.safetensors")
    mend_photographs(z, None)
    found = ip.denoise(z, prior=prior)
    close(found.x - z, ip.denoise(z, found.noise, prior).x - z, 1e-3)


def test_a_stored_file_with_a_copy_for_cameras_uses_it():
    z, stored = torch.from_numpy(np.load(STORED / "noisy.npy")), STORED.with_name("denoiser-v2")
    prior, grain = ip.Learned(stored / "denoiser.safetensors"), Noise(1.0, chroma=2, jpeg_step=0.5)
    found = for_restoration(
        prior, z, Use.DENOISING, grain=lambda tile, _: noise_maps([grain], tile)
    )(z, 0.1)
    close(found - z, torch.from_numpy(np.load(stored / "without-grain.npy")) - z, 1e-4)


def test_denoise_averages_four_turns_of_a_small_picture(prior):
    z = noisy(tensor(photo(48)).float(), 25)
    upright, swapped = (
        lambda t: prior(t, 0.1),
        lambda t: prior(t.mT, 0.1).mT,
    )
    passes = ((upright, []), (swapped, [2, 3]), (upright, [2]), (swapped, [3]))
    mean = sum(denoise(z.flip(axes)).flip(axes) for denoise, axes in passes) / 4
    close(ip.denoise(z, 0.1).x - z, mean - z, 1e-3)


def test_other_files_are_refused_by_name(tmp_path):
    (tmp_path / "text").write_text("not weights")
    save_file({"a": torch.ones(1)}, tmp_path / "other")
    save_file({}, tmp_path / "newer", {"format": "invprob-denoiser", "version": "3"})
    causes = {
        tmp_path / "absent": "no such file",
        tmp_path / "text": "damaged",
        tmp_path / "other": "does not hold a denoiser",
        tmp_path / "newer": "upgrade invprob",
        STORED.parent / "v1/training/generator.safetensors": "is an invprob-generator file",
    }
    for path, cause in causes.items():
        with pytest.raises(ip.InputError, match=f"{path.name}: .*{cause}"):
            ip.Learned(path)


def test_small_calls_stand_in_for_the_packaged_weights_alone():
    z = torch.from_numpy(np.load(STORED / "noisy.npy"))

    def two_calls(prior, small_calls):
        call = for_restoration(prior, z, Use.STEP, small_calls=small_calls)
        return call(z, 0.1), call(z, 0.1)

    packaged, own = ip.Learned(), ip.Learned(STORED / "two.safetensors")
    assert list(map(torch.equal, two_calls(packaged, 1), two_calls(packaged, 0))) == [False, True]
    assert all(map(torch.equal, two_calls(own, 1), two_calls(own, 0)))
