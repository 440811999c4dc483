"""Check JAX's default device against the reference values, and time it.

`python -m benchmarks.device` needs only jaxtail's own dependencies. It exits with 1 if a check
fails. An accelerator's speeds are given beside those of the same machine's CPU.
"""

import argparse
import os
import sys
import time
import traceback
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxtail as jt
from tests.references import (
    CORRELATED_ROWS,
    REAL_ROWS,
    REAL_VERBS,
    name_of,
    portfolio_of,
    rows,
    size_of,
)

from .timing import seconds, warm_seconds

MOST_ERRORS = 5
"""A check fails if it is further from the truth than this many standard errors."""

ROUTES = {"lattice": {"method": jt.Convolution()}, "simulation": {"key": 1}}
(TABLE_6,) = rows("table 6", where=lambda row: "survival-Clayton(2)" in name_of(row))


class Check(NamedTuple):
    name: str
    distance: Callable[[], Any]
    """Computes something, and returns how many standard errors it is from the truth."""


def errors_from(estimate, truth, relative_error):
    """The reference's own error bound counts towards the standard error."""
    if not np.all(estimate.reliable):
        raise AssertionError(f"{estimate} is not reliable")
    error = estimate.std_error + relative_error * np.abs(truth) / MOST_ERRORS
    return np.abs(estimate.value - np.asarray(truth)) / error


def probability(row, book=None, **options):
    estimate = jt.tail_probability(book or portfolio_of(row), row["s"], progress=False, **options)
    return errors_from(estimate, row["probability"], row["relative_error"])


def measures(row, book, **options):
    """The probability, value at risk, expected shortfall and allocation of one book."""
    distances = []
    for quantity, verb in REAL_VERBS.items():
        at = row["s" if quantity == "probability" else "level"]
        estimate = verb(book(), at, progress=False, **options)
        distances.append(errors_from(estimate, row[quantity], row["relative_error"]))
    return np.hstack(distances)


def tuned_custom_generator():
    book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Generator(lambda t: (1 + t) ** -0.5), True)
    tuned = jt.autotune(book, TABLE_6["s"], jt.NR4(), progress=False)
    return probability(TABLE_6, book, method=tuned.method)


def gradient():
    """Two independent exponential risks of scale b have P(S > s) = (1 + s/b) exp(-s/b)."""

    def tail(scale, key):
        book = jt.Portfolio([jt.Weibull(1.0, scale)] * 2, jt.Independence())
        return jt.tail_probability(book, 20.0, num_samples=2**12, key=key).value

    slopes = np.array([jax.grad(tail)(2.0, key) for key in range(16)])
    return abs(slopes.mean() - 50 * np.exp(-10)) / (slopes.std(ddof=1) / 4)


def planned_gradients():
    """The same on the lattice, for 64 books at once. The derivatives must hold to 0.1 %."""

    def book(scale):
        return jt.Portfolio([jt.Weibull(1.0, scale)] * 2, jt.Independence())

    method, scales = jt.plan(book(2.0), s=20.0), np.linspace(1.8, 2.5, 64)
    tail = jax.grad(lambda scale: jt.tail_probability(book(scale), 20.0, method=method).value)
    true = 400 / scales**3 * np.exp(-20 / scales)
    return MOST_ERRORS * np.abs(jax.vmap(tail)(scales) / true - 1) / 1e-3


def bounds():
    (row,) = rows("table 4", where=lambda row: row["s"] == 100)
    found = jt.tail_bounds(portfolio_of(row), row["s"], rtol=1e-2, progress=False)
    middle, half_width = (found.upper + found.lower) / 2, (found.upper - found.lower) / 2
    return MOST_ERRORS * abs(middle - row["probability"]) / half_width


def sampling():
    (row,) = rows("table 4", where=lambda row: row["s"] == 1)
    count, truth = 10**6, row["probability"]
    share = jnp.mean(jt.sample(portfolio_of(row), count, key=1).sum(1) > row["s"], dtype=float)
    return abs(float(share) - truth) / np.sqrt(truth * (1 - truth) / count)


def fitting():
    """A gamma frailty gives lognormal risks a Clayton copula, with no help from jaxtail."""
    rng = np.random.default_rng(0)
    uniforms = (1 + rng.exponential(size=(2000, 3)) / rng.gamma(0.5, size=(2000, 1))) ** -0.5
    losses = np.exp(special.ndtri(uniforms))
    fitted = jt.fit(losses, jt.LogNormal, jt.Clayton, survival=False, progress=False)
    estimates, errors = (np.array([*d.values()]) for d in (fitted.parameters, fitted.std_errors))
    return np.abs(estimates - [0, 1, 0, 1, 0, 1, 2]) / errors


def checks():
    plain = rows("families", "deep tail", where=lambda row: row["survival"])
    plain += rows("many risks", where=lambda row: size_of(row) == 100 and not row["survival"])
    for route, options in ROUTES.items():
        for row in plain:
            yield Check(f"{route}: {name_of(row)}", partial(probability, row, **options))
        for row in REAL_ROWS:
            if route == "lattice" or row["kind"] in ("layers", "compound"):
                book = cache(partial(portfolio_of, row))
                name = f"{route}: four verbs, {row['kind']}"
                yield Check(name, partial(measures, row, book, **options))
    for row in CORRELATED_ROWS[1:5:3]:
        name = f"simulation: twelve correlated risks, df = {row['df']}"
        yield Check(name, partial(probability, row))
    for method in jt.NR1(), jt.NR2(), jt.NR3(), jt.NR4():
        name = f"simulation: {type(method).__name__}"
        yield Check(name, partial(probability, TABLE_6, method=method, num_samples=2**20))
    yield Check("simulation: a custom generator, autotune and NR4", tuned_custom_generator)
    yield Check("simulation: 16 gradients", gradient)
    yield Check("lattice: 64 gradients, with a plan", planned_gradients)
    yield Check("tail_bounds", bounds)
    yield Check("sample: a million rows", sampling)
    yield Check("fit: 2,000 rows by 3", fitting)


def passes(check):
    """Print the check's row of the table. An error fails this check, and the rest still run."""
    try:
        first, _ = seconds(check.distance)
        again, distance = seconds(check.distance)
    except Exception:
        traceback.print_exc()
        print(f"| {check.name} | | | | FAILED |", flush=True)
        return False
    worst = np.max(distance)
    verdict = "ok" if worst <= MOST_ERRORS else "FAILED"
    print(f"| {check.name} | {first:.2f} | {again:.3f} | {worst:.1f} | {verdict} |", flush=True)
    return verdict == "ok"


def draws_a_second(method):
    """For five risks, warm, in a run that is long enough to take about a second."""
    call = partial(jt.tail_probability, portfolio_of(TABLE_6), TABLE_6["s"], progress=False)
    count = 2**20
    while (elapsed := warm_seconds(partial(call, method=method, num_samples=count), 1)) < 0.5:
        count *= 4
    return count / elapsed


def books_a_second():
    """Expected shortfalls of 1,000 books of three risks, under `vmap` with a plan."""

    def book(alpha):
        risks = [jt.Lomax(alpha), jt.LogNormal(0, 1), jt.Weibull(0.5)]
        return jt.Portfolio(risks, jt.Gumbel(1.5))

    method, alphas = jt.plan(book(2.5), level=0.995), np.linspace(2.3, 2.7, 1000)
    run = jax.jit(jax.vmap(lambda x: jt.expected_shortfall(book(x), 0.995, method=method).value))
    return len(alphas) / warm_seconds(lambda: run(alphas).block_until_ready(), 1)


SPEEDS = {
    "NR2: {:.1f} million draws a second": lambda: draws_a_second(jt.NR2()) / 1e6,
    "TiltedRadial: {:.1f} million draws a second": lambda: draws_a_second(jt.TiltedRadial()) / 1e6,
    "vmap: {:,.0f} books a second": books_a_second,
}


def print_speeds(device):
    for text, speed in SPEEDS.items():
        print("\n" + text.format(own := speed()), flush=True)
        if device.platform != "cpu":
            with jax.default_device("cpu"):
                print(f"... which is {own / speed():.1f} times the CPU's; the aim is 30")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    parser.add_argument("--only", default="", help="just the checks whose names hold this text")
    only = parser.parse_args().only
    chosen = [check for check in checks() if only in check.name]
    if not chosen:
        parser.error("--only matches no check")
    start, device = time.perf_counter(), jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}, with {os.cpu_count()} CPU cores\n")
    print("| Check | First call (s) | Again (s) | Standard errors off | |\n|---|---|---|---|---|")
    failures = sum(not passes(check) for check in chosen)
    if not only:
        print_speeds(device)
    elapsed = time.perf_counter() - start
    print(f"\n{len(chosen) - failures} passed, {failures} failed, in {elapsed:.0f} s")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
