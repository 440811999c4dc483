import math

import jax.numpy as jnp
import pytest
from jax.scipy import special

from jaxtail.copulas.validation import check_generator
from tests.cases import in_plain_float64


def frank(theta):
    return lambda t: -jnp.log1p(jnp.expm1(-theta) * jnp.exp(-t)) / theta


VALID = {
    "clayton": lambda t: (1 + t) ** -0.5,
    "slow clayton": lambda t: (1 + t) ** -1e-4,
    "rescaled clayton": lambda t: (1 + 1e40 * t) ** -2.0,
    "negative clayton": lambda t: jnp.maximum(1 - t / 99, 0) ** 99,
    "independence": lambda t: jnp.exp(-t),
    "gumbel": lambda t: jnp.exp(-(t**0.5)),
    "steep gumbel": lambda t: jnp.exp(-(t ** (1 / 3000))),
    "frank": frank(5.0),
    "joe": lambda t: 1 - (1 - jnp.exp(-t)) ** 0.125,
    "amh": lambda t: 0.3 / (jnp.exp(t) - 0.7),
    "outer power": lambda t: (1 + t**0.7) ** -1.5,
    "levy": lambda t: special.erfc(jnp.sqrt(t)),
    "logarithmic": lambda t: jnp.log(jnp.e + t) ** -0.5,
    "mixture": lambda t: 0.3 * jnp.exp(-t) + 0.7 * jnp.exp(-1e6 * t),
}


@pytest.mark.parametrize("n", [3, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", VALID)
def test_valid_generators_pass(name, n):
    check_generator(VALID[name], n)


@pytest.mark.parametrize(
    ("phi", "largest"),
    [
        (lambda t: jnp.maximum(1 - t, 0), 2),
        (lambda t: jnp.maximum(1 - t, 0) ** 2, 3),
        (lambda t: jnp.maximum(1 - t / 7, 0) ** 1.5, 2),
        (lambda t: jnp.maximum(jnp.exp(-t), 0.5 * jnp.exp(-t / 2)), 2),
        (frank(-3.0), 2),
        pytest.param(lambda t: jnp.maximum(1 - t, 0) ** 99, 100, marks=pytest.mark.slow),
    ],
)
def test_largest_dimension(phi, largest):
    check_generator(phi, largest)
    with pytest.raises(ValueError, match=rf"order {largest + 1}.*at t = .*lost precision"):
        check_generator(phi, largest + 1)


@pytest.mark.parametrize(
    ("phi", "message"),
    [
        (lambda t: 0.9 * jnp.exp(-t), r"phi\(0\) = 1.*0\.9"),
        (lambda t: -jnp.log(t), r"phi\(0\) = 1.*inverse"),
        (lambda t: 0.2 + 0.8 * jnp.exp(-t), r"fall to 0.*0\.2"),
        (lambda t: (1 - t) ** 2, "fall to 0"),
        (lambda t: 1 - t, r"negative at t = 1.*jnp\.maximum"),
        (lambda t: (1 - t) ** 2.5, r"NaN at t = 1.*jnp\.maximum"),
        (lambda t: jnp.exp(-(t**2)), "order 2"),
        (lambda t: jnp.minimum(1, 1 / t), "order 2"),
        (lambda t: jnp.where(t < 1, 1.0, 0.0), "order 2"),
        (lambda t: jnp.where(t < 1, 1, 0.5) * jnp.exp(-t), "order 2"),
        (lambda t: (1 + 3 * t) * jnp.exp(-t), "order 1"),
    ],
)
def test_refusals(phi, message):
    with pytest.raises(ValueError, match=message):
        check_generator(phi, 2)


@pytest.mark.slow
def test_formula_without_taylor_rules():
    check_generator(lambda t: special.gammaincc(0.5, t), 3)
    check_generator(lambda t: in_plain_float64(jnp.exp(-jnp.arcsinh(t))), 2)
    with pytest.raises(ValueError, match="order 2"):
        check_generator(lambda t: special.gammaincc(2.0, t), 2)
    with pytest.raises(ValueError, match="igammac"):
        check_generator(lambda t: special.gammaincc(0.5, t), 10)


def test_untraceable_formula():
    with pytest.raises(TypeError, match=r"phi.*jax\.numpy"):
        check_generator(lambda t: math.exp(-t), 2)
