"""Telling whether a pickle gives back the law that went into it.

A pickle holds a function by name, and the function may read variables that have changed since it
was traced. So the pickle also holds a fingerprint: values of the function, in an array whose rows
are log x and log |f(x)|. Unlike a jaxpr, those mean the same under any version of JAX.
"""

import pickle
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtail.numerics.tracing import to_host, tolerating_nan
from jaxtail.taylor import expand

Function = Callable[[Any], Any]

_GRID = np.sinh(np.linspace(-7.2, 7.2, 64))
_LEVELS = np.linspace(-7.2, 7.2, 192)
"""asinh of the logits at which a function that falls from 1 to 0 is sampled as well."""

_ADVICE = (
    "It reads a variable whose value has changed, or its code has. Put that back, and in future "
    "bind such values with functools.partial, or as fields of a subclass."
)


@tolerating_nan()
def fingerprint_of(function: Function) -> np.ndarray:
    log_x = np.sinh(np.linspace(-7.2, 7.2, len(_GRID) + len(_LEVELS)))
    for _ in range(6):
        # Each round crowds the points where the function moves, however narrow that range is.
        series = to_host(expand(function, log_x, 0))
        logit = np.clip(series.log_complement - series.log_abs[0], -700, 700)
        reached = np.fmax.accumulate(np.arcsinh(np.append(-700.0, logit)))[1:]
        log_x = np.sort(np.concatenate([_GRID, np.interp(_LEVELS, reached, log_x)]))
    return np.stack([log_x, _log_values(function, log_x)])


def warn_if_changed(name: str, retrace: Callable[[], Function], fingerprint: np.ndarray) -> None:
    """When pickling: the process that loads it may yet have the variables as they were."""
    if not _matches(retrace, fingerprint):
        warnings.warn(
            f"{name} no longer gives the law that it gave when it was first used, so this pickle "
            f"will not load as things stand. {_ADVICE}",
            stacklevel=3,
        )


def refuse_if_changed(name: str, retrace: Callable[[], Function], fingerprint: np.ndarray) -> None:
    if not _matches(retrace, fingerprint):
        raise pickle.UnpicklingError(
            f"This pickle cannot be restored: {name} no longer gives the law that was pickled. "
            f"{_ADVICE}"
        )


@tolerating_nan()
def _matches(retrace: Callable[[], Function], fingerprint: np.ndarray) -> bool:
    log_x, then = fingerprint
    try:
        now = _log_values(retrace(), log_x)
    except (NameError, TypeError, ValueError):
        return False
    close = np.isclose(now, then, rtol=1e-7, atol=1e-8) | (np.maximum(now, then) < -700)
    # A formula such as 1 - cdf leaves 0 or a few times 1e-16, which another machine may not.
    least = np.minimum(now, then)
    rounding = (np.abs(np.exp(now) - np.exp(then)) < 1e-14) & ((least > -40) | (least == -np.inf))
    overflow = np.isnan(then) | (np.isnan(now) & ~((then > -600) & (then < -1e-12)))
    return bool((close | rounding | overflow).all())


def _log_values(function: Function, log_x: np.ndarray) -> np.ndarray:
    return np.asarray(expand(function, log_x, 0).log_abs[0])
