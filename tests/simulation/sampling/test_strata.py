import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxtail as jt
from jaxtail.numerics.random import Points
from jaxtail.simulation.model import model_of
from jaxtail.simulation.sampling.strata import axes
from jaxtail.simulation.sampling.strata_copula import CopulaStrata
from jaxtail.simulation.sampling.strata_survival import SurvivalStrata


@pytest.mark.parametrize(
    ("survival", "decoupling", "n", "equal"),
    [
        (False, 0.0, 4, False),
        (False, 0.0, 4, True),
        (True, 0.0, 2, False),
        (True, 0.0, 3, False),
        (True, 0.0, 6, False),
        (True, 0.6, 6, True),
    ],
)
def test_weighted_directions_are_uniform_on_the_simplex(survival, decoupling, n, equal):
    marginals = [jt.Lomax(2.0)] * n if equal else [jt.Lomax(2.0 + k) for k in range(n)]
    model = model_of(jt.Portfolio(marginals, jt.Clayton(2), survival))
    levels = np.zeros(n) if equal else np.linspace(0, 1.5, n)

    @jax.jit
    def draw():
        strata = (SurvivalStrata if survival else CopulaStrata).of(model, levels, levels)
        if survival:
            importance = -np.random.default_rng(0).exponential(3, strata.log_importance.shape)
            strata = dataclasses.replace(strata, decoupling=decoupling, log_importance=importance)
        points = Points(np.uint64(1), 0, 2**17)
        logits = jax.scipy.special.logit(points.uniforms(axes(model)))
        return strata.direction(strata.stratum(model, points), logits)

    direction, weight = map(np.asarray, draw())
    w = np.exp(model.sign * direction)
    np.testing.assert_allclose(w.sum(0), 1, rtol=1e-12)
    # Sorted draws keep the law only of what is symmetric.
    w = np.random.default_rng(0).permuted(w, axis=0) if equal else w
    for powers in [np.zeros(n), *np.eye(n), 2 * np.eye(n)[0] + np.eye(n)[-1]]:
        values = weight * (w ** powers[:, None]).prod(0)
        truth = special.factorial(powers).prod() / special.poch(n, powers.sum())
        assert abs(values.mean() - truth) <= 4 * stats.sem(values) + 1e-12
