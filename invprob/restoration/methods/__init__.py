"""How a task is solved. The one place that knows which method suits which prior."""

from collections.abc import Callable
from functools import cache

from invprob.priors.base import Prior, on_planes_if_need_be
from invprob.priors.bm3d import BM3D
from invprob.priors.learned import Learned
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV
from invprob.restoration.methods.convex import Convex, quick_tv
from invprob.restoration.methods.denoiser import PlugAndPlay
from invprob.restoration.methods.learned import Unrolled
from invprob.restoration.methods.piloted import Piloted, PilotedConvex, PilotedDenoiser
from invprob.restoration.methods.splitting import Splitting
from invprob.support.checks import check_choice

PRIORS: dict[str, Callable[[], Prior]] = {
    "tv": quick_tv,
    "bm3d": BM3D,
    "bm3d-fast": lambda: BM3D("fast", rematch_every=2),
    "tikhonov": lambda: Tikhonov("differences", loading=0.0),
    "learned": cache(Learned),
}


def method_for(prior: str | Prior) -> Splitting:
    """A caller's own prior, or a subclass of ours, may not expect to run on several threads."""
    if isinstance(prior, str):
        check_choice(prior, "prior", tuple(PRIORS))
        prior = PRIORS[prior]()
    if isinstance(prior, Learned):
        return Unrolled(prior, type(prior) is Learned)
    if isinstance(prior, TV):
        return Convex(prior, type(prior) is TV, degree=1)
    if isinstance(prior, Tikhonov):
        return Convex(prior, type(prior) is Tikhonov and prior.operator is None, degree=2)
    if isinstance(prior, BM3D) and prior.backend == "native":
        return PlugAndPlay(prior, type(prior) is BM3D, PlugAndPlay(BM3D("fast"), True))
    return PlugAndPlay(prior, False)


def piloted_method_for(prior: str | Prior) -> Piloted:
    """For the task `General`, whose images may be complex, or volumes."""
    usual = method_for(prior)
    if isinstance(usual, Convex):
        return PilotedConvex(usual)
    if not isinstance(usual.prior, Learned | BM3D):
        usual = PlugAndPlay(on_planes_if_need_be(usual.prior), False)
    return PilotedDenoiser(usual)
