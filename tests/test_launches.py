"""What is asked of a GPU, counted on a simulated one."""

import json
from functools import cache, partial

import pytest
import torch

import invprob as ip
from benchmarks import launches
from benchmarks.simulated import DEVICE, OnDevice, simulated_gpu
from invprob.experiments import parity
from invprob.gan.trainer import GanTrainer
from invprob.priors.learned import for_restoration
from invprob.priors.learned.network import Use
from invprob.support import devices
from tests.support import close, randn

calls = cache(partial(launches.iterative_calls, 40))


def growth(call, triton=False):
    """The launches and the waits that each further iteration adds."""
    fewer, more = (launches.count(partial(call, iterations=n), triton, n == 2) for n in (2, 5))
    return (more.launches.total() - fewer.launches.total()) / 3, dict(more.waits - fewer.waits)


def test_the_simulation_counts_what_a_gpu_would_do():
    x = OnDevice(torch.arange(6.0).view(2, 3))
    with simulated_gpu() as counts:
        y = x.T[1:] + x[0, 0]
        assert (dict(counts.launches), counts.bytes, counts.waits) == ({"add": 1}, 16 + 4 + 16, {})
        assert y.tolist() == [[1, 4], [2, 5]]
        assert x[x > 3].sum() == x.new_tensor([9])
        assert counts.waits.total() == 4
        with pytest.raises(RuntimeError, match="two devices"):
            x + torch.ones(3)


@pytest.mark.parametrize(("triton", "most"), [(False, 2500), (True, 50)])
def test_bm3d_takes_few_launches(triton, most):
    if triton:
        pytest.importorskip("triton")
    counts = launches.bm3d(triton)
    assert counts.launches.total() <= most
    assert counts.bytes <= (4e9 if triton else 40e9)
    assert not counts.waits


def test_nan_leads_bm3d_to_no_index_out_of_range():
    with simulated_gpu():
        assert ip.BM3D("fast")(OnDevice(torch.full((1, 1, 9, 9), torch.nan)), 0.1).isnan().all()


def test_a_tv_iteration_takes_few_launches():
    assert growth(calls()["fista with TV, grey"])[0] <= 20 * ip.TV().steps
    pytest.importorskip("triton")
    assert growth(calls()["fista with TV, grey"], triton=True)[0] <= 20


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("deblur with TV", {"light": "stored"}),
        ("deblur with the learned prior", {"light": "stored"}),
        ("deconvolve, grey", {"beta": 0.01}),
        ("recover_latent, 64²", {}),
    ],
)
def test_no_iteration_waits_for_the_device(name, options):
    added, waits = growth(partial(calls()[name], **options))
    assert added > 0
    assert not waits


def test_a_kernel_is_found_on_the_device_with_one_wait_for_each_scale():
    y = launches.shaken_picture(128)
    with simulated_gpu() as counts:
        kernel = ip.estimate_kernel(OnDevice(y))
    close(kernel.cpu(), ip.estimate_kernel(y), 1e-3)
    assert kernel.numel() > 1
    assert counts.launches["convolution"] > 100
    # Up to three levels are searched, and the cells are one more batch.
    assert sum(n for line, n in counts.waits.items() if "blind.network" in line) <= 4


@pytest.mark.parametrize(("name", "most"), [("denoise", 11), ("upscale", 8), ("inpaint", 10)])
def test_a_second_call_uploads_no_weights_and_agrees_in_half_precision(name, most):
    check = next(check for check in parity.checks(48) if check.name == name)
    torch.use_deterministic_algorithms(True)
    try:
        counts = launches.count(lambda: check.call(OnDevice(check.data.clone())), False)
    finally:
        torch.use_deterministic_algorithms(False)
    assert counts.waits.total() <= most
    with simulated_gpu():
        found = check.call(OnDevice(check.data.clone())).cpu()
    assert (found - check.call(check.data)).std() < 0.1 / 255


@pytest.mark.parametrize("peak", [1e-6, 1e7])
def test_half_precision_holds_any_range(peak):
    z = peak * randn(1, 3, 32, 32).float().cumsum(3)
    call = lambda z: for_restoration(ip.Learned(), z, Use.STEP)(z, peak)  # noqa: E731
    with simulated_gpu():
        found = call(OnDevice(z)).cpu()
    assert (found - call(z)).abs().max() < 0.02 * peak


def test_a_changed_weight_is_uploaded_again():
    prior, z = ip.Learned(), randn(1, 1, 16, 16).float()
    with simulated_gpu():
        prior(OnDevice(z), 0.5)
        for weight in prior.parameters():
            weight.mul_(0)
        close(prior(OnDevice(z), 0.5).cpu(), z)


def test_a_prior_that_returns_nan_on_the_device_is_still_reported():
    with simulated_gpu(), pytest.raises(ip.InputError, match="diverged"):
        ip.denoise(OnDevice(randn(1, 1, 16, 16)), 0.1, lambda z, _: z * torch.nan)


def test_a_step_of_the_gan_does_not_wait_and_is_the_cpus():
    pixels = (40 * randn(12, 3, 64, 64) + 128).clamp(0, 255).byte()
    recipe = ip.Recipe(batch_size=4, width=8, discriminator_width=8, precision="fp32")
    here = GanTrainer(recipe, pixels, torch.device("cpu"))
    with simulated_gpu() as counts:
        there = GanTrainer(recipe, pixels, DEVICE)
        close(there.advance().cpu(), here.advance(), 1e-3)
        counts.waits.clear()
        there.advance()
    assert not counts.waits


@pytest.mark.parametrize(
    ("capability", "has_mps", "expected"),
    [
        ((8, 6), False, "cuda"),
        ((12, 0), False, "cuda"),
        ((6, 1), False, "cpu"),
        ((7, 0), True, "mps"),
    ],
)
def test_auto_picks_a_card_only_if_torch_has_code_for_it(
    capability, has_mps, expected, monkeypatch
):
    answers = {"is_available": True, "device_count": 1, "get_device_capability": capability}
    answers |= {"get_arch_list": ["sm_75", "sm_80", "compute_90"], "get_device_name": "an old card"}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: has_mps)
    assert devices.choose_device().type == expected
    if expected != "cuda":
        with pytest.raises(ip.InputError, match="no code for an old card"):
            devices.choose_device("cuda")


def test_values_for_each_item_are_copied_once():
    A, y = ip.Blur(ip.kernels.uniform(3), (8, 8)), randn(2, 1, 8, 8)

    def solve(y, beta=(1e-3, 2e-3), iterations=3):
        f = ip.BackProjection(A, y, [0.1, 0.2])
        return ip.fista(f, ip.Tikhonov(), beta, iterations=iterations, step=[1.0, 0.5]).x

    fewer, more = (launches.count(partial(solve, OnDevice(y), iterations=n), False) for n in (2, 5))
    assert more.launches["_to_copy"] == fewer.launches["_to_copy"]
    assert not growth(partial(solve, OnDevice(y), ip.geometric([1, 2], [0.1, 0.2])))[1]
    with simulated_gpu():
        close(solve(y.to(DEVICE)).cpu(), solve(y))


def test_the_command_reports_each_check_and_fails_if_one_differs(cli, monkeypatch):
    def refuse(x):
        return x if x.is_cpu else x + torch.ones(2)

    real = next(check for check in parity.checks(32) if check.name == "TV")
    wrong = parity.Check("wrong", lambda x: x if x.is_cpu else 1.01 * x, torch.ones(2))
    checks = [real, wrong, parity.Check("broken", refuse, torch.ones(2))]
    monkeypatch.setattr(parity, "checks", lambda side: checks)
    monkeypatch.setattr(parity, "choose_device", lambda name: DEVICE)
    with simulated_gpu():
        rows = json.loads(cli("check-device --device cuda --json", status=1).out)["checks"]
    assert [row["agrees"] for row in rows] == [True, False, False]
    assert rows[1]["difference"] == pytest.approx(0.01, rel=1e-4)
    assert "two devices" in rows[2]["error"]


@pytest.mark.skipif(not torch.accelerator.is_available(), reason="needs a GPU")
def test_a_real_gpu_agrees_with_the_cpu(cli):
    assert "not used" not in cli("check-device --size 128").out


@pytest.mark.parametrize("name", ["Radon, adjoint and fbp", "restore, CT", "restore, MRI"])
def test_scans_agree_with_the_cpu(name):
    check = next(check for check in parity.checks(24) if check.name == name)
    with simulated_gpu():
        found = check.call(OnDevice(check.data)).cpu()
    expected = check.call(check.data)
    assert (found - expected).norm() < check.tolerance * expected.norm()
