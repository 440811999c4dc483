"""Random nestings of the marginals, each beside its survival function written from the definition.

Their numbers are multiples of 1/4, so that atoms often tie with limits and with one another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt


class Nesting(NamedTuple):
    risk: Any
    sf: Callable

    def __repr__(self):
        return repr(self.risk)


def quarters(low, high):
    return st.integers(4 * low, 4 * high).map(lambda k: k / 4)


CHANCES = st.sampled_from([0.05, 0.3, 0.5, 0.9])


def _empirical(values):
    return Nesting(jt.Empirical(values), lambda x: np.less.outer(x, values).mean(-1))


def _from_scipy(law):
    return Nesting(jt.Truncated(law), law.sf)


LEAVES = st.one_of(
    st.builds(
        lambda a, b: Nesting(jt.Lomax(a, b), stats.lomax(a, 0, b).sf),
        quarters(3, 4),
        quarters(1, 6),
    ),
    st.builds(lambda a: Nesting(jt.Pareto(a), stats.pareto(a).sf), quarters(3, 4)),
    st.builds(
        lambda c: Nesting(jt.Weibull(c, 2), stats.weibull_min(c, 0, 2).sf),
        st.sampled_from([0.6, 1, 3]),
    ),
    st.lists(quarters(-1, 8), min_size=1, max_size=6).map(_empirical),
    st.sampled_from([stats.poisson(2), stats.lomax(4, -2, 6)]).map(_from_scipy),
)


@st.composite
def _layers(draw, inner):
    risk, sf = draw(inner)
    d, limit = draw(quarters(0, 2)), draw(quarters(1, 5) | st.just(np.inf))
    share = draw(st.sampled_from([1, 0.5]))
    return Nesting(
        jt.Layer(risk, d, limit, share),
        lambda x: np.where(x < 0, 1.0, np.where(x < share * limit, sf(x / share + d), 0.0)),
    )


@st.composite
def _zeros(draw, inner):
    (risk, sf), p = draw(inner), draw(CHANCES)
    return Nesting(jt.ZeroInflated(risk, p), lambda x: p * (x < 0) + (1 - p) * sf(x))


def _given(sf, lower, upper):
    first, last = (sf(np.array(x)) if np.isfinite(x) else float(x < 0) for x in (lower, upper))
    assume(first - last > 1e-3)
    return lambda x: (sf(np.clip(x, lower, upper)) - last) / (first - last)


@st.composite
def _truncations(draw, inner):
    (risk, sf), lower = draw(inner), draw(quarters(0, 2) | st.just(-np.inf))
    upper = draw(quarters(3, 9) | st.just(np.inf))
    sf = _given(sf, lower, upper)
    return Nesting(jt.Truncated(risk, lower, upper), sf)


@st.composite
def _mixtures(draw, inner):
    a, b, p = draw(inner), draw(inner), draw(CHANCES)
    risk = jt.Mixture([a.risk, b.risk], [p, 1 - p])
    return Nesting(risk, lambda x: p * a.sf(x) + (1 - p) * b.sf(x))


@st.composite
def _splices(draw, inner):
    a, b, at, p = draw(inner), draw(inner), draw(quarters(1, 3)), draw(CHANCES)
    body, tail = _given(a.sf, -np.inf, at), _given(b.sf, at, np.inf)
    return Nesting(jt.Spliced(a.risk, b.risk, at, p), lambda x: (1 - p) * body(x) + p * tail(x))


def nestings(depth=3):
    if not depth:
        return LEAVES
    inner = nestings(depth - 1) | LEAVES
    return st.one_of(wrap(inner) for wrap in (_layers, _zeros, _truncations, _mixtures, _splices))


def least_reaching(sf, tails):
    """The quantiles, by bisection."""
    low, high = np.full(np.shape(tails), -16.0), np.full(np.shape(tails), 2.0**14 - 16)
    for _ in range(56):
        middle = (low + high) / 2
        is_reached = sf(middle) <= tails
        low, high = np.where(is_reached, low, middle), np.where(is_reached, middle, high)
    return high.round(11)
