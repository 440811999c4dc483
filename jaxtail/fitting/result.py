"""What every fit gives."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtail.estimates.request import Progress
from jaxtail.estimates.warning import UnreliableEstimateWarning, callers_stacklevel
from jaxtail.fitting import delta, goodness
from jaxtail.fitting.candidates import Candidates, aic_of
from jaxtail.fitting.claims import ClaimsModel
from jaxtail.fitting.data import distinct_texts
from jaxtail.fitting.frequency import CountModel
from jaxtail.fitting.likelihood.joint import JointModel, parts_of
from jaxtail.fitting.likelihood.margins import Margin, Parametric
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.empirical import Empirical
from jaxtail.numerics.printing import data_frame, html_table, text_table
from jaxtail.portfolio.portfolio import Portfolio

FittedModel = JointModel | Margin | CountModel | ClaimsModel

_MOST_YEARS = 100


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A law fitted by maximum likelihood, with the uncertainty of its parameters.

    Attributes:
        covariance: of the estimates, in the order of `parameters`.
        log_likelihood: at the estimates. Ranks and empirical bodies have no density in it.
        converged: whether the gradient and the curvature show a maximum. If not, it warned.
        candidates: every family that was tried, the chosen first, and why any failed.

    >>> losses = 10 * np.random.default_rng(0).pareto(2.0, 5000)
    >>> fitted = jt.fit_marginal(losses, jt.Lomax)
    >>> abs(fitted.parameters["alpha"] - 2) < 3 * fitted.std_errors["alpha"] < 0.4
    True
    """

    _model: FittedModel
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
        """The risk, the count or the period's total that was fitted.

        From `fit_marginal` it is the law before any censoring or reporting threshold, unless it
        starts at that threshold. From `fit_claims` it is the sum of the reported claims.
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
        penalty = 0.0
        if counts := self._counts:
            penalty += counts[0].estimated * math.log(len(counts[0].counts.exposed().values))
        if amounts := self._amounts:
            penalty += amounts[0].estimated * math.log(self._rows)
        return penalty - 2 * self.log_likelihood

    @functools.cached_property
    def goodness_of_fit(self) -> dict[str, dict[str, float]]:
        """By fitted part: its `rows`, `kolmogorov_smirnov` distance and `anderson_darling` A².

        They allow for censoring and reporting thresholds, and leave out zeros. A splice's tail
        has an entry of its own, and an `Empirical` law or body has none.

        There are no p-values, since those depend on the family. A law that is known in advance
        passes an A² of 2.5 in 5 % of samples, and a fitted one far less often. The copula is not
        tested.
        """
        parts = {"frequency": goodness.of_counts(*self._counts)} if self._counts else {}
        names = distinct_texts([margin.column.name for margin in self._margins])
        prefix = "severity." if self._counts and len(names) > 1 else ""
        for name, margin, values in zip(names, self._margins, self._margin_values, strict=True):
            if isinstance(margin, Parametric):
                with np.errstate(all="ignore"):
                    found = goodness.of_margin(margin, values)
                parts |= {prefix + name + suffix: own for suffix, own in found.items()}
        return parts

    def std_error_of(self, function: Callable[[Any], Any], *, progress: bool | None = None) -> Any:
        """The standard error that the parameters give to a figure, by the delta method.

        `function` takes the portfolio, or the marginal, and gives a number, an array or an
        `Estimate`. It is differentiated by JAX, or else called twice for each parameter, as it
        always is after `fit_claims`. The families count as known. For one risk, the sampling error
        of an `Empirical` part is included. Among several it is not, with a warning if the figure
        depends on that part.
        """
        if not callable(function):
            raise TypeError(
                "function must take the fitted law, as in lambda book: jt.value_at_risk(book, "
                f"0.995), but is {function!r}."
            )
        model = self._model
        with Progress(progress, "parameter") as bar:
            error = None
            # A compound sum's gradient takes longer to compile than all its differences take.
            if not isinstance(model, ClaimsModel):
                error = delta.by_gradient(function, model.law, self._values, self.covariance)
            if error is None:
                error = delta.propagate(
                    function, model.law, model.transform, self._values, self.covariance, bar
                )
            has_data = any(margin.is_empirical for margin in self._margins)
            if has_data and len(self._margins) == 1:
                variance = error**2
                variance = variance + delta.variance_from_data(function, self._law, variance, bar)
                error = np.sqrt(variance)
        if has_data and len(self._margins) > 1 and self._depends_on_data(function):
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
        others = (text_table(*table, most=_MOST_YEARS) for table in self._other_tables().values())
        return "\n\n".join([f"{self._caption()}\n{text_table(*self._table())}", *others])

    def _repr_html_(self) -> str:
        tables = self._other_tables().items()
        others = (html_table(*table, caption, most=_MOST_YEARS) for caption, table in tables)
        return html_table(*self._table(), self._caption()) + "".join(others)

    @property
    def _counts(self) -> tuple[CountModel, np.ndarray] | None:
        """The model of the counts and its parameters, if there is one."""
        model = self._model
        if isinstance(model, ClaimsModel):
            return model.frequency, model.split(self._values)[0]
        return (model, self._values) if isinstance(model, CountModel) else None

    @property
    def _amounts(self) -> tuple[JointModel | Margin, np.ndarray] | None:
        """The same for the amounts."""
        model = self._model
        if isinstance(model, ClaimsModel):
            return model.severity, model.split(self._values)[1]
        return None if isinstance(model, CountModel) else (model, self._values)

    @property
    def _margins(self) -> list[Margin]:
        if not self._amounts:
            return []
        model = self._amounts[0]
        return list(model.margins) if isinstance(model, JointModel) else [model]

    @property
    def _margin_values(self) -> list[np.ndarray]:
        return parts_of(self._margins, self._amounts[1])[:-1] if self._amounts else []

    @property
    def _rows(self) -> int:
        if isinstance(self._model, CountModel):
            return len(self._model.counts.values)
        return len(self._margins[0].column.values)

    def _depends_on_data(self, function: Callable[[Any], Any]) -> bool:
        """Whether the figure moves when the values of the `Empirical` marginals do."""
        moved = delta.with_parts(self._law, lambda x: Empirical(0.99 * x.values, x.weights))
        return not np.array_equal(np.asarray(function(moved)), np.asarray(function(self._law)))

    def _by_name(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self._model.transform.names, values.tolist(), strict=True))

    def _caption(self) -> str:
        scores = f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}"
        state = ", NOT CONVERGED" * (not self.converged)
        model = self._model
        rows = f"claims in {model.periods}" if isinstance(model, ClaimsModel) else "rows"
        summary = f"fitted to {self._rows:,} {rows}: {scores}{state}"
        return f"{self._law!r}\n{summary}{self._unreported()}"

    def _unreported(self) -> str:
        """A line on the part of one risk's law that lies below its reporting threshold."""
        if not isinstance(self._model, Parametric) or self._model.column.least_threshold <= 0:
            return ""
        threshold = self._model.column.least_threshold
        if not (share := float(self._law.cdf(np.nextafter(threshold, 0)))) > 0:
            return ""
        return (
            f"\nThis is the law of all losses, and {100 * share:.3g} % of it is below "
            f"{threshold:g}. A count of reported losses goes with jt.Truncated(law, "
            f"lower={threshold:g})."
        )

    def _table(self) -> tuple[list[str], list[tuple[str, ...]]]:
        errors = self.std_errors
        rows = [(name, f"{x:.6g}", f"{errors[name]:.3g}") for name, x in self.parameters.items()]
        return ["parameter", "value", "std_error"], rows

    def _other_tables(self) -> dict[str, tuple[list[str], list[list[str]]]]:
        """By caption. Plain families print their parameters alone."""
        tables = {}
        if self._counts or any(isinstance(m, Parametric) and m.splice for m in self._margins):
            names = ["kolmogorov_smirnov", "anderson_darling"]
            rows = [
                [part, f"{own['rows']:,}", *(f"{own[name]:.3g}" for name in names)]
                for part, own in self.goodness_of_fit.items()
            ]
            tables["Goodness of fit"] = ["part", "rows", *names], rows
        if isinstance(self._model, ClaimsModel):
            tables["Claims by period"] = self._model.counts_table()
        return tables
