"""The copula's part of each row's likelihood, from the marginals' cumulative hazards.

For a row of exact values it is the copula's log density. Zeros and censored values turn derivatives
into differences, which are taken over subsets, or as an integral over the frailty.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxtail.copulas.family import ClosedFormGenerator, log_factorials
from jaxtail.copulas.frailty import Rule, TooManyNodes
from jaxtail.fitting.likelihood.generator import Joint, Observations, Trial, log_sum_and_shares
from jaxtail.fitting.likelihood.patterns import common_patterns, interpolated
from jaxtail.fitting.likelihood.slopes import STEP, parameter_slopes
from jaxtail.fitting.optimise import NoFit
from jaxtail.fitting.parameters import Parameters
from jaxtail.numerics.float64 import MAX_CUM_HAZARD, TINY

SURE = 1e-20
"""A lower bound with a smaller cumulative hazard says nothing, and is moved here, into range."""
_MOST_BOUNDS = 6
"""A row with more zeros and censored values goes by the frailty, if there is one."""
_LOSSY, _LOST = 1e7, 1e12
"""So does one whose rounding has grown by the first factor. Past the second it is no number."""


class Dependence(NamedTuple):
    value: np.ndarray
    by_cum_hazard: np.ndarray
    by_parameter: np.ndarray


class CopulaTerm:
    """One family on one side. It keeps each risk's last t, since often only one marginal moves."""

    def __init__(
        self, parameters: Parameters, survival: bool, is_zero: np.ndarray, is_censored: np.ndarray
    ) -> None:
        self.parameters, self.survival = parameters, survival
        self._is_censored, self._is_exact = is_censored, ~(is_zero | is_censored)
        self._is_far = is_zero if survival else is_censored
        self._patterns = common_patterns(self._is_exact, self._is_far)
        self._values = np.full(len(parameters.transform), np.nan)
        self._cum_hazards = np.full(is_zero.shape, np.nan)
        self._distinct: tuple[np.ndarray, np.ndarray] | None = None
        self._table = np.empty((4 + 2 * len(parameters.transform), *is_zero.shape))

    def at(self, values: np.ndarray, cum_hazards: np.ndarray) -> Dependence:
        trial, is_exact = Trial.of(self.parameters, values), self._is_exact
        self._update(trial, np.where(self._is_censored, np.maximum(cum_hazards, SURE), cum_hazards))
        (log_t, t_by_cum_hazard, *t_by_parameter), own = np.split(self._table, 2)
        joint = self._of_all_rows(trial, Observations(log_t, is_exact, self._is_far))
        own = own if is_exact.all() else np.where(is_exact[None], own, 0.0)
        by_log_t = joint.by_log_t - own[1]
        by_parameter = joint.by_parameter - own[2:].sum(1)
        for k, slope in enumerate(t_by_parameter):
            by_parameter[k] += np.einsum("jr,jr->r", by_log_t, slope)
        return Dependence(joint.value - own[0].sum(0), by_log_t * t_by_cum_hazard, by_parameter)

    def _update(self, trial: Trial, cum_hazards: np.ndarray) -> None:
        has_moved = (cum_hazards != self._cum_hazards).any(1)
        if not np.array_equal(trial.values, self._values):
            # Ranks give every risk the same cumulative hazards, so the distinct ones are far fewer.
            if has_moved.any() or self._distinct is None:
                self._distinct = np.unique(cum_hazards, return_inverse=True)
            distinct, places = self._distinct
            self._table = self._coordinates(trial, distinct).take(places, 1)
        elif has_moved.any():
            moved, self._distinct = cum_hazards[has_moved], None
            found = self._coordinates(trial, moved.ravel())
            self._table[:, has_moved] = found.reshape(-1, *moved.shape)
        self._values, self._cum_hazards = trial.values, cum_hazards

    def _coordinates(self, trial: Trial, cum_hazards: np.ndarray) -> np.ndarray:
        """Two halves of rows, each a value, its slope in its argument, and in the parameters.

        The first is log t of the cumulative hazard, and the second log |Φ'| of log t.
        """
        cum_hazards = np.where(
            (cum_hazards > TINY) & (cum_hazards < MAX_CUM_HAZARD), cum_hazards, np.nan
        )
        minus_log_u, by_cum_hazard = cum_hazards, 1.0
        if not self.survival:
            by_cum_hazard = -1 / np.expm1(cum_hazards)
            minus_log_u = np.log1p(-by_cum_hazard)
        log_t = trial.log_t(minus_log_u)
        log_phi, log_fall = trial.coefficients(log_t, self._orders(0, 1))[:, :2].swapaxes(0, 1)
        # By the implicit function theorem, on log Φ(t) = log u.
        by_rank = np.exp(-minus_log_u - log_fall[0])
        slopes = [by_rank * by_cum_hazard, *(by_rank[None] * log_phi[2:])]
        return np.array([log_t, *slopes, log_fall[0] - log_t, log_fall[1] - 1, *log_fall[2:]])

    def _of_all_rows(self, trial: Trial, observations: Observations) -> Joint:
        joint_of = functools.partial(self._joint, trial)
        if not (self._patterns and has_frailty(trial)):
            return joint_of(observations)
        joint = Joint.unknown(observations, len(trial.values))
        is_left = np.ones(len(joint.value), bool)
        for rows in self._patterns:
            if part := interpolated(joint_of, observations.rows(rows)):
                joint.put(rows, part)
                is_left[rows] = False
        if is_left.any():
            joint.put(is_left, joint_of(observations.rows(is_left)))
        return joint

    def _joint(self, trial: Trial, observations: Observations) -> Joint:
        n, known = len(observations.log_t), observations.is_exact.sum(0)
        is_bounded, can_integrate = known < n - _MOST_BOUNDS, has_frailty(trial)
        least = 0 if is_bounded.any() and not can_integrate else max(n - _MOST_BOUNDS, 0)
        orders = self._orders(n if observations.is_exact.all() else least, n)
        if can_integrate and is_bounded.any():
            joint = Joint.unknown(observations, len(trial.values))
            loss = np.full(len(known), np.inf)
            if not is_bounded.all():
                part, loss[~is_bounded] = by_subsets(trial, observations.rows(~is_bounded), orders)
                joint.put(~is_bounded, part)
        else:
            joint, loss = by_subsets(trial, observations, orders)
        if not can_integrate:
            joint.value[loss > _LOST] = np.nan
        elif (is_lossy := (loss > _LOSSY) & np.isfinite(observations.log_t).all(0)).any():
            joint.put(is_lossy, by_frailty(trial, observations.rows(is_lossy)))
        return joint

    def _orders(self, least: int, most: int) -> range:
        """For a few risks one kernel gives them all, which saves more than the others cost."""
        n = len(self._is_exact)
        is_shared = n <= 3 and isinstance(self.parameters.law, ClosedFormGenerator)
        return range(n + 1) if is_shared else range(least, most + 1)


# A row's joint term as an integral over the frailty, whose terms are all positive.
#
# It is the mean of V^k exp(-V Σ t), times 1 - exp(-V t) for each far cell. So its cost does not
# double with each of those.

_ROWS_AT_ONCE, _PILOT_NODES = 256, 200
_DEPTH, _NEGLIGIBLE = 650.0, 36.0


def has_frailty(trial: Trial) -> bool:
    """Also a little below these parameters, where a slope is taken."""
    lower = trial.values - 2 * STEP * trial.parameters.transform.slopes(trial.values)
    return trial.is_built_in and trial.parameters.at(lower)._has_frailty()


def by_frailty(trial: Trial, observations: Observations) -> Joint:
    joint = Joint.unknown(observations, len(trial.values))
    try:
        joint.value[:], joint.by_log_t[:] = _integral(
            trial.parameters.at(trial.values), observations
        )
        slopes = parameter_slopes(lambda law: _integral(law, observations)[0], *trial)
    except TooManyNodes:
        return joint
    joint.by_parameter[:] = np.reshape(slopes, joint.by_parameter.shape)
    return joint


def _integral(generator: Any, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    n, rows = observations.log_t.shape
    theta = (float(generator.theta),) if hasattr(generator, "theta") else ()
    rule = _rule(type(generator), theta, min(0.3, 0.6 / np.sqrt(n)))
    parts = [
        _piece(rule, observations.rows(slice(start, start + _ROWS_AT_ONCE)))
        for start in range(0, rows, _ROWS_AT_ONCE)
    ]
    value, by_log_t = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
    return value, by_log_t


@functools.lru_cache(maxsize=4)
def _rule(family: Any, theta: tuple[float, ...], step: float) -> Rule:
    return family(*theta)._frailty_rule(step, _DEPTH)


def _piece(rule: Rule, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    log_t, is_exact, is_far = observations
    base, shares = log_sum_and_shares(np.where(is_far, -np.inf, log_t))
    # A column's zeros share one t, as do its values at one limit.
    far, which = np.unique(log_t[is_far], return_inverse=True)
    owners, counts = np.nonzero(is_far)[1], np.zeros((len(far), len(base)))
    np.add.at(counts, (which, owners), 1.0)

    def times_v(nodes: slice, logs: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(rule.log_v[nodes, None] + logs[None], 600.0))

    def log_terms(nodes: slice) -> np.ndarray:
        log_v, log_rate = rule.log_v[nodes, None], rule.log_v[nodes, None] + far[None]
        log_gaps = np.where(log_rate < -40, log_rate, np.log(-np.expm1(-times_v(nodes, far))))
        own = np.log(rule.weights[nodes, None]) + log_v * is_exact.sum(0)[None]
        return own - times_v(nodes, base) + log_gaps @ counts

    # The terms have one peak, so a few nodes show where the rest matter.
    stride = len(rule.log_v) // _PILOT_NODES + 1
    pilot = log_terms(slice(None, None, stride))
    matter = np.flatnonzero(~(pilot < pilot.max(0)[None] - _NEGLIGIBLE).all(1))
    nodes = slice(max(matter[0] - 1, 0) * stride, (matter[-1] + 1) * stride + 1)
    value, weights = log_sum_and_shares(log_terms(nodes))

    by_log_t = -shares * (weights * times_v(nodes, base)).sum(0)[None]
    rates = np.maximum(times_v(nodes, far), TINY)
    by_log_t[is_far] = ((rates / np.expm1(rates)).T @ weights)[which, owners]
    return value, by_log_t


# A row's joint term as a signed sum over the subsets of its far cells, for any generator.

_LOG_NARROW = math.log(1e-5)
"""A far t below this share of the sum gives a difference that the midpoint rule takes better."""
_MOST_TERMS = 2**22


class _Corners(NamedTuple):
    """Of the rows that have m far cells. There are 2^m, one for each subset."""

    rows: np.ndarray
    risks: np.ndarray
    """Each row's far ones."""
    subsets: np.ndarray
    log_sums: np.ndarray

    @staticmethod
    def of(rows: np.ndarray, is_far: np.ndarray, log_t: np.ndarray, base: np.ndarray) -> "_Corners":
        risks = np.nonzero(is_far[:, rows].T)[1].reshape(len(rows), -1).T
        log_sums = base[None, rows]
        for far in log_t[risks, rows]:
            log_sums = np.vstack([log_sums, np.logaddexp(log_sums, far[None])])
        subsets = np.arange(len(log_sums))[None] >> np.arange(len(risks))[:, None] & 1
        return _Corners(rows, risks, subsets, log_sums)


def by_subsets(trial: Trial, observations: Observations, orders: range) -> tuple[Joint, np.ndarray]:
    """With the factor by which cancellation has magnified each row's rounding."""
    log_t, is_exact, is_far = observations
    is_narrow, near = np.zeros_like(is_far), log_t
    if is_far.any():
        near = np.where(is_far, -np.inf, log_t)
        is_narrow = is_far & (log_t < log_sum_and_shares(near)[0][None] + _LOG_NARROW)
        is_far, near = is_far & ~is_narrow, np.where(is_narrow, log_t - math.log(2), near)
    base, shares = log_sum_and_shares(near)
    order, counts = (is_exact | is_narrow).sum(0), is_far.sum(0)
    if np.exp2(counts[counts > 0]).sum() > max(_MOST_TERMS, 64 * len(counts)):
        raise NoFit(
            f"a row has {counts.max()} zeros or censored values on the side that the copula does "
            "not join, and for this generator each of them doubles the work. Use a built-in "
            "family with positive dependence, the other value of survival, or fewer risks"
        )
    groups = [
        _Corners.of(np.flatnonzero(counts == count), is_far, log_t, base)
        for count in np.unique(counts)
    ]
    joint, loss = Joint.unknown(observations, len(trial.values)), np.zeros(len(base))
    by_base = np.zeros(len(base))
    joint.by_log_t[:] = is_narrow
    for group, found in zip(groups, _derivatives(trial, groups, order, orders), strict=True):
        rows, log_sums = group.rows, group.log_sums
        joint.value[rows], loss[rows], slopes = _signed_sum(group, found)
        joint.by_parameter[:, rows] = slopes[1:].sum(1)
        # The slope in each log t is that in the log of the sum, times t's share of the sum.
        log_sums = np.where(log_sums == -np.inf, np.inf, log_sums)
        by_base[rows] = (slopes[0] * np.exp(base[None, rows] - log_sums)).sum(0)
        for risk, is_in in zip(group.risks, group.subsets > 0, strict=True):
            share = np.exp(log_t[None, risk, rows] - log_sums[is_in])
            joint.by_log_t[risk, rows] = (slopes[0, is_in] * share).sum(0)
    joint.by_log_t[:] += shares * by_base[None]
    joint.value[:] += log_t.sum(0, where=is_narrow)
    return joint, loss


def _derivatives(
    trial: Trial, groups: list[_Corners], order: np.ndarray, orders: range
) -> list[np.ndarray]:
    """log |Φ^(k)| and its slopes at each group's corners, from one call."""
    log_sums = np.concatenate([group.log_sums.ravel() for group in groups])
    k = np.concatenate([np.tile(order[group.rows], len(group.log_sums)) for group in groups])
    is_origin = log_sums == -np.inf
    log_sums = np.where(is_origin, 0.0, log_sums)
    found = trial.coefficients(log_sums, orders)[:, k - orders[0], np.arange(len(k))]
    found[0] += log_factorials(np.arange(orders.stop))[k] - k * log_sums
    found[1] -= k
    found[:, is_origin] = 0.0
    parts = np.split(found, np.cumsum([group.log_sums.size for group in groups])[:-1], 1)
    return [part.reshape(-1, *g.log_sums.shape) for part, g in zip(parts, groups, strict=True)]


def _signed_sum(group: _Corners, found: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its logarithm, its loss of precision, and each corner's part of its slopes."""
    logs, signs = found[0], (-1.0) ** group.subsets.sum(0)[:, None]
    falls = logs - logs[:1]
    sizes = np.exp(falls)
    # The signs cancel exactly, so each term may go without its leading 1.
    total = (signs * np.expm1(falls)).sum(0) + signs.sum()
    loss = np.where(sizes > 0, sizes * np.abs(logs), 0.0).sum(0) / np.maximum(total, 0.0)
    slopes = np.where(sizes[None] > 0, found[1:] * (signs * sizes / total[None])[None], 0.0)
    return logs[0] + np.log(total), loss, slopes
