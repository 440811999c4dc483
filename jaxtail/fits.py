"""From loss data to a fitted portfolio, or to one fitted risk."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxtail.copulas.independence import Independence
from jaxtail.estimates.request import Progress
from jaxtail.estimates.warning import UnreliableEstimateWarning, callers_stacklevel
from jaxtail.fitting import diagnostics
from jaxtail.fitting.book import Margins, fit_book
from jaxtail.fitting.candidates import Candidates
from jaxtail.fitting.data import Column, check_names, column_of, columns_of, truncated
from jaxtail.fitting.empirical import Taus
from jaxtail.fitting.likelihood.joint import JointModel, parts_of
from jaxtail.fitting.likelihood.margins import Margin, Ranked
from jaxtail.fitting.one_risk import fit_risk
from jaxtail.fitting.parameters import COPULAS, ELLIPTICAL, MARGINALS
from jaxtail.fitting.result import Fit
from jaxtail.fitting.starts import checked_copula, checked_marginal
from jaxtail.marginals.empirical import Empirical
from jaxtail.numerics.arguments import flag, require_float64
from jaxtail.numerics.devices import outside_mesh
from jaxtail.numerics.tracing import tolerating_nan


@outside_mesh()
@tolerating_nan()
def fit(
    data: Any,
    marginals: Any = None,
    copula: Any = None,
    *,
    survival: bool | None = None,
    censored: Any = None,
    joint: bool = True,
    progress: bool | None = None,
) -> Fit:
    """A portfolio for these losses, by maximum likelihood.

    Args:
        data: a pandas, polars or Arrow table, a dict of columns, or an array, with one column a
            risk. A column with exact zeros gets a `ZeroInflated` marginal.
        marginals: a family such as `jt.Lomax`, or a list or dict with one for each column. None
            chooses by AIC. An instance is a starting point, and may be of your own subclass.
            `jt.Empirical` takes the data as the marginal, and their ranks for the copula.
        copula: a family such as `jt.Gumbel` or `jt.StudentCopula`, an instance to start from, or a
            list of those to choose among by AIC. None chooses among the Archimedean families.
        survival: the side, as in `Portfolio`. None tries both.
        censored: True where a value is only a lower bound: a mask like `data`, or a dict of
            masks by column.
        joint: whether to fit everything at once, or else the marginals and then the copula.
        progress: whether to show a bar; by default once it has taken two seconds.

    >>> book = jt.Portfolio([jt.Lomax(2.5), jt.Lomax(1.5, 10)], jt.Gumbel(2))
    >>> fitted = jt.fit(jt.sample(book, 5000, key=0), jt.Lomax, jt.Gumbel)
    >>> round(fitted.parameters["copula.theta"], 1), fitted.portfolio.survival
    (2.0, False)
    """
    require_float64()
    columns, joint = columns_of(data, censored), flag("joint", joint)
    families = [_families(*pair) for pair in _by_column(marginals, columns)]
    copulas = _copulas(copula, survival, [column.name for column in columns])
    taus = Taus.of(columns)
    # These come first, since a total may well make the fit fail.
    _warn([diagnostics.total_rows(columns), diagnostics.total_column(columns)])

    with Progress(progress, "fit") as bar:
        bar.expect(sum(map(len, families)) + len(copulas))
        pairs = list(zip(columns, families, strict=True))
        ranks = {column.name: _ranked(column) for column, choices in pairs if not choices}
        risks = {column.name: fit_risk(column, own, bar) for column, own in pairs if own}
        margins = [ranks.get(c.name) or risks[c.name].margin for c in columns]
        first = Margins(margins, [risk.verdict for risk in risks.values()])
        book = fit_book(first, copulas, taus, joint, bar)

    # A joint fit has moved the marginals, and its own verdict covers them.
    earlier = [] if joint else list(risks.values())
    for column, values in zip(columns, parts_of(margins, book.values), strict=False):
        if risk := risks.get(column.name):
            remark = "" if joint else risk.verdict.remark
            _warn(risk.warnings(values, remark and f"In {column.subject}: {remark}"))
    _warn(
        [
            book.verdict.remark,
            taus.remark(columns, may_differ=book.model.copula.has_matrix),
            *(diagnostics.pile_of_ranks(c) for c in columns if c.name in ranks),
        ]
    )
    converged = book.verdict.converged and all(risk.verdict.converged for risk in earlier)
    chosen = (risk.candidates for risk in risks.values() if len(risk.candidates) > 1)
    candidates = Candidates([*book.candidates, *(row for rows in chosen for row in rows)])
    highest = book.log_likelihood
    return _result(book.model, book.values, book.covariance, highest, converged, candidates)


@outside_mesh()
@tolerating_nan()
def fit_marginal(
    values: Any, family: Any = None, *, censored: Any = None, truncated_below: Any = None
) -> Fit:
    """One risk for these losses, by maximum likelihood. Exact zeros make it `ZeroInflated`.

    Args:
        values: a vector, a list, a Series, or SciPy's `CensoredData`.
        family: one such as `jt.Lomax`, an instance to start from, or None to choose by AIC.
        censored: a mask that is True where a value is only a lower bound.
        truncated_below: the threshold below which losses go unreported: one number, or one for
            each value. The result is the law of all losses, reported or not, unless it is a
            `Pareto` or `GeneralizedPareto` that starts at the threshold.

    >>> losses = np.random.default_rng(0).lognormal(3.0, 1.0, 20_000)
    >>> fitted = jt.fit_marginal(losses[losses > 10], jt.LogNormal, truncated_below=10)
    >>> round(fitted.parameters["mu"], 1)
    3.0
    """
    require_float64()
    column = column_of(values, censored, "marginal")
    if truncated_below is not None:
        column = truncated(column, truncated_below, values)
    choices = _families("family", family)
    if not choices:
        raise ValueError(
            "family is Empirical, which has nothing to fit. Call jt.Empirical(values)."
        )
    risk = fit_risk(column, choices, Progress(False, "fit"))
    margin, verdict, candidates, remarks = risk
    risk = risk._replace(remarks=[*remarks, diagnostics.total_rows([column])])
    _warn(risk.warnings(verdict.values, verdict.remark))
    found = verdict.values, verdict.covariance, verdict.point.log_likelihood, verdict.converged
    return _result(margin, *found, Candidates(candidates))


def _by_column(marginals: Any, columns: Sequence[Column]) -> list[tuple[str, Any]]:
    """Each column's choice, with what messages call it."""
    names: list[Hashable] = [column.name for column in columns]
    if isinstance(marginals, list | tuple):
        if len(marginals) != len(names):
            raise ValueError(
                f"marginals has {len(marginals)} entries, but data has {len(names)} columns. Give "
                "one for each, or a single family for all."
            )
        marginals = dict(zip(names, marginals, strict=True))
    if not isinstance(marginals, Mapping):
        return [("marginals", marginals)] * len(names)
    check_names("marginals", marginals, names)
    return [(f"marginals[{name!r}]", marginals.get(name)) for name in names]


def _families(argument: str, choice: Any) -> Sequence[Any]:
    """Those to try; none for ranks."""
    if choice is Empirical:
        return ()
    return MARGINALS if choice is None else [checked_marginal(argument, choice)]


def _copulas(copula: Any, survival: Any, names: Sequence[Hashable]) -> list[tuple[Any, bool]]:
    sides = (False, True) if survival is None else (flag("survival", survival),)
    given = COPULAS if copula is None else copula if isinstance(copula, list | tuple) else [copula]
    if not given:
        raise ValueError("copula is empty. List the families to choose among, or leave it out.")
    choices = [checked_copula(choice, names) for choice in given]
    symmetric = {Independence, *ELLIPTICAL}
    return [
        (choice, side)
        for choice in choices
        for side in (
            sides[:1] if any(kind in (choice, type(choice)) for kind in symmetric) else sides
        )
    ]


def _ranked(column: Column) -> Ranked:
    if column.is_censored.any():
        raise ValueError(
            f"{column.subject} is censored at {column.first(column.is_censored)}, and a lower "
            "bound has no rank, so jt.Empirical would understate the tail. Give that column a "
            f"family, as in marginals={{{column.name!r}: jt.Lomax, ...}}."
        )
    return Ranked.of(column)


def _warn(remarks: Iterable[str]) -> None:
    for remark in filter(None, remarks):
        warnings.warn(remark, UnreliableEstimateWarning, stacklevel=callers_stacklevel())


def _result(model: JointModel | Margin, values: np.ndarray, *rest: Any) -> Fit:
    return Fit(model, values, model.law(values), *rest)
