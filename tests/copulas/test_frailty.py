"""A rule for the frailty must give back the generator, as its Laplace transform, in both tails."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtail as jt

TRANSFORMS = {
    jt.Clayton: lambda theta, t: (1 + t) ** (-1 / theta),
    jt.Gumbel: lambda theta, t: mp.exp(-(t ** (1 / theta))),
    jt.Frank: lambda theta, t: -mp.log1p(mp.expm1(-theta) * mp.exp(-t)) / theta,
    jt.Joe: lambda theta, t: 1 - (-mp.expm1(-t)) ** (1 / theta),
    jt.AMH: lambda theta, t: (1 - theta) / (mp.exp(t) - theta),
}


def assert_transforms(generator):
    with np.errstate(all="ignore"), mp.workdps(500):
        log_v, weights = generator._frailty_rule(0.25, 620.0)
        cum_hazards = np.array([1e-200, 1e-30, 1e-4, 0.1, 1, 3, 20, 150, 550])
        for log_t in np.asarray(generator._log_t(cum_hazards)):
            truth = TRANSFORMS[type(generator)](mp.mpf(float(generator.theta)), mp.exp(log_t))
            exponents = -np.exp(log_v + log_t)
            assert abs(weights @ np.exp(exponents) / truth - 1) < 2e-9
            assert abs(weights @ np.expm1(exponents) / (truth - 1) - 1) < 2e-9


@pytest.mark.parametrize(
    "generator",
    [
        *map(jt.Clayton, (1e-12, 1e-3, 1, 200)),
        *map(jt.Gumbel, (1 + 1e-12, 1 + 1e-6, 1.01, 2, 30)),
        *map(jt.Frank, (1e-9, 1, 101, 400)),
        *map(jt.Joe, (1 + 1e-9, 2, 30)),
        *map(jt.AMH, (1e-9, 0.5, 1 - 1e-9)),
    ],
    ids=lambda generator: f"{type(generator).__name__}({generator.theta})",
)
def test_the_ends_of_each_family(generator):
    assert_transforms(generator)


@given(family=st.sampled_from(list(TRANSFORMS)), share=st.floats(1e-3, 0.95))
def test_any_strength(family, share):
    assert_transforms(family.from_tau(share / 3 if family is jt.AMH else share))


@pytest.mark.parametrize(
    "generator", [jt.Clayton(0), jt.Gumbel(1), jt.Frank(0), jt.Joe(1), jt.AMH(0)], ids=repr
)
def test_independence_within_a_family(generator):
    assert np.exp(generator._frailty_rule(0.5, 100.0).log_v).tolist() == [1]
