"""Cases that need four devices, which a process must have from its start.

`test_devices.py` runs them, as does `JAX_NUM_CPU_DEVICES=4 pytest` on this file.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import stats

import jaxtail as jt
from jaxtail.numerics import compiling, devices
from tests.cases import slow_unless
from tests.devices.watched_jit import jitted_calls

slow = pytest.mark.slow
DEVICES = jax.devices()
DRAWS = 2**12


def pair(theta=2.0, alpha=2.5):
    return jt.Portfolio([jt.Lomax(alpha), jt.Lomax(2.5, 2)], jt.Clayton(theta), True)


def mesh_of(numbers, kind):
    devices = np.array(DEVICES)[np.array(numbers)]
    return Mesh(devices, ("x", "y")[: devices.ndim], axis_types=(kind,) * devices.ndim)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=0)


@contextlib.contextmanager
def devices_in_use():
    """Gives a set that ends with the devices that held any kernel's arguments or results."""
    seen = set()
    with jitted_calls() as calls:
        yield seen
    for leaf in (leaf for call in calls for leaf in call.inputs + call.outputs):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            seen.update(leaf.devices())


def fitted(book):
    fit = jt.fit(jt.sample(book, 300), jt.Lomax, jt.Clayton, survival=True, progress=False)
    return fit.portfolio.copula.theta, fit.std_error_of(lambda book: book.copula.tau)


def formulas(_):
    risk, copula = jt.Marginal(lambda x: (1 + x) ** -2.5), jt.Generator(lambda t: (1 + t) ** -0.5)
    book = jt.Portfolio([risk] * 2, copula, True)
    return jt.tail_probability(book, 20).value, risk.isf(0.01), copula.tau


def compound(_):
    total = jt.Compound(stats.poisson(2), jt.LogNormal(0, 0.5))
    return jt.value_at_risk(jt.Portfolio([total, jt.Gamma(2.0)], jt.Gumbel(2)), 0.99).value


SHARED = {
    "crude": lambda book: jt.tail_probability(book, 2, method=jt.Crude(), num_samples=2e4).value,
    "simulation": lambda book: jt.tail_probability(book, 20, key=jax.random.key(1)).value,
    "value at risk": lambda book: jt.value_at_risk(book, 0.99, key=1).value,
    "shortfall": lambda book: jt.expected_shortfall(book, 0.99, key=1).value,
    "allocation": lambda book: jt.allocate(book, 0.99, key=1).value,
    "formulas": formulas,
}
ON_ONE_DEVICE = {
    "sample": lambda book: jt.sample(book, 10, key=jax.random.key(1)),
    "conditional": lambda book: jt.sample_conditional(book, 10, 0, 3, 4),
    "lattice": lambda book: jt.tail_probability(book, jnp.array([5.0, 20.0])).value,
    "lattice allocation": lambda book: jt.allocate(book, 0.99).value,
    "maximum": lambda book: jt.max_tail_probability(book, 20),
    "bounds": lambda book: jt.tail_bounds(book, 20, m=4).upper,
    "tuning": lambda book: jt.autotune(book, 20, jt.NR3()).cv,
    "aggregate": lambda book: jt.aggregate(book).sf(20),
    "compound": compound,
    "fit": fitted,
}
VERBS = SHARED | ON_ONE_DEVICE
each_verb = pytest.mark.parametrize("verb", [slow_unless(v == "crude", v) for v in VERBS])
BOOK = pair()


@functools.cache
def usual(verb):
    """It leaves the tables of `BOOK` on the first device."""
    return VERBS[verb](BOOK)


@each_verb
def test_the_default_device_is_the_only_one_used(verb):
    expected = usual(verb)
    with jax.default_device(DEVICES[2]), devices_in_use() as used:
        found = VERBS[verb](BOOK)
    assert used == {DEVICES[2]}
    assert_same(found, expected)


@pytest.mark.parametrize("verb", ["lattice allocation", "fit", "simulation"])
def test_beside_an_accelerator_only_draws_leave_the_cpu(verb, monkeypatch):
    def platform():
        return "gpu" if devices.default_device() == DEVICES[2] else "cpu"

    expected = usual(verb)
    for module in devices, compiling:
        monkeypatch.setattr(module, "platform", platform)
    with jax.default_device(DEVICES[2]), jitted_calls() as calls:
        found = VERBS[verb](pair())
    names = {
        call.portable.__name__
        for call in calls
        if not call.is_traced and call.outputs[0].devices() == {DEVICES[2]}
    }
    assert not names & {"by_row", "latent", "_integrals", "_convolve", "_with_slopes"}
    assert ("block" in names) == (verb == "simulation")
    assert_same(found, expected)


def test_without_a_choice_every_device_draws():
    with devices_in_use() as used:
        VERBS["crude"](BOOK)
    assert used == set(DEVICES)


def test_a_platform_as_the_default_device():
    with jax.default_device("cpu"), devices_in_use() as used:
        VERBS["sample"](BOOK)
    assert used == {DEVICES[0]}


@pytest.mark.parametrize(
    ("numbers", "kind"),
    [
        ([[0, 1], [2, 3]], AxisType.Explicit),
        ([[0, 1], [2, 3]], AxisType.Auto),
        ([2], AxisType.Explicit),
        slow_unless(False, [2, 3], AxisType.Auto),
    ],
    ids=str,
)
@each_verb
def test_inside_set_mesh(verb, numbers, kind):
    mesh, book, expected = mesh_of(numbers, kind), pair(), usual(verb)
    with jax.set_mesh(mesh), devices_in_use() as used:
        found = VERBS[verb](book)
        assert jnp.ones(()).sharding.mesh == mesh
        jax.tree.map(lambda x: x * jnp.ones(()), found)
    assert used == (set(mesh.devices.flat) if verb in SHARED else {mesh.devices.flat[0]})
    assert_same(found, expected)
    assert_same(VERBS[verb](book), expected)


def test_an_error_gives_the_mesh_back():
    mesh = mesh_of([2, 3], AxisType.Explicit)
    with jax.set_mesh(mesh):
        with pytest.raises(ValueError, match=r"num_samples"):
            jt.sample(BOOK, 0)
        assert jnp.ones(()).sharding.mesh == mesh
    assert jax.default_device.value is None


def probability(s=20.0, key=1, theta=2.0, alpha=2.5, method=None):
    book = pair(theta, alpha)
    return jt.tail_probability(book, s, method=method, num_samples=DRAWS, key=key).value


@slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_sharded_arguments_inside_set_mesh(kind):
    def total(s, book, key):
        return jt.tail_probability(book, s, num_samples=DRAWS, key=key).value.sum()

    def everything(*args):
        slopes = jax.grad(total, (0, 1))
        return total(*args), slopes(*args), jax.jit(slopes)(*args)

    mesh, s, others = mesh_of([2, 3], kind), np.array([5.0, 20.0]), (BOOK, jax.random.key(1))
    with jax.set_mesh(mesh):
        found = everything(jax.device_put(s, P("x")), *jax.device_put(others, P()))
    slopes = jax.jit(jax.grad(total, (0, 1)))(s, *others)
    assert_same(found, (total(s, *others), slopes, slopes))


def formula_probability(alpha):
    book = jt.Portfolio([jt.Marginal(lambda x: (1 + x) ** -alpha)] * 2, jt.Clayton(2), True)
    return jt.tail_probability(book, 20.0, num_samples=DRAWS).value


TRACED = {
    "thresholds": (probability, [5.0, 20.0]),
    "keys": (lambda key: probability(key=jax.random.key(key)), [1, 2]),
    "theta": (lambda theta: probability(theta=theta), [1.0, 3.0]),
    "formula": (formula_probability, [2.0, 3.0]),
    "NR4": (lambda s: probability(s, method=jt.NR4()), [5.0, 20.0]),
    "value at risk": (lambda p: jt.value_at_risk(BOOK, p, num_samples=DRAWS).value, [0.9, 0.99]),
    "allocation": (lambda p: jt.allocate(BOOK, p, num_samples=DRAWS).value, [0.9, 0.99]),
    "stop loss": (lambda s: jt.stop_loss(BOOK, s, num_samples=DRAWS).value, [5.0, 20.0]),
    "maximum": (lambda s: jt.max_tail_probability(BOOK, s), [5.0, 20.0]),
    "sample": (lambda key: jt.sample(BOOK, 10, key=key), [1, 2]),
    "conditional": (lambda low: jt.sample_conditional(BOOK, 10, 0, low, 9.0), [3.0, 4.0]),
    "constants": (lambda x: x * jt.tail_probability(BOOK, 20).value, [1.0, 2.0]),
}


def over_shards(function, mesh):
    """`function` of one entry on each device along x."""
    return jax.shard_map(
        lambda x: function(x[0])[None], mesh=mesh, in_specs=P("x"), out_specs=P("x")
    )


@pytest.mark.parametrize("case", [slow_unless(case == "sample", case) for case in TRACED])
def test_under_shard_map(case):
    (function, values), mesh = TRACED[case], mesh_of([2, 3], AxisType.Auto)
    found = jax.jit(over_shards(function, mesh))(np.array(values))
    plain = jax.jit(function) if case == "formula" else function
    assert_same(found, np.stack([plain(value) for value in values]))


@slow
@pytest.mark.parametrize("compile", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_typed_keys_and_vmap_along_one_axis_of_two(kind, compile):
    rows = jax.vmap(lambda key: jt.sample(BOOK, 10, key=key))
    mesh, keys = mesh_of([[0, 1], [2, 3]], kind), jax.random.split(jax.random.key(1), 4)
    expected = np.stack([jt.sample(BOOK, 10, key=key) for key in keys])
    with jax.set_mesh(mesh):
        axes = {"x"} if compile is jax.jit else {"x", "y"}
        mapped = jax.shard_map(rows, in_specs=P("x"), out_specs=P("x"), axis_names=axes)
        assert_same(compile(mapped)(jax.device_put(keys, P("x"))), expected)


@slow
@pytest.mark.parametrize("check_vma", [True, False])
def test_gradients_through_and_inside_shard_map(check_vma):
    """A shared parameter's gradient is the sum over the shards."""
    mesh, s = mesh_of([2, 3], AxisType.Explicit), np.array([5.0, 20.0])
    options = {"mesh": mesh, "in_specs": (P("x"), P()), "out_specs": P("x"), "check_vma": check_vma}

    def each(s, theta):
        return probability(s, theta=theta)

    def slopes(function):
        return jax.grad(lambda *args: function(*args).sum(), (0, 1))

    expected = jax.jit(slopes(each))(s, 2.0)
    s = jax.device_put(s, NamedSharding(mesh, P("x")))
    with jax.set_mesh(mesh):
        assert_same(jax.jit(slopes(jax.shard_map(each, **options)))(s, 2.0), expected)
        if check_vma:
            inside = jax.shard_map(slopes(each), **options | {"out_specs": (P("x"), P())})
            assert_same(jax.jit(inside)(s, 2.0), expected)


@slow
def test_forward_and_second_derivatives_under_shard_map():
    def function(s):
        return jt.max_tail_probability(BOOK, s)

    def slopes(s):
        return jnp.stack([jax.jacfwd(function)(s), jax.grad(jax.grad(function))(s)])

    s = np.array([5.0, 20.0])
    found = jax.jit(over_shards(slopes, mesh_of([2, 3], AxisType.Auto)))(s)
    assert_same(found, jax.jit(jax.vmap(slopes))(s))


def test_a_result_that_varies_cannot_pass_for_a_shared_one():
    mesh = mesh_of([2, 3], AxisType.Auto)
    mapped = jax.shard_map(
        lambda key: jt.sample(BOOK, 10, key=key[0]), mesh=mesh, in_specs=P("x"), out_specs=P()
    )
    with pytest.raises(ValueError, match=r"out_specs"):
        jax.jit(mapped)(np.arange(2))
