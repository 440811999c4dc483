"""What a GPU would wait on in a warm call: kernel launches, and arrays sent to the device."""

from unittest import mock

import jax
import numpy as np

import jaxtail as jt
from jaxtail.numerics.compiling import _Call


def counted(function):
    """Outside a plan, the host also reads each launch's result back."""
    function()
    launches, make_call = [], _Call.of

    def watched(kernel, role, *arguments):
        launches.append((role.is_for_host, call := make_call(kernel, role, *arguments)))
        return call

    with mock.patch.object(_Call, "of", watched):
        function()
    on_device = [call for is_for_host, call in launches if not is_for_host]
    sent = [x.nbytes for call in on_device for x in call.arrays if not isinstance(x, jax.Array)]
    return (
        f"{len(on_device):,} launches and {len(sent):,} uploads of {sum(sent) / 1e6:.1f} MB; "
        f"{len(launches) - len(on_device):,} launches that stay on the CPU"
    )


def under_a_plan(book):
    method = jt.plan(book, level=0.995)
    shortfall = jax.jit(lambda book: jt.expected_shortfall(book, 0.995, method=method).value)
    book = jax.device_put(book)
    shortfall(book)
    with jax.transfer_guard("disallow"):
        return counted(lambda: shortfall(book).block_until_ready())


def run():
    families = [jt.Lomax(2.5, 3), jt.LogNormal(0.5, 1.2), jt.Weibull(0.7, 2), jt.Burr(2, 1.5, 4)]
    few = jt.Portfolio(families, jt.Gumbel(1.5))
    many = jt.Portfolio([jt.Lomax(2.5, 1 + k) for k in range(25)], jt.Gumbel(1.5))
    losses = np.asarray(jt.sample(few, 2000, key=0))[:, :3]
    calls = {
        "A VaR of four risks": lambda: jt.value_at_risk(few, 0.995),
        "An allocation of 25": lambda: jt.allocate(many, 0.995),
        "A simulated VaR of four": lambda: jt.value_at_risk(few, 0.995, key=0),
        "An automatic fit of 2,000 rows by 3": lambda: jt.fit(losses, progress=False),
    }
    for name, call in calls.items():
        yield name, counted(call), ""
    yield "An ES under `jit`, with a plan, beside its own program", under_a_plan(few), "none"
