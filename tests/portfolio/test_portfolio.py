import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt

RISK, COPULA = jt.Lomax(2.5), jt.Clayton(2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((RISK, COPULA), TypeError, "marginals must be a list"),
        (("ab", COPULA), TypeError, "marginals must be a list"),
        (([], COPULA), ValueError, "marginals is empty"),
        (([RISK, 2.5], COPULA), TypeError, r"marginals\[1\] must be something like"),
        (([jt.Lomax, RISK], COPULA), TypeError, r"marginals\[0\] must be an instance"),
        (([RISK] * 2, jt.Clayton), TypeError, "copula must be an instance"),
        (([RISK] * 2, lambda t: 1 / (1 + t)), TypeError, r"jt\.Generator\(phi\)"),
        (([RISK] * 2, COPULA, "yes"), TypeError, "survival must be True or False"),
        (([RISK] * 2001, COPULA), ValueError, "limit of 2,000"),
        (([RISK] * 3, jt.Clayton(-0.6)), ValueError, r"at least.*-0\.5"),
        (([RISK] * 3, jt.Frank(-1)), ValueError, r"\[0, inf\)"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        jt.Portfolio(*arguments)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        jt.Portfolio([RISK] * 2, COPULA)


def test_takes_any_iterable_and_pickles():
    book = jt.Portfolio((stats.lomax(alpha, 1) for alpha in (2, 3)), COPULA, np.True_)
    assert book.survival is True
    assert pickle.loads(pickle.dumps(book)) == book


def test_mixed_families_keep_their_places():
    marginals = [RISK, jt.Pareto(2, 3), jt.Weibull(0.5), stats.lomax(3, loc=2), jt.Lomax(4)]
    losses = np.asarray(jt.sample(jt.Portfolio(marginals, jt.Gumbel(1e18)), 100))
    # Risks that are comonotone to rounding share one hazard.
    h = np.sqrt(losses[:, 2])
    expected = [np.expm1(h / 2.5), 3 * np.exp(h / 2), h**2, np.exp(h / 3) + 1, np.expm1(h / 4)]
    np.testing.assert_allclose(losses.T, expected, rtol=1e-13, atol=0)


def test_a_shift_makes_risks_unequal():
    """Equal risks pool their draws, so their shares are the same to the last digit."""

    def shares(shift):
        book = jt.Portfolio([RISK, stats.lomax(2.5, loc=shift)], COPULA, True)
        return jt.allocate(book, 0.99, num_samples=2**14, key=0)

    equal, shifted = shares(0), shares(1)
    assert equal.value[0] == equal.value[1]
    assert abs(shifted.value[1] - shifted.value[0] - 1) < 5 * shifted.std_error.sum() < 0.5


@pytest.mark.parametrize(("family", "method"), [(jt.Lomax, "sf"), (jt.Clayton, "phi")])
def test_overriding_a_built_in_formula_is_refused(family, method):
    with pytest.raises(TypeError, match=f"overrides {method}"):
        type("Mine", (family,), {method: lambda self, x: 1 / (1 + x)})(2.0)
