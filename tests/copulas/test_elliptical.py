"""The Gaussian and Student copulas, and correlation matrices as people give them."""

import pickle

import equinox as eqx
import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from jaxtail.numerics.student import chi_square_ratio, chi_square_table, student_table

NAMES = ["fire", "flood", "motor"]
MATRIX = np.array([[1, 0.5, -0.25], [0.5, 1, 0.1], [-0.25, 0.1, 1]])
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)
RISKS = {name: jt.Lomax(2 + k) for k, name in enumerate(NAMES)}
IMPOSSIBLE = np.array([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]])


@pytest.mark.parametrize("df", [1, 2.5, 30, 1e4])
def test_the_tables_hold_both_tails(df):
    t = stats.t(df).isf(np.geomspace(0.4, 1e-100, 9))
    with mpmath.workdps(130):
        tails = [
            mpmath.betainc(df / 2, 0.5, 0, df / (df + mpmath.mpf(x) ** 2), True) / 2 for x in t
        ]
        logits = np.array([float(mpmath.log(1 / tail - 1)) for tail in tails])
    for side in -1, 1:
        found = student_table(df)(np.arcsinh(side * t))
        np.testing.assert_allclose(found, side * logits, rtol=0, atol=2e-9)
    law, x = stats.chi2(df + 1), np.linspace(-9, 3, 9)
    y = (df + 1) * chi_square_ratio(x, df + 1)
    np.testing.assert_allclose(
        chi_square_table(df + 1)(x), law.logcdf(y) - law.logsf(y), rtol=0, atol=2e-9
    )


@pytest.mark.parametrize("table", [student_table, chi_square_table])
def test_the_tables_have_derivatives_in_any_df(table):
    def logit(df):
        return table(df)(np.array([-2.0, 0.3])).sum()

    slope = jax.jit(jax.grad(logit))
    for df in 2.0, 3.0, 5.0, 7.3, 50.0, 1e4:
        difference = (logit(df * (1 + 1e-4)) - logit(df * (1 - 1e-4))) / (2e-4 * df)
        assert slope(df) == pytest.approx(difference, rel=1e-4, abs=0)


@pytest.mark.parametrize("df", [None, 1, 4.5])
def test_density_against_scipy(df):
    u = np.array([[0.5, 0.5, 0.5], [0.1, 0.7, 0.999], [1e-30, 1e-20, 0.4]])
    one = stats.t(df) if df else stats.norm()
    joint = (
        stats.multivariate_t(shape=MATRIX, df=df) if df else stats.multivariate_normal(cov=MATRIX)
    )
    copula = jt.StudentCopula(FRAME, df) if df else jt.GaussianCopula(FRAME)
    truth = joint.logpdf(one.ppf(u)) - one.logpdf(one.ppf(u)).sum(1)
    np.testing.assert_allclose(copula.logpdf(u), truth, rtol=1e-8, atol=1e-8)
    np.testing.assert_array_equal(
        copula.logpdf(pd.DataFrame(u, columns=NAMES).iloc[:, ::-1]), copula.logpdf(u)
    )
    laws = [stats.lomax(2 + k) for k in range(3)]
    x = np.column_stack([law.isf(own) for law, own in zip(laws, u.T, strict=True)])
    own = sum(law.logpdf(column) for law, column in zip(laws, x.T, strict=True))
    np.testing.assert_allclose(
        jt.Portfolio(RISKS, copula).logpdf(x), truth + own, rtol=1e-8, atol=1e-8
    )


def test_tau_and_tail_dependence():
    copula = jt.StudentCopula.from_tau(2 / np.pi * np.arcsin(FRAME), df=4)
    np.testing.assert_allclose(copula.correlation, MATRIX, rtol=1e-14, atol=0)
    np.testing.assert_allclose(np.sin(np.pi / 2 * copula.tau), MATRIX, rtol=1e-14, atol=0)
    truth = 2 * stats.t(5).sf(np.sqrt(5 * (1 - MATRIX) / (1 + MATRIX)))
    np.testing.assert_allclose(copula.tail_dependence, [truth, truth], rtol=1e-9, atol=0)
    assert jt.GaussianCopula.from_tau(1 / 3).correlation == pytest.approx(0.5, abs=1e-15)
    assert jt.GaussianCopula(0.5).tail_dependence == (0, 0)
    reordered = jt.Portfolio(dict(reversed(RISKS.items())), copula).copula
    np.testing.assert_allclose(reordered.correlation, MATRIX[::-1, ::-1], rtol=1e-14, atol=0)


@given(st.permutations(NAMES), st.permutations(NAMES), st.sampled_from([None, 0.0, np.nan]))
def test_a_frame_is_matched_by_name(rows, columns, blank):
    frame = FRAME if blank is None else FRAME.where(np.tri(3, dtype=bool), blank)
    book = jt.Portfolio(RISKS, jt.GaussianCopula(frame.loc[rows, columns]))
    np.testing.assert_array_equal(book.copula.correlation, MATRIX)
    stored = pickle.loads(pickle.dumps(book))
    again = jt.Portfolio({name: RISKS[name] for name in rows}, stored.copula)
    np.testing.assert_array_equal(again.copula.correlation, FRAME.loc[rows, rows])


@pytest.mark.parametrize(
    "typed",
    [
        np.triu(MATRIX),
        [[1], [0.5, 1], [-0.25, 0.1, 1]],
        [[1, 0.5, -0.25], [1, 0.1], [1]],
        [[None, 0.5, -0.25], [None, None, 0.1], [None, None, None]],
        [[1, "", ""], [0.5, 1, ""], [-0.25, 0.1, 1]],
        FRAME.reset_index(drop=True),
        FRAME.where(np.tri(3, dtype=bool)).astype("Float64"),
        pd.DataFrame(MATRIX),
    ],
)
def test_other_ways_to_give_it(typed):
    np.testing.assert_array_equal(
        jt.Portfolio(RISKS, jt.GaussianCopula(typed)).copula.correlation, MATRIX
    )


def test_whole_numbers_are_names_too():
    book = jt.Portfolio(
        dict.fromkeys([2, 0, 1], jt.Lomax(2)), jt.GaussianCopula(pd.DataFrame(MATRIX))
    )
    np.testing.assert_array_equal(book.copula.correlation, MATRIX[np.ix_([2, 0, 1], [2, 0, 1])])


@pytest.mark.parametrize("rho", [0.0, 0.3])
def test_a_triangle_can_be_traced(rho):
    slope = jax.grad(lambda rho: jt.GaussianCopula([[1], [rho, 1]]).tau[0, 1])(rho)
    assert slope == pytest.approx(2 / np.pi / np.sqrt(1 - rho**2), rel=1e-12, abs=0)


def edited(value):
    frame = FRAME.copy()
    frame.loc["flood", "motor"] = value
    return frame


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (edited(0.3), r"\['flood', 'motor'\] is 0.3, but correlation\['motor', 'flood'\] is 0.1"),
        (edited(0), "not symmetric"),
        (100 * FRAME, "in percent. Divide it by 100"),
        (np.where(np.eye(3), 1, 100 * MATRIX), r"correlation\[0, 1\] is 50.*percent"),
        (50, "percent"),
        (MATRIX * np.outer([1, 2, 3], [1, 2, 3]), r"correlation\[2, 2\] is 9.*covariance"),
        (np.tril(MATRIX, -1), "Put 1 on the diagonal"),
        (IMPOSSIBLE, r"least eigenvalue is -0.273.*nearest_correlation"),
        (np.ones((3, 3)), r"least eigenvalue is 0, and correlation\[0, 1\] is 1"),
        (-0.6, "eigenvalue is -0.2. It must lie strictly between -0.5 and 1"),
        (np.eye(4), "is 4 by 4, but there are 3 risks"),
        (MATRIX[:2], r"has shape \(2, 3\)"),
        ([[1, 0.5], [0.5, 1], [0.1]], "has rows of"),
        (np.where(MATRIX == 0.1, np.nan, MATRIX), r"correlation\[1, 2\] is missing"),
        (FRAME.rename(index={"fire": "Fire"}), "has a column 'fire', but no such row"),
        (FRAME.iloc[1:, 1:], "no row for the risk 'fire'"),
        (pd.DataFrame(np.eye(4), [*NAMES, "x"], [*NAMES, "x"]), "none is named 'x'"),
    ],
)
def test_refusals(correlation, message):
    with pytest.raises(ValueError, match=message):
        jt.Portfolio(RISKS, jt.GaussianCopula(correlation))


def test_other_refusals():
    with pytest.raises(ValueError, match=r"use jt\.GaussianCopula"):
        jt.StudentCopula(0.5, np.inf)
    with pytest.raises(ValueError, match="limit of 500"):
        jt.Portfolio([jt.Lomax(2)] * 501, jt.GaussianCopula(0.1))
    with pytest.raises(ValueError, match=r"sin\(pi \* tau / 2\) is not positive definite"):
        jt.GaussianCopula.from_tau(IMPOSSIBLE)
    moved = eqx.tree_at(
        lambda x: x.copula.correlation, jt.Portfolio(RISKS, jt.GaussianCopula(FRAME)), IMPOSSIBLE
    )
    with pytest.raises(ValueError, match=r"copula\.correlation is not positive definite"):
        jt.sample(moved, 9)


def test_the_nearest_matrix_in_highams_example():
    frame = pd.DataFrame([[1, 1, 0], [1, 1, 1], [0, 1, 1]], NAMES, NAMES).iloc[::-1]
    nearest = jt.nearest_correlation(frame)
    assert nearest.index.equals(frame.index)
    assert nearest.columns.equals(frame.columns)
    np.testing.assert_allclose(nearest.loc["fire"], [1, 0.7607, 0.1573], rtol=0, atol=5e-5)
    np.testing.assert_array_equal(jt.nearest_correlation(MATRIX), MATRIX)


@given(st.integers(3, 30), st.integers(0, 99))
def test_the_nearest_matrix_is_the_projection(n, seed):
    """From a point's projection on a convex set, any other member lies at an obtuse angle."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(-1, 1, (n, n)), 1)
    matrix = upper + upper.T + np.eye(n)
    nearest = jt.GaussianCopula(jt.nearest_correlation(matrix)).correlation
    for other in np.eye(n), np.ones((n, n)), np.corrcoef(rng.normal(size=(n, 3))):
        assert ((matrix - nearest) * (other - nearest)).sum() < 1e-5 * n**2
