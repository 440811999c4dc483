"""Properties of any nesting of the marginals."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxtail as jt
from jaxtail.numerics.quadrature import gauss_panels
from tests.marginals.nestings import least_reaching, nestings

EIGHTHS = np.arange(-24, 160) / 8
LEVELS = np.array([0.0137, 0.2113, 0.5371, 0.8191, 0.9917, 0.999983])
COPULAS = st.sampled_from([jt.Independence(), jt.Clayton(1.5), jt.Gumbel(1.5)])


@settings(max_examples=30)
@given(nestings())
def test_sf_ppf_and_mean_follow_the_definitions(nesting):
    risk, sf = pickle.loads(pickle.dumps(nesting.risk)), nesting.sf
    for x in EIGHTHS, EIGHTHS - 1e-9:
        np.testing.assert_allclose(risk.sf(x), sf(x), rtol=1e-9, atol=1e-12)
    quantiles = risk.ppf(LEVELS)
    np.testing.assert_allclose(quantiles, least_reaching(sf, 1 - LEVELS), rtol=1e-7, atol=1e-9)
    assert np.all(risk.cdf(quantiles) >= LEVELS - 1e-9)

    # Each eighth is graded toward its start, where a density may be infinite.
    graded = np.arange(-16, 320)[:, None] / 8 + np.append(0, 0.5 ** np.arange(30, 3, -1))
    x, weights = gauss_panels(np.append(graded, np.geomspace(40, 1e7, 100)), 8)
    assert float(risk.mean()) == pytest.approx(sf(x) @ weights - 2, rel=1e-7, abs=1e-9)


@given(nestings())
def test_every_atom_is_listed_and_is_its_own_quantile(nesting):
    risk, sf = nesting
    atoms = EIGHTHS[sf(EIGHTHS - 1e-12) - sf(EIGHTHS) > 1e-6]
    assert np.isin(atoms, risk.atoms_and_kinks()).all()
    inner = atoms[sf(atoms) > 1e-6]
    np.testing.assert_array_equal(risk.ppf(risk.cdf(inner)), inner)
    np.testing.assert_array_equal(risk.isf(risk.sf(inner)), inner)


@pytest.mark.slow
@settings(max_examples=15)
@given(nestings(), nestings(2), COPULAS)
def test_samples_have_the_marginals_laws(first, second, copula):
    count = 2**15
    draws = np.asarray(jt.sample(jt.Portfolio([first.risk, second.risk], copula), count, key=1))
    for column, (_, sf) in zip(draws.T, (first, second), strict=True):
        for x in EIGHTHS, EIGHTHS - 1e-9:
            # By Dvoretzky, Kiefer and Wolfowitz, a larger distance has a chance below 1e-6.
            assert np.abs((column[:, None] > x).mean(0) - sf(x)).max() < 2.7 / count**0.5


@pytest.mark.slow
@given(nestings(2), nestings(2), COPULAS, st.booleans(), st.sampled_from([0.4137, 0.9713]))
def test_the_allocation_sums_to_the_shortfall(first, second, copula, survival, level):
    book = jt.Portfolio([first.risk, second.risk], copula, survival)
    parts, whole = jt.allocate(book, level), jt.expected_shortfall(book, level)
    assert whole.reliable
    assert np.all(parts.reliable)
    error = parts.std_error.sum() + whole.std_error
    assert abs(parts.value.sum() - whole.value) <= 5 * error + 1e-12


@pytest.mark.slow
@given(nestings(2), nestings(2), st.sampled_from([0.5, 2.0, 3.25, 6.0]))
def test_the_tail_agrees_with_plain_draws_from_the_definitions(first, second, s):
    count = 2**15
    tails = np.random.default_rng(0).random((2, count))
    hits = (least_reaching(first.sf, tails[0]) + least_reaching(second.sf, tails[1]) > s).sum()
    estimate = jt.tail_probability(jt.Portfolio([first.risk, second.risk], jt.Independence()), s)
    low, high = stats.binomtest(hits, count).proportion_ci(1 - 1e-6)
    assert estimate.reliable
    assert low - 5 * estimate.std_error <= estimate.value <= high + 5 * estimate.std_error
