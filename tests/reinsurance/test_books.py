"""Reinsured portfolios, whose copula joins the gross totals."""

import functools

import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near, slow_unless
from tests.references import REINSURED_ROWS, portfolio_of
from tests.reinsurance.claims import assert_tail_agrees, layer, periods, student_ranks, treaties

pytestmark = pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")

ROW, COUNT = REINSURED_ROWS[1], 10**6
COVER = {k: jt.ExcessOfLoss(**line["treaty"]) for k, line in enumerate(ROW["lines"])}


@functools.cache
def gross(copula=None):
    lines = [risk.risk for risk in book_of(1).marginals]
    return jt.Portfolio(lines, copula or jt.Gumbel(ROW["theta"]))


@functools.cache
def book_of(number):
    return portfolio_of(REINSURED_ROWS[number])


@pytest.mark.parametrize("number", [slow_unless(k == 1, k) for k in range(3)])
def test_references(number, costly_route):
    row, book = REINSURED_ROWS[number], book_of(number)
    mean = sum(risk.mean() for risk in book.marginals)
    assert mean == pytest.approx(row["mean"], rel=1e-5, abs=0)
    verbs = jt.value_at_risk, jt.expected_shortfall, jt.allocate
    for verb, name in zip(
        verbs, ["value_at_risk", "expected_shortfall", "allocation"], strict=True
    ):
        found, true = verb(book, row["level"], **costly_route), np.array(row[name])
        assert isinstance(found.method, jt.TiltedRadial if costly_route else jt.Convolution)
        assert np.all(found.relative_error <= 1e-3)
        assert np.all(abs(found.value - true) < 4 * found.std_error + row["relative_error"] * true)


@pytest.mark.slow
def test_the_summary_has_the_references_and_each_treatys_figures():
    table = jt.reinsurance_summary(gross(), COVER, ROW["level"])
    frame = table.to_pandas()
    for row in REINSURED_ROWS[1:]:
        capital = frame[f"{row['side']}_capital"].iloc[:4]
        wanted = [*row["allocation"], row["expected_shortfall"]]
        np.testing.assert_allclose(capital, wanted, rtol=1e-3, atol=0)
    risks = frame.iloc[:4]
    np.testing.assert_allclose(risks.net_mean + risks.ceded_mean, risks.gross_mean, 1e-9, 0)

    # With no reinstatements, one claim above the attachment is enough to attach.
    figures, claim = frame.loc["2: 100 xs 30, no reinstatements"], stats.weibull_min(0.6, scale=12)
    attaches = -np.expm1(-2 * claim.sf(30))
    assert figures.attachment_probability == pytest.approx(attaches, rel=1e-6, abs=0)
    paid = periods(stats.poisson(2), claim, [ROW["lines"][2]["treaty"]], COUNT, seed=0)[1]
    for name, draws in ("exhaustion_probability", paid == 100), ("expected_recoveries", paid):
        assert abs(figures[name] - draws.mean()) < 4 * draws.std() / COUNT**0.5
    assert figures.pure_premium == figures.expected_recoveries
    assert "100 xs 30" in repr(table) and "100 xs 30" in table._repr_html_()


def test_a_summary_divides_no_cover_of_the_sum_among_the_risks():
    """Two independent exponential risks have a gamma sum."""
    book = jt.Portfolio({"a": jt.Gamma(1), "b": jt.Gamma(1)}, jt.Independence())
    cover, total = jt.AggregateExcess(3, 2, share=0.5), stats.gamma(2)
    frame = jt.reinsurance_summary(book, cover, 0.99, measure="value_at_risk").to_pandas()
    assert frame.net_capital.iloc[:2].isna().all()
    capitals = frame.loc["total", ["gross_capital", "ceded_capital", "net_capital"]].astype(float)
    np.testing.assert_allclose(
        capitals, total.ppf(0.99) * np.array([1, 0, 1]) + [0, 1.5, -1.5], 1e-4, 0
    )
    recoveries = 0.5 * (4 * np.exp(-2) - 7 * np.exp(-5))
    wanted = [recoveries, recoveries, total.sf(2), total.sf(5)]
    np.testing.assert_allclose(frame.iloc[-1, -4:].astype(float), wanted, rtol=1e-5, atol=0)


def test_net_risks_that_are_put_in_by_hand_are_joined_by_their_gross_totals():
    risks = book_of(1).marginals
    book = jt.Portfolio([2 * risks[2], 2 * risks[0] + 5, 2 * risks[1]], jt.Gumbel(ROW["theta"]))
    wanted = 2 * ROW["value_at_risk"] + 5
    assert jt.value_at_risk(book, ROW["level"]).value == pytest.approx(wanted, rel=1e-3, abs=0)


def test_a_cover_that_never_attaches_changes_nothing():
    never = jt.ExcessOfLoss(10, 1e13, reinstatements=[1], premium=1)
    kept = jt.allocate(jt.net(gross(), dict.fromkeys(range(3), never)), 0.995)
    assert_near(kept, jt.allocate(gross(), 0.995).value, errors=1)


def test_a_quota_share_of_a_book_scales_each_part():
    kept = jt.allocate(jt.net(gross(), jt.QuotaShare(0.3)), 0.995)
    np.testing.assert_allclose(kept.value, 0.7 * jt.allocate(gross(), 0.995).value, 1e-4, 0)


@pytest.mark.slow
def test_a_stop_loss_on_a_net_book_is_that_function_of_its_quantile():
    kept = jt.net(book_of(1), jt.AggregateExcess(100, 300, share=0.9))
    found, wanted = jt.value_at_risk(kept, ROW["level"]), ROW["value_at_risk"] - 90
    assert found.value == pytest.approx(wanted, rel=1e-3, abs=0)


@pytest.mark.slow
def test_rows_that_are_drawn_with_one_key_add_up():
    sides = gross(), book_of(2), book_of(1)
    whole, ceded, net = (np.asarray(jt.sample(side, 200_000, key=7)) for side in sides)
    np.testing.assert_allclose(ceded + net, whole, rtol=1e-12, atol=1e-12)
    for book, rows in zip(sides[1:], (ceded, net), strict=True):
        s = np.quantile(rows.sum(1), [0.7, 0.9, 0.995]) + 1e-6
        assert_tail_agrees(jt.tail_probability(book, s), rows.sum(1), s)


@pytest.mark.slow
def test_towers_under_students_copula_against_plain_claims():
    matrix = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
    towers = [[line["treaty"]] for line in ROW["lines"]]
    towers[0].append({"limit": 200, "attachment": 100, "reinstatements": [], "share": 0.9})
    ranks, totals = student_ranks(matrix, 4, COUNT, seed=5), np.zeros((2, COUNT))
    for k, line in enumerate(ROW["lines"]):
        laws = eval("{frequency}, {severity}".format(**line))
        totals += np.array(periods(*laws, towers[k], COUNT, seed=k)[1:])[:, ranks[k]]
    book = jt.Portfolio(gross().marginals, jt.StudentCopula(matrix, 4))
    cover = dict(enumerate(map(treaties, towers)))
    for side, draws in zip((jt.ceded, jt.net), totals, strict=True):
        s = np.quantile(draws, [0.9, 0.995, 0.9995]) + 1e-6
        assert_tail_agrees(jt.tail_probability(side(book, cover), s, rtol=3e-3), draws, s)


@pytest.mark.slow
def test_simulation_agrees_with_the_lattice_down_to_one_in_a_million():
    s = jt.value_at_risk(book_of(1), 1 - 1e-6).value
    found = jt.tail_probability(book_of(1), s, key=0, rtol=0.01)
    assert abs(found.value - 1e-6) < 4 * found.std_error


def test_a_cover_of_one_loss_keeps_the_ranks_of_the_gross_risk():
    claim, other = stats.lomax(2.5, scale=10), stats.lognorm(0.5, scale=10)
    book = jt.net(jt.Portfolio([claim, other], jt.GaussianCopula(0.6)), {0: jt.ExcessOfLoss(20, 5)})
    tails = stats.norm.sf(stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).rvs(COUNT, 0))
    losses = claim.isf(tails[:, 0])
    draws, s = losses - layer(losses, 20, 5) + other.isf(tails[:, 1]), np.array([15, 30, 80.0])
    assert_tail_agrees(jt.tail_probability(book, s), draws, s)


def test_what_needs_a_copula_of_the_risks_themselves_says_so():
    for refused in [
        lambda: jt.tail_probability(book_of(1), 400, method=jt.NR2()),
        lambda: jt.tail_bounds(book_of(1), 400),
        lambda: jt.max_tail_probability(book_of(1), 400),
    ]:
        with pytest.raises(ValueError, match="needs a copula that joins the risks themselves"):
            refused()
