"""Many rows that have their zeros in the same columns, from a table of their joint term.

Given its far cells, a row's joint term depends only on the sum of its other t's. Under a frailty it
is analytic in the log of that sum, so a few hundred points serve any number of rows.
"""

from collections.abc import Callable

import numpy as np

from jaxtail.fitting.likelihood.generator import Joint, Observations, log_sum_and_shares
from jaxtail.numerics.quadrature import local_polynomials, polynomial_value

_FEWEST_ROWS = 300
_SPACING, _STENCIL = 1 / 16, 10
"""They leave an error of about 1e-11."""


def common_patterns(is_exact: np.ndarray, is_far: np.ndarray) -> list[np.ndarray]:
    """The rows of each pattern that is common, and has some exact cells but not all."""
    rows = np.flatnonzero(is_exact.any(0) & ~is_exact.all(0))
    bits = np.packbits(np.vstack([is_exact[:, rows], is_far[:, rows]]), 0)
    _, which, counts = np.unique(bits, axis=1, return_inverse=True, return_counts=True)
    return [rows[which.ravel() == k] for k in np.flatnonzero(counts >= _FEWEST_ROWS)]


def interpolated(joint_of: Callable[[Observations], Joint], rows: Observations) -> Joint | None:
    """For rows of one pattern. None if their far t's differ, or a table would not be shorter."""
    log_t, is_far = rows.log_t, rows.is_far[:, 0]
    base, shares = log_sum_and_shares(log_t[~is_far])
    is_alike = (log_t[is_far] == log_t[is_far, :1]).all()
    if not (is_alike and np.ptp(base) / _SPACING + _STENCIL < len(base) / 2):
        return None
    # The points stay where they are as the parameters move, so that slopes change smoothly.
    cells, places = np.divmod(base / _SPACING, 1.0)
    points = np.arange(cells.min() - _STENCIL // 2, cells.max() + _STENCIL // 2 + 1)
    grid = rows.rows(np.zeros(len(points), int))
    grid.log_t[~is_far] = points * _SPACING - np.log((~is_far).sum())
    value, by_log_t, by_parameter = joint_of(grid)
    table = np.vstack([value, by_log_t[~is_far].sum(0), by_log_t[is_far], by_parameter])
    if not np.isfinite(table).all():
        return None

    used, which = np.unique((cells - points[0]).astype(int), return_inverse=True)
    found = polynomial_value(local_polynomials(table, used, _STENCIL)[..., which], places[None])
    by_log_t, end = np.empty(log_t.shape), 2 + is_far.sum()
    by_log_t[~is_far], by_log_t[is_far] = shares * found[1:2], found[2:end]
    return Joint(found[0], by_log_t, found[end:])
