"""Confidence blending under a doubtful kernel, and the training of its network."""

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

import invprob as ip
from invprob.restoration.confidence import FORMAT, Change, _pyramid, blended
from invprob.support.weights import read_tensors
from invprob.training.confidence.__main__ import loss, new_network, train
from invprob.training.confidence.cases import case
from invprob.training.simulations import cached
from tests.support import psnr, randn
from tests.test_photographs import SHAKE, photographed


def test_the_octaves_add_up_to_the_picture():
    picture = randn(1, 1, 64, 96)
    *octaves, total = (each[0, 0].numpy() for each in _pyramid(picture))
    for octave in reversed(octaves):
        total = octave + ndimage.zoom(total, 2, order=1, mode="nearest", grid_mode=True)
    assert total == pytest.approx(picture[0, 0].numpy(), abs=1e-5)


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_a_flat_picture_of_any_shape_stays_flat(channels):
    flat = torch.full((1, channels, 51, 77), 0.4, dtype=torch.float64)
    assert blended(Change.of(flat, flat, 0 * flat, 15, [0.01], [0.2])).numpy() == pytest.approx(0.4)


def test_ripples_in_a_plain_sky_are_dropped():
    taken = (0.5 + randn(1, 1, 160, 160) / 255).float()
    ripples = 0.015 * (torch.arange(160) / 2).sin()
    result = blended(Change.of(taken, 0.5 + ripples + 0 * taken, taken - 0.5, 35, [0.02], [0.3]))
    assert result.mean(2).std() < ripples.std() / 2


def test_the_part_that_the_kernel_does_not_explain_is_spared():
    y, x = photographed(SHAKE, 1)
    half = y.shape[1] // 2
    y[:, half:] = x[:, half:]
    careful, bold = (ip.deblur(y, SHAKE, kernel_error=error).x for error in (0.2, 0))
    blurred, sharp = np.s_[:, : half - 16], np.s_[:, half + 16 :]
    assert psnr(careful[blurred], x[blurred]) > psnr(y[blurred], x[blurred]) + 1
    assert psnr(careful[sharp], x[sharp]) > psnr(bold[sharp], x[sharp]) + 3


def test_the_loss_counts_making_a_part_worse_above_leaving_it():
    truth = torch.zeros(1, 1, 96, 96)
    assert loss(truth + 0.1, truth + 0.05, truth) > loss(truth + 0.1, truth + 0.1, truth) + 0.5


def test_training_lowers_the_loss_and_writes_weights(tmp_path):
    Image.fromarray(skimage.data.astronaut()).save(tmp_path / "astronaut.png")
    [record], network = cached(case, tmp_path, tmp_path / "cases", 1), new_network()
    *planes, truth = record["planes"][None].float().split(1, 1)
    change = Change(*planes, record["facts"][None])
    before = loss(network(change), change.observed, truth)
    train(network, [record], 6, tmp_path / "confidence.safetensors", bf16=False)
    network.load_state_dict(read_tensors(tmp_path / "confidence.safetensors", FORMAT)[0])
    assert loss(network(change), change.observed, truth) < before
