"""What the likelihood needs of a generator: its inverse, and its derivatives with their slopes."""

from typing import Any, NamedTuple

import numpy as np

from jaxtail.copulas.clayton import Clayton
from jaxtail.copulas.family import ClosedFormGenerator
from jaxtail.fitting.likelihood.slopes import (
    by_autodiff,
    by_differences,
    in_blocks,
    log_coefficients,
)
from jaxtail.fitting.parameters import Parameters
from jaxtail.numerics.compiling import HOST_BRIEF, compiled
from jaxtail.numerics.float64 import LOG_ZERO
from jaxtail.numerics.roots import bracketed_newton
from jaxtail.numerics.tracing import Numeric


class Observations(NamedTuple):
    """What is known of each value, as the copula sees it. Arrays have one row a risk.

    With V the copula's coordinate and t = Φ⁻¹(V), a cell is *exact*, or known only to lie on the
    side that the copula joins (V <= v), or on the *far* side (V > v). A row with k exact cells has
    the likelihood |Φ^(k)| at the sum of the t's, differenced once in each far t.
    """

    log_t: np.ndarray
    is_exact: np.ndarray
    is_far: np.ndarray

    def rows(self, chosen: np.ndarray | slice) -> "Observations":
        return Observations(*(part[:, chosen] for part in self))


class Joint(NamedTuple):
    """The log of that derivative for each row, and its slopes."""

    value: np.ndarray
    by_log_t: np.ndarray
    by_parameter: np.ndarray

    @staticmethod
    def unknown(observations: Observations, parameters: int) -> "Joint":
        n, rows = observations.log_t.shape
        return Joint(*(np.full(shape, np.nan) for shape in (rows, (n, rows), (parameters, rows))))

    def put(self, chosen: np.ndarray | slice, other: "Joint") -> None:
        for part, new in zip(self, other, strict=True):
            part[..., chosen] = new


def log_sum_and_shares(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the first axis. A sum of nothing has the logarithm -inf, and shares of 0."""
    largest = logs.max(0)
    terms = np.exp(logs - np.where(largest == -np.inf, 0.0, largest)[None])
    total = terms.sum(0)
    return largest + np.log(total), terms / np.where(total == 0, 1.0, total)[None]


_GRID = np.sinh(np.linspace(-12.0, 12.0, 768))
"""Of log t."""
_NEAR_ZERO = 1e-8


class Trial(NamedTuple):
    """A generator at one value of its parameters."""

    parameters: Parameters
    values: np.ndarray

    @staticmethod
    def of(parameters: Parameters, values: np.ndarray) -> "Trial":
        # At 0 Clayton's closed forms are a limit, whose slope autodiff cannot see.
        is_limit = isinstance(parameters.law, Clayton) and abs(values[0]) < _NEAR_ZERO
        return Trial(parameters, np.array([_NEAR_ZERO]) if is_limit else values)

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.parameters.law, ClosedFormGenerator)

    def log_t(self, cum_hazards: np.ndarray) -> np.ndarray:
        generator = self.parameters.at(self.values)
        if self.is_built_in:
            return in_blocks(lambda block: _built_in_log_t(generator, block), cum_hazards)
        return _users_log_t(generator, cum_hazards)

    def coefficients(self, log_t: np.ndarray, orders: range) -> np.ndarray:
        """log c_k by order and point, behind the first axis of `slopes`; -inf past Φ's end."""
        if not self.is_built_in:
            return by_differences(_users, self.parameters, self.values, log_t, orders)
        found = by_autodiff(_built_in, self.parameters, self.values, log_t, orders)
        found[0, found[0] < LOG_ZERO / 2] = -np.inf
        return found


def _built_in(generator: Any, log_t: Numeric, orders: range) -> Numeric:
    return generator._log_coefficients(log_t, orders)


@compiled(HOST_BRIEF)
def _built_in_log_t(generator: Any, cum_hazards: Numeric) -> Numeric:
    return generator._log_t(cum_hazards)


def _users(generator: Any, log_t: np.ndarray, orders: range) -> np.ndarray:
    return log_coefficients(generator.phi, log_t, orders[-1])[orders[0] :]


def _users_log_t(generator: Any, cum_hazards: np.ndarray) -> np.ndarray:
    """By Newton's method from a grid, since a table for each trial would take far longer."""

    def log_cum_hazard_and_slope(log_t: Any) -> tuple[np.ndarray, np.ndarray]:
        log_phi, log_fall = _users(generator, log_t, range(2))
        return np.log(np.clip(-log_phi, 0.0, 1e300)), np.exp(log_fall - log_phi) / -log_phi

    def miss_and_slope(log_t: Any) -> tuple[np.ndarray, np.ndarray]:
        log_cum_hazard, slope = log_cum_hazard_and_slope(log_t)
        return log_cum_hazard - targets, slope

    targets, heights = np.log(cum_hazards), log_cum_hazard_and_slope(_GRID)[0]
    grid, heights = _GRID[~np.isnan(heights)], np.maximum(heights[~np.isnan(heights)], -1e3)
    if len(grid) < 2:
        return np.full(len(cum_hazards), np.nan)
    heights = np.maximum.accumulate(heights)
    cell = np.searchsorted(heights[1:-1], targets)
    start = np.interp(targets, heights, grid)
    log_t = bracketed_newton(miss_and_slope, grid[cell], grid[cell + 1], start, 1e-6)
    return np.where((targets > heights[0]) & (targets < heights[-1]), log_t, np.nan)
