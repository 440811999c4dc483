"""The method's name, and where it applies."""

from typing import Any, ClassVar

import equinox as eqx

from jaxtail.generators.family import ClosedFormGenerator
from jaxtail.numerics.printing import as_call
from jaxtail.numerics.tracing import is_concrete
from jaxtail.portfolio import Portfolio


class Convolution(eqx.Module):
    """The deterministic method: given the copula's frailty, add the risks on a lattice.

    It takes the built-in families with positive dependence or none, and any marginals. Its
    `std_error` is an estimate of the numerical error.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Gumbel(2))
    >>> print(f"{jt.tail_probability(book, 200, method=jt.Convolution(), rtol=1e-6):.4e}")
    7.9595e-05
    """

    _unit: ClassVar[str] = "lattice points"

    def __repr__(self) -> str:
        return as_call(self)


def obstacle(portfolio: Portfolio, values: Any) -> str | None:
    """Why the lattice cannot serve this portfolio at these thresholds or levels, if it cannot."""
    copula = portfolio.copula
    if not is_concrete(portfolio, values):
        return "it chooses its lattice from concrete values, and jit, vmap or grad is tracing these"
    if not isinstance(copula, ClosedFormGenerator):
        return "it needs the law of the copula's frailty, which only the built-in families give"
    if not copula._has_frailty():
        return f"it needs a frailty, and {copula!r} has none since its dependence is negative"
    return None
