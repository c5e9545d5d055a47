"""BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007)."""

import itertools
from types import ModuleType

import torch
from torch import Tensor

from invprob.priors.adapters import OPPONENT, mirror_to
from invprob.priors.base import Prior, checked, is_real_picture, kernel_serves, on_planes
from invprob.priors.bm3d import gpu, reference
from invprob.priors.bm3d.stages import BLOCK, LARGEST_DISTANCE, PROFILES, Stage
from invprob.priors.sums import Addable
from invprob.support.checks import check_choice, check_count
from invprob.support.per_item import PerItem
from invprob.support.precision import without_autocast
from invprob.support.threads import fork_safe

# Beside an image scaled into [−1, 1], noise beyond these is lost in rounding, or is all there is.
_LEAST_SIGMA, _LARGEST_SIGMA = 1e-7, 1e4


class BM3D(Addable):
    """Block matching and 3-D filtering (BM3D): a denoiser that keeps repeated texture.

    `prior(z, sigma)` removes Gaussian noise of deviation σ from images (B, C, H, W) of any range.
    It stacks similar 8×8 blocks and shrinks each stack's transform, first by a threshold and then
    by a Wiener filter, in float32. Three channels are filtered as brightness and two colour
    differences, and matched on the brightness. Any other number are filtered one by one, as are the
    planes of a volume and the two parts of a complex image.

    Args:
        profile: "normal", or "fast", which searches less.
        backend: "native" is invprob's own. "reference" calls the `bm3d` package, which needs the
            extra `[bm3d]` and is for non-commercial use only.
        rematch_every: Inside a solver, blocks are matched afresh at one call in this many.

    References:
        Dabov, Foi, Katkovnik and Egiazarian, "Image Denoising by Sparse 3-D Transform-Domain
        Collaborative Filtering", IEEE Transactions on Image Processing 16, 2007.
    """

    def __init__(
        self, profile: str = "normal", backend: str = "native", *, rematch_every: int = 1
    ) -> None:
        super().__init__()
        check_choice(profile, "profile", tuple(PROFILES))
        check_choice(backend, "backend", ("native", "reference"))
        if backend == "reference":
            check_choice(profile, "the reference backend's profile", ("normal",))
            reference.load_package()
        self.profile, self.backend = profile, backend
        self.rematch_every = check_count(rematch_every, "rematch_every")

    def forward(self, z: Tensor, sigma: PerItem) -> Tensor:
        return self._denoise(z, sigma, {})

    def for_run(self) -> Prior:
        calls = itertools.count()
        matches: dict[Stage, Tensor] = {}

        def reusing(z: Tensor, sigma: PerItem) -> Tensor:
            if next(calls) % self.rematch_every == 0:
                matches.clear()
            return self._denoise(z, sigma, matches)

        return reusing

    @fork_safe
    @without_autocast
    def _denoise(self, z: Tensor, sigma: PerItem, matches: dict[Stage, Tensor]) -> Tensor:
        if not is_real_picture(z):
            return on_planes(lambda planes, each: self._denoise(planes, each, matches), z, sigma)
        z, levels = checked(z, sigma)
        height, width = z.shape[2:]
        planes = mirror_to(z, BLOCK, BLOCK)
        if self.backend == "reference":
            return reference.denoise(mirror_to(z, 16, 16), levels)[..., :height, :width]
        shape, colour = planes.shape, z.shape[1] == 3
        if colour:
            planes = (OPPONENT.like(z) @ planes.flatten(2)).view(shape)
        else:
            planes = planes.flatten(0, 1).unsqueeze(1)
        each = levels.expand(-1, len(planes) // len(z), 1, 1).reshape(-1, 1, 1, 1)
        planes = _two_stages(planes, each, PROFILES[self.profile], matches).view(shape)
        if colour:
            planes = (OPPONENT.like(z).T @ planes.flatten(2)).view(shape)
        return torch.where(levels > 0, planes[..., :height, :width], z)


def _two_stages(
    z: Tensor, sigma: Tensor, stages: tuple[Stage, Stage], matches: dict[Stage, Tensor]
) -> Tensor:
    centre = z.detach().mean((2, 3), keepdim=True)
    noisy = z - centre
    scale = noisy.detach().abs().amax((1, 2, 3), keepdim=True)
    scale = torch.where(scale > 0, scale, 1)
    noisy = estimate = (noisy / scale).float().contiguous()
    sigma = (sigma / scale).clamp(_LEAST_SIGMA, _LARGEST_SIGMA).float()
    for stage in stages:
        if stage not in matches:
            limit = BLOCK**2 * (stage.tolerance * sigma.detach() ** 2).clamp_min(stage.least)
            guide, limit = estimate.detach()[:, 0], limit.clamp_max(LARGEST_DISTANCE)
            matches[stage] = _implementation(guide, limit).match(guide, limit, stage)
        path = _implementation(noisy, sigma)
        estimate = path.collaborate(noisy, estimate, matches[stage], sigma, stage)
    return torch.addcmul(centre, estimate, scale)


def _implementation(z: Tensor, sigma: Tensor) -> ModuleType:
    if not kernel_serves(z, sigma):
        return gpu
    from invprob.priors.bm3d import cpu

    return cpu
