"""A row's joint term as a signed sum over the subsets of its far cells, for any generator."""

import math
from typing import NamedTuple

import numpy as np

from jaxtail.fitting.likelihood.cells import Cells, Joint, log_sum_and_shares
from jaxtail.fitting.likelihood.generator import Trial
from jaxtail.fitting.search.surface import NoFit
from jaxtail.generators.family import log_factorials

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


def by_subsets(trial: Trial, cells: Cells, orders: range) -> tuple[Joint, np.ndarray]:
    """With the factor by which cancellation has magnified each row's rounding."""
    log_t, is_exact, is_far = cells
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
    joint, loss = Joint.unknown(cells, len(trial.values)), np.zeros(len(base))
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
