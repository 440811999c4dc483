"""Whether a fitted law's upper tail can be used: it has a mean, and it follows the data."""

import numpy as np

from jaxtail.fitting.likelihood.margins import Parametric
from jaxtail.fitting.tails import Tail, at_risk
from jaxtail.marginals.family import ClosedFormMarginal

_FACTOR, _CHANCE = 2.0, 1e-4
"""A plain miss is by this factor in probability, and no likelier than this to be chance."""
_POINTS = 100


def remarks(margin: Parametric, values: np.ndarray) -> list[str]:
    """On the law with these parameters. Some may be empty."""
    return [_no_mean(margin, values), _missed_tail(margin, values)]


def _no_mean(margin: Parametric, values: np.ndarray) -> str:
    if not (index := _tail_index(margin, values)) < 1 + 1e-6:
        return ""
    return (
        f"The law fitted to {margin.column.subject}, {margin.parameters.at(values)!r}, has no "
        f"mean: its tail index is {index:.3g}, which is not above 1. So its mean and any expected "
        "shortfall are infinite, and its far quantiles vast. Cap it with jt.Layer at the largest "
        "possible loss, or name a family with a lighter tail."
    )


def _tail_index(margin: Parametric, values: np.ndarray) -> float:
    """As the law states it, or else from the slope of its log density as far out as that goes."""
    law = margin.parameters.at(values)
    stated = law._variation() if isinstance(law, ClosedFormMarginal) else None
    if (stated := getattr(law, "tail_index", stated)) is not None:
        return float(stated)
    x = np.abs(margin.column.values).max() * 10.0 ** np.array([4, 8, 16, 32, 64])
    indices = -np.diff(margin.family_terms(values, x)[1]) / np.diff(np.log(x)) - 1
    indices = indices[np.isfinite(indices) & (indices > 0)]
    return float(indices[-1]) if len(indices) else np.inf


def _missed_tail(margin: Parametric, values: np.ndarray) -> str:
    """The law against Kaplan and Meier's estimate, at losses in the upper half.

    P(X > x) at the k-th largest of n values has the law Beta(k, n - k + 1). Censoring and
    truncation leave an effective k and n, the lesser of Peto's and Greenwood's.
    """
    from scipy.special import betainc

    whole = margin.column
    start = _start(margin)
    kept = ~whole.is_zero & (whole.values >= start)
    thresholds = None if whole.thresholds is None else whole.thresholds[kept]
    column = whole._replace(
        values=whole.values[kept], is_censored=whole.is_censored[kept], thresholds=thresholds
    )
    # Within an interval the data say nothing of where a loss lies.
    floor = -np.inf if whole.intervals is None else whole.intervals[:, 1].max()
    ordered, tail = np.sort(column.values)[::-1], Tail.of(column)
    x = np.unique(ordered[np.geomspace(1, (len(ordered) + 1) // 2, _POINTS).astype(int) - 1])
    if not len(x := x[x > floor]):
        return ""
    hazards = margin.family_terms(values, np.append(x, start if start > -np.inf else x[0]))[0]
    expected = np.exp((hazards[-1] if start > -np.inf else 0.0) - hazards[:-1])

    place, most = np.searchsorted(tail.x, x), at_risk(column, x)
    observed, variance = tail.at_least[place], tail.relative_variances(column)[place]
    size = np.fmin(most / observed, (1 - observed) / (observed * variance))
    # Equal amounts may have been rounded either way, so each test gives them the lenient order.
    is_exact = np.isin(x, tail.x)
    beyond = tail.at_least[place + is_exact] + observed / most
    least = np.where(is_exact, beyond, observed)
    as_many = betainc(least * size, (1 - least) * size + 1, expected)
    as_few = betainc((1 - observed) * size + 1, observed * size, 1 - expected)
    chances = np.select(
        [least > _FACTOR * expected, expected > _FACTOR * observed], [as_many, as_few], 1.0
    )
    is_plain = (chances < _CHANCE) & (observed > 0)
    if not is_plain.any():
        return ""
    # The miss furthest out is the one that capital depends on.
    k = np.flatnonzero(is_plain)[-1]
    given = f" above {start:g}" if whole.thresholds is not None and start > -np.inf else ""
    return (
        f"The law fitted to {whole.subject}, {margin.parameters.at(values)!r}, has too "
        f"{'light' if observed[k] > expected[k] else 'heavy'} a tail. It gives the losses{given} a "
        f"chance of {expected[k]:.2g} to reach {x[k]:.6g}, where the data give {observed[k]:.2g}: "
        f"see {whole.rows(whole.values >= x[k])}. Check such rows and jt.plot.fit. Try another "
        "family, or fit the large losses alone with fit_marginal's truncated_below=, and join them "
        "to the rest with jt.Spliced."
    )


def _start(margin: Parametric) -> float:
    """The least threshold at which enough rows are at risk to estimate the tail beyond it."""
    column = margin.column
    if column.thresholds is None:
        return -np.inf
    thresholds = np.unique(column.thresholds[~column.is_zero])
    counts = at_risk(column, thresholds)
    return float(thresholds[np.argmax(counts >= counts.max() / 4)])
