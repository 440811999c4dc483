"""Terms, their refusals, prices, and covers that see one loss."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxtail as jt
from tests.reinsurance.claims import ceded_by, layer

XL, STOP_LOSS, QUOTA = jt.ExcessOfLoss, jt.AggregateExcess, jt.QuotaShare
LOMAX = jt.Lomax(3, 10)


@pytest.fixture(scope="module")
def line():
    return jt.Compound(jt.Poisson(10), LOMAX)


@pytest.mark.parametrize(
    ("treaty", "text"),
    [
        (XL(80, 20), "80 xs 20"),
        (XL(math.inf, 5e6, share=0.5), "50% of unlimited xs 5,000,000"),
        (XL(80, 20, reinstatements=[]), "80 xs 20, no reinstatements"),
        (XL(80, 20, reinstatements=[0]), "80 xs 20, 1 free reinstatement"),
        (XL(8, 2, reinstatements=[1, 0.5], premium=1), "2 reinstatements at 100%/50%, premium 1"),
        (XL(8, 2, aggregate_deductible=3, aggregate_limit=9), "deductible 3, aggregate limit 9"),
        (STOP_LOSS(500, 100), "500 xs 100 in the aggregate"),
        (QUOTA(0.25), "25% quota share"),
    ],
)
def test_a_treaty_prints_as_the_market_writes_it_and_pickles(treaty, text):
    assert repr(treaty).endswith(text)
    assert repr(pickle.loads(pickle.dumps(treaty))) == repr(treaty)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: XL(0, 20), "limit"),
        (lambda: XL(80, -1), "attachment"),
        (lambda: XL(80, 20, share=80), "share.*fraction"),
        (lambda: QUOTA(25), "share.*fraction"),
        (lambda: XL(80, 20, reinstatements=2), "reinstatements must list the rate of each"),
        (lambda: XL(80, 20, reinstatements=[100]), "reinstatements.*fraction"),
        (lambda: XL(80, 20, reinstatements=[1], aggregate_limit=80), "contradicts.*160"),
        (lambda: XL(math.inf, 20, reinstatements=[1]), "limit is infinite"),
        (lambda: XL(80, 20, reinstatements=[1], premium=9e6), "premium.*same units"),
    ],
)
def test_terms_that_cannot_be_meant_are_refused(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_covers_that_cannot_be_meant_are_refused(line):
    book = jt.Portfolio({"fire": line, "flood": LOMAX}, jt.Gumbel(2))
    for subject, cover, words in [
        (book, {"storm": XL(8, 2)}, "storm.*fire.*flood"),
        (book, {"fire": XL(8, 2), 0: XL(8, 10)}, "'fire' twice"),
        (book, XL(8, 2), "cannot see the claims inside"),
        (line, {"fire": XL(8, 2)}, "is one risk"),
        (line, "80 xs 20", r"cover.*jt\.ExcessOfLoss"),
        (line, [XL(30, 10), XL(30, 20)], "200% of each loss just above 20"),
        (line, [XL(8, 2), STOP_LOSS(50, 50)], "Let the first inure"),
        (jt.net(line, STOP_LOSS(50, 50)), XL(8, 2), "cannot come after an annual one"),
        (jt.net(line, XL(8, 2, reinstatements=[])), XL(8, 2), "cannot come after an annual one"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            jt.net(subject, cover)


@pytest.mark.parametrize(
    ("limit", "attachment", "premium"), [(10, 10, 6.615059), (10, 20, 2.412121), (20, 10, 9.221390)]
)
def test_the_premiums_of_mata(line, limit, attachment, premium):
    treaty = XL(limit, attachment, reinstatements=[0])
    assert jt.pure_premium(line, treaty) == pytest.approx(premium, rel=0, abs=1e-6)


def test_the_premium_of_gemacts_example():
    claims = jt.Compound(jt.Poisson(0.5), jt.Lomax(1.2, 100))
    treaty = XL(100, 0, aggregate_deductible=100, reinstatements=[1, 1])
    assert jt.pure_premium(claims, treaty) == pytest.approx(4.31935, rel=0, abs=1e-5)


def test_at_its_pure_premium_a_treaty_cedes_that_much_on_average(line):
    terms = {"aggregate_deductible": 3, "reinstatements": [1, 0.5], "share": 0.8}
    premium = float(jt.pure_premium(line, XL(10, 10, **terms)))
    ceded = jt.ceded(line, XL(10, 10, premium=premium / 0.8, **terms))
    assert ceded.mean() == pytest.approx(premium, rel=1e-7, abs=0)


def test_with_no_annual_terms_the_premium_is_the_integral_of_the_tail(line):
    of_claim = integrate.quad(stats.lomax(3, scale=10).sf, 20, 100)[0]
    assert jt.pure_premium(line, XL(80, 20)) == pytest.approx(10 * of_claim, rel=1e-8, abs=0)
    assert jt.pure_premium(LOMAX, STOP_LOSS(80, 20)) == pytest.approx(of_claim, rel=1e-8, abs=0)
    assert jt.pure_premium(line, QUOTA(0.3)) == pytest.approx(15, rel=1e-8, abs=0)


amounts = st.floats(0.5, 40)
TERMS = st.fixed_dictionaries(
    {"limit": amounts, "attachment": amounts, "share": st.floats(0.1, 1)},
    optional={
        "aggregate_deductible": amounts,
        "reinstatements": st.lists(st.floats(0, 1), max_size=2),
        "premium": st.floats(0, 0.5),
    },
)


@given(TERMS)
def test_on_a_risk_that_is_not_compound_a_treaty_sees_one_claim(terms):
    tails = np.geomspace(1e-9, 0.9, 30)
    gross = stats.lomax(3, scale=10).isf(tails)
    ceded = ceded_by(terms, gross, np.arange(30), 30)
    for side, wanted in (jt.ceded, ceded), (jt.net, gross - ceded):
        np.testing.assert_allclose(side(LOMAX, XL(**terms)).isf(tails), wanted, 1e-9, 1e-9)


def test_a_quota_share_inures_to_a_stop_loss(line):
    kept = jt.net(jt.net(line, QUOTA(0.25)), STOP_LOSS(40, 60, share=0.9))
    levels = np.array([0.3, 0.9, 0.99, 0.99999])
    subject = 0.75 * np.asarray(line.ppf(levels))
    wanted = subject - 0.9 * layer(subject, 40, 60)
    np.testing.assert_allclose(jt.value_at_risk(kept, levels).value, wanted, rtol=1e-8, atol=0)
