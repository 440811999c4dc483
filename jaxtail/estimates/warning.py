"""The warning that comes with an unreliable result."""

import sys


class UnreliableEstimateWarning(UserWarning, RuntimeWarning):
    """An estimate came back with `reliable=False`. Filter it like any warning.

    >>> import warnings
    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    >>> with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
    ...     jt.tail_probability(book, 200, num_samples=20).reliable
    False
    """


def callers_stacklevel() -> int:
    """The `stacklevel` of the first frame outside this package and the wrappers of its methods."""
    frame, level = sys._getframe(1), 1
    inside = "jaxtail.", "jax.", "equinox.", "contextlib"
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    return level
