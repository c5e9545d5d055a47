import types

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import invprob as ip
from tests.support import convolve, degraded, noisy, photo, psnr, randn, tensor
from tests.test_reconstruct import projections, slices

SHAPE = (12, 12)
OPERATORS = {
    "blur": lambda: ip.Blur(ip.kernels.gaussian(1.0, 5), SHAPE),
    "mask": lambda: ip.Inpainting(np.random.default_rng(0).random(SHAPE) < 0.5),
    "scan": lambda: ip.Radon(SHAPE, np.arange(5) * 36.0),
}


def gaussian_prior(z, sigma):
    """The mean of x given z, if each value of x is 0.5 ± 0.2 on its own."""
    variance = torch.as_tensor(sigma).to(z).reshape(-1, 1, 1, 1) ** 2
    return 0.5 + (z - 0.5) * 0.04 / (0.04 + variance)


@pytest.mark.parametrize("name", OPERATORS)
def test_a_gaussian_posterior_has_its_closed_form(name):
    A, noise = OPERATORS[name](), 0.05
    y = noisy(A(0.5 + 0.2 * randn(1, 1, *SHAPE)), 255 * noise, seed=1)
    matrix = A.to_dense()
    covariance = torch.linalg.inv(matrix.T @ matrix / noise**2 + torch.eye(144) / 0.04)
    mean = covariance @ (matrix.T @ y.flatten() / noise**2 + 0.5 / 0.04)
    found, std = ip.sample(A, y, gaussian_prior, noise, samples=400), covariance.diag().sqrt()
    assert ((found.x.flatten() - mean) / std).square().mean().sqrt() < 400**-0.5
    assert float((found.std.flatten() / std).mean()) == pytest.approx(1, abs=0.15)
    assert torch.allclose(found.samples.mean(0), found.x)
    assert torch.allclose(found.samples.std(0), found.std)


def test_a_generator_decides_the_samples_and_the_global_one_is_left_alone():
    A, y, state = OPERATORS["blur"](), randn(2, 3, *SHAPE), torch.get_rng_state()

    def drawn(seed):
        return ip.sample(A, y, gaussian_prior, 0.1, 3, 4, torch.Generator().manual_seed(seed))

    assert drawn(1).samples.shape == (3, 2, 3, *SHAPE)
    assert torch.equal(drawn(1).samples, drawn(1).samples)
    assert not torch.allclose(drawn(1).samples, drawn(2).samples)
    assert torch.equal(state, torch.get_rng_state())


def test_sigma_keeps_to_the_priors_range():
    seen = []

    def prior(z, sigma):
        seen.append(sigma)
        return gaussian_prior(z, sigma)

    prior.sigma_range = lambda white: (0.05, 0.2)
    ip.sample(OPERATORS["mask"](), torch.rand(1, 1, *SHAPE), prior, 0.01)
    assert (min(seen), max(seen)) == pytest.approx((0.05, 0.2))


@pytest.mark.parametrize("sigma", [1.0, 5.0, 80.0])
def test_the_learned_prior_beats_a_flat_guess_far_beyond_its_range(sigma):
    x = tensor(photo(64, colour=True))
    found = ip.Learned()(noisy(x, 255 * sigma), sigma)
    assert ip.psnr(found, x, clip=False) > ip.psnr(torch.full_like(x, 0.5), x) - 0.5


@pytest.mark.parametrize("command", ["deblur", "upscale", "inpaint"])
def test_the_commands_write_deviations_that_cover_the_errors(cli, command):
    truth, known = photo(48), np.random.default_rng(0).random((48, 48)) < 0.5
    Image.fromarray(known).save("mask.png")
    given, flags = {
        "deblur": (degraded(truth, ip.kernels.motion(7, 30)), "--kernel motion:7,30"),
        "upscale": (np.array(Image.fromarray(truth).resize((24, 24))), "--scale 2"),
        "inpaint": (truth * known, "--mask mask.png"),
    }[command]
    Image.fromarray(given).save("in.png")
    cli(f"{command} in.png -o out.png {flags} --uncertainty std.tif --figure both.png")
    std, errors = tifffile.imread("std.tif"), abs(np.array(Image.open("out.png")) - 1.0 * truth)
    counted = ~known if command == "inpaint" else ...
    assert np.mean((errors <= 2 * std + 0.5)[counted]) > 0.85
    assert np.median(std[counted]) < 5 * np.median(errors[counted] + 0.3)
    assert Image.open("both.png").width > 1500


def test_a_scans_deviations_are_in_its_units(cli):
    truth = 7 * slices(2)
    tifffile.imwrite("scan.tif", noisy(torch.from_numpy(projections(truth)), 20).numpy())
    flags = "--angles 0:180 --centre 25.3 --no-log --uncertainty std.npy --figure both.png"
    cli(f"reconstruct scan.tif -o out.npy {flags}")
    errors, std = abs(np.load("out.npy") - truth), np.load("std.npy")
    assert np.mean(errors <= 2 * std) > 0.85
    assert std.mean() < 4 * errors.mean()
    assert "--fbp" in cli(f"reconstruct scan.tif -o b.npy {flags} --fbp", status=2).err


def test_uncertainty_leaves_the_result_alone_and_needs_a_kernel(cli):
    blurred, reports = convolve(photo(32), kernel := ip.kernels.disk(2)) / 255, []
    found = ip.deblur(
        blurred, kernel, uncertainty=True, progress=lambda a, b: reports.append(a / b)
    )
    assert np.array_equal(found.x, ip.deblur(blurred, kernel).x)
    assert found.std.shape == blurred.shape
    assert reports == sorted(reports)
    assert reports[-1] == 1
    with pytest.raises(ip.InputError, match="needs a kernel"):
        ip.deblur(blurred, uncertainty=True)
    Image.fromarray(photo(32)).save("in.png")
    assert "floats" in cli("upscale in.png -o o.png --scale 2 --uncertainty s.png", status=2).err


def test_recover_compares_the_generator_with_samples(cli):
    Image.fromarray(photo(64, colour=True)).save("face.png")
    table = cli("recover face.png -o out --problem sr:2 --iterations 5 --compare learned").out
    names, _, means = (line.split("  ") for line in table.splitlines()[:3])
    scores = dict(zip(*([cell.strip() for cell in r if cell] for r in (names, means)), strict=True))
    (ours,) = (float(score) for name, score in scores.items() if "samples" in name)
    assert ours > float(scores["bicubic"])


def pipeline(**settings):
    diffusers = pytest.importorskip("diffusers")
    blocks = {"down_block_types": ["DownBlock2D"] * 2, "up_block_types": ["UpBlock2D"] * 2}
    torch.manual_seed(0)
    unet = diffusers.UNet2DModel(8, block_out_channels=(8, 8), norm_num_groups=4, **blocks)
    return diffusers.DDPMPipeline(unet.eval(), diffusers.DDPMScheduler(**settings))


@pytest.mark.parametrize("prediction", ["epsilon", "v_prediction", "sample"])
@pytest.mark.parametrize("limit", [{}, {"clip_sample": False}, {"thresholding": True}])
def test_a_diffusion_model_denoises_as_its_scheduler_says(prediction, limit):
    model, step = pipeline(prediction_type=prediction, **limit), 300
    kept, z = model.scheduler.alphas_cumprod[step], randn(2, 3, 8, 8).float()
    u = kept.sqrt() * (2 * z - 1)
    with torch.no_grad():
        expected = model.scheduler.step(model.unet(u, step).sample, step, u).pred_original_sample
    found = ip.interop.from_diffusers(model)(z, float((1 / kept - 1).sqrt()) / 2)
    assert psnr(found.numpy(), (expected.numpy() + 1) / 2, 1) > 70


def test_a_diffusion_model_loads_from_a_folder_and_serves_any_solver(tmp_path):
    pipeline().save_pretrained(tmp_path)
    prior, A = ip.interop.from_diffusers(tmp_path), ip.Blur(ip.kernels.disk(1), (9, 11))
    y = A(torch.rand(1, 3, 9, 11))
    assert torch.allclose(prior(y, 0.1), ip.interop.from_diffusers(pipeline())(y, 0.1), atol=1e-5)
    assert ip.ista(ip.BackProjection(A, y, 0.01), prior, 0.01, iterations=2).x.isfinite().all()
    assert ip.sample(A, y, prior, 0.01, 2, 3).samples.shape == (2, *y.shape)


def test_what_cannot_be_served_is_refused_by_name(tmp_path):
    model = pipeline()
    refused = {
        "has a vae": types.SimpleNamespace(components={"vae": None}),
        "UNet2DModel, not Linear": types.SimpleNamespace(unet=torch.nn.Linear(1, 1)),
        "no schedule of betas": types.SimpleNamespace(unet=model.unet, scheduler=object()),
        "prediction_type flow": pipeline(prediction_type="flow"),
        "cannot be loaded": tmp_path,
    }
    for message, given in refused.items():
        with pytest.raises(ip.InputError, match=message):
            ip.interop.from_diffusers(given)
    with pytest.raises(ip.InputError, match="takes 3 channels"):
        ip.interop.from_diffusers(model)(torch.rand(1, 1, 8, 8), 0.1)
