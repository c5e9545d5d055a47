import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

import invprob as ip
from invprob.blind import shapes
from invprob.blind.network import FILE, FORMAT, KernelNetwork, improved
from invprob.blind.photograph import Photograph
from invprob.support.regression import fitted
from invprob.support.weights import packaged_network, read_tensors
from invprob.training.descent import initialised
from invprob.training.kernels import attempts
from invprob.training.kernels.__main__ import train
from invprob.training.kernels.cases import case
from invprob.training.kernels.losses import cosines
from invprob.training.simulations import cached
from invprob.training.verdict import cases
from tests.support import degraded, tensor
from tests.test_blind import hook


@pytest.fixture
def pictures(tmp_path):
    (folder := tmp_path / "pictures").mkdir()
    Image.fromarray(skimage.data.astronaut()).save(folder / "astronaut.png")
    return folder


def test_a_step_improves_a_wrong_kernel_and_judges_it_wrong():
    true = torch.from_numpy(hook(13)).float()
    y = tensor(degraded(skimage.data.camera()[40:296, 130:386], true, 1))
    patches = Photograph(y).patches(1, 128, 4).expand(2, -1, -1, -1, -1)
    blob = ip.kernels.gaussian(2).float()
    (_, of_true), (from_blob, of_blob) = improved(patches, [true, blob], 1)
    assert of_true[0] < of_blob[0] - 1
    assert shapes.similarity(from_blob, true) > shapes.similarity(blob, true) + 0.1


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
    weights = read_tensors(out, FORMAT)[0]
    packaged = packaged_network(KernelNetwork, FILE, FORMAT).state_dict()
    assert {n: w.shape for n, w in weights.items()} == {n: w.shape for n, w in packaged.items()}
    assert 0 < (network.head.weight - before).norm() < 0.1 * before.norm()


def test_the_verdicts_cases_have_the_features_of_the_packaged_fit(pictures, monkeypatch):
    monkeypatch.setattr(cases, "_BLURS", {"turn": 1.0})
    record = cases.case(list(pictures.iterdir()), 1)
    names = {*record["at sight"], *record["of kernel"], *record["of field"]}
    assert names == set(fitted("blind/regressions.json", "field's lead").names)
    assert np.isfinite([record["kernel"], record["field"]]).all()
