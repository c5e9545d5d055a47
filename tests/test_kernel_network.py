import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

import invprob as ip
from invprob.blind import shapes
from invprob.blind.network import FORMAT, KernelNetwork, _Spectrum, trained_network
from invprob.blind.steps import Job, improved
from invprob.blind.views import Photograph
from invprob.support.regression import fitted
from invprob.support.weights import read_tensors
from invprob.training.descent import initialised
from invprob.training.kernels import attempts
from invprob.training.kernels.__main__ import train
from invprob.training.kernels.cases import case
from invprob.training.kernels.losses import cosines
from invprob.training.simulations import cached
from invprob.training.verdict import cases
from tests.support import degraded, randn, tensor
from tests.test_blind import hook


@pytest.fixture
def pictures(tmp_path):
    (folder := tmp_path / "pictures").mkdir()
    Image.fromarray(skimage.data.astronaut()).save(folder / "astronaut.png")
    return folder


def test_a_step_improves_a_wrong_kernel_and_judges_it_wrong():
    true = torch.from_numpy(hook(13)).float()
    y = tensor(degraded(skimage.data.camera()[40:296, 130:386], true, 1))
    patches = Photograph(y, torch.ones(256, 256, dtype=torch.bool)).patches(1, 4)
    blob = ip.kernels.gaussian(2).float()
    right, from_blob = improved([Job(patches, [kernel], 1) for kernel in (true, blob)])
    assert right.distance < from_blob.distance - 1
    assert shapes.similarity(from_blob.kernel, true) > shapes.similarity(blob, true) + 0.1


def test_the_spectrum_has_the_gradient_of_finite_differences():
    assert torch.autograd.gradcheck(_Spectrum.apply, (randn(4, 5).requires_grad_(), (6, 8)))


def test_the_loss_forgives_a_shift_and_nothing_else():
    kernel = ndimage.gaussian_filter(np.pad(hook(11), 5), 0.7)
    others = ndimage.shift(kernel, (2.3, -1.4)), kernel[::-1, ::-1]
    others, true = torch.tensor(np.stack(others)).float(), torch.tensor(kernel).float()
    (shifted, turned), _, shifts = cosines(others, true.expand_as(others))
    assert shifted > 0.999 > 0.95 > turned
    assert shifts[0].tolist() == pytest.approx([2.3, -1.4], abs=0.1)


def test_training_writes_weights_that_the_search_can_load(pictures, tmp_path, monkeypatch):
    monkeypatch.setattr(attempts, "_UNDER_WAY", 8)
    network, out = initialised(KernelNetwork, FORMAT), tmp_path / "kernels.safetensors"
    before = network.head.weight.detach().clone()
    train(network, cached(case, pictures, tmp_path / "cases", 4), 2, out, bf16=False)
    weights, packaged = read_tensors(out, FORMAT)[0], trained_network().state_dict()
    assert {n: w.shape for n, w in weights.items()} == {n: w.shape for n, w in packaged.items()}
    assert 0 < (network.head.weight - before).norm() < 0.1 * before.norm()


def test_the_verdicts_cases_have_the_features_of_the_packaged_fit(pictures):
    record = cases.searched(list(pictures.iterdir()), 1)
    names = {*record["of kernel"], *record["of field"], *record["sharpness"], "chance of sharp"}
    assert names >= set(fitted("blind/regressions.json", "field's lead").names)
    assert np.isfinite([record["kernel"], record["field"]]).all()
