"""A column's own part of the likelihood, and the cumulative hazards that it hands to the copula."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.fitting.data import Column
from jaxtail.fitting.likelihood.slopes import by_autodiff, log_coefficients, parameter_slopes
from jaxtail.fitting.likelihood.spliced import family_of, spliced_terms
from jaxtail.fitting.optimise import Rows
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.scipy_family import SciPyFamily
from jaxtail.fitting.transform import ParameterTransform, Range
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.empirical import Empirical
from jaxtail.marginals.family import ClosedFormMarginal
from jaxtail.marginals.gamma import GammaPower, gamma_logit
from jaxtail.marginals.lomax import Pareto
from jaxtail.marginals.mixture import ZeroInflated
from jaxtail.marginals.spliced import Spliced
from jaxtail.numerics.float64 import TINY
from jaxtail.numerics.tracing import Numeric, stop_gradient

_NO_PARAMETERS = ParameterTransform((), ())
_ZEROS = ParameterTransform(["zero_probability"], [Range(0.0, 1.0)])


class MarginTerms(NamedTuple):
    """For each row. The value comes first, and then its slope in each parameter."""

    cum_hazards: np.ndarray
    log_densities: np.ndarray
    """0 where a value is zero or censored."""


class _Amounts(NamedTuple):
    """Where a law is evaluated. Its family need not see the zeros of a column that has them."""

    is_loss: np.ndarray
    losses: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Parametric:
    """A family or a splice. If the column has zeros, their probability is one more parameter."""

    column: Column
    parameters: Parameters

    @functools.cached_property
    def has_zeros(self) -> bool:
        return bool(self.column.is_zero.any())

    @functools.cached_property
    def transform(self) -> ParameterTransform:
        return self.parameters.transform + _ZEROS if self.has_zeros else self.parameters.transform

    @functools.cached_property
    def _thresholds(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct reporting thresholds, and each row's place among them."""
        thresholds = self.column.thresholds
        return np.unique([] if thresholds is None else thresholds, return_inverse=True)

    @functools.cached_property
    def _points(self) -> _Amounts:
        """The thresholds go through the kernel with the values, which saves a call."""
        points = self._points_at(np.append(self._thresholds[0], self.column.values))
        points.losses.flags.writeable = False
        return points

    @property
    def is_zero(self) -> np.ndarray:
        return self.column.is_zero

    @property
    def is_empirical(self) -> bool:
        """Whether its body is the data."""
        return isinstance(family_of(self.parameters.law), Empirical)

    @property
    def splice(self) -> Spliced | None:
        """At its starting values."""
        law = self.parameters.law
        return law if isinstance(law, Spliced) else None

    @property
    def estimated(self) -> int:
        """How many numbers come from the data. Pareto's scale is their least, or the threshold."""
        law = family_of(self.parameters.law)
        is_least = isinstance(law, Pareto) and law.scale != self.column.least_threshold
        return len(self.transform) + bool(is_least)

    def law(self, values: np.ndarray) -> AbstractMarginal:
        """It raises ValueError if these values give none."""
        law = self.parameters.at(values)
        if isinstance(family := family_of(law), SciPyFamily):
            law = jax.tree.map(
                lambda part: family.marginal() if part is family else part,
                law,
                is_leaf=lambda part: part is family,
            )
        stop_gradient(law)._lower()
        return ZeroInflated(law, values[-1]) if self.has_zeros else law

    def check(self, values: np.ndarray) -> None:
        """It raises ValueError if these values give no law of the family.

        A splice as a whole is left to `law`, which compiles a kernel for each family.
        """
        family = family_of(self.parameters.at(values))
        (family.marginal() if isinstance(family, SciPyFamily) else family)._lower()

    def alone(self, values: np.ndarray) -> Rows:
        """The likelihood of this column by itself."""
        column = self.column
        distinct, position = self._thresholds
        cum_hazards, rows = self._terms(values, self._points)
        at_thresholds, cum_hazards = np.hsplit(cum_hazards, [len(distinct)])
        rows = rows[:, len(distinct) :]
        rows = np.where(
            column.is_censored[None], -cum_hazards, np.where(self.is_zero[None], 0.0, rows)
        )
        if self.has_zeros:
            rows[0, self.is_zero], rows[-1, self.is_zero] = np.log(values[-1]), 1 / values[-1]
        if column.intervals is not None:
            rows[:, column.is_interval] = self._within(values, *column.intervals.T)
        if column.thresholds is not None:
            # A threshold of 0 hides nothing, not even the zeros.
            hides = (distinct > 0) | (not self.has_zeros)
            rows += np.where(hides[None], at_thresholds, 0.0)[:, position]
        return Rows(rows[0], rows[1:])

    def terms(self, values: np.ndarray) -> MarginTerms:
        is_exact, law = self.column.is_exact, family_of(self.parameters.law)
        rows = np.s_[:, len(self._thresholds[0]) :]
        cum_hazards, log_densities = (part[rows] for part in self._terms(values, self._points))
        if self.is_empirical:
            # An atom takes the middle of its jump, as tied ranks do.
            beyond = self._cum_hazards(values, np.nextafter(self.column.values, np.inf))
            cum_hazards = np.where(is_exact[None], (cum_hazards + beyond) / 2, cum_hazards)
        if isinstance(law, ClosedFormMarginal):
            # A value at the very start of a law, as Pareto's least is, would lie on the copula's
            # edge, where that has no density. It takes the cdf of its rank.
            at_start = is_exact & (self.column.values == law._lower())
            cum_hazards[0, at_start] -= np.log1p(-(at_start.sum() + 1) / 2 / (is_exact.sum() + 1))
        return MarginTerms(cum_hazards, np.where(is_exact[None], log_densities, 0.0))

    def family_terms(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The cumulative hazard and the log density at x, given that there is a loss."""
        return _family_terms(self.parameters, values[: len(self.parameters.transform)], x)[0]

    def _within(self, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """log P(low < X <= high), and its slopes."""
        is_open = low == -np.inf
        start = self._cum_hazards(values, np.where(is_open, high, low))
        start, end = np.where(is_open[None], 0.0, start), self._cum_hazards(values, high)
        gap = end[0] - start[0]
        # An interval may reach beyond the end of the support.
        slopes = np.where(gap[None] < np.inf, (end[1:] - start[1:]) / np.expm1(gap)[None], 0.0)
        return np.vstack([np.log(-np.expm1(-gap)), slopes]) - start

    def _points_at(self, x: np.ndarray) -> _Amounts:
        is_loss = (x > 0) | (not self.has_zeros)
        return _Amounts(is_loss, x[is_loss])

    def _cum_hazards(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._terms(values, self._points_at(x)).cum_hazards

    def _terms(self, values: np.ndarray, points: _Amounts) -> MarginTerms:
        own, (is_loss, x) = values[: len(self.parameters.transform)], points
        if not self.has_zeros:
            return MarginTerms(*_family_terms(self.parameters, own, x).swapaxes(0, 1))
        terms = np.zeros((1 + len(values), 2, len(is_loss)))
        if len(x):
            terms[:-1, :, is_loss] = _family_terms(self.parameters, own, x)
        signs = np.array([[1.0], [-1.0]])
        terms[0] -= signs * np.log1p(-values[-1])
        terms[-1] = signs / (1 - values[-1])
        return MarginTerms(*terms.swapaxes(0, 1))


class Ranked(NamedTuple):
    """The data are the law, and the copula gets their ranks. No value is a bound."""

    column: Column
    marginal: Empirical
    places: np.ndarray
    """Each row's place among the distinct values."""
    pseudo_observations: np.ndarray
    """Ranks over rows + 1, with ties averaged."""

    @staticmethod
    def of(column: Column) -> "Ranked":
        _, places, counts = np.unique(column.values, return_inverse=True, return_counts=True)
        ranks = np.cumsum(counts) - (counts - 1) / 2
        return Ranked(column, Empirical(column.values), places, ranks[places] / (len(places) + 1))

    @property
    def transform(self) -> ParameterTransform:
        return _NO_PARAMETERS

    @property
    def is_zero(self) -> np.ndarray:
        return np.zeros(len(self.places), bool)

    @property
    def is_empirical(self) -> bool:
        return True

    @property
    def estimated(self) -> int:
        return 0

    def law(self, values: np.ndarray) -> AbstractMarginal:
        return self.marginal

    def terms(self, values: np.ndarray) -> MarginTerms:
        return MarginTerms(
            -np.log1p(-self.pseudo_observations)[None], np.zeros((1, len(self.places)))
        )

    def influence(self, by_cum_hazard: np.ndarray) -> np.ndarray:
        """What each row adds to a sum through the others' ranks, from the sum's slopes."""
        by_rank = np.bincount(self.places, by_cum_hazard / (1 - self.pseudo_observations))
        raised = (np.cumsum(by_rank[::-1])[::-1] - by_rank / 2)[self.places]
        return (raised - raised.mean()) / (len(self.places) + 1)


Margin = Parametric | Ranked


def _family_terms(parameters: Parameters, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The cumulative hazard and the log density along a middle axis."""
    law = parameters.law
    if isinstance(law, Spliced):
        return spliced_terms(_family_terms, parameters, values, x)
    if isinstance(law, ClosedFormMarginal) and not isinstance(law, GammaPower):
        return np.delete(by_autodiff(_closed_form, parameters, values, x), 1, 0)
    function = _gamma if isinstance(law, GammaPower) else _formula
    function = SciPyFamily.terms if isinstance(law, SciPyFamily) else function
    slopes = parameter_slopes(lambda law: function(law, x), parameters, values)
    return np.array([function(parameters.at(values), x), *slopes])


def _closed_form(law: ClosedFormMarginal, x: Numeric) -> Numeric:
    shifted_loss = x - law._lower()
    inside = jnp.where(shifted_loss > 0, shifted_loss, TINY)
    cum_hazard = jnp.where(shifted_loss > 0, law._cum_hazard(inside), 0.0)
    return jnp.stack([cum_hazard, jnp.where(shifted_loss >= 0, law._log_density(inside), -jnp.inf)])


def _gamma(law: Any, x: np.ndarray) -> np.ndarray:
    """By SciPy, since JAX's incomplete gamma function is slow to compile."""
    inside = np.where(x > 0, x, 1.0)
    logit = gamma_logit(law.shape, law._is_inverse)[0](inside / law.scale)
    terms = np.array([np.logaddexp(0.0, logit), law._log_density(inside)])
    return np.where(x[None] > 0, terms, np.array([[0.0], [-np.inf]]))


def _formula(law: Any, x: np.ndarray) -> np.ndarray:
    origin = float(np.min(np.asarray(law.atoms_and_kinks(), float), initial=0.0))
    log_shifted_loss = np.log(np.where(x > origin, x - origin, 1.0))
    sf = law.sf if law._users_method else law._formula()
    log_sf, log_fall = log_coefficients(sf, log_shifted_loss, 1, origin)
    terms = np.array([-log_sf, log_fall - log_shifted_loss])
    return np.where(x[None] > origin, terms, np.array([[0.0], [-np.inf]]))
