"""Linear operators: each has a forward map, an adjoint and a Gram solve."""

from invprob.operators import kernels

__all__ = ["kernels"]
