"""The allocation of the value at risk, over the mean, and down to the innermost risks."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.cases import assert_near
from tests.convolution.planned.books import LAYER, LOMAX, on_host, three

pytestmark = pytest.mark.filterwarnings("error::jaxtail.UnreliableEstimateWarning")
VERBS = {"expected_shortfall": jt.expected_shortfall, "value_at_risk": jt.value_at_risk}
each_measure = pytest.mark.parametrize("measure", VERBS)


def test_the_parts_of_a_value_at_risk(costly_route):
    parts = jt.allocate(three(), 0.995, measure="value_at_risk", **costly_route)
    assert_near(parts, np.array([66.954, 58.971, 32.929]), slack=2e-5)
    assert parts.value.sum() == pytest.approx(158.85336, rel=1e-3 if costly_route else 1e-6, abs=0)


def test_a_risk_with_no_mean_has_a_finite_part_of_the_value_at_risk():
    book = jt.Portfolio([jt.Lomax(0.8)] * 2, jt.Gumbel(2))
    assert_near(
        jt.allocate(book, 0.99, measure="value_at_risk"),
        jt.value_at_risk(book, 0.99, rtol=1e-6).value / 2,
        slack=1e-6,
    )
    with pytest.raises(ValueError, match="that of 0 is infinite"):
        jt.allocate(book, 0.99, measure="value_at_risk", over_mean=True)


@each_measure
def test_over_the_mean(measure):
    plain, over = (
        jt.allocate(three(), [0.9, 0.995], measure=measure, over_mean=x) for x in (False, True)
    )
    np.testing.assert_allclose(
        plain.value - over.value, [[20 / 3, 5 * np.exp(0.5), 12]] * 2, rtol=1e-12, atol=0
    )


def enumerated(laws, level, measure):
    """For independent discrete risks."""
    rows = np.array(list(itertools.product(*(values for values, _ in laws))))
    masses = np.prod(list(itertools.product(*(weights for _, weights in laws))), 1)
    totals = rows.sum(1)
    quantile = min(s for s in totals if masses[totals <= s].sum() >= level)
    on_atom = np.average(rows, 0, masses * (totals == quantile))
    beyond = masses * (totals > quantile)
    return (
        on_atom
        if measure == "value_at_risk"
        else (beyond @ rows + on_atom * (1 - level - beyond.sum())) / (1 - level)
    )


LAWS = [([0, 1, 4], [0.5, 0.3, 0.2]), ([0, 2, 3], [0.6, 0.3, 0.1]), ([1, 2, 7], [0.7, 0.2, 0.1])]


@each_measure
@pytest.mark.parametrize("level", [0.1, 0.92])
def test_on_an_atom(measure, level, costly_route):
    book = jt.Portfolio([jt.Empirical(*law) for law in LAWS], jt.Independence())
    assert_near(
        jt.allocate(book, level, measure=measure, **costly_route), enumerated(LAWS, level, measure)
    )


@pytest.mark.slow
@each_measure
@pytest.mark.parametrize("level", [0.1, 0.92])
def test_a_group_of_discrete_risks(measure, level, route):
    first, second, third = (jt.Empirical(*law) for law in LAWS)
    book = jt.Portfolio(
        [jt.Portfolio([first, second], jt.Independence()), third], jt.Independence()
    )
    assert_near(
        jt.allocate(book, level, measure=measure, nested=True, **route),
        enumerated(LAWS, level, measure),
        slack=1e-6,
    )


@each_measure
def test_independent_groups_allocate_as_one_book_does(measure, costly_route):
    risks = {"fire": LOMAX, "flood": LAYER, "motor": jt.Gamma(3, 4)}
    flat = on_host(jt.allocate, jt.Portfolio(risks, jt.Independence()), 0.99, measure=measure)
    group = jt.Portfolio({name: risks[name] for name in ("fire", "flood")}, jt.Independence())
    book = jt.Portfolio({"property": group, "motor": risks["motor"]}, jt.Independence())
    nested = jt.allocate(book, 0.99, measure=measure, nested=True, **costly_route)
    assert nested.to_pandas().index.tolist() == ["property.fire", "property.flood", "motor"]
    assert_near(nested, flat.value, 3, 2e-5)
    assert nested["property.flood"].value == nested.value[1]


def scaled_parts(a):
    group = jt.Portfolio({"x": a[0] * LOMAX, "y": a[1] * LAYER}, jt.Gumbel(2))
    lines = jt.Portfolio(
        {"home": a[3] * jt.Pareto(2.8, 2), "car": a[4] * jt.LogNormal(1, 0.7)}, jt.Clayton(1.5)
    )
    risks = {
        "outer": jt.Portfolio({"inner": group, "z": a[2] * (jt.Weibull(1.5, 8) - 4)}, jt.Frank(2)),
        "storm": jt.Compound(jt.NegativeBinomial(2, 3), lines),
        "rest": a[5] * jt.Gamma(3, 4),
    }
    return jt.Portfolio(risks, jt.Gumbel(1.3))


@pytest.mark.slow
@each_measure
def test_each_innermost_part_is_the_derivative_in_its_scale(measure):
    book, verb = scaled_parts(np.ones(6)), VERBS[measure]
    total, slopes = jax.value_and_grad(lambda a: verb(scaled_parts(a), 0.99).value)(np.ones(6))
    for route in {}, {"key": 0}:
        parts = jt.allocate(book, 0.99, measure=measure, nested=True, **route)
        assert_near(parts, np.asarray(slopes), 4, 1e-4)
        assert parts.value.sum() == pytest.approx(float(total), rel=1e-3 if route else 1e-4, abs=0)
    assert parts.to_pandas().index.tolist() == [
        "outer.inner.x",
        "outer.inner.y",
        "outer.z",
        "storm.home",
        "storm.car",
        "rest",
    ]


@each_measure
@pytest.mark.parametrize("mean", [0.5, 300])
def test_lines_that_share_their_events(measure, mean):
    # Given their sum, independent gamma variables of one scale share it as their shapes do.
    lines = jt.Portfolio([jt.Gamma(1, 2), jt.Gamma(3, 2)], jt.Independence())
    yearly = jt.Compound(stats.poisson(mean), lines)
    parts = jt.allocate(yearly, 0.99, measure=measure, nested=True, over_mean=True)
    assert_near(
        parts, (VERBS[measure](yearly, 0.99).value - 8 * mean) * np.array([0.25, 0.75]), 3, 1e-5
    )


def test_a_wrapper_that_is_not_additive_is_one_part():
    group = jt.aggregate(jt.Portfolio([LOMAX, LOMAX], jt.Independence()))
    book = jt.Portfolio([jt.Layer(group, 5), 2 * group], jt.Independence())
    assert jt.allocate(book, 0.99, nested=True).to_pandas().index.tolist() == [0, "1.0", "1.1"]
    with pytest.raises(TypeError, match="nested=True takes no plan"):
        jax.grad(lambda level: jt.allocate(book, level, nested=True).value[0])(0.99)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "var"}, "measure must be"),
        ({"nested": "yes"}, "nested must be"),
        ({"over_mean": 2}, "over_mean must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.allocate(three(), 0.99, **options)


def test_over_the_mean_takes_a_subclass_with_a_field_of_that_name():
    class Exponential(jt.AbstractMarginal):
        mean: float

        def sf(self, x):
            return jax.numpy.exp(-x / self.mean)

    book = jt.Portfolio([Exponential(2.0)] * 2, jt.Independence())
    found = jt.allocate(book, 0.99, measure="value_at_risk", over_mean=True)
    assert_near(found, np.full(2, stats.gamma(2, scale=2).ppf(0.99) / 2 - 2), 4, 1e-6)


def test_two_innermost_risks_with_one_path_are_refused():
    group = jt.Portfolio({"a": LOMAX, "b": LOMAX}, jt.Independence())
    with pytest.raises(ValueError, match=r"two risks 'g\.a'"):
        jt.allocate(jt.Portfolio({"g": group, "g.a": LOMAX}, jt.Gumbel(2)), 0.99, nested=True)
