"""Derivatives on the lattice and plans: the first wait, and the cost beside a plain call."""

import statistics

import jax

import jaxtail as jt

from .start_up import NO_CACHE, one_start
from .timing import in_new_process, warm_seconds

THREE = """
import time, jax, numpy as np, jaxtail as jt
book = jt.Portfolio([jt.Lomax(2.5, 10), jt.LogNormal(np.log(5), 1), jt.Gamma(3, 4)], jt.Gumbel(1.5))
def shortfall(book, method=None):
    return jt.expected_shortfall(book, 0.995, method=method, progress=False).value
"""
MIXED = """
fire = jt.Compound(jt.Poisson(3), jt.Layer(jt.Lomax(1.5, 10), 2, 100))
group = jt.Portfolio(book.marginals[:2], jt.Clayton(2))
book = jt.Portfolio([fire, group, jt.Gamma(3, 4)], book.copula)
"""
ALONE = "jax.block_until_ready(jax.grad(shortfall)(book))"
PLANNED = "jax.block_until_ready(jax.jit(jax.grad(shortfall))(book, jt.plan(book, level=0.995)))"
FIRST = {
    "`jax.grad` of an ES of three families, in all 7 parameters": (THREE + ALONE, "<= 4 starts"),
    "... under `jit`, with a plan": (THREE + PLANNED, "<= 7 starts"),
    "`jax.grad` of an ES of a compound risk, a group and a third risk": (THREE + MIXED + ALONE, ""),
}
MANY = """
factors = np.random.default_rng(0).lognormal(0, 0.05, (7, 1000))
leaves, structure = jax.tree.flatten(book)
books = structure.unflatten(x * own for x, own in zip(leaves, factors))
method = jt.plan(book, level=0.995)
run = jax.jit(jax.vmap(lambda book: jt.expected_shortfall(book, 0.995, method=method)))
assert run(books).reliable.all()
shortfall(book)
start = time.perf_counter()
run(books).value.block_until_ready()
middle = time.perf_counter()
for _ in range(100):
    shortfall(book)
print((middle - start) / 1000 / ((time.perf_counter() - middle) / 100))
"""


def twenty_risks():
    book = jt.Portfolio([jt.Lomax(2 + k / 10, 1 + k) for k in range(20)], jt.Gumbel(1.5))

    def shortfall(book):
        return jt.expected_shortfall(book, 0.995, progress=False).value

    gradient = warm_seconds(lambda: jax.block_until_ready(jax.grad(shortfall)(book)))
    return gradient, warm_seconds(lambda: shortfall(book))


def run():
    for name, (code, target) in FIRST.items():
        rounds = [(one_start(), in_new_process(NO_CACHE + code)[0]) for _ in range(3)]
        start, time = map(statistics.median, zip(*rounds, strict=True))
        yield name, f"{time / start:.1f} starts ({time:.1f} s)", target
    gradient, value = twenty_risks()
    measured = f"{gradient / value:.1f} warm values ({gradient:.2f} s)"
    yield "All 41 derivatives of an ES of 20 risks", measured, "<= 8 warm values"
    _, megabytes, ratio = in_new_process(THREE + MANY)
    name = "Each of 1,000 books of three risks under `vmap`, with a plan"
    yield name, f"{ratio:.2f} plain calls, in {megabytes:.0f} MB", "<= 1 call, in < 2 GB"
