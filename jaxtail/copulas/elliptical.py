"""The Gaussian and Student copulas, which take a correlation matrix."""

import abc
import copy
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtail.copulas.correlation import (
    LEAST_EIGENVALUE,
    ROUNDING,
    LabelledMatrix,
    Labels,
    order_for,
    symmetrised,
)
from jaxtail.copulas.distributions import checked_points
from jaxtail.copulas.scores import AbstractScores, NormalScores, StudentScores
from jaxtail.formulas.defined import DefinedByFunction
from jaxtail.numerics.arguments import Domain, aligned, labels_of
from jaxtail.numerics.compiling import STEP, compiled
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.printing import shown
from jaxtail.numerics.student import student_table
from jaxtail.numerics.tracing import (
    Numeric,
    Real,
    is_concrete,
    nan_unless,
    stop_gradient,
    to_host,
    tolerating_nan,
    xp,
)

MAX_CORRELATED_RISKS = 500

_ONE_NUMBER = Domain(
    -1, 1, hint="If it is in percent, divide it by 100. For risks that move as one, add them up."
)


class EllipticalCopula(DefinedByFunction):
    """Each risk is an increasing function of a score, and the scores have this correlation."""

    _users_method: ClassVar[str | None] = None
    correlation: Numeric
    """One number for every pair, or a matrix. In a portfolio it is in the order of the risks."""
    _names: Labels = eqx.field(static=True)

    @property
    def tau(self) -> Real:
        """Kendall's tau of each pair, shaped like `correlation`."""
        return 2 / np.pi * self._by_pair(xp.arcsin, np.pi / 2)

    @property
    def tail_dependence(self) -> tuple[Real, Real]:
        """The lower and the upper coefficient, which are equal, each shaped like `correlation`."""
        coefficient = self._by_pair(self._tail_dependence, 1.0)
        return coefficient, coefficient

    @tolerating_nan()
    def logpdf(self, u: Any) -> Array:
        """The log of the copula's density at u, whose last axis runs over the coordinates.

        >>> round(float(jt.GaussianCopula(0.6).logpdf([0.5, 0.5])), 4)
        0.2231
        """
        is_by_name = set(labels_of(u) or ()) >= set(self._names or [None])
        u = aligned("u", u, self._names if is_by_name else None, "correlation")
        u = checked_points(u, for_density=True)
        self._check_dimension(u.shape[-1])
        # The copula is its own survival copula, so u may stand for a tail.
        return nan_unless(self._check_parameters(), self._log_density(-xp.log(u)))

    def __repr__(self) -> str:
        correlation = shown(self.correlation)
        if np.ndim(self.correlation) and is_concrete(self.correlation):
            matrix, n = np.asarray(self.correlation), len(self.correlation)
            pairs = matrix[np.triu_indices(n, 1)]
            span = f"<{n} by {n}, from {pairs.min():.3g} to {pairs.max():.3g}>"
            correlation = f"[{', '.join(map(shown, matrix))}]" if n <= 3 else span
        others = "".join(f", {name}={shown(getattr(self, name))}" for name in self._domains)
        return f"{type(self).__name__}(correlation={correlation}{others})"

    @abc.abstractmethod
    def _for_kernels(self) -> AbstractScores: ...

    @abc.abstractmethod
    def _tail_dependence(self, correlation: Numeric) -> Numeric: ...

    def _by_pair(self, function: Any, on_diagonal: float) -> Numeric:
        self._check_parameters()
        if not np.ndim(self.correlation):
            return function(self.correlation)[()]
        is_diagonal = np.eye(len(self.correlation), dtype=bool)
        pairs = xp.where(is_diagonal, 0.0, symmetrised(self.correlation))
        return xp.where(is_diagonal, on_diagonal, function(pairs))

    def _matrix(self, n: int) -> Numeric:
        return symmetrised(xp.broadcast_to(self.correlation, (n, n)))

    def _log_density(self, cum_hazards: Numeric) -> Array:
        """From each coordinate's -log P(a larger score), along a last axis."""
        return _log_density(self._for_kernels(), self._matrix(cum_hazards.shape[-1]), cum_hazards)

    def _for_risks(self, names: Sequence[Hashable]) -> Self:
        """With its matrix in the order of these risks."""
        if not np.ndim(self.correlation):
            return self
        order = order_for(self._names, len(self.correlation), names)
        if (order == np.arange(len(order))).all():
            return self
        return self._with(self.correlation[np.ix_(order, order)], tuple(names))

    def _with(self, correlation: Numeric, names: Labels = None) -> Self:
        other = copy.copy(self)
        vars(other).update(correlation=correlation, _names=names)
        return other

    def _check_dimension(self, n: int) -> None:
        if n > MAX_CORRELATED_RISKS:
            raise ValueError(
                f"{n:,} risks are more than the limit of {MAX_CORRELATED_RISKS} for "
                f"{type(self).__name__}. Merge some risks into groups."
            )
        self._check_parameters()
        if np.ndim(self.correlation):
            order_for(None, len(self.correlation), range(n))
        elif is_concrete(self.correlation) and not self._suits(n):
            raise ValueError(
                f"correlation = {self.correlation:g} for every pair of {n} risks is not positive "
                f"definite: an eigenvalue is {self._least_eigenvalue(n):.3g}. It must lie strictly "
                f"between {-1 / (n - 1):.6g} and 1."
            )

    def _suits(self, n: int) -> Numeric | bool:
        """Whether one correlation, which may be traced, can hold for all pairs of n risks."""
        return bool(np.ndim(self.correlation)) or self._least_eigenvalue(n) > LEAST_EIGENVALUE

    def _least_eigenvalue(self, n: int) -> Numeric:
        correlation = stop_gradient(self.correlation)
        return xp.minimum(1 + (n - 1) * correlation, 1 - correlation)

    def _check_parameters(self, path: str = "") -> Numeric | bool:
        is_valid, known = super()._check_parameters(path), stop_gradient(self.correlation)
        if not np.ndim(known):
            _ONE_NUMBER.check(f"{path}correlation", known)
            return is_valid & (is_concrete(known) or _ONE_NUMBER.contains(known))
        if is_concrete(known):
            LabelledMatrix(f"{path}correlation", known, self._names).check_positive_definite()
            return is_valid
        return is_valid & jnp.isfinite(jnp.linalg.cholesky(symmetrised(known))).all()


def _checked(given: Any) -> tuple[Numeric, Labels]:
    if _is_one_number(given):
        return _ONE_NUMBER.checked("correlation", given), None
    matrix = LabelledMatrix.of("correlation", given)
    if not is_concrete(known := stop_gradient(matrix.values)):
        is_valid = jnp.allclose(known, symmetrised(known), rtol=0, atol=ROUNDING)
        return symmetrised(nan_unless(is_valid, matrix.values)), matrix.labels
    matrix.check_scale()
    matrix.check_symmetric()
    matrix.check_positive_definite()
    return symmetrised(matrix.values), matrix.labels


def _is_one_number(given: Any) -> bool:
    return not isinstance(given, list | tuple | dict) and not np.ndim(given)


def _from_tau(tau: Any) -> tuple[Numeric, Labels]:
    if _is_one_number(tau):
        return xp.sin(np.pi / 2 * Domain(-1, 1).checked("tau", tau)), None
    taus = LabelledMatrix.of("tau", tau)
    matrix = taus._replace(name="sin(pi * tau / 2)", values=xp.sin(np.pi / 2 * taus.values))
    if is_concrete(stop_gradient(taus.values)):
        taus.check_scale()
        taus.check_symmetric()
        matrix.check_positive_definite("np.sin(np.pi / 2 * tau)")
    return matrix.values, matrix.labels


@compiled(STEP)
def _log_density(scores: AbstractScores, matrix: Numeric, cum_hazards: Numeric) -> Array:
    n, root = len(matrix), jnp.linalg.cholesky(matrix)
    t = scores.score(scores._log_t(cum_hazards.reshape(-1, n).T))
    # Student scores may be too large to square.
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(t).max(0), 1.0))
    whitened = solve_triangular(root, t / unit[None], lower=True)
    log_distance = jnp.log(unit) + jnp.log((whitened**2).sum(0) + TINY) / 2
    own = scores.log_density(jnp.log(jnp.abs(t) + TINY), 1).sum(0)
    joint = scores.log_density(log_distance, n) - jnp.log(jnp.diag(root)).sum()
    return jnp.reshape(joint - own, cum_hazards.shape[:-1])


class GaussianCopula(EllipticalCopula):
    """The dependence of correlated normal variates. It has no tail dependence.

    Args:
        correlation: one number for every pair, a matrix, or a frame that is matched to the risks
            by name. One triangle is enough. It is that of the normal scores, not of the losses.

    No eigenvalue may be below 1e-10. From `jax.grad`, a pair's derivative is shared equally by its
    two entries. For one at no correlation at all, do not fill the other triangle with 0.

    >>> risks = [jt.Lomax(2.5, 10), jt.LogNormal(2, 1), jt.Gamma(3, 4)]
    >>> book = jt.Portfolio(risks, jt.GaussianCopula([[1], [0.5, 1], [0.25, -0.1, 1]]))
    >>> print(f"{jt.value_at_risk(book, 0.995):.0f}")
    156
    """

    def __init__(self, correlation: Any) -> None:
        self.correlation, self._names = _checked(correlation)

    @classmethod
    def from_tau(cls, tau: Any) -> Self:
        """The one with this Kendall's tau: one number, a matrix or a frame."""
        correlation, names = _from_tau(tau)
        return (copula := cls(correlation))._with(copula.correlation, names)

    def _for_kernels(self) -> NormalScores:
        if np.ndim(self.correlation):
            return NormalScores(np.zeros(()))
        return NormalScores(xp.where(self.correlation >= 0, self.correlation, 0.0))

    def _tail_dependence(self, correlation: Numeric) -> Numeric:
        return xp.zeros_like(correlation)


class StudentCopula(EllipticalCopula):
    """The dependence of correlated Student variates, under which large losses come together.

    Args:
        correlation: as for `GaussianCopula`. Even at 0 the risks are not independent.
        df: the degrees of freedom, at least 1. Fewer give more tail dependence.

    >>> round(float(jt.StudentCopula(0.5, df=4).tail_dependence[1]), 4)
    0.2532
    """

    df: Numeric
    _domains: ClassVar = {
        "df": Domain(1, 1e8, True, True, hint="With infinitely many, use jt.GaussianCopula.")
    }

    def __init__(self, correlation: Any, df: Real) -> None:
        self.correlation, self._names = _checked(correlation)
        self.df = self._parameter("df", df)

    @classmethod
    def from_tau(cls, tau: Any, df: Real) -> Self:
        """The one with this Kendall's tau: one number, a matrix or a frame."""
        correlation, names = _from_tau(tau)
        return (copula := cls(correlation, df))._with(copula.correlation, names)

    def _for_kernels(self) -> StudentScores:
        return StudentScores(xp.asarray(self.df), student_table(self.df))

    def _tail_dependence(self, correlation: Numeric) -> Numeric:
        score = xp.sqrt((self.df + 1) * (1 - correlation) / (1 + correlation))
        return to_host(_both_tails(StudentScores(self.df + 1, student_table(self.df + 1)), score))


@compiled(STEP)
def _both_tails(scores: AbstractScores, score: Numeric) -> Array:
    return 2 * jnp.exp(-scores._cum_hazard(scores.latent(score)))
