"""Finding the blur of a photograph from the photograph alone."""

from invprob.blind.estimate import KernelEstimate, find_kernel

__all__ = ["KernelEstimate", "find_kernel"]
