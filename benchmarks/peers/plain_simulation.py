"""Plain simulation with statsmodels' copula samplers."""

import numpy as np

from .peer import time_of_draws

# Small enough to stay in cache, large enough to hide the cost of a call into SciPy.
CHUNK_ELEMENTS = 2**17


def risk_chunks(case, seed):
    """Endless arrays of risks, one vector a row."""
    from statsmodels.distributions.copula.api import ClaytonCopula, GumbelCopula

    copula = {"Clayton": ClaytonCopula, "Gumbel": GumbelCopula}[case.family](case.theta, case.n)
    rng = np.random.default_rng(seed)
    while True:
        # By position, because the generator's keyword differs between statsmodels' versions.
        uniforms = copula.rvs(CHUNK_ELEMENTS // case.n, (), rng)
        yield (uniforms if case.survival else 1 - uniforms) ** (-1 / case.alpha) - 1


def run(case, time_limit):
    # A product with ones is several times faster than `sum` along short rows.
    ones = np.ones(case.n)
    hits = ((risks @ ones > case.s).astype(float) for risks in risk_chunks(case, seed=0))
    return time_of_draws(hits, case.truth, time_limit)
