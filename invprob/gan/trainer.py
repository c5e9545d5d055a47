"""The networks and optimisers of a DCGAN run, and one step of their training."""

import copy
import inspect
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import update_bn

from invprob.gan.checkpoints import GENERATOR
from invprob.gan.networks import Discriminator, Generator, initialise
from invprob.gan.recipe import Recipe
from invprob.support.constants import Constant
from invprob.support.devices import rank, world_size
from invprob.support.files import atomic_file
from invprob.support.memory import available_bytes
from invprob.support.weights import write_tensors
from invprob.training.trainer import Trainer, load_moments, moments

# The variance that the encoder's loss assumes for a pixel in [0, 1].
_PIXEL_VARIANCE = 0.025
_WEIGHTS, _ORDER, _NOISE, _CALIBRATION = range(4)


class GanTrainer(Trainer):
    loss_names = ("discriminator", "generator", "reconstruction")
    product = "generator.safetensors"

    def __init__(self, recipe: Recipe, pixels: Tensor, device: torch.device) -> None:
        super().__init__(recipe.seed, recipe.precision, device)
        fits = device.type == "cpu" or pixels.nbytes < available_bytes(device) // 2
        self.recipe, self.pixels = recipe, pixels.to(device) if fits else pixels
        self._orders: dict[int, Tensor] = {}
        with torch.random.fork_rng(devices=[]):
            generator = Generator(recipe.width)
            self.networks = nn.ModuleDict({"generator": generator})
            self.networks["discriminator"] = Discriminator(recipe.discriminator_width)
            if recipe.reconstruction:
                outputs = 2 * generator.latent_dim
                self.networks["encoder"] = Discriminator(recipe.discriminator_width, outputs)
        initialise(self.networks, self.rng(_WEIGHTS))
        self.networks.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.average = copy.deepcopy(generator).requires_grad_(False)
        self._optimisers = {
            name: torch.optim.Adam(
                network.parameters(), recipe.learning_rate, betas=(0.5, 0.999), fused=True
            )
            for name, network in self.networks.items()
        }
        self._synchronised = {name: _synchronise(net) for name, net in self.networks.items()}

    def advance(self) -> Tensor:
        rng = self.rng(_NOISE, self.step, rank())
        real = self._batch(rng)
        z = Constant(torch.randn(len(real), self.average.latent_dim, generator=rng)).like(real)
        fake, reconstruction = self._generate(real, z)

        discriminator = self._synchronised["discriminator"]
        with self.autocast():
            real_loss = softplus(-discriminator(real)).mean()
            discriminator_loss = real_loss + softplus(discriminator(fake.detach())).mean()
        self._descend(discriminator_loss, ["discriminator"])

        frozen = self.networks["discriminator"].requires_grad_(False)
        with self.autocast():
            generator_loss = softplus(-frozen(fake)).mean()
        makers = [name for name in self.networks if name != "discriminator"]
        self._descend(generator_loss + self.recipe.reconstruction * reconstruction, makers)
        frozen.requires_grad_(True)

        self.scaler.update()
        self.step += 1
        self.update_average(self.average, self.networks["generator"], self.recipe.averaging)
        return torch.stack([discriminator_loss, generator_loss, reconstruction]).detach()

    def export(self) -> Generator:
        """The averaged generator, with batch-norm statistics measured for the averaged weights."""
        generator = copy.deepcopy(self.average)
        z = torch.randn(8, 128, generator.latent_dim, generator=self.rng(_CALIBRATION))
        update_bn(z.to(self.device), generator)
        return generator.eval()

    def state(self) -> dict[str, Tensor]:
        state = self._modules().state_dict()
        for name, optimiser in self._optimisers.items():
            state |= moments(optimiser, f"adam.{name}")
        return state

    def load(self, state: dict[str, Tensor]) -> None:
        weights = {key: value for key, value in state.items() if not key.startswith("adam.")}
        self._modules().load_state_dict(weights)
        for name, optimiser in self._optimisers.items():
            load_moments(optimiser, f"adam.{name}", state)

    def publish(self, folder: Path, identity: dict[str, Any]) -> None:
        from torchvision.utils import save_image

        generator, name = self.export(), f"step-{self.step:07d}"
        notes = {"run": identity, "images_seen": self.step * self.recipe.batch_size}
        for path in (folder / "generators" / f"{name}.safetensors", folder / self.product):
            write_tensors(path, GENERATOR, generator.state_dict(), notes)
        z = torch.randn(64, generator.latent_dim, generator=torch.Generator().manual_seed(0))
        with atomic_file(folder / "samples" / f"{name}.png") as file:
            save_image(generator(z.to(self.device)), file, format="png")

    def _modules(self) -> nn.ModuleDict:
        return nn.ModuleDict({**dict(self.networks.items()), "average": self.average})

    def _batch(self, rng: torch.Generator) -> Tensor:
        size = self.recipe.batch_size
        epoch, position = divmod(self.step, len(self.pixels) // size)
        chosen = self._order(epoch)[position * size : (position + 1) * size][rank() :: world_size()]
        pixels = self.pixels[chosen].to(self.device).float() / 255
        mirrored = Constant(torch.rand(len(pixels), 1, 1, 1, generator=rng) < 0.5).like(pixels)
        return pixels.flip(-1).where(mirrored, pixels).contiguous(memory_format=torch.channels_last)

    def _order(self, epoch: int) -> Tensor:
        if epoch not in self._orders:
            order = torch.randperm(len(self.pixels), generator=self.rng(_ORDER, epoch))
            self._orders = {epoch: order.to(self.pixels.device)}
        return self._orders[epoch]

    def _generate(self, real: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """A generated batch, and the encoder's loss on the half of it that reconstructs `real`."""
        generator = self._synchronised["generator"]
        with self.autocast():
            if not self.recipe.reconstruction:
                return generator(z), z.new_zeros(())
            half = len(real) // 2
            mean, log_variance = (self._synchronised["encoder"](real[:half]) / 4).chunk(2, dim=1)
            codes = mean + (log_variance / 2).exp() * z[:half]
            fake = generator(torch.cat([codes, z[half:]]))
        error = (fake[:half] - real[:half]).square().sum()
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum()
        return fake, (error + _PIXEL_VARIANCE * divergence) / (2 * half)

    def _descend(self, loss: Tensor, names: list[str]) -> None:
        torch.autograd.backward(self.scaler.scale(loss))
        for name in names:
            self.scaler.step(self._optimisers[name])
            self._optimisers[name].zero_grad()


def _synchronise(network: nn.Module) -> nn.Module:
    if world_size() == 1:
        return network
    # torch 2.13 renamed the option.
    is_renamed = "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters
    option: dict[str, Any] = {"forward_sync_buffers" if is_renamed else "broadcast_buffers": False}
    return DistributedDataParallel(network, **option)
