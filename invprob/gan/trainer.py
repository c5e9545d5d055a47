"""The networks and optimisers of a DCGAN run, and one step of their training."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import update_bn

from invprob._devices import rank, world_size
from invprob.gan.networks import Discriminator, Generator, initialise
from invprob.gan.recipe import Recipe

LOSSES = ("discriminator", "generator", "reconstruction")

# The variance that the encoder's loss assumes for a pixel in [0, 1].
_PIXEL_VARIANCE = 0.025
_WEIGHTS, _ORDER, _NOISE, _CALIBRATION = range(4)


class Trainer:
    """Step k is a function of the recipe, k and the saved state alone, so a run resumes exactly."""

    def __init__(self, recipe: Recipe, pixels: Tensor, device: torch.device) -> None:
        self.recipe, self.pixels, self.device = recipe, pixels, device
        self.step = 0
        with torch.random.fork_rng(devices=[]):
            generator = Generator(recipe.width)
            self.networks = nn.ModuleDict({"generator": generator})
            self.networks["discriminator"] = Discriminator(recipe.discriminator_width)
            if recipe.reconstruction:
                outputs = 2 * generator.latent_dim
                self.networks["encoder"] = Discriminator(recipe.discriminator_width, outputs)
        initialise(self.networks, self._rng(_WEIGHTS))
        self.networks.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.average = copy.deepcopy(generator).requires_grad_(False)
        self._optimisers = {
            name: torch.optim.Adam(
                network.parameters(), recipe.learning_rate, betas=(0.5, 0.999), fused=True
            )
            for name, network in self.networks.items()
        }
        self._synchronised = {name: _synchronise(net) for name, net in self.networks.items()}
        self._dtype = _compute_dtype(recipe.precision, device)
        self._scaler = torch.amp.GradScaler(device.type, enabled=self._dtype == torch.float16)

    def advance(self) -> Tensor:
        """Train on one batch, and return the values of `LOSSES`."""
        rng = self._rng(_NOISE, self.step, rank())
        real = self._batch(rng)
        z = torch.randn(len(real), self.average.latent_dim, generator=rng).to(self.device)
        fake, reconstruction = self._generate(real, z)

        discriminator = self._synchronised["discriminator"]
        with self._autocast():
            real_loss = softplus(-discriminator(real)).mean()
            discriminator_loss = real_loss + softplus(discriminator(fake.detach())).mean()
        self._descend(discriminator_loss, ["discriminator"])

        frozen = self.networks["discriminator"].requires_grad_(False)
        with self._autocast():
            generator_loss = softplus(-frozen(fake)).mean()
        makers = [name for name in self.networks if name != "discriminator"]
        self._descend(generator_loss + self.recipe.reconstruction * reconstruction, makers)
        frozen.requires_grad_(True)

        self._scaler.update()
        self.step += 1
        self._update_average()
        return torch.stack([discriminator_loss, generator_loss, reconstruction]).detach()

    def export(self) -> Generator:
        """The averaged generator, with batch-norm statistics measured for the averaged weights."""
        generator = copy.deepcopy(self.average)
        z = torch.randn(8, 128, generator.latent_dim, generator=self._rng(_CALIBRATION))
        update_bn(z.to(self.device), generator)
        return generator.eval()

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Everything that `load` needs: tensors by name, and plain values."""
        tensors = self._modules().state_dict()
        for name, optimiser in self._optimisers.items():
            for index, moments in optimiser.state_dict()["state"].items():
                tensors |= {f"adam.{name}.{index}.{key}": value for key, value in moments.items()}
        return tensors, {"step": self.step, "scaler": self._scaler.state_dict()}

    def load(self, tensors: dict[str, Tensor], values: dict[str, Any]) -> None:
        weights = {key: value for key, value in tensors.items() if not key.startswith("adam.")}
        self._modules().load_state_dict(weights)
        for name, optimiser in self._optimisers.items():
            state = optimiser.state_dict()
            for index, weight in enumerate(self.networks[name].parameters()):
                prefix = f"adam.{name}.{index}."
                if prefix + "step" in tensors:
                    state["state"][index] = {"step": tensors[prefix + "step"]} | {
                        # Fused Adam needs its moments laid out in memory as the weight is.
                        key: torch.empty_like(weight).copy_(tensors[prefix + key])
                        for key in ("exp_avg", "exp_avg_sq")
                    }
            optimiser.load_state_dict(state)
        if values["scaler"]:
            self._scaler.load_state_dict(values["scaler"])
        self.step = values["step"]

    def _modules(self) -> nn.ModuleDict:
        return nn.ModuleDict({**dict(self.networks.items()), "average": self.average})

    def _rng(self, *stream: int) -> torch.Generator:
        seed = np.random.SeedSequence([self.recipe.seed, *stream]).generate_state(1)[0]
        return torch.Generator().manual_seed(int(seed))

    def _autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, self._dtype, enabled=self._dtype is not None)

    def _batch(self, rng: torch.Generator) -> Tensor:
        size = self.recipe.batch_size
        epoch, position = divmod(self.step, len(self.pixels) // size)
        order = torch.randperm(len(self.pixels), generator=self._rng(_ORDER, epoch))
        pixels = self.pixels[order[position * size : (position + 1) * size][rank() :: world_size()]]
        mirrored = torch.rand(len(pixels), 1, 1, 1, generator=rng) < 0.5
        pixels = torch.where(mirrored, pixels.flip(-1), pixels).to(self.device)
        return pixels.contiguous(memory_format=torch.channels_last).float() / 255

    def _generate(self, real: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """A generated batch, and the encoder's loss on the half of it that reconstructs `real`."""
        generator = self._synchronised["generator"]
        with self._autocast():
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
        torch.autograd.backward(self._scaler.scale(loss))
        for name in names:
            self._scaler.step(self._optimisers[name])
            self._optimisers[name].zero_grad()

    @torch.no_grad()
    def _update_average(self) -> None:
        # A short memory at first, so that the random start is soon forgotten.
        decay = min(self.recipe.averaging, self.step / (self.step + 9))
        current = self.networks["generator"].parameters()
        for averaged, weight in zip(self.average.parameters(), current, strict=True):
            averaged.lerp_(weight, 1 - decay)


def _synchronise(network: nn.Module) -> nn.Module:
    if world_size() == 1:
        return network
    return DistributedDataParallel(network, broadcast_buffers=False)


def _compute_dtype(precision: str, device: torch.device) -> torch.dtype | None:
    if precision == "auto" and device.type == "cuda":
        precision = "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"
    elif precision == "auto":
        precision = "bf16" if has_fast_bfloat16(device) else "fp32"
    return {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}[precision]


def has_fast_bfloat16(device: torch.device) -> bool:
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return device.type == "cpu" and bool(native())
