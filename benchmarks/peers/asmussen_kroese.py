"""What an expert would write: Asmussen and Kroese's estimator given the frailty, in NumPy."""

import itertools

import numpy as np

from .peer import time_of_draws

CHUNK_ELEMENTS = 2**16


def draws(case, rng):
    """A chunk of unbiased values: n P(the last risk is the largest and S > s | the rest).

    Given the frailty V the risks are independent, with uniforms phi(E / V) for exponential E.
    Uniforms are held as their negative logarithms, which keeps both tails exact.
    """
    clayton = case.family == "Clayton"
    size = CHUNK_ELEMENTS // case.n
    square = rng.standard_normal(size) ** 2
    frailty = square / 2 if clayton else 0.5 / square

    t = rng.standard_exponential((case.n - 1, size)) / frailty
    depth = np.log1p(t) / case.theta if clayton else t ** (1 / case.theta)
    if case.survival:
        others = np.exp(depth / case.alpha) - 1
    else:
        others = (-np.expm1(-depth)) ** (-1 / case.alpha) - 1

    hurdle = np.maximum(others.max(axis=0), case.s - others.sum(axis=0))
    hazard = case.alpha * np.log1p(hurdle)
    depth = hazard if case.survival else -np.log1p(-np.exp(-hazard))
    t = np.expm1(case.theta * depth) if clayton else depth**case.theta
    return case.n * (np.exp(-frailty * t) if case.survival else -np.expm1(-frailty * t))


def run(case, time_limit):
    rng = np.random.default_rng(0)
    return time_of_draws((draws(case, rng) for _ in itertools.count()), case.truth, time_limit)
