"""Densities of copulas, marginals and portfolios, and tail dependence."""

import itertools
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxtail as jt
from tests.cases import slow_unless

ROWS = json.loads((Path(__file__).parent / "log_density.json").read_text())
GROUPS = {
    key: list(rows)
    for key, rows in itertools.groupby(
        sorted(ROWS, key=lambda row: (row["copula"], len(row["u"]), row["theta"])),
        lambda row: (row["copula"], len(row["u"]), row["theta"]),
    )
}
RETYPED = {
    "Clayton": lambda a: lambda t: jnp.maximum(1 + np.sign(a) * t, 0) ** (-1 / a),
    "Gumbel": lambda a: lambda t: jnp.exp(-(t ** (1 / a))),
    "Frank": lambda a: lambda t: -jnp.log1p(jnp.expm1(-a) * jnp.exp(-t)) / a,
    "Joe": lambda a: lambda t: 1 - (1 - jnp.exp(-t)) ** (1 / a),
    "AMH": lambda a: lambda t: (1 - a) / (jnp.exp(t) - a),
}


def assert_matches(generator, rows):
    expected = [row["log_density"] for row in rows]
    # One shape for every group, so that a family compiles once for each n.
    found = generator.logpdf(np.resize([row["u"] for row in rows], (8, len(rows[0]["u"]))))
    assert len(rows) <= 8
    assert np.asarray(found)[: len(rows)] == pytest.approx(expected, rel=1e-8, abs=1e-8)


def cases(keys, is_quick):
    slow = [pytest.mark.slow]
    return [pytest.param(*key, marks=[] if is_quick(*key) else slow) for key in keys]


@pytest.mark.parametrize(
    ("name", "n", "theta"),
    cases(GROUPS, lambda name, n, _: n == 5 and name in ("Clayton", "Gumbel")),
)
def test_a_family_against_mpmath(name, n, theta):
    assert_matches(getattr(jt, name)(theta), GROUPS[name, n, theta])


# From a theta of about 37, expm1(-theta) is -1 before jaxtail sees it.
IN_RANGE = [key for key in GROUPS if key[0] != "Frank" or key[2] < 37]


@pytest.mark.parametrize(
    ("name", "n", "theta"), cases(IN_RANGE, lambda *key: key == ("Joe", 50, 10))
)
def test_a_retyped_family_against_mpmath(name, n, theta):
    assert_matches(jt.Generator(RETYPED[name](float(theta))), GROUPS[name, n, theta])


def test_beyond_the_end_of_a_generator_the_density_is_zero():
    assert jt.Clayton(-0.3).logpdf([0.01, 0.01]) == -np.inf


@pytest.mark.parametrize("u", [[0.0, 0.5], [0.5, 1.0]])
def test_the_edge_of_the_cube_is_refused(u):
    with pytest.raises(ValueError, match=r"strictly between 0 and 1"):
        jt.Gumbel(2).logpdf(u)


@pytest.mark.parametrize(
    ("name", "theta", "expected"),
    [
        ("Clayton", 2.0, (0.5**0.5, 0)),
        ("Clayton", -0.3, (0, 0)),
        ("Gumbel", 3.0, (0, 2 - 2 ** (1 / 3))),
        ("Joe", 2.0, (0, 2 - 2**0.5)),
        ("Frank", 5.0, (0, 0)),
        ("AMH", 0.5, (0, 0)),
    ],
)
def test_tail_dependence(name, theta, expected):
    for generator in getattr(jt, name)(theta), jt.Generator(RETYPED[name](theta)):
        assert generator.tail_dependence == pytest.approx(expected, abs=1e-8)


def test_a_field_may_have_the_name_of_a_later_member():
    class ByTail(jt.AbstractGenerator):
        tail_dependence: float
        scale: float

        def phi(self, t):
            return (1 + t / self.scale) ** jnp.log2(self.tail_dependence)

    assert ByTail(0.25, 1.0).tail_dependence == 0.25


X = np.array([-1.0, 0.0, 1e-9, 0.3, 1.0, 2.0, 2.5, 7.0, 60.0, 1e4, 1e30, np.inf])


@pytest.mark.parametrize(
    ("risk", "law"),
    [
        (jt.Lomax(2.5, 3), stats.lomax(2.5, scale=3)),
        (jt.Pareto(1.5, 2), stats.pareto(1.5, scale=2)),
        (jt.GeneralizedPareto(0.4, 2, 1), stats.genpareto(0.4, 1, 2)),
        (jt.GeneralizedPareto(0.0, 2), stats.expon(scale=2)),
        (jt.GeneralizedPareto(-0.4, 2), stats.genpareto(-0.4, 0, 2)),
        (jt.GeneralizedPareto(-1.0, 2), stats.uniform(0, 2)),
        (jt.Burr(2, 1.5, 3), stats.burr12(2, 1.5, scale=3)),
        (jt.Frechet(2, 3), stats.invweibull(2, scale=3)),
        (jt.LogNormal(0.5, 1.2), stats.lognorm(1.2, scale=np.exp(0.5))),
        (jt.Weibull(0.5, 3), stats.weibull_min(0.5, scale=3)),
        (jt.Weibull(1.0, 3), stats.expon(scale=3)),
        (jt.Gamma(2, 3), stats.gamma(2, scale=3)),
        (jt.InverseGamma(2, 3), stats.invgamma(2, scale=3)),
        (jt.Marginal(lambda x: 1 / (1 + x**2)), stats.fisk(2)),
        (jt.Marginal(lambda x: jnp.minimum(1.0, (x / 2) ** -1.5)), stats.pareto(1.5, scale=2)),
    ],
    ids=lambda value: repr(value) if isinstance(value, jt.AbstractMarginal) else "",
)
def test_a_marginal_against_scipy(risk, law):
    with np.errstate(all="ignore"):
        expected = np.append(law.logpdf(X[:-1]), -np.inf)
    # SciPy takes the log of a Fréchet density that has underflowed.
    known = np.isfinite(expected) | (X != 1e-9) | (law.dist.name != "invweibull")
    assert np.asarray(risk.logpdf(X))[known] == pytest.approx(expected[known], rel=1e-12, abs=1e-12)
    assert np.asarray(risk.pdf(X)) == pytest.approx(np.exp(expected), rel=1e-10, abs=0)


@pytest.mark.slow
def test_a_wrapped_marginal_against_scipy():
    x, lomax, gamma = X[:-3], stats.lomax(2.5), stats.gamma(2)
    cut = np.where((x >= 1) & (x <= 7), lomax.pdf(x) / (lomax.sf(1) - lomax.sf(7)), 0.0)
    mixed = 0.3 * lomax.pdf(x) + 0.7 * gamma.pdf(x)
    assert np.asarray(jt.Truncated(lomax, 1, 7).pdf(x)) == pytest.approx(cut, rel=1e-9, abs=0)
    found = jt.Mixture([lomax, gamma], [0.3, 0.7]).pdf(x)
    assert np.asarray(found) == pytest.approx(mixed, rel=1e-6, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [stats.norm(3, 2), stats.beta(2, 3, scale=8), stats.uniform(1, 6), stats.invgauss(2)]
)
def test_a_tabulated_law_against_scipy(law):
    risk, x = jt.Portfolio([law] * 2, jt.Independence()).marginals[0], X[:-4]
    assert np.asarray(risk.pdf(x)) == pytest.approx(law.pdf(x), rel=1e-6, abs=1e-11)


@pytest.mark.parametrize(
    "risk",
    [jt.ZeroInflated(jt.Lomax(2), 0.3), jt.Layer(jt.Lomax(2), limit=3), jt.Empirical([1, 2])],
    ids=repr,
)
def test_a_risk_with_atoms_has_no_density(risk):
    with pytest.raises(ValueError, match=r"has no density, since it takes the value"):
        risk.pdf(1.0)


@pytest.mark.slow
def test_a_compound_risk_that_is_hardly_ever_zero_has_a_density():
    x, counts = np.array([2000.0, 2400.0, 3200.0]), np.arange(1, 900)[:, None]
    expected = (stats.poisson(400).pmf(counts) * stats.gamma(2 * counts, scale=3).pdf(x)).sum(0)
    found = jt.Compound(stats.poisson(400), jt.Gamma(2, 3)).pdf(x)
    assert np.asarray(found) == pytest.approx(expected, rel=1e-4, abs=0)


def test_claytons_survival_copula_of_lomax_risks_is_the_multivariate_lomax_law():
    x, alpha = np.array([[0.5, 2.0, 1.0], [1e6, 3e7, 0.0], [1.0, -1.0, 1.0]]), 2.5
    book = jt.Portfolio([jt.Lomax(alpha)] * 3, jt.Clayton(1 / alpha), survival=True)
    expected = np.log(special.poch(alpha, 3)) - (alpha + 3) * np.log1p(x.sum(1))
    expected[2] = -np.inf
    assert np.asarray(book.logpdf(x)) == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_frame_is_read_by_name():
    book = jt.Portfolio({"a": jt.Lomax(2), "b": jt.Weibull(0.7)}, jt.Clayton(2))
    frame = pd.DataFrame({"b": [3.0], "other": [9.0], "a": [0.5]})
    a, b = stats.lomax(2), stats.weibull_min(0.7)
    u, v = a.cdf(0.5), b.cdf(3)
    density = 3 * (u * v) ** -3 * (u**-2 + v**-2 - 1) ** -2.5 * a.pdf(0.5) * b.pdf(3)
    assert float(book.logpdf(frame)[0]) == pytest.approx(np.log(density), abs=1e-12)
    with pytest.raises(ValueError, match=r"x has no column 'a'"):
        book.logpdf(frame[["b", "other"]])
    with pytest.raises(ValueError, match=r"each of the 2 risks"):
        book.logpdf([1.0, 2.0, 3.0])
    with pytest.raises(FloatingPointError, match=r"so far into its tail"):
        book.logpdf([1.0, 1e9])


@pytest.mark.slow
def test_the_gradient_of_a_portfolios_density():
    def density(p):
        risks = [jt.Lomax(p[0]), jt.Truncated(jt.LogNormal(0, p[1]), upper=9), jt.Gamma(2, p[2])]
        return jt.Portfolio(risks, jt.Gumbel(p[3])).logpdf(np.array([0.5, 2.0, 3.0]))

    p, steps = np.array([2.0, 1.1, 1.5, 1.7]), 1e-5 * np.eye(4)
    expected = [float(density(p + step) - density(p - step)) / 2e-5 for step in steps]
    assert np.asarray(jax.jit(jax.grad(density))(p)) == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_law_with_no_lower_end_has_a_density_far_down():
    book = jt.Portfolio([stats.norm()] * 2, jt.Independence())
    assert float(book.logpdf([0, -11])) == pytest.approx(-62.337877, abs=1e-6)
    u, book = stats.norm.cdf([0, -11]), jt.Portfolio(book.marginals, jt.Clayton(2))
    clayton = np.log(3) - 3 * np.log(u).sum() - 2.5 * np.log((u**-2).sum() - 1)
    assert float(book.logpdf([0, -11])) == pytest.approx(clayton - 62.337877, abs=1e-6)


@pytest.mark.parametrize(
    ("law", "x", "beyond"),
    [(stats.norm(3, 2), -60, -90), (stats.logistic(), -600, -800), (stats.gumbel_r(), -6, -8)],
)
def test_a_lower_tail_holds_to_1e_300_and_is_refused_beyond(law, x, beyond):
    plain = pickle.loads(pickle.dumps(jt.Portfolio([law], jt.Independence()))).marginals[0]
    wrapped = jt.Truncated(jt.Mixture([law, jt.Lomax(2)], [0.5, 0.5]), upper=0)
    for risk, share in (plain, 1), (wrapped, 1 / law.cdf(0)):
        assert float(risk.logpdf(x)) == pytest.approx(law.logpdf(x) + np.log(share), abs=1e-6)
        assert float(risk.cdf(x)) == pytest.approx(share * law.cdf(x), rel=1e-6, abs=0)
        assert float(risk.ppf(share * law.cdf(x))) == pytest.approx(x, rel=1e-6, abs=0)
        with pytest.raises(FloatingPointError, match=rf"at x = {beyond}"):
            risk.logpdf(beyond)
    assert jt.Truncated(law, lower=0).logpdf(x) == -np.inf


def test_a_density_that_underflows_is_not_taken_for_0():
    narrow = jt.LogNormal(0, 0.1)
    for call in (
        lambda: jt.Truncated(narrow, upper=5).logpdf(1e-3),
        lambda: jt.Portfolio([stats.invgauss(0.8)], jt.Independence()).logpdf([5000]),
        lambda: jt.Portfolio([narrow] * 2, jt.Clayton(2)).logpdf([1, 1e-3]),
    ):
        with pytest.raises(FloatingPointError, match="float64's range"):
            call()


@pytest.mark.parametrize(
    "law", [stats.norm(), slow_unless(False, stats.invgauss(2))], ids=["norm", "invgauss"]
)
def test_a_plain_density_is_0_where_it_underflows(law):
    x = np.array([-1e3, -50, -30, 1e-9, 1, 30, 50, 1e5])
    risk = jt.Portfolio([law], jt.Independence()).marginals[0]
    for pdf in risk.pdf, jax.jit(risk.pdf), jt.Mixture([law, law], [0.5, 0.5]).pdf:
        np.testing.assert_allclose(pdf(x), law.pdf(x), rtol=1e-6, atol=0)
