"""The DCGAN of Radford, Metz and Chintala (arXiv:1511.06434) for 64×64 images."""

import torch
from torch import Tensor, nn

SIDE = 64


class Generator(nn.Module):
    """The generator of a deep convolutional generative adversarial network (DCGAN).

    `G(z)` maps z (B, latent_dim) to images (B, channels, 64, 64) in [0, 1]. A new one is untrained;
    `load_generator` gives a trained one. The layers are numbered as in PyTorch's DCGAN tutorial, so
    its state dicts load unchanged.

    Args:
        width: The channels of the last hidden layer. The three before it have 8, 4 and 2 times as
            many.
        latent_dim: The length of z.
        channels: The channels of an image.

    References:
        Radford, Metz and Chintala, "Unsupervised Representation Learning with Deep Convolutional
        Generative Adversarial Networks", arXiv:1511.06434.
    """

    def __init__(self, width: int = 64, latent_dim: int = 100, channels: int = 3) -> None:
        super().__init__()
        self.latent_dim = latent_dim
        layers: list[nn.Module] = []
        inputs, stride, padding = latent_dim, 1, 0
        for outputs in (8 * width, 4 * width, 2 * width, width):
            up = nn.ConvTranspose2d(inputs, outputs, 4, stride, padding, bias=False)
            layers += [up, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
            inputs, stride, padding = outputs, 2, 1
        last = nn.ConvTranspose2d(width, channels, 4, 2, 1, bias=False)
        self.main = nn.Sequential(*layers, last, nn.Tanh())

    def forward(self, z: Tensor) -> Tensor:
        signed: Tensor = self.main(z.reshape(len(z), self.latent_dim, 1, 1))
        return (signed.to(z.dtype) + 1) / 2


class Discriminator(nn.Module):
    """Maps images in [0, 1] to (B, outputs): one logit, or a code when it serves as an encoder."""

    def __init__(self, width: int = 64, outputs: int = 1) -> None:
        super().__init__()
        layers: list[nn.Module] = [
            nn.Conv2d(3, width, 4, 2, 1, bias=False),
            nn.LeakyReLU(0.2, True),
        ]
        for inputs in (width, 2 * width, 4 * width):
            down = nn.Conv2d(inputs, 2 * inputs, 4, 2, 1, bias=False)
            layers += [down, nn.BatchNorm2d(2 * inputs), nn.LeakyReLU(0.2, True)]
        self.main = nn.Sequential(*layers, nn.Flatten(), nn.Linear(128 * width, outputs))

    def forward(self, images: Tensor) -> Tensor:
        scores: Tensor = self.main(2 * images - 1)
        return scores.to(images.dtype)


@torch.no_grad()
def initialise(network: nn.Module, rng: torch.Generator) -> None:
    """Draw the weights from N(0, 0.02²), as the DCGAN paper does."""
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d | nn.Linear):
            layer.weight.normal_(0, 0.02, generator=rng)
            if layer.bias is not None:
                layer.bias.zero_()
