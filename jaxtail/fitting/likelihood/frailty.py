"""A row's joint term as an integral over the frailty, whose terms are all positive.

It is the mean of V^k exp(-V Σ t), times 1 - exp(-V t) for each far cell. So its cost does not
double with each of those.
"""

import functools
from typing import Any

import numpy as np

from jaxtail.fitting.likelihood.cells import Cells, Joint, log_sum_and_shares
from jaxtail.fitting.likelihood.generator import Trial
from jaxtail.fitting.likelihood.slopes import STEP, parameter_slopes
from jaxtail.generators.frailty import Rule, TooManyNodes

_ROWS_AT_ONCE, _SCOUTS = 256, 200
_DEPTH, _NEGLIGIBLE = 650.0, 36.0


def has_frailty(trial: Trial) -> bool:
    """Also a little below these parameters, where a slope is taken."""
    lower = trial.values - 2 * STEP * trial.parameters.chart.slopes(trial.values)
    return trial.is_built_in and trial.parameters.at(lower)._has_frailty()


def by_frailty(trial: Trial, cells: Cells) -> Joint:
    joint = Joint.unknown(cells, len(trial.values))
    try:
        joint.value[:], joint.by_log_t[:] = _integral(trial.parameters.at(trial.values), cells)
        slopes = parameter_slopes(lambda law: _integral(law, cells)[0], *trial)
    except TooManyNodes:
        return joint
    joint.by_parameter[:] = np.reshape(slopes, joint.by_parameter.shape)
    return joint


def _integral(generator: Any, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    n, rows = cells.log_t.shape
    theta = (float(generator.theta),) if hasattr(generator, "theta") else ()
    rule = _rule(type(generator), theta, min(0.3, 0.6 / np.sqrt(n)))
    parts = [
        _piece(rule, cells.rows(slice(start, start + _ROWS_AT_ONCE)))
        for start in range(0, rows, _ROWS_AT_ONCE)
    ]
    value, by_log_t = (np.concatenate(part, -1) for part in zip(*parts, strict=True))
    return value, by_log_t


@functools.lru_cache(maxsize=4)
def _rule(family: Any, theta: tuple[float, ...], step: float) -> Rule:
    return family(*theta)._frailty_rule(step, _DEPTH)


def _piece(rule: Rule, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    log_t, is_exact, is_far = cells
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
    stride = len(rule.log_v) // _SCOUTS + 1
    scouts = log_terms(slice(None, None, stride))
    matter = np.flatnonzero(~(scouts < scouts.max(0)[None] - _NEGLIGIBLE).all(1))
    nodes = slice(max(matter[0] - 1, 0) * stride, (matter[-1] + 1) * stride + 1)
    value, weights = log_sum_and_shares(log_terms(nodes))

    by_log_t = -shares * (weights * times_v(nodes, base)).sum(0)[None]
    rates = np.maximum(times_v(nodes, far), 1e-300)
    by_log_t[is_far] = ((rates / np.expm1(rates)).T @ weights)[which, owners]
    return value, by_log_t
