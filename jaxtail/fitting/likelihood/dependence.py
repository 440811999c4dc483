"""The copula's part of each row's likelihood, from the marginals' hazards."""

from typing import NamedTuple

import numpy as np

from jaxtail.fitting.likelihood.cells import Cells, Joint
from jaxtail.fitting.likelihood.frailty import by_frailty, has_frailty
from jaxtail.fitting.likelihood.generator import Trial
from jaxtail.fitting.likelihood.subsets import by_subsets
from jaxtail.fitting.parameters import Parameters
from jaxtail.generators.family import ClosedFormGenerator
from jaxtail.numerics.float64 import MAX_HAZARD, TINY

_SURE = 1e-20
"""A lower bound with a smaller hazard says nothing, and is moved here to stay in range."""
_MOST_BOUNDS = 6
"""A row with more zeros and censored values goes by the frailty, if there is one."""
_LOSSY, _LOST = 1e7, 1e12
"""So does one whose rounding has grown by the first factor. Past the second it is no number."""


class Dependence(NamedTuple):
    value: np.ndarray
    by_hazard: np.ndarray
    by_parameter: np.ndarray


class Copula:
    """One family on one side. It keeps each risk's last t, since often only one marginal moves."""

    def __init__(
        self, parameters: Parameters, survival: bool, is_zero: np.ndarray, is_censored: np.ndarray
    ) -> None:
        self.parameters, self.survival = parameters, survival
        self._is_censored, self._is_exact = is_censored, ~(is_zero | is_censored)
        self._is_far = is_zero if survival else is_censored
        self._values = np.full(len(parameters.chart), np.nan)
        self._hazards = np.full(is_zero.shape, np.nan)
        self._distinct: tuple[np.ndarray, np.ndarray] | None = None
        self._table = np.empty((4 + 2 * len(parameters.chart), *is_zero.shape))

    def at(self, values: np.ndarray, hazards: np.ndarray) -> Dependence:
        trial, is_exact = Trial.of(self.parameters, values), self._is_exact
        self._update(trial, np.where(self._is_censored, np.maximum(hazards, _SURE), hazards))
        (log_t, t_by_hazard, *t_by_parameter), own = np.split(self._table, 2)
        joint = self._joint(trial, Cells(log_t, is_exact, self._is_far))
        own = own if is_exact.all() else np.where(is_exact[None], own, 0.0)
        by_log_t = joint.by_log_t - own[1]
        by_parameter = joint.by_parameter - own[2:].sum(1)
        for k, slope in enumerate(t_by_parameter):
            by_parameter[k] += np.einsum("jr,jr->r", by_log_t, slope)
        return Dependence(joint.value - own[0].sum(0), by_log_t * t_by_hazard, by_parameter)

    def _update(self, trial: Trial, hazards: np.ndarray) -> None:
        has_moved = (hazards != self._hazards).any(1)
        if not np.array_equal(trial.values, self._values):
            # Ranks give every risk the same hazards, so the distinct ones are far fewer.
            if has_moved.any() or self._distinct is None:
                self._distinct = np.unique(hazards, return_inverse=True)
            distinct, places = self._distinct
            self._table = self._coordinates(trial, distinct).take(places, 1)
        elif has_moved.any():
            moved, self._distinct = hazards[has_moved], None
            found = self._coordinates(trial, moved.ravel())
            self._table[:, has_moved] = found.reshape(-1, *moved.shape)
        self._values, self._hazards = trial.values, hazards

    def _coordinates(self, trial: Trial, hazards: np.ndarray) -> np.ndarray:
        """Two halves of rows, each a value, its slope in its argument, and in the parameters.

        The first is log t of the hazard, and the second log |Φ'| of log t.
        """
        hazards = np.where((hazards > TINY) & (hazards < MAX_HAZARD), hazards, np.nan)
        level, level_by_hazard = hazards, 1.0
        if not self.survival:
            level_by_hazard = -1 / np.expm1(hazards)
            level = np.log1p(-level_by_hazard)
        log_t = trial.log_t(level)
        log_phi, log_fall = trial.coefficients(log_t, self._orders(0, 1))[:, :2].swapaxes(0, 1)
        # By the implicit function theorem, on log Φ(t) = -level.
        by_level = np.exp(-level - log_fall[0])
        slopes = [by_level * level_by_hazard, *(by_level[None] * log_phi[2:])]
        return np.array([log_t, *slopes, log_fall[0] - log_t, log_fall[1] - 1, *log_fall[2:]])

    def _joint(self, trial: Trial, cells: Cells) -> Joint:
        n, known = len(cells.log_t), cells.is_exact.sum(0)
        is_bounded, can_integrate = known < n - _MOST_BOUNDS, has_frailty(trial)
        least = 0 if is_bounded.any() and not can_integrate else max(n - _MOST_BOUNDS, 0)
        orders = self._orders(n if cells.is_exact.all() else least, n)
        if can_integrate and is_bounded.any():
            joint, loss = Joint.unknown(cells, len(trial.values)), np.full(len(known), np.inf)
            if not is_bounded.all():
                part, loss[~is_bounded] = by_subsets(trial, cells.rows(~is_bounded), orders)
                joint.put(~is_bounded, part)
        else:
            joint, loss = by_subsets(trial, cells, orders)
        if not can_integrate:
            joint.value[loss > _LOST] = np.nan
        elif (is_lossy := (loss > _LOSSY) & np.isfinite(cells.log_t).all(0)).any():
            joint.put(is_lossy, by_frailty(trial, cells.rows(is_lossy)))
        return joint

    def _orders(self, least: int, most: int) -> range:
        """For a few risks one kernel gives them all, which saves more than the others cost."""
        n = len(self._is_exact)
        is_shared = n <= 3 and isinstance(self.parameters.law, ClosedFormGenerator)
        return range(n + 1) if is_shared else range(least, most + 1)
