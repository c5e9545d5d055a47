"""The network and optimisers of a denoiser's run, and one step of their training."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from invprob.priors.learned.files import Networks, save_networks
from invprob.priors.learned.network import Network, Use
from invprob.support.devices import rank, world_size
from invprob.support.threads import torch_threads
from invprob.training.denoiser.cameras import MARGIN, CameraBatch, camera_batch, camera_loss
from invprob.training.denoiser.degradations import degraded
from invprob.training.denoiser.noisy import NoisyBatch, denoising_loss, noisy_batch
from invprob.training.denoiser.pictures import random_patch
from invprob.training.denoiser.recipe import DenoiserRecipe
from invprob.training.denoiser.unrolled import restoration_loss, restore, rough_plan
from invprob.training.denoiser.validation import validate, validate_camera
from invprob.training.muon import MuonTrainer

_WEIGHTS, _BATCH = range(2)
# The first and last layers are trained by Adam, at this share of Muon's rate.
_ADAM_RATE = 0.15


class DenoiserTrainer(MuonTrainer):
    network: Network
    average: Network
    loss_names = ("denoising", "restoration")
    product = "denoiser.safetensors"

    def __init__(
        self,
        recipe: DenoiserRecipe,
        pictures: Sequence[Tensor],
        start: Networks | None,
        device: torch.device,
    ) -> None:
        self.recipe, self.seed = recipe, recipe.seed
        # Evenly spaced and not drawn, so that a run with another seed holds out the same ones.
        held = {index * len(pictures) // recipe.holdout for index in range(recipe.holdout)}
        self.held_out = [pictures[index] for index in sorted(held)]
        self.pictures = [picture for index, picture in enumerate(pictures) if index not in held]
        self._start = start
        if start is None:
            with torch.random.fork_rng(devices=[]):
                first = Network(recipe.widths, recipe.blocks)
            first.initialise(self.rng(_WEIGHTS))
        else:
            first = copy.deepcopy(getattr(start, recipe.role) or start.denoising)
        outer = ("head", "tail")
        super().__init__(first, outer, recipe.weight_decay, recipe.seed, recipe.precision, device)

    def advance(self) -> Tensor:
        rng = self.rng(_BATCH, self.step, rank())
        # The convolution kernels have threads of their own, beside which torch's would only spin.
        with self.autocast():
            uses_kernels = self.average.runs_on_kernels()
        with torch_threads(1) if uses_kernels else nullcontext():
            denoising, restoration = self._denoising_loss(rng), self._restoration_loss(rng)
            loss = denoising + self.recipe.unrolled_weight * restoration
            self.descend(loss, self.recipe.rate(self.step), _ADAM_RATE, 1.0, self.recipe.averaging)
        return torch.stack([denoising, restoration]).detach()

    def publish(self, folder: Path, identity: dict[str, Any]) -> None:
        save_networks(folder / self.product, self._networks(), {"run": identity, "step": self.step})
        (validate_camera if self.recipe.camera else validate)(
            self.average, self.held_out, self.step, folder
        )

    def _networks(self) -> Networks:
        """The one that this run trains, and the others as the run found it."""
        start, trained = self._start, self.average
        if start is None:
            return Networks(trained, trained)
        if self.recipe.role == "denoising" and start.restoring is start.denoising:
            return Networks(trained, trained, start.camera)
        return start._replace(**{self.recipe.role: trained})

    def _patches(self, count: int, rng: torch.Generator) -> list[Tensor]:
        """This rank's share of `count` patches."""
        recipe, share = self.recipe, range(rank(), count, world_size())
        side = recipe.patch + MARGIN * recipe.camera
        return [random_patch(self.pictures, side, recipe.grey, rng) for _ in share]

    def _denoising_loss(self, rng: torch.Generator) -> Tensor:
        patches = self._patches(self.recipe.batch_size, rng)
        if self.recipe.camera:
            spoilt = CameraBatch(*(part.to(self.device) for part in camera_batch(patches, rng)))
            with self.autocast():
                return camera_loss(self.network.without_grain(*spoilt[1:]), spoilt)
        batch = noisy_batch(patches, self.recipe.coloured_noise, rng)
        batch = NoisyBatch(*(part.to(self.device) for part in batch))
        return denoising_loss(self._denoise(batch.noisy, batch.sigma, batch.is_grey), batch)

    def _restoration_loss(self, rng: torch.Generator) -> Tensor:
        cases = [
            degraded(patch.to(self.device), self.recipe.coloured_noise, rng, self.recipe.only_blurs)
            for patch in self._patches(self.recipe.unrolled, rng)
        ]
        if not cases:
            return torch.zeros((), device=self.device)
        plans = [rough_plan(case, rng) for case in cases]
        return restoration_loss(restore(self._denoise, cases, plans, self.recipe.patch), cases)

    def _denoise(
        self, z: Tensor, sigma: Tensor, is_grey: Tensor, uses: Sequence[Use] = (Use.DENOISING,)
    ) -> Tensor:
        with self.autocast():
            estimate: Tensor = self.network(z, sigma, is_grey, uses)
        return estimate
