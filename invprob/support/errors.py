"""What invprob raises and warns with."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause."""


class ConvergenceWarning(RuntimeWarning):
    """An iterative solve stopped short of its tolerance."""


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put the file or flag that it concerns before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def silence_decoders() -> None:
    """For programs: what matters in these libraries' logs becomes an error or a warning of ours."""
    for library in ("tifffile", "imagecodecs", "PIL"):
        logging.getLogger(library).addHandler(logging.NullHandler())
