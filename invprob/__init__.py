"""Recover an image x from y = Ax + e, with the back-projection or least-squares fidelity.

The public names are those of `__init__.pyi`. Each is imported on first use, so that the command
line can answer without loading torch.
"""

import lazy_loader

# It must learn which process this is before any fork.
from invprob.support import forks as _forks  # noqa: F401

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
