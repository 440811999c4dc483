"""Generators and marginals from one function, end to end."""

import jax.numpy as jnp
import pytest
from jax.scipy.special import erfc

import jaxtail as jt
from tests.cases import assert_near, exact_tail, in_plain_float64, slow_unless

RETYPED = {
    "Clayton": (jt.Clayton(2), lambda t: (1 + t) ** -0.5),
    "Gumbel": (jt.Gumbel(2), lambda t: jnp.exp(-(t**0.5))),
    "Frank": (jt.Frank(5), lambda t: -jnp.log1p(jnp.expm1(-5.0) * jnp.exp(-t)) / 5),
    "Joe": (jt.Joe(2), lambda t: 1 - (1 - jnp.exp(-t)) ** 0.5),
    "AMH": (jt.AMH(0.7), lambda t: 0.3 / (jnp.exp(t) - 0.7)),
    "Independence": (jt.Independence(), lambda t: jnp.exp(-t)),
}

NOT_BUILT_IN = {
    "outer power": lambda t: (1 + t**0.7) ** -1.5,
    "erfc": lambda t: erfc(jnp.sqrt(t)),
    "ending": lambda t: jnp.maximum(1 - t**0.8, 0.0) ** 4,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate at")
@pytest.mark.parametrize("survival", [False, True])
@pytest.mark.parametrize(
    ("name", "n"),
    [(name, n) for name in RETYPED for n in (2, 5, 50)],
)
def test_retyped_family(name, n, survival):
    built_in, phi = RETYPED[name]
    built_in, retyped = (
        jt.tail_probability(
            jt.Portfolio([jt.Lomax(2.5)] * n, copula, survival),
            [4.0 * n, 1e4, 1e13],
            method=jt.NR2(),
            num_samples=4096,
            key=2,
        ).value
        for copula in (built_in, jt.Generator(phi))
    )
    assert retyped == pytest.approx(built_in, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("name", "s"),
    [
        ("outer power", [1, 100, 1e30]),
        ("erfc", [1, 30, 600]),
        slow_unless(False, "ending", [0.3, 2, 3.4]),
    ],
)
@pytest.mark.parametrize("method", [jt.TiltedRadial(), slow_unless(False, jt.NR4())], ids=repr)
def test_exact_case(name, s, method):
    phi, scales = NOT_BUILT_IN[name], (1.0, 2.0, 3.5)
    marginals = [jt.Marginal(lambda y, scale=scale: phi(y / scale)) for scale in scales]
    book = jt.Portfolio(marginals, jt.Generator(phi), survival=True)
    s = s[:2] if method else s
    estimate = jt.tail_probability(book, s, method=method)
    assert estimate.reliable.all()
    assert_near(estimate, [exact_tail(phi, scales, each) for each in s])


@pytest.mark.slow
def test_a_hundred_risks_under_a_custom_generator():
    book = jt.Portfolio([jt.Lomax(2.5)] * 100, jt.Generator(RETYPED["Gumbel"][1]))
    assert_near(jt.tail_probability(book, 1000, key=0), 0.0020627894455)


def test_a_formula_that_runs_out_of_range_says_so():
    generator = jt.Generator(lambda t: in_plain_float64(jnp.exp(-jnp.arcsinh(t))))
    book = jt.Portfolio([jt.Lomax(2.5)] * 2, generator)
    with pytest.raises(ValueError, match="float64's range"):
        jt.tail_probability(book, 1e30, method=jt.NR2())
