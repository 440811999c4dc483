"""What `fit` and `fit_marginal` give, and the delta method for a figure's standard error."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtail.estimates.estimate import figure_of
from jaxtail.estimates.request import Progress
from jaxtail.estimates.warning import UnreliableEstimateWarning, callers_stacklevel
from jaxtail.fitting.candidates import Candidates, aic_of
from jaxtail.fitting.likelihood.joint import JointModel
from jaxtail.fitting.likelihood.margins import Margin, Ranked
from jaxtail.fitting.transform import ParameterTransform
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.empirical import Empirical
from jaxtail.numerics.printing import data_frame, html_table, text_table
from jaxtail.portfolio.portfolio import Portfolio


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A law fitted by maximum likelihood, with the uncertainty of its parameters.

    Attributes:
        covariance: of the estimates, in the order of `parameters`.
        log_likelihood: at the estimates. A column of ranks has no term of its own in it.
        converged: whether the gradient and the curvature show a maximum. If not, it warned.
        candidates: every family that was tried, the chosen first, and why any failed.

    >>> losses = 10 * np.random.default_rng(0).pareto(2.0, 5000)
    >>> fitted = jt.fit_marginal(losses, jt.Lomax)
    >>> abs(fitted.parameters["alpha"] - 2) < 3 * fitted.std_errors["alpha"] < 0.4
    True
    """

    _model: JointModel | Margin
    _values: np.ndarray
    _law: Any
    covariance: np.ndarray
    log_likelihood: float
    converged: bool
    candidates: Candidates

    @property
    def portfolio(self) -> Portfolio:
        """What `fit` found."""
        if not isinstance(self._law, Portfolio):
            raise AttributeError(
                "This is the fit of one risk, which has .marginal, not .portfolio."
            )
        return self._law

    @property
    def marginal(self) -> AbstractMarginal:
        """What `fit_marginal` found: the law before any censoring or reporting threshold.

        One that starts at the threshold is the law of the reported losses only.
        """
        if isinstance(self._law, Portfolio):
            raise AttributeError("This is the fit of several risks; see .portfolio.marginals.")
        return self._law

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates, by names such as `"fire.alpha"` and `"copula.theta"`."""
        return self._by_name(self._values)

    @property
    def std_errors(self) -> dict[str, float]:
        """By the same names."""
        return self._by_name(np.sqrt(np.diag(self.covariance)))

    @property
    def aic(self) -> float:
        """Akaike's criterion; the lower, the better."""
        return aic_of(self.log_likelihood, self._model.estimated)

    @property
    def bic(self) -> float:
        """Schwarz's criterion; the lower, the better."""
        return self._model.estimated * math.log(self._rows) - 2 * self.log_likelihood

    def std_error_of(self, function: Callable[[Any], Any], *, progress: bool | None = None) -> Any:
        """The standard error that the parameters give to a figure, by the delta method.

        `function` takes the portfolio, or the marginal, and gives a number, an array or an
        `Estimate`. It is differentiated by JAX, or where that fails, called twice for each
        parameter. The families count as known, and so does an `Empirical` marginal, with a warning
        if the figure depends on one.
        """
        if not callable(function):
            raise TypeError(
                "function must take the fitted law, as in lambda book: jt.value_at_risk(book, "
                f"0.995), but is {function!r}."
            )
        model = self._model
        with Progress(progress, "parameter") as bar:
            error = _by_gradient(function, model.law, self._values, self.covariance)
            if error is None:
                error = propagate(
                    function, model.law, model.transform, self._values, self.covariance, bar
                )
        if self._depends_on_data(function):
            warnings.warn(
                "This figure depends on an Empirical marginal, whose own sampling error is not in "
                "its standard error, and is usually the larger part. Fit families to include it.",
                UnreliableEstimateWarning,
                stacklevel=callers_stacklevel(),
            )
        return error if error.ndim else float(error)

    def to_pandas(self) -> Any:
        """A DataFrame with each parameter's `value` and `std_error`. It needs pandas."""
        columns = {"value": self._values, "std_error": np.sqrt(np.diag(self.covariance))}
        return data_frame(columns, {"parameter": np.fromiter(self._model.transform.names, object)})

    def __repr__(self) -> str:
        return f"{self._caption()}\n{text_table(*self._table())}"

    def _repr_html_(self) -> str:
        return html_table(*self._table(), self._caption())

    @property
    def _margins(self) -> list[Margin]:
        return list(self._model.margins) if isinstance(self._model, JointModel) else [self._model]

    @property
    def _rows(self) -> int:
        return len(self._margins[0].column.values)

    def _depends_on_data(self, function: Callable[[Any], Any]) -> bool:
        """Whether the figure moves when the values of the `Empirical` marginals do."""
        if not any(isinstance(margin, Ranked) for margin in self._margins):
            return False
        book = self.portfolio
        risks = {
            name: Empirical(1.01 * risk.values) if isinstance(risk, Empirical) else risk
            for name, risk in book._items()
        }
        moved = Portfolio(risks, book.copula, book.survival)
        return not np.array_equal(np.asarray(function(moved)), np.asarray(function(book)))

    def _by_name(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self._model.transform.names, values.tolist(), strict=True))

    def _caption(self) -> str:
        scores = f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}"
        state = ", NOT CONVERGED" * (not self.converged)
        return f"{self._law!r}\nfitted to {self._rows:,} rows: {scores}{state}"

    def _table(self) -> tuple[list[str], list[tuple[str, ...]]]:
        errors = self.std_errors
        rows = [(name, f"{x:.6g}", f"{errors[name]:.3g}") for name, x in self.parameters.items()]
        return ["parameter", "value", "std_error"], rows


_CHECK_STEP = 0.05


def _by_gradient(
    function: Callable[[Any], Any],
    law_at: Callable[[Any], Any],
    values: np.ndarray,
    covariance: np.ndarray,
) -> np.ndarray | None:
    """The delta method by a backward pass for each output; None if that gives no derivative."""
    if not len(values):
        return None

    def figure(values: Any) -> tuple[Any, Any]:
        value = figure_of(function(law_at(values)))
        return value, value

    # A comparison, or `.item()`, silently drops its part of a derivative. A difference shows it.
    step = _CHECK_STEP * _principal_directions(covariance).sum(0)
    try:
        with warnings.catch_warnings(action="error", category=UnreliableEstimateWarning):
            slopes, value = map(np.asarray, jax.jacrev(figure, has_aux=True)(values))
            change = _figure(function(law_at(values + step))) - value
    except (TypeError, ValueError, NotImplementedError, UnreliableEstimateWarning):
        # An error that is not the trace's comes up again in the differences.
        return None
    error = np.sqrt(np.maximum(np.einsum("...i,ij,...j->...", slopes, covariance, slopes), 0.0))
    agrees = np.abs(change - slopes @ step) < 0.15 * _CHECK_STEP * error
    return error if (agrees & (error < np.inf)).all() else None


def _principal_directions(covariance: np.ndarray) -> np.ndarray:
    """Each is one standard error long. The estimates along them are uncorrelated."""
    sizes = np.sqrt(np.diag(covariance))
    shares, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return (sizes[:, None] * axes * np.sqrt(np.maximum(shares, 0.0))).T


# The delta method by differences, which takes any function.

_STEP = 0.25
"""In standard errors: long beside a verb's numerical error, and short beside its curvature."""


def propagate(
    function: Callable[[Any], Any],
    law_at: Callable[[np.ndarray], Any],
    transform: ParameterTransform,
    values: np.ndarray,
    covariance: np.ndarray,
    progress: Progress,
) -> np.ndarray:
    """The standard error of `function(law_at(values))`."""

    def toward(direction: np.ndarray) -> tuple[float, np.ndarray]:
        """As far along it as there is a law, and at most halfway to the end of a range."""
        with np.errstate(all="ignore"):
            room = (
                np.where(direction > 0, transform.high - values, transform.low - values) / direction
            )
        longest = min(_STEP, 0.5 * room[direction != 0].min(initial=np.inf))
        for length in longest * 0.25 ** np.arange(4):
            try:
                law = law_at(values + length * direction)
            except ValueError:
                continue
            return length, _figure(function(law))
        return 0.0, _figure(function(law_at(values)))

    # Along these no large terms cancel.
    directions = _principal_directions(covariance)
    variance = np.zeros_like(_figure(function(law_at(values))))
    progress.expect(len(directions))
    for direction in directions:
        (ahead, above), (behind, below) = toward(direction), toward(-direction)
        if not ahead + behind:
            raise ValueError(
                "The fit is so tight against a boundary that no parameters beside it give a law, "
                "so a figure has no slope there. Fit another family."
            )
        variance += ((above - below) / (ahead + behind)) ** 2
        progress.advance(1)
    return np.sqrt(variance)


def _figure(result: Any) -> np.ndarray:
    figure = np.asarray(figure_of(result))
    if not np.isfinite(figure).all():
        raise ValueError(
            f"function gives {figure} at the fit or within a fraction of a standard error of it, "
            "so it has no standard error. A tail index near 1 does that to a mean or a shortfall; "
            "use the value at risk."
        )
    return figure
