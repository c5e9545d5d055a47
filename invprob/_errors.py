"""What invprob raises and warns with."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause."""


class ConvergenceWarning(RuntimeWarning):
    """An iterative solve stopped short of its tolerance."""
