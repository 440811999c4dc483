"""Checking that a function generates an Archimedean copula in n dimensions.

It does exactly when it falls from 1 to 0 and is n-monotone (McNeil and Nešlehová): each
g_k = (-1)**k phi^(k) up to k = n - 2 is non-negative, non-increasing and convex.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtail.formulas.taylor import expand, find_end, missing_rule, trace

_POINTS = 8192
_END_POINTS = 512
_FARTHEST_LOG_T = 2e7
_TOLERANCE = 1e-9
_ROUNDING = 1e-14
# Where phi or 1 - phi is below this, no probability in float64 depends on it.
_LOG_NEGLIGIBLE = -750.0
# The same for a formula evaluated in plain float64, which has no digits to spare there.
_PLAIN_LOG_NEGLIGIBLE = -15.0
# Outside this range of log t, a NaN from such a formula may be mere overflow.
_PLAIN_LOG_T_RANGE = 5.0


class _Samples(NamedTuple):
    """The coefficients c_k = t**k g_k(t) / k! on a grid, with one row for each order."""

    log_t: np.ndarray
    sign: np.ndarray
    log_abs: np.ndarray
    log_complement: np.ndarray

    def above(self, log_floor: float) -> np.ndarray:
        """Where phi and 1 - phi both exceed the floor; a phi above 1 counts too."""
        return (self.log_abs[0] > log_floor) & ~(self.log_complement <= log_floor)


def check_generator(phi: Callable[[Any], Any], n: int) -> None:
    """Refuse a concrete `phi` that is no generator for `n` risks.

    Raises:
        TypeError: If JAX cannot trace `phi`.
        ValueError: Naming the condition, the order and the point at which it fails.
    """
    trace(phi, "phi")
    is_exact = missing_rule(phi) is None
    log_floor = _LOG_NEGLIGIBLE if is_exact else _PLAIN_LOG_NEGLIGIBLE
    reach = math.asinh(_FARTHEST_LOG_T if is_exact else 700.0)
    coarse = _sample(phi, np.sinh(np.linspace(-reach, reach, _POINTS)), 0)
    if not is_exact:
        coarse = _without_overflow(coarse)
    _check_start(phi, coarse)
    _check_values(coarse)
    _check_decay(coarse)

    log_end = float(find_end(phi))
    samples = _sample(phi, _grid(coarse, log_floor, log_end), n)
    keep = samples.above(log_floor) | (samples.log_t > log_end)
    if is_exact:
        _check_values(samples)
        # A stretch on which phi is exactly 1 ends in a kink that must be seen from both sides.
        keep |= np.isneginf(samples.log_complement)
    else:
        keep &= np.isfinite(samples.sign).all(0) | (abs(samples.log_t) < _PLAIN_LOG_T_RANGE)
    with np.errstate(all="ignore"):
        _check_monotone(_Samples(*(x[..., keep] for x in samples)), n)


def _sample(phi: Callable[[Any], Any], log_t: np.ndarray, order: int) -> _Samples:
    return _Samples(log_t, *map(np.asarray, expand(phi, log_t, order, name="phi")))


def _format(log_x: float, sign: float = 1.0) -> str:
    if abs(log_x) < 700 or not math.isfinite(log_x):
        return f"{sign * math.exp(log_x):.10g}"
    return f"{'-' if sign < 0 else ''}exp({log_x:.6g})"


def _without_overflow(coarse: _Samples) -> _Samples:
    keep = ~np.isnan(coarse.log_abs[0]) | (abs(coarse.log_t) < _PLAIN_LOG_T_RANGE)
    return _Samples(*(x[..., keep] for x in coarse))


def _check_start(phi: Callable[[Any], Any], coarse: _Samples) -> None:
    def is_one(sign: float, log_abs: float) -> bool:
        return sign > 0 and abs(log_abs) <= _TOLERANCE

    sign, log_abs = coarse.sign[0, 0], coarse.log_abs[0, 0]
    if is_one(sign, log_abs):
        return
    limit = _sample(phi, np.full(_POINTS, -np.inf), 0)
    if not is_one(limit.sign[0, 0], limit.log_abs[0, 0]):
        raise ValueError(
            f"A generator must have phi(0) = 1, but phi (order 0) tends to "
            f"{_format(log_abs, sign)} at t = 0. Divide phi by that value, and check that it is "
            "the function from [0, inf) to [0, 1], not its inverse. If the value should be 1, "
            "the formula has lost precision: use `jnp.expm1`, `jnp.log1p` or `jnp.logaddexp`."
        )


def _check_values(samples: _Samples) -> None:
    sign, log_abs = samples.sign[0], samples.log_abs[0]
    bad = np.isnan(log_abs) | ((sign < 0) & (log_abs > math.log(_ROUNDING)))
    if bad.any():
        fault = "NaN" if np.isnan(log_abs[bad][0]) else "negative"
        raise ValueError(
            f"A generator must lie in [0, 1], but phi (order 0) is {fault} "
            f"at t = {_format(samples.log_t[bad][0])}. "
            "If phi reaches 0 at a finite t, hold it there with `jnp.maximum(..., 0)`, inside any "
            "power: `jnp.maximum(1 - t, 0) ** 2.5`."
        )


def _check_decay(coarse: _Samples) -> None:
    log_phi = coarse.log_abs[0]
    # A generator as slow as 1 / log(t) is not small at any point in reach, but is still falling.
    earlier = log_phi[np.searchsorted(coarse.log_t, coarse.log_t[-1] / 100)]
    if log_phi[-1] > math.log(_TOLERANCE) and not log_phi[-1] < earlier - 1e-2:
        raise ValueError(
            f"A generator must fall to 0, but phi (order 0) is still {_format(log_phi[-1])} at "
            f"t = {_format(coarse.log_t[-1])}. Subtract its limit and rescale it so that "
            "phi(0) = 1; if it reaches 0 and rises again, hold it there with `jnp.maximum(..., 0)`."
        )


def _grid(coarse: _Samples, log_floor: float, log_end: float) -> np.ndarray:
    """Values of log t, dense where phi moves, and closing in on a finite end from both sides."""
    moving = np.flatnonzero(coarse.above(log_floor))
    if moving.size == 0:
        moving = np.array([np.argmax(coarse.log_abs[0] <= log_floor)])
    span = slice(max(moving[0] - 1, 0), moving[-1] + 2)
    # These logits only place the points; a NaN at one of them is caught when it is checked.
    logit = np.nan_to_num(coarse.log_complement[span] - coarse.log_abs[0, span])
    # Half of the points follow phi, and half cover the stretches on which it is flat.
    travel = np.cumsum(abs(np.diff(np.arcsinh(np.clip(logit, log_floor, -log_floor)), prepend=0)))
    travel = (travel - travel[0]) / max(travel[-1] - travel[0], _ROUNDING)
    length = travel + np.linspace(0, 1, travel.size)
    near_end = np.empty(0)
    if math.isfinite(log_end):
        near_end = log_end + np.append(-np.geomspace(1e-9, 1, _END_POINTS - 2), [1e-9, 1e-3])
    body = np.interp(
        np.linspace(0, length[-1], _POINTS - near_end.size), length, coarse.log_t[span]
    )
    return np.sort(np.concatenate([body, near_end]))


def _check_monotone(samples: _Samples, n: int) -> None:
    """Raise for the lowest order that fails. Runs with floating-point warnings off."""
    log_t, sign, log_abs, _ = samples
    # Rounding in c_k is in proportion to the terms that it is computed from.
    log_rate = np.fmin(0.0, log_abs[1] - log_abs[0])
    log_slack = np.vstack([log_abs[:1], log_abs[:-1] + log_rate]) + math.log(_TOLERANCE)
    for k in range(1, n + 1):
        failures = [
            (np.isnan(log_abs[k]), f"its derivative of order {k} is NaN"),
            (
                (sign[k] < 0) & (log_abs[k] > log_slack[k]),
                f"its derivative of order {k} has the wrong sign",
            ),
            (
                _rises(samples, log_slack, k - 1),
                f"{_derivative(k - 1)} jumps away from 0, which breaks order {k},",
            ),
        ]
        if k >= 2:
            failures.append(
                (
                    _crosses_tangent(samples, log_slack, k - 2),
                    f"{_derivative(k - 2)} has a jump or a kink, which breaks order {k},",
                )
            )
        for bad, reason in failures:
            if bad.any():
                remedy = f"Use at most {k - 1} risks, or another" if k > 2 else "Use another"
                raise ValueError(
                    f"phi is not {n}-monotone, so it generates no copula for {n} risks: {reason} "
                    f"at t = {_format(log_t[bad.nonzero()][0])}. {remedy} generator or parameter. "
                    "The other possible cause is lost precision in the formula: avoid subtracting "
                    "nearly equal terms."
                )


def _derivative(k: int) -> str:
    return f"its derivative of order {k}" if k else "its value"


def _neighbours(samples: _Samples, log_slack: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
    """g_k at each cell's two ends, its fall along the tangent at each, and the rounding allowed.

    All five are on one scale for each cell, on which the larger end is at most 1.
    """
    log_t, sign, log_abs, _ = samples
    step = np.diff(log_t)
    log_left, log_right = log_abs[k, :-1], log_abs[k, 1:] - k * step
    log_noise = np.logaddexp(log_slack[k, :-1], log_slack[k, 1:] - k * step)
    unit = np.maximum(np.maximum(log_left, log_right), log_noise)
    slope_left = (k + 1) * np.exp(log_abs[k + 1, :-1] - unit)
    slope_right = (k + 1) * np.exp(log_abs[k + 1, 1:] - k * step - unit)
    # Rounding t moves g_k along its slope, and a large logarithm has a large absolute error.
    size = 1 + abs(log_t[1:])
    allowed = (
        100 * _TOLERANCE
        + np.exp(log_noise - unit)
        + _ROUNDING * (size * (k + slope_left + slope_right) + abs(unit))
    )
    return (
        sign[k, :-1] * np.exp(log_left - unit),
        sign[k, 1:] * np.exp(log_right - unit),
        slope_left * np.expm1(step),
        slope_right * -np.expm1(-step),
        allowed,
    )


def _rises(samples: _Samples, log_slack: np.ndarray, k: int) -> np.ndarray:
    left, right, _, _, allowed = _neighbours(samples, log_slack, k)
    return right > left + allowed


def _crosses_tangent(samples: _Samples, log_slack: np.ndarray, k: int) -> np.ndarray:
    left, right, fall_left, fall_right, allowed = _neighbours(samples, log_slack, k)
    return (left - right > fall_left + allowed) | (left - right < fall_right - allowed)
