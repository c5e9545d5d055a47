"""Operators, fidelities and denoisers to and from SciPy, PyLops, deepinv and diffusers."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
