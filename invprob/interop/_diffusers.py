"""A diffusion model of the diffusers library as a prior."""

import os
from typing import Any

import torch
from torch import Tensor

from invprob.priors.adapters import mirror_to
from invprob.priors.base import checked, is_real_picture, on_planes
from invprob.priors.sums import Addable
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem
from invprob.support.shell import install_line

try:
    import diffusers
except ImportError as error:
    raise ImportError(f"this needs diffusers; {install_line('invprob[diffusers]')}") from error

_PREDICTIONS = ("epsilon", "v_prediction", "sample")


class _Diffusion(Addable):
    """On [−1, 1], the noise at step t has the deviation sₜ = √((1 − ᾱₜ)/ᾱₜ), which is twice σ."""

    levels: Tensor

    def __init__(self, unet: Any, scheduler: Any) -> None:
        super().__init__()
        self.unet, self._config = unet, scheduler.config
        kept = scheduler.alphas_cumprod.double()
        self.register_buffer("levels", ((1 - kept) / kept)[kept > 0].sqrt().float(), False)

    def sigma_range(self, white: float) -> tuple[float, float]:
        return float(self.levels[0]) / 2, float(self.levels[-1]) / 2

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        if not is_real_picture(z):
            return on_planes(self, z, sigma)
        z, sigmas = checked(z, sigma)
        unet, channels = self.unet.to(z.device), self.unet.config.in_channels
        if z.shape[1] != channels:
            raise InputError(f"this model takes {channels} channels, and z has {z.shape[1]}")
        levels, multiple = self.levels.to(z), 2 ** (len(unet.config.block_out_channels) - 1)
        s = (2 * sigmas).clamp(levels[0], levels[-1])
        above = torch.searchsorted(levels, s.detach().flatten()).clamp(1, len(levels) - 1)
        step = above - (levels[above] - s.flatten()) / (levels[above] - levels[above - 1])
        is_between = unet.config.time_embedding_type != "learned"
        u = mirror_to(2 * z - 1, *(side + -side % multiple for side in z.shape[2:]))
        scale = (1 + s**2).rsqrt()
        # A model that learns its variance gives that in further channels.
        found = unet((scale * u).to(unet.dtype), step if is_between else step.round().long())
        x = found.sample[:, :channels].to(z.dtype)
        if (prediction := self._config.get("prediction_type", "epsilon")) != "sample":
            x = u - s * x if prediction == "epsilon" else scale * (scale * u - s * x)
        x = (self._limited(x)[..., : z.shape[2], : z.shape[3]] + 1) / 2
        # Below the first step the correction falls as σ², by Tweedie's formula.
        return z + (2 * sigmas / s).clamp_max(1).square() * (x - z)

    def _limited(self, x: Tensor) -> Tensor:
        config = self._config
        if config.get("thresholding"):
            limit = x.abs().flatten(1).quantile(config.dynamic_thresholding_ratio, 1)
            limit = limit.clamp(1, config.sample_max_value).view(-1, 1, 1, 1)
            return x.clamp(-limit, limit) / limit
        limit = config.get("clip_sample_range", 1.0)
        return x.clamp(-limit, limit) if config.get("clip_sample") else x


def from_diffusers(model: str | os.PathLike[str] | Any) -> Addable:
    """Make a prior of an unconditional diffusion model that works on pixels.

    The noise levels, what the network predicts and any clipping are those of its scheduler. Latent
    and conditional models are refused.

    Args:
        model: A name on the Hugging Face hub, such as "google/ddpm-cifar10-32"; a folder; or a
            pipeline that has a `unet` and a `scheduler`.

    Returns:
        A prior(z, sigma) for `sample` and every solver. It takes values from 0 to 1, with the
        model's channels, and does best at the size that the model was trained on.

    References:
        Ho, Jain and Abbeel, "Denoising Diffusion Probabilistic Models", arXiv:2006.11239.
    """
    pipeline = _loaded(os.fspath(model)) if isinstance(model, str | os.PathLike) else model
    _check_parts(getattr(pipeline, "components", {}))
    unet: Any = getattr(pipeline, "unet", None)
    scheduler: Any = getattr(pipeline, "scheduler", None)
    if not isinstance(unet, diffusers.UNet2DModel):
        raise InputError(f"needs a pipeline with a UNet2DModel, not {type(unet or model).__name__}")
    if unet.class_embedding is not None or unet.config.in_channels > unet.config.out_channels:
        raise InputError("this model needs a class or a picture as a condition; give another")
    if not hasattr(scheduler, "alphas_cumprod"):
        raise InputError(f"{type(scheduler).__name__} has no schedule of betas, which is needed")
    if (prediction := scheduler.config.get("prediction_type", "epsilon")) not in _PREDICTIONS:
        raise InputError(f"prediction_type {prediction} is not one of {', '.join(_PREDICTIONS)}")
    return _Diffusion(unet, scheduler).eval().requires_grad_(False)


def _loaded(name: str) -> Any:
    kind = diffusers.DiffusionPipeline
    try:
        # Before gigabytes are downloaded.
        _check_parts(kind.load_config(name))
        with torch.random.fork_rng(devices=[]):
            return kind.from_pretrained(name, low_cpu_mem_usage=False)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot be loaded as a diffusers pipeline ({error})") from None


def _check_parts(parts: dict[str, Any]) -> None:
    if others := [name for name in parts if name.startswith(("vae", "vqvae", "movq", "text_enc"))]:
        raise InputError(f"this model has a {others[0]}; give an unconditional one of pixels")
