"""The verbs under Gaussian and Student copulas, against references, closed forms and NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from tests.references import CORRELATED_ROWS, portfolio_of
from tests.simulation.correlated.truths import (
    CENTRES,
    MATRIX,
    SCALES,
    Linear,
    assert_agrees,
    assert_mean,
    copula_of,
    plain_draws,
    tail_of_pair,
)

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")
RISKS = [jt.Lomax(2.5, 10), jt.LogNormal(2, 1), jt.Gamma(3, 4)]


def size(row):
    return len(row["correlation"])


@pytest.mark.parametrize(
    "row",
    [pytest.param(row, marks=[] if size(row) == 2 else [slow]) for row in CORRELATED_ROWS],
    ids=lambda row: f"n{size(row)}-df{row['df']}-s{row['s']:g}",
)
def test_reference(row):
    estimate, truth = jt.tail_probability(portfolio_of(row), row["s"]), row["probability"]
    assert estimate.relative_error <= 1e-3
    assert_agrees(estimate, truth, truth * row["relative_error"] / 3)


LINEAR = [
    pytest.param(Linear(None, 0.4), id="normal, on the lattice"),
    pytest.param(Linear(), id="normal", marks=slow),
    pytest.param(Linear(None, -0.3), id="normal, hedged", marks=slow),
    pytest.param(Linear(3), id="Student", marks=slow),
    pytest.param(Linear(7.5, 0.2), id="Student, one correlation", marks=slow),
]


@pytest.mark.parametrize("case", LINEAR)
def test_closed_forms_at_thresholds(case):
    book = case.book()
    for tail in 0.999, 0.4, 1e-3, 1e-15, 1e-60:
        s, truths = case.at_threshold(case.law.isf(tail))
        for verb, truth in truths:
            assert_agrees(verb(book, s), truth)


@pytest.mark.parametrize("case", LINEAR)
def test_closed_forms_at_levels(case):
    book = case.book()
    for level in 0.05, 0.995, 1 - 1e-8:
        for verb, options, truth in case.at_level(level):
            assert_agrees(verb(book, level, **options), truth)


@settings(max_examples=6)
@given(rho=st.floats(-0.95, 0.95), df=st.floats(1, 30), s=st.sampled_from([3.0, 50.0, 1e6]))
def test_any_pair_against_quadrature(rho, df, s):
    laws = stats.lomax(1.5), stats.gamma(2)
    estimate = jt.tail_probability(jt.Portfolio(laws, jt.StudentCopula(rho, df)), s)
    assert_agrees(estimate, tail_of_pair(*laws, rho, df, s))


@pytest.mark.parametrize("rho", [0.0, 1e-4, 0.3, 0.999])
def test_one_correlation_runs_on_the_lattice(rho):
    laws = stats.lomax(2.5, scale=10), stats.lognorm(1, scale=5)
    for correlation in rho, [[1, rho], [rho, 1]]:
        estimate = jt.tail_probability(
            jt.Portfolio(laws, jt.GaussianCopula(correlation)), 300, rtol=1e-5
        )
        assert estimate.method == jt.Convolution()
    truth = tail_of_pair(*laws, rho, None, 300)
    assert_agrees(estimate, truth, 1e-6 * truth)


@slow
@pytest.mark.parametrize(
    "risks",
    [
        RISKS,
        [jt.Layer(risk, 5, 30) for risk in RISKS],
        [jt.ZeroInflated(RISKS[0], 0.7), jt.Poisson(3), jt.Empirical([0, 2, 9.5], [0.5, 0.3, 0.2])],
        [
            jt.Compound(jt.Poisson(2), RISKS[2]),
            jt.Portfolio(RISKS[:2], jt.Clayton(1)),
            RISKS[2] - 30,
        ],
        RISKS[:1] * 40,
    ],
    ids=["families", "layers", "atoms", "sums", "forty"],
)
def test_the_routes_agree_on_every_kind_of_risk(risks):
    book = jt.Portfolio(risks, jt.GaussianCopula(0.3))
    calls = [
        (jt.tail_probability, [0.0, 60.0], {}),
        (jt.stop_loss, 60.0, {}),
        (jt.value_at_risk, [0.02, 0.995], {}),
        (jt.allocate, 0.99, {"nested": True}),
        (jt.allocate, 0.99, {"measure": "value_at_risk", "over_mean": True}),
    ]
    for verb, at, options in calls:
        truth = verb(book, at, method=jt.Convolution(), **options)
        estimate = verb(book, at, method=jt.TiltedRadial(), rtol=0.01, **options)
        assert_agrees(estimate, truth.value, truth.std_error + 1e-9)


@slow
def test_a_level_beyond_the_last_atom_gives_that_atom():
    for copula in jt.StudentCopula(0.5, 4), jt.Gumbel(2):
        book = jt.Portfolio([jt.Layer(jt.Lomax(2, 10), 5, 50)] * 3, copula)
        assert jt.value_at_risk(book, 1 - 1e-9, key=0).value == pytest.approx(150, rel=1e-9, abs=0)


@slow
@pytest.mark.parametrize("df", [None, 4])
def test_a_repaired_matrix_against_numpy(df):
    """It is all but singular, so the sum barely moves along the diagonal of the scores."""
    matrix = jt.nearest_correlation([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]])
    laws = [stats.lomax(4.5, scale=10), stats.lognorm(0.5), stats.poisson(3)]
    book, draws = jt.Portfolio(laws, copula_of(matrix, df)), plain_draws(laws, matrix, df, 10**6)
    quantile, parts = jt.value_at_risk(book, 0.99), jt.allocate(book, 0.99)
    is_beyond = draws.sum(1) > quantile.value
    assert_mean(is_beyond, 0.01, 4e-5)
    assert_mean(draws[is_beyond], parts.value, parts.std_error)


@slow
def test_five_hundred_risks():
    rng = np.random.default_rng(0)
    loadings, scales = rng.uniform(0, 0.55, (500, 3)), rng.uniform(1, 3, 500)
    matrix, standard = (
        loadings @ loadings.T,
        jt.Portfolio([stats.norm()], jt.Independence()).marginals[0],
    )
    np.fill_diagonal(matrix, 1)
    book = jt.Portfolio([scale * standard for scale in scales], jt.GaussianCopula(matrix))
    estimate = jt.tail_probability(book, 6 * np.sqrt(scales @ matrix @ scales))
    assert_agrees(estimate, stats.norm.sf(6))


@slow
@pytest.mark.parametrize("df", [None, 5])
def test_derivatives_in_the_correlations_and_the_risks(df):
    case, factor = Linear(df), Linear(df).standard_shortfall(0.995)
    table = jt.sensitivities(
        lambda book: jt.expected_shortfall(book, 0.995), case.book()
    ).to_pandas()
    truths = {
        f"copula.correlation[{i}, {j}]": factor * SCALES[i] * SCALES[j] / case.scale
        for i, j in [(0, 1), (0, 2), (1, 2)]
    }
    truths |= {"1.loc": 1.0, "2.risk.scale": factor * case.covariance[2].sum() / 6 / case.scale}
    found = table.loc[list(truths), "derivative"]
    np.testing.assert_allclose(found, list(truths.values()), rtol=0.02, atol=0)


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["grad", "jit"])
def test_derivatives_in_df_and_one_correlation_against_quadrature(wrap):
    laws, at = (stats.lomax(2.5), stats.gamma(2)), np.array([-0.3, 4.0])

    def probability(x):
        book = jt.Portfolio(laws, jt.StudentCopula(x[0], x[1]))
        return jt.tail_probability(book, 12.0, num_samples=2**16).value

    truths = [
        (tail_of_pair(*laws, *(at + step), 12.0) - tail_of_pair(*laws, *(at - step), 12.0)) / 0.02
        for step in 0.01 * np.eye(2)
    ]
    np.testing.assert_allclose(wrap(jax.grad(probability))(at), truths, rtol=0.02, atol=0)


@slow
@pytest.mark.parametrize("rho", [0.0, 0.4])
def test_the_lattice_has_the_derivative_in_one_correlation(rho):
    risks, case = Linear().book().marginals, Linear(None, rho)

    def quantile(rho, method=None):
        book = jt.Portfolio(risks, jt.GaussianCopula(rho))
        return jt.value_at_risk(book, 0.995, method=method).value

    truth = stats.norm.ppf(0.995) * (SCALES.sum() ** 2 - SCALES @ SCALES) / 2 / case.scale
    method = jt.plan(jt.Portfolio(risks, jt.GaussianCopula(0.3)), level=0.995)
    assert jax.grad(quantile)(rho) == pytest.approx(truth, rel=1e-3, abs=0)
    planned = jax.jit(jax.value_and_grad(lambda rho: quantile(rho, method)))
    assert planned(rho)[1] == pytest.approx(truth, rel=1e-3, abs=0)
    assert np.isnan(planned(-0.1)[0])


@slow
def test_a_traced_matrix_that_is_not_valid_gives_nan():
    @jax.vmap
    def probability(matrix):
        return jt.tail_probability(
            jt.Portfolio(RISKS, jt.GaussianCopula(matrix)), 99, num_samples=2**12
        )

    lopsided, impossible = MATRIX + 0.1 * np.eye(3, k=1), np.where(np.eye(3), 1, -0.9)
    estimate = probability(np.array([MATRIX, np.tril(MATRIX), lopsided, impossible]))
    assert estimate.reliable.tolist() == [True, True, False, False]
    assert estimate.value[0] == estimate.value[1]
    assert np.isnan(estimate.value[2:]).all()


@pytest.mark.parametrize("df", [pytest.param(None, marks=slow), 4])
def test_samples_have_the_elliptical_law(df):
    case = Linear(df)
    offsets = np.asarray(jt.sample(case.book(), 50_000, key=0)) - CENTRES
    squares = np.einsum("ri,ij,rj->r", offsets, np.linalg.inv(case.covariance), offsets)
    assert (
        stats.kstest(
            squares / 3, (stats.f(3, df) if df else stats.gamma(1.5, scale=2 / 3)).cdf
        ).pvalue
        > 1e-3
    )
    assert stats.kstest(offsets.sum(1) / case.scale, case.law.cdf).pvalue > 1e-3


@slow
@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("tail", [0.3, 1e-90])
def test_conditional_samples(df, tail):
    case = Linear(df)
    low = case.law.isf(tail)
    draws = jt.sample_conditional(
        case.book(), 50_000, 2, CENTRES[2] + SCALES[2] * low, np.inf, key=0
    )
    other, _, own = ((np.asarray(draws) - CENTRES) / SCALES).T
    assert stats.kstest(case.law.sf(own) / tail, "uniform").pvalue > 1e-3
    spread = np.sqrt((1 - 0.4**2) * ((df + own**2) / (df + 1) if df else 1))
    given = stats.t(df + 1) if df else stats.norm()
    assert stats.kstest((other + 0.4 * own) / spread, given.cdf).pvalue > 1e-3


@slow
def test_plain_simulation_and_a_method_of_ones_own():
    class GivenDirection(jt.AbstractMethod):
        def draw(self, problem, state, points):
            return problem.tail_given(problem.direction(points))

    case = Linear(4)
    s, truths = case.at_threshold(2.0)
    truth = next(truths)[1]
    for method in jt.Crude(), GivenDirection():
        assert_agrees(jt.tail_probability(case.book(), s, method=method, rtol=0.01), truth)


BOOK = jt.Portfolio(RISKS, jt.StudentCopula(MATRIX, 4))


@pytest.mark.parametrize(
    "call",
    [
        *(
            lambda kind=kind: jt.tail_probability(BOOK, 99, method=kind())
            for kind in (jt.NR1, jt.NR2, jt.NR3, jt.NR4, jt.AsmussenKroese)
        ),
        lambda: jt.autotune(BOOK, 99, jt.NR4()),
        lambda: jt.tail_bounds(BOOK, 99),
        lambda: jt.tail_bounds(jt.Portfolio(RISKS, jt.GaussianCopula(0.3)), 99, rtol=0.1),
        lambda: jt.tail_asymptote(BOOK, 99),
        lambda: jt.max_tail_probability(BOOK, 99),
        lambda: jt.sample(BOOK, 9, method="frailty"),
    ],
)
def test_what_needs_a_generator_says_so(call):
    with pytest.raises(ValueError, match="needs an Archimedean copula"):
        call()


def test_what_needs_the_lattice_says_why():
    with pytest.raises(ValueError, match="needs a common factor"):
        jt.value_at_risk(BOOK, 0.99, method=jt.Convolution())
    with pytest.raises(ValueError, match="needs a common factor"):
        jt.plan(jt.Portfolio(RISKS, jt.GaussianCopula(-0.1)), level=0.99)
