from ._deepinv import BackProjectionFidelity, from_deepinv, to_deepinv
from ._diffusers import from_diffusers
from ._drunet import drunet
from ._scipy import from_scipy, to_scipy

__all__ = [
    "BackProjectionFidelity",
    "drunet",
    "from_deepinv",
    "from_diffusers",
    "from_scipy",
    "to_deepinv",
    "to_scipy",
]
