"""The net and ceded laws of one compound risk, against plain claims and exact sums."""

import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from tests.cases import slow_unless
from tests.reinsurance.claims import (
    assert_tail_agrees,
    ceded_by,
    gumbel_ranks,
    layer,
    periods,
    treaties,
)

pytestmark = pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")


def xs(limit, attachment, **terms):
    return {"limit": limit, "attachment": attachment, **terms}


def listed(values, chances):
    return stats.rv_discrete(values=(values, chances))()


POISSON, LOMAX = stats.poisson, stats.lomax
DICE = listed([5, 20, 50, 120], [0.5, 0.3, 0.15, 0.05])
CASES = {
    "a tower": (
        POISSON(6),
        LOMAX(2, scale=8),
        [
            xs(10, 10, reinstatements=[1, 1], premium=4),
            xs(30, 20, reinstatements=[1], premium=5),
            xs(50, 50, reinstatements=[], share=0.7),
        ],
    ),
    "a gap between layers": (
        stats.nbinom(3, 0.2),
        stats.lognorm(1.3, scale=3),
        [
            xs(10, 5, aggregate_deductible=15, aggregate_limit=30),
            xs(40, 30, reinstatements=[1], premium=5),
        ],
    ),
    "annual terms on one layer of three": (
        POISSON(4),
        LOMAX(1.5, scale=8),
        [xs(10, 10), xs(30, 20, reinstatements=[1], premium=5), xs(math.inf, 50, share=0.5)],
    ),
    "no annual terms": (POISSON(4), LOMAX(1.5, scale=8), [xs(10, 10), xs(math.inf, 50)]),
    "every claim attaches": (
        POISSON(0.7),
        stats.pareto(1.3, scale=10),
        [xs(90, 10, reinstatements=[0])],
    ),
    "from the ground up": (
        POISSON(0.5),
        LOMAX(1.2, scale=100),
        [xs(100, 0, aggregate_deductible=100, reinstatements=[1, 1], premium=4)],
    ),
    "unlimited, with a deductible": (
        POISSON(5),
        LOMAX(2.5, scale=10),
        [xs(math.inf, 10, aggregate_deductible=20)],
    ),
    "unlimited, with an aggregate limit": (
        POISSON(5),
        LOMAX(2.5, scale=10),
        [xs(math.inf, 10, aggregate_limit=60, share=0.9)],
    ),
    "a light tail": (
        POISSON(12),
        stats.gamma(3, scale=2),
        [xs(5, 8, reinstatements=[1, 1], premium=2)],
    ),
    "a bounded sum": (stats.binom(3, 0.6), stats.uniform(0, 30), [xs(10, 10, reinstatements=[])]),
    "a listed count": (
        stats.randint(0, 6),
        stats.weibull_min(0.7, scale=10),
        [xs(20, 10, reinstatements=[1], premium=3)],
    ),
    "four sizes of claim": (POISSON(2), DICE, [xs(40, 10, reinstatements=[1], premium=8)]),
    "a working layer": (
        POISSON(150),
        stats.lognorm(1),
        [xs(5, 1, aggregate_deductible=70, aggregate_limit=60)],
    ),
    "a back-up cover": (
        POISSON(5),
        LOMAX(2, scale=10),
        [
            xs(10, 10, reinstatements=[]),
            xs(10, 10, aggregate_deductible=10, reinstatements=[0], share=0.5),
        ],
    ),
    "negative claims": (POISSON(5), stats.norm(10, 8), [xs(10, 15, reinstatements=[])]),
}
QUICK = {"annual terms on one layer of three", "no annual terms", "a listed count"}
LEVELS = [0.1, 0.5, 0.9, 0.99, 0.999]


def beside_quantiles(draws):
    """Clear of any atom."""
    return np.quantile(draws, LEVELS) * 1.00001 + 1e-6


def assert_law_agrees(risk, draws):
    s = beside_quantiles(draws)
    assert_tail_agrees(jt.tail_probability(risk, s), draws, s)


@pytest.mark.parametrize("name", [slow_unless(name in QUICK, name) for name in CASES])
def test_against_plain_claims(name):
    frequency, severity, tower = CASES[name]
    line = jt.Compound(frequency, severity)
    _, ceded, net = periods(frequency, severity, tower, 200_000, seed=1)
    sides = jt.ceded(line, treaties(tower)), jt.net(line, treaties(tower))
    for risk, draws in zip(sides, (ceded, net), strict=True):
        assert_law_agrees(risk, draws)
    assert sides[0].mean() + sides[1].mean() == pytest.approx(float(line.mean()), rel=1e-8, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_beside_another_risk_against_plain_claims(name):
    (frequency, severity, tower), count = CASES[name], 200_000
    gross, ceded, net = periods(frequency, severity, tower, count, seed=1)
    other, ranks = stats.gamma(4, scale=np.quantile(gross, 0.9) / 12), gumbel_ranks(2, 2, count, 2)
    others = np.sort(other.rvs(count, random_state=3))[ranks[1]]
    line = jt.Compound(frequency, severity)
    for side, draws in (jt.ceded, ceded), (jt.net, net):
        book = jt.Portfolio([side(line, treaties(tower)), other], jt.Gumbel(2))
        assert_law_agrees(book, draws[ranks[0]] + others)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.floats(0.3, 20), st.floats(2, 50), st.floats(1, 30), st.floats(0, 20), st.integers(0, 3))
def test_any_layer_with_reinstatements(mean, limit, attachment, deductible, count):
    terms = {"aggregate_deductible": deductible, "reinstatements": [1] * count, "premium": 1}
    case = POISSON(mean), LOMAX(2.2, scale=8), [xs(limit, attachment, **terms)]
    net = periods(*case, 100_000, seed=4)[2]
    assert_law_agrees(jt.net(jt.Compound(*case[:2]), treaties(case[2])), net)


def test_one_treaty_inures_to_another():
    case = POISSON(5), LOMAX(2, scale=10), [xs(30, 5, reinstatements=[1], premium=4)]
    net = periods(*case, 200_000, seed=1, inuring=lambda x: 0.6 * (x - layer(x, 20, 60)))[2]
    subject = jt.net(jt.net(jt.Compound(*case[:2]), jt.ExcessOfLoss(20, 60)), jt.QuotaShare(0.4))
    assert_law_agrees(jt.net(subject, treaties(case[2])), net)


@pytest.mark.slow
def test_layers_that_partly_overlap_are_simulated_and_say_how_well():
    tower = [xs(40, 10, reinstatements=[], share=0.5), xs(10, 20, reinstatements=[1], share=0.5)]
    case = POISSON(5), LOMAX(2, scale=10)
    net = periods(*case, tower, 10**6, seed=1)[2]
    risk, s = jt.net(jt.Compound(*case), treaties(tower)), beside_quantiles(net)
    assert_tail_agrees(jt.tail_probability(risk, s, rtol=0.02), net, s)


def test_a_few_discrete_claims_are_exact():
    terms, sizes = xs(40, 10, reinstatements=[1], premium=8), np.array([0, 5, 20, 50, 120.0])
    chances = np.append(0.4, 0.6 * DICE.pmf(sizes[1:]))
    cases = np.array(list(itertools.product(range(5), repeat=4)))
    claims, masses = sizes[cases], chances[cases].prod(1)
    ceded = ceded_by(terms, claims.ravel(), np.arange(claims.size) // 4, len(claims))
    line = jt.Compound(jt.Binomial(4, 0.6), DICE)
    for side, totals in (jt.ceded, ceded), (jt.net, claims.sum(1) - ceded):
        s = np.unique(totals.round(9))
        wanted = (totals.round(9)[None] > s[:, None]) @ masses
        np.testing.assert_allclose(side(line, treaties([terms])).sf(s), wanted, 1e-9, 1e-15)


def test_far_out_one_large_claim_uses_the_cover_once():
    """With one claim at most, the net total is a function of it."""
    claim, treaty = jt.Lomax(2.2, 6), jt.ExcessOfLoss(80, 20, reinstatements=[1], premium=8)
    net, s = jt.net(jt.Compound(jt.Binomial(1, 0.5), claim), treaty), np.geomspace(40, 1e5, 8)
    found = jt.tail_probability(net, s)
    assert np.all(abs(found.value - 0.5 * claim.sf(s + 72)) < 5 * found.std_error)
    with pytest.raises(ValueError, match="s = 1000000000"):
        jt.tail_probability(net, 1e9)


def test_a_pickle_holds_the_gross_risk_and_its_cover():
    line = jt.Compound(jt.Poisson(2), jt.Lomax(3, 10))
    risk = jt.net(jt.net(line, jt.ExcessOfLoss(8, 2, reinstatements=[1])), jt.QuotaShare(0.5))
    opened = pickle.loads(pickle.dumps(risk))
    assert repr(opened) == repr(risk) and "8 xs 2, 1 reinstatement at 100%" in repr(risk)
    assert opened.ppf(0.99) == risk.ppf(0.99)
