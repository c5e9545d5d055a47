"""Other people's denoisers as priors."""

import numpy as np
import pytest
import torch

import invprob as ip
from tests.support import close, photo

deepinv = pytest.importorskip("deepinv")


@pytest.fixture
def networks(monkeypatch):
    """Small DRUNets, by their channels, that take the place of the downloaded ones."""
    small = {
        channels: deepinv.models.DRUNet(channels, channels, (2, 4, 8, 16), 1, pretrained=None)
        for channels in (1, 3)
    }

    def download(channels, _):
        print("Downloading: ...")
        return small[channels]

    monkeypatch.setattr(deepinv.models, "DRUNet", download)
    return small


def test_drunet_has_a_network_for_grey_and_one_for_colour(networks, capsys):
    prior = ip.interop.drunet()
    for channels in (1, 3, 1):
        z = torch.rand(1, channels, 32, 40)
        close(prior(z, 0.1), networks[channels](z, 0.1), 1e-6)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.count("Downloading") == 2


def test_drunet_takes_an_odd_size_in_one_piece(networks):
    z = torch.rand(1, 1, 131, 141)
    mirrored = torch.from_numpy(np.pad(z, ((0, 0), (0, 0), (0, 5), (0, 3)), "symmetric"))
    close(ip.interop.drunet()(z, 0.1), networks[1](mirrored, 0.1)[..., :131, :141], 1e-6)


def test_the_reference_bm3d_takes_grey_stored_as_rgb():
    bm3d = pytest.importorskip("bm3d")
    grey = np.atleast_3d(photo(24))[..., 0] / 255
    result = ip.BM3D(backend="reference")(torch.from_numpy(grey).expand(1, 3, -1, -1), 0.1)
    # The mean of three channels has 1/√3 of their noise.
    expected = torch.from_numpy(bm3d.bm3d(grey, 0.1 / 3**0.5)).double()
    close(result, expected.expand(1, 3, -1, -1), 5e-3)
