"""Accepting what users pass as a marginal: jaxtail's own, or a `scipy.stats` one.

SciPy's objects are recognised by their attributes, since importing `scipy.stats` takes a second.
"""

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxtail.marginals.base import AbstractMarginal, Affine
from jaxtail.marginals.burr import Burr
from jaxtail.marginals.counts import Binomial, NegativeBinomial, PanjerCount, Poisson
from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.marginals.frechet import Frechet
from jaxtail.marginals.gamma import Gamma, InverseGamma
from jaxtail.marginals.generalized_pareto import GeneralizedPareto
from jaxtail.marginals.lognormal import LogNormal
from jaxtail.marginals.lomax import Lomax, Pareto
from jaxtail.marginals.scipy_tables import (
    ByDifferences,
    Floored,
    NoLowerEnd,
    SciPyContinuous,
    SciPyDiscrete,
    start_of,
)
from jaxtail.marginals.tabulation import CannotTabulate
from jaxtail.marginals.weibull import Weibull
from jaxtail.numerics.arguments import Domain, instance, parameter
from jaxtail.numerics.printing import shown
from jaxtail.numerics.tracing import Numeric, Real, first_order, is_concrete, stop_gradient, xp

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
    "lognorm": lambda s, scale: LogNormal(xp.log(scale), s),
    "lomax": Lomax,
    "pareto": Pareto,
    "weibull_min": Weibull,
}


def _negative_binomial(n: Real, p: Real) -> NegativeBinomial:
    n, p = parameter("n", n, 0), Domain(0, 1, include_high=True).checked("p", p)
    return NegativeBinomial(n * (1 - p) / p, n * (1 - p) / p / p)


COUNTS: dict[str, Callable[..., PanjerCount]] = {
    "binom": Binomial,
    "nbinom": _negative_binomial,
    "poisson": Poisson,
}


@functools.singledispatch
def as_one_risk(value: Any) -> Any:
    """`aggregate` registers `Portfolio` here, so that one is taken wherever a risk is."""
    return value


def as_marginal(name: str, value: Any, above: Real = -math.inf) -> AbstractMarginal:
    """`as_risk` for a wrapper, which needs a lower end unless it looks only `above` some point."""
    if (risk := as_risk(name, value, above))._is_two_sided():
        hint = " That needs SciPy's own object for law." * isinstance(value, AbstractMarginal)
        raise ValueError(f"{name} is {risk!r}, {_NO_LOWER_END}{hint}")
    return risk


_NO_LOWER_END = (
    "which has no lower end, and a tail on that side that is heavier than the logistic's. Say "
    "where it stops, as in jt.Truncated(law, lower=-100), with a number for lower."
)


def as_risk(name: str, value: Any, above: Real = -math.inf) -> AbstractMarginal:
    """`value` as a marginal; errors call it `name`."""
    above = float(above) if is_concrete(above) else -math.inf
    if isinstance(value := as_one_risk(value), AbstractMarginal):
        value._check_parameters(f"{name}.")
        return value
    if is_a(value, "rv_histogram", "rv_sample"):
        value = value()
    if is_a(getattr(value, "dist", None), "rv_continuous", "rv_discrete"):
        return _from_frozen(f"{name} is scipy.stats.{value.dist.name}", value, above)
    if is_a(value, "rv_continuous", "rv_discrete"):
        raise TypeError(
            f"{name} is the family scipy.stats.{value.name}, not one distribution. Freeze it "
            "by calling it with its parameters, as in scipy.stats.lomax(2.5, scale=10)."
        )
    if is_a(value, "_ProbabilityDistribution"):
        label = " ".join(str(value).split())
        subject = f"{name} is SciPy's {label}"
        _check_one(subject, value.support()[0])
        with _tabulating(subject):
            if is_a(value, "DiscreteDistribution"):
                return SciPyDiscrete(_valid(value), label)
            return _continuous(value, label, np.zeros(()), np.ones(()), above)
    if isinstance(value, list | tuple) or np.ndim(value):
        raise TypeError(
            f"{name} must be one law, not a sequence. For data, use jt.Empirical(data)."
        )
    instance(name, value, AbstractMarginal, "jt.Lomax(2.5) or jt.Marginal(sf)")
    return value


def is_law(value: Any) -> bool:
    """Whether it is meant as one risk: a marginal, or something from `scipy.stats`."""
    families = "rv_continuous", "rv_discrete"
    is_scipys = is_a(value, *families, "_ProbabilityDistribution")
    is_frozen = is_a(getattr(value, "dist", None), *families)
    return isinstance(value, AbstractMarginal) or is_scipys or is_frozen


def is_a(value: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(value).__mro__)


def scipy_name(family: Any) -> str | None:
    """Its name in `scipy.stats`, if it is one of SciPy's own. Any law can call itself that."""
    name = getattr(family, "name", None)
    own = getattr(sys.modules.get("scipy.stats"), str(name), None)
    if own is None or type(own) is not type(family):
        return None
    # A frozen law holds a copy of its family, and a copy can be given other ends.
    return name if (own.a, own.b) == (family.a, family.b) else None


def arguments_of(law: Any) -> dict[str, Any]:
    """A frozen law's shapes in SciPy's order, then `loc` and `scale`."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, law.args, strict=False)), **law.kwds}
    return {name: given[name] for name in names}


def _from_frozen(subject: str, law: Any, above: float) -> AbstractMarginal:
    family = law.dist
    given, name = arguments_of(law), scipy_name(family)
    # SciPy cannot take traced values. Only it knows that poisson_binom's one shape is a vector.
    _check_one(subject, *([law.support()[0]] if is_concrete(given) else given.values()))
    shapes = [value for key, value in given.items() if key not in ("loc", "scale")]
    try:
        loc, scale = parameter("loc", given["loc"]), parameter("scale", given["scale"], 0)
        marginal = _FAMILIES[name](*shapes, scale) if name in _FAMILIES else None
        marginal = COUNTS[name](*shapes) if name in COUNTS else marginal
    except ValueError as error:
        raise ValueError(f"{subject} with the invalid parameters {given}: {error}") from None
    if marginal is not None:
        return _shifted(marginal, loc)
    if not is_concrete(stop_gradient(shapes)):
        raise TypeError(
            f"{subject} with a shape that is traced by jit or vmap, but its table is made from "
            "concrete values. Trace only its loc or scale, use jax.grad alone, or write its "
            "survival function with jax.numpy and pass jt.Marginal(sf)."
        )

    def tabulated(*shapes: Any) -> AbstractMarginal:
        label = f"{family.name}({', '.join(shown(np.asarray(shape)) for shape in shapes)})"
        if not hasattr(family, "pmf"):
            return _continuous(family(*shapes), label, loc, scale, above)
        if not is_concrete(loc):
            return Affine(SciPyDiscrete(_valid(family(*shapes)), label), loc)
        label += f" + {loc:g}" * bool(loc)
        return SciPyDiscrete(_valid(family(*shapes)), label, float(loc))

    with _tabulating(subject):
        return tabulated(*shapes) if is_concrete(shapes) else _by_differences(tabulated, shapes)


_STEP = 1e-4


def _by_differences(build: Callable[..., AbstractMarginal], shapes: list[Any]) -> AbstractMarginal:
    """SciPy's functions have no derivatives, so this takes the central difference of the law."""
    known, laws, weights = stop_gradient(shapes), [], []
    for k, shape in enumerate(shapes):
        if not is_concrete(shape):
            step, change = _STEP * (abs(known[k]) or 1.0), first_order(shape) - known[k]
            for side in -1, 1:
                laws.append(build(*known[:k], known[k] + side * step, *known[k + 1 :]))
                if laws[-1]._is_two_sided():
                    raise TypeError(
                        f"{laws[-1]!r} has a heavy lower tail, and so no derivative in its shape. "
                        "Trace only its loc or scale, or take differences."
                    )
                weights.append(side * change / (2 * step))
    return ByDifferences(tuple(laws), 1 / len(laws) + xp.stack(weights))


def _continuous(
    law: Any, label: str, loc: Numeric, scale: Numeric, above: float
) -> AbstractMarginal:
    least = stop_gradient((above - loc) / scale)
    start, below = start_of(_valid(law), float(least) if is_concrete(least) else -math.inf)
    marginal = _shifted(SciPyContinuous(law, label, scale, start), loc)
    return Floored(marginal, np.array([below, 1 - below])) if below > 0 else marginal


def _shifted(marginal: AbstractMarginal, loc: Numeric) -> AbstractMarginal:
    return marginal if is_concrete(loc) and not loc else Affine(marginal, loc)


def _check_one(subject: str, *parameters: Any) -> None:
    if any(map(np.ndim, parameters)):
        raise ValueError(
            f"{subject} with array parameters, which is several laws. Pass a list with one "
            "distribution for each risk."
        )


class _Invalid(Exception):
    """SciPy marks parameters that are out of range by a support of NaN."""


def _valid(law: Any) -> Any:
    if np.isnan(law.support()).any():
        raise _Invalid
    return law


@contextlib.contextmanager
def _tabulating(subject: str) -> Iterator[None]:
    """Say why a law is refused."""
    try:
        yield
    except _Invalid:
        raise ValueError(
            f"{subject} with invalid parameters. See SciPy's manual for their ranges."
        ) from None
    except NoLowerEnd:
        raise ValueError(f"{subject}, {_NO_LOWER_END}") from None
    except CannotTabulate as error:
        raise ValueError(
            f"{subject}, which cannot be tabulated: {error}. Write its survival function with "
            "jax.numpy, and pass jt.Marginal(sf)."
        ) from None
