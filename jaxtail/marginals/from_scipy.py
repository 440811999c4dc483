"""Accepting what users pass as a marginal: jaxtail's own, or a `scipy.stats` one.

SciPy's objects are recognised by their attributes, since importing `scipy.stats` takes a second.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.burr import Burr
from jaxtail.marginals.curves.tabulation import Unfit
from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.marginals.frechet import Frechet
from jaxtail.marginals.gamma import Gamma, InverseGamma
from jaxtail.marginals.generalized_pareto import GeneralizedPareto
from jaxtail.marginals.lognormal import LogNormal
from jaxtail.marginals.lomax import Lomax
from jaxtail.marginals.pareto import Pareto
from jaxtail.marginals.scipy_law import SciPyLaw
from jaxtail.marginals.shifted import Shifted
from jaxtail.marginals.weibull import Weibull
from jaxtail.numerics.arguments import instance, parameter
from jaxtail.numerics.tracing import Numeric

# Each takes SciPy's shape parameters in SciPy's order, and then the scale.
_FAMILIES: dict[str, Callable[..., ClosedFormMarginal]] = {
    "burr12": Burr,
    "chi2": lambda df, scale: Gamma(df / 2, 2 * scale),
    "erlang": Gamma,
    "expon": lambda scale: GeneralizedPareto(0.0, scale),
    "fisk": lambda c, scale: Burr(c, 1.0, scale),
    "gamma": Gamma,
    "genpareto": GeneralizedPareto,
    "invgamma": InverseGamma,
    "invweibull": Frechet,
    "lognorm": lambda s, scale: LogNormal(math.log(scale), s),
    "lomax": Lomax,
    "pareto": Pareto,
    "weibull_min": Weibull,
}


def as_marginal(name: str, value: Any) -> AbstractMarginal:
    """`value` as a marginal; errors call it `name`."""
    if isinstance(value, AbstractMarginal):
        return value
    if _is_a(value, "rv_histogram", "rv_sample"):
        value = value()
    if _is_a(getattr(value, "dist", None), "rv_continuous", "rv_discrete"):
        return _from_frozen(f"{name} is scipy.stats.{value.dist.name}", value)
    if _is_a(value, "rv_continuous", "rv_discrete"):
        raise TypeError(
            f"{name} is the family scipy.stats.{value.name}, not one distribution. Freeze it "
            "by calling it with its parameters, as in scipy.stats.lomax(2.5, scale=10)."
        )
    if _is_a(value, "_ProbabilityDistribution"):
        label = " ".join(str(value).split())
        subject = f"{name} is SciPy's {label}"
        _check_one_continuous(subject, value, _is_a(value, "DiscreteDistribution"))
        _check_start(subject, value, "Add a constant to it, and to s.")
        return _tabulated(subject, value, label, np.ones(()))
    instance(name, value, AbstractMarginal, "jt.Lomax(2.5) or jt.Marginal(sf)")
    return value


def _is_a(value: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(value).__mro__)


def _from_frozen(subject: str, frozen: Any) -> AbstractMarginal:
    family = frozen.dist
    _check_one_continuous(subject, frozen, hasattr(family, "pmf"))
    _check_start(subject, frozen, "Raise loc, and s with it, or fit again with floc=0.")
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    shapes = [given[shape] for shape in names[:-2]]
    # A user's subclass may borrow a name, but it is not the same law.
    is_built_in = family.name in _FAMILIES and type(family).__module__.startswith("scipy.stats")
    try:
        loc, scale = parameter("loc", given["loc"]), parameter("scale", given["scale"], 0)
        marginal = _FAMILIES[family.name](*shapes, scale) if is_built_in else None
    except ValueError as error:
        raise ValueError(f"{subject} with the invalid parameters {given}: {error}") from None
    if marginal is None:
        label = f"{family.name}({', '.join(f'{shape:.6g}' for shape in shapes)})"
        marginal = _tabulated(subject, family(*shapes), label, scale)
    return Shifted(marginal, loc) if loc else marginal


def _check_one_continuous(subject: str, law: Any, is_discrete: bool) -> None:
    if is_discrete:
        raise TypeError(f"{subject}, which is discrete. Risks must be continuous.")
    if np.ndim(law.support()[0]):
        raise ValueError(
            f"{subject} with array parameters, which is several laws. Pass a list with one "
            "distribution for each risk."
        )


def _check_start(subject: str, law: Any, fix: str) -> None:
    start = law.support()[0]
    if start == -np.inf:
        fix = (
            "Cut it off, as in scipy.stats.truncate(law, lb=0), where law is of SciPy's newer "
            "kind, such as scipy.stats.make_distribution(scipy.stats.t)(df=3)."
        )
    if start < 0:
        raise ValueError(
            f"{subject}, which can be negative: its support starts at {start:g}. Risks must be "
            f"non-negative. {fix}"
        )


def _tabulated(subject: str, law: Any, label: str, scale: Numeric) -> SciPyLaw:
    if np.isnan(law.support()).any():
        raise ValueError(f"{subject} with invalid parameters. See SciPy's manual for their ranges.")
    try:
        return SciPyLaw(law, label, scale)
    except Unfit as error:
        raise ValueError(
            f"{subject}, which cannot be tabulated: {error}. Write its survival function with "
            "jax.numpy, and pass jt.Marginal(sf)."
        ) from None
