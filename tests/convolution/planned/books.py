"""Books for the traced convolution, and derivatives by differences of the host's."""

import warnings

import jax
import numpy as np

import jaxtail as jt

LOMAX, LAYER = jt.Lomax(2.5, 10), jt.Layer(jt.Lomax(2.0, 20), 1, 60)


def three(theta=1.5):
    return jt.Portfolio([LOMAX, jt.LogNormal(np.log(5), 1), jt.Gamma(3, 4)], jt.Gumbel(theta))


MIXED = {
    "layers": lambda: jt.Portfolio(
        [
            jt.Layer(jt.Lomax(1.5, 10), 5, 100),
            jt.ZeroInflated(jt.Pareto(2.8, 30), 0.8),
            jt.Weibull(0.7, 5),
        ],
        jt.Clayton(1.2),
        survival=True,
    ),
    "all on atoms": lambda: jt.Portfolio(
        [jt.Layer(jt.Lomax(1.5, 10), 5, 100), jt.Layer(jt.LogNormal(2, 1), 3, 40, 0.5), LAYER],
        jt.Frank(3),
    ),
    "wrappers": lambda: jt.Portfolio(
        [
            jt.Mixture([jt.LogNormal(1, 0.5), jt.Pareto(2.5, 20)], [0.9, 0.1]),
            jt.Spliced(jt.LogNormal(1, 1), jt.GeneralizedPareto(0.3, 5, 9), 10, 0.05),
            jt.Truncated(jt.Lomax(1.2, 5), 1, 300),
            jt.InverseGamma(3, 10),
        ],
        jt.Gumbel(1.4),
        survival=True,
    ),
    "counts": lambda: jt.Portfolio(
        [jt.Poisson(4), jt.NegativeBinomial(3, 9), jt.Binomial(9, 0.3), jt.Lomax(3, 4)],
        jt.Clayton(0.7),
    ),
    "compounds": lambda: jt.Portfolio(
        [
            jt.Compound(jt.Poisson(3), jt.Layer(jt.Lomax(1.5, 10), 2, 100)),
            jt.Compound(jt.NegativeBinomial(20, 50), jt.LogNormal(0.3, 1)),
            LOMAX,
        ],
        jt.Joe(1.6),
    ),
    "many claims, some negative": lambda: jt.Portfolio(
        [
            jt.Compound(jt.Poisson(5), jt.Lomax(3, 10) - 3),
            jt.Compound(jt.Poisson(2000), jt.Gamma(2, 0.05)),
            jt.Empirical([0, 5, 12, 40], [0.7, 0.2, 0.08, 0.02]),
        ],
        jt.Gumbel(1.5),
    ),
    "shared events": lambda: jt.Portfolio(
        [
            jt.Compound(
                jt.ZeroInflated(jt.Poisson(3), 0.3),
                jt.Portfolio([jt.Lomax(2.5, 5), jt.LogNormal(1, 0.7)], jt.Gumbel(1.5)),
            ),
            jt.Gamma(3, 4),
        ],
        jt.Independence(),
    ),
    "groups within groups": lambda: jt.Portfolio(
        [
            jt.Portfolio(
                [
                    jt.Portfolio([LOMAX, LAYER], jt.Gumbel(2)),
                    jt.Compound(jt.Binomial(5, 0.3), jt.Lomax(3, 10)),
                ],
                jt.AMH(0.5),
            ),
            2 * jt.Weibull(1.5, 8) + 3,
        ],
        jt.Gumbel(1.3),
    ),
}


def on_host(verb, book, at, **options):
    """With an error far below any that these tests allow, whether or not `rtol` is met."""
    with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
        return verb(book, at, method=jt.Convolution(), rtol=2e-5, progress=False, **options)


def assert_gradient(verb, book, at, step=3e-3, **options):
    """Each parameter times its derivative is within 0.1 % of the largest such term."""

    def figure(book):
        return verb(book, at, progress=False, **options).value.ravel()[0]

    paths, structure = jax.tree.flatten_with_path(book)
    leaves, found, true = [leaf for _, leaf in paths], [], []
    for k, slope in enumerate(jax.tree.leaves(jax.grad(figure)(book))):
        assert np.isfinite(slope).all()
        if np.isfinite(leaves[k]).all() and not jax.tree_util.keystr(paths[k][0]).endswith(".n"):
            # Of a vector, the last entry.
            change = leaves[k] * (np.arange(leaves[k].size) == leaves[k].size - 1).reshape(
                np.shape(leaves[k])
            )
            books = (
                structure.unflatten([*leaves[:k], leaves[k] + h * change, *leaves[k + 1 :]])
                for h in (step, -step)
            )
            above, below = (on_host(verb, each, at, **options).value.ravel()[0] for each in books)
            found.append(np.sum(slope * change))
            true.append((above - below) / (2 * step))
    np.testing.assert_allclose(found, true, rtol=0, atol=1e-3 * np.abs(true).max())
