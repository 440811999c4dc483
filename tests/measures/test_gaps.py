"""Risks with kinks and gaps, whose sum has a density with kinks, zeros and gaps."""

import itertools
import warnings
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtail as jt
from tests.cases import assert_near, covers
from tests.copulas.reference import assert_close

slow = pytest.mark.slow


class Blocks:
    """A mixture of uniform laws on disjoint intervals, and the exact law of the sum of two."""

    def __init__(self, *blocks):
        self.blocks = [tuple(map(Fraction, block)) for block in blocks]
        self.risk = jt.Marginal(
            lambda x: sum(w * jnp.clip((b - x) / (b - a), 0, 1) for w, a, b in blocks)
        )
        self.book = jt.Portfolio([self.risk] * 2, jt.Independence())

    def moment(self, s, power):
        """E[(S - s)+^power] / power!, in exact arithmetic."""
        total = 0
        for (v, a, b), (w, c, d) in itertools.product(self.blocks, repeat=2):
            corners = (1, a + c), (-1, a + d), (-1, b + c), (1, b + d)
            volume = sum(sign * max(x - Fraction(s), 0) ** (power + 2) for sign, x in corners)
            total += v * w * volume / ((b - a) * (d - c) * (2, 6)[power])
        return total

    def value_at_risk(self, level):
        low, high = 0.0, 2.0 * float(self.blocks[-1][2])
        while low < (s := (low + high) / 2) < high:
            low, high = (s, high) if 1 - self.moment(s, 0) < Fraction(level) else (low, s)
        return high

    def shortfall(self, level):
        s = self.value_at_risk(level)
        return s + float(self.moment(s, 1)) / (1 - level)


TOUCHING = Blocks((0.5, 0, 1), (0.5, 2, 3))
APART = Blocks((0.5, 0, 1), (0.5, 10, 11))


def test_a_quantile_at_a_gap_is_its_lower_end():
    risk = jt.Marginal(lambda x: 1 - 0.5 * jnp.clip(x, 0, 1) - 0.5 * jnp.clip(x - 2, 0, 1))
    levels = np.array([0.25, 0.5 - 1e-9, 0.5, 0.5 + 1e-9, 0.75])
    expected = [0.5, 1 - 2e-9, 1, 2 + 2e-9, 2.5]
    assert_close(risk.ppf(levels), expected, 1e-10)
    assert_close(risk.isf(1 - levels), expected, 1e-10)


def test_the_probability_is_exact_on_both_sides_of_a_gap(costly_route):
    s = [1.5, 1.9, 2, 2.01, 3.5, 4, 5.9]
    estimate = jt.tail_probability(TOUCHING.book, s, rtol=1e-6, **costly_route)
    assert estimate.reliable.all()
    assert_near(estimate, np.array([TOUCHING.moment(each, 0) for each in s], float))


@pytest.mark.parametrize(
    ("level", "truth"),
    [pytest.param(0.25, 2, marks=slow), pytest.param(0.5, 3, marks=slow), (0.75, 4)],
)
def test_value_at_risk_at_a_kink_or_a_zero_of_the_density(level, truth, route):
    assert TOUCHING.value_at_risk(level) == truth
    estimate = jt.value_at_risk(TOUCHING.book, level, **route)
    assert estimate.reliable
    assert estimate.relative_error <= 1e-3
    assert_near(estimate, truth, 3)


def test_a_level_that_a_whole_gap_shares(route):
    with pytest.warns(jt.UnreliableEstimateWarning, match="little or no density"):
        low, high = jt.value_at_risk(APART.book, 0.25, **route).interval()
    assert low <= 2 and high >= 10


@pytest.mark.parametrize("measure", [jt.expected_shortfall, pytest.param(jt.allocate, marks=slow)])
@pytest.mark.parametrize("law", [TOUCHING, APART], ids=["zero", "gap"])
def test_the_shortfall_there(law, measure, costly_route):
    estimate = measure(law.book, 0.75, **costly_route)
    assert np.all(estimate.reliable)
    assert_near(estimate, law.shortfall(0.75) / np.size(estimate.value))


@slow
def test_under_jit():
    def at_risk(level):
        return jt.value_at_risk(TOUCHING.book, level, num_samples=4096)

    estimate = jax.jit(at_risk)(np.array([0.5, 0.75]))
    assert estimate.reliable.all()
    assert_near(estimate, np.array([3.0, 4.0]), 3)


@slow
def test_the_gradient_in_s_is_still_the_density():
    def probability(s):
        return jt.tail_probability(TOUCHING.book, s, num_samples=2**15).value

    assert_close([jax.grad(probability)(s) for s in (1.5, 2.5)], [-0.125, -0.25], 1e-2)


@slow
def test_intervals_cover_at_a_zero():
    runs = [jt.value_at_risk(TOUCHING.book, 0.75, num_samples=2048, key=key) for key in range(100)]
    assert np.mean([covers(run, 4) for run in runs]) >= 0.92


@pytest.mark.parametrize("examples", [1, pytest.param(40, marks=slow)])
def test_any_two_blocks_at_and_beside_their_special_levels(examples):
    @settings(max_examples=examples)
    @given(
        sixteenths=st.integers(1, 15),
        lengths=st.tuples(st.floats(0.1, 3), st.just(0.0) | st.floats(0.01, 9), st.floats(0.1, 3)),
        offset=st.sampled_from([0, 1e-5, -1e-5, 1e-3, -1e-3]),
    )
    def check(sixteenths, lengths, offset):
        w, (b, c, d) = sixteenths / 16, np.cumsum(lengths).tolist()
        law = Blocks((w, 0, b), (1 - w, c, d))
        assert_close(law.risk.ppf(np.array([w / 2, w])), [b / 2, b])
        for level in w * w + offset, 1 - (1 - w) ** 2 + offset:
            options = {"num_samples": 4096, "progress": False}
            with warnings.catch_warnings(action="error", category=jt.UnreliableEstimateWarning):
                assert_near(jt.value_at_risk(law.book, level, **options), law.value_at_risk(level))
                assert_near(jt.expected_shortfall(law.book, level, **options), law.shortfall(level))

    check()


@slow
def test_kinks_far_out_in_the_tail(route):
    def sf(x):
        far = np.exp(-30) * jnp.where(x < 3000, (x / 30) ** -2, 1e-4 * (x / 3000) ** -5)
        return jnp.where(x < 30, jnp.exp(-x), far)

    book = jt.Portfolio([jt.Marginal(sf)] * 2, jt.Independence())
    assert_near(jt.tail_probability(book, 1e12, **route), 2 * float(sf(1e12)))


@slow
@pytest.mark.parametrize("key", range(6))
@pytest.mark.parametrize("level", [0.5, 0.9, 0.99, 0.999])
def test_a_perfect_hedge_whose_sum_is_one_point(level, key):
    risks = [jt.GeneralizedPareto(-1, 1), jt.GeneralizedPareto(-1, 1, loc=2)]
    book = jt.Portfolio(risks, jt.Clayton(-1))
    assert_near(jt.value_at_risk(book, level, num_samples=4096, key=key), 3)
    assert_near(jt.expected_shortfall(book, level, num_samples=4096, key=key), 3)
    assert_near(jt.allocate(book, level, num_samples=4096, key=key), np.array([0.5, 2.5]))


@slow
def test_a_level_next_to_the_end_of_a_bounded_sum(route):
    book, level = jt.Portfolio([jt.GeneralizedPareto(-1, 1)] * 2, jt.Clayton(0)), 1 - 1e-15
    estimate = jt.value_at_risk(book, level, **route)
    assert estimate.reliable
    assert_near(estimate, 2 - np.sqrt(2 * (1 - level)), slack=0)
