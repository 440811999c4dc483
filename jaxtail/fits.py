"""From loss data to a fitted portfolio, risk, count or period's total."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxtail.copulas.independence import Independence
from jaxtail.estimates.request import Progress
from jaxtail.estimates.warning import UnreliableEstimateWarning, callers_stacklevel
from jaxtail.fitting import diagnostics
from jaxtail.fitting.book import Margins, fit_book
from jaxtail.fitting.candidates import Candidates
from jaxtail.fitting.claims import ClaimsModel
from jaxtail.fitting.data import (
    ClaimCounts,
    Column,
    amounts_of,
    check_aligned,
    check_names,
    column_of,
    columns_of,
    counts_of,
    index_of,
    truncated,
)
from jaxtail.fitting.dates import dates_of
from jaxtail.fitting.empirical import Taus
from jaxtail.fitting.frequency import CountModel, count_families, fit_counts
from jaxtail.fitting.likelihood.joint import parts_of
from jaxtail.fitting.likelihood.margins import Margin, Ranked
from jaxtail.fitting.one_risk import fit_risk
from jaxtail.fitting.parameters import COPULAS, ELLIPTICAL, MARGINALS
from jaxtail.fitting.periods import counted, coverage_remarks
from jaxtail.fitting.result import Fit, FittedModel
from jaxtail.fitting.splice import Splice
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

    The lower end of a support is not fitted: `loc` stays at 0 or at your instance's value, except
    for a SciPy family on the whole line. Negative values need one of those two. Pareto's `scale` is
    the least value, which counts in the AIC. A subclass has its fields fitted, except those that
    are static or annotated `int`; their ranges are not known, so it stops at the boundary if the
    law has become invalid. Wrappers such as `Mixture` are not fitted.

    Ranks allow for no zeros or limits: `jt.Empirical` refuses a censored column, and warns if one
    value fills over a quarter of the rows. Under a generator with no frailty, each zero or censored
    value can double a row's work, and about four million terms in all are refused.

    >>> book = jt.Portfolio([jt.Lomax(2.5), jt.Lomax(1.5, 10)], jt.Gumbel(2))
    >>> fitted = jt.fit(jt.sample(book, 5000, key=0), jt.Lomax, jt.Gumbel)
    >>> round(fitted.parameters["copula.theta"], 1), fitted.portfolio.survival
    (2.0, False)
    """
    require_float64()
    columns, joint = columns_of(data, censored), flag("joint", joint)
    families = [_families(*pair) for pair in _by_column("marginals", marginals, columns, "data")]
    copulas = _copulas(copula, survival, [column.name for column in columns])
    return _fit_table(columns, families, [None] * len(columns), copulas, joint, progress)


@outside_mesh()
@tolerating_nan()
def fit_marginal(
    values: Any,
    family: Any = None,
    *,
    censored: Any = None,
    truncated_below: Any = None,
    threshold: Any = None,
) -> Fit:
    """One risk for these losses, by maximum likelihood. Exact zeros make it `ZeroInflated`.

    Args:
        values: a vector, a list, a Series, or SciPy's `CensoredData`.
        family: one such as `jt.Lomax`, an instance to start from, or None to choose by AIC.
        censored: a mask that is True where a value is only a lower bound.
        truncated_below: the threshold below which losses go unreported: one number, or one for
            each value. The result is the law of all losses, reported or not, unless it is a
            `Pareto` or `GeneralizedPareto` that starts at the threshold. So it does not go with a
            count of the reported losses: `fit_claims` joins those two.
        threshold: an amount. The result is then a `Spliced` law, with `family` up to there and a
            generalized Pareto tail above. The family may then be `jt.Empirical`, for the data.

    The class `GeneralizedPareto` starts at the least reporting threshold where that fits better
    than 0; an instance keeps its `loc`. `CensoredData` loses the order of the rows, so it takes
    only one `truncated_below`.

    A `threshold` counts as known, and needs five exact values on each side. The density may jump
    there. Under censoring or truncation an empirical body is Kaplan and Meier's estimate. It has no
    density, so its AIC cannot be compared with a family's.

    >>> losses = np.random.default_rng(0).lognormal(3.0, 1.0, 20_000)
    >>> fitted = jt.fit_marginal(losses[losses > 10], jt.LogNormal, truncated_below=10)
    >>> round(fitted.parameters["mu"], 1)
    3.0
    """
    require_float64()
    column = column_of(values, censored, "marginal")
    if truncated_below is not None:
        column = truncated(column, truncated_below, values)
    choices = _families("family", family, threshold)
    if not choices:
        raise ValueError(
            "family is Empirical, which has nothing to fit. Call jt.Empirical(values), or give it "
            "a tail with threshold=."
        )
    splice = None if threshold is None else Splice.of(column, threshold, "threshold")
    return _fit_column(column, choices, splice)


@outside_mesh()
@tolerating_nan()
def fit_frequency(counts: Any, family: Any = None, *, exposure: Any = None) -> Fit:
    """The law of a number of claims for one unit of exposure, by maximum likelihood.

    Args:
        counts: whole numbers, one for each period or policy.
        family: `jt.Poisson`, `jt.NegativeBinomial` or `jt.Binomial`, or None to choose by AIC. An
            instance of `Binomial` keeps its n.
        exposure: one for each count. The mean is in proportion to it, while the negative binomial
            keeps its shape, and the binomial its p.

    With exposure e and the mean m for one unit, a negative binomial count of shape r has the
    variance e m + (e m)²/r, and a binomial one has e n trials. That n counts in the AIC, but has no
    standard error. The binomial needs three counts.

    >>> jt.fit_frequency([15, 48, 27], exposure=[1, 2, 1.5]).marginal
    Poisson(mean=20)
    """
    require_float64()
    choices = count_families("family", family)
    return _fit_counts(counts_of(counts, exposure), choices)


@outside_mesh()
@tolerating_nan()
def fit_claims(
    amounts: Any,
    dates: Any,
    *,
    period: str = "year",
    exposure: Any = None,
    frequency: Any = None,
    severity: Any = None,
    threshold: Any = None,
    censored: Any = None,
    truncated_below: Any = None,
) -> Fit:
    """A period's total loss from a listing of claims: a `Fit` whose `.marginal` is a `Compound`.

    Args:
        amounts: one for each claim. A table, with one column a line, gives lines that share their
            events.
        dates: datetimes, dates, ISO text or whole years, in any order.
        period: "year", "quarter" or "month". One with no claim counts as 0.
        exposure: each period's, relative to the one being modelled. A list goes from the first
            date's period to the last's, and a dict or a Series goes by its labels.
        frequency: the count's family, as in `fit_frequency`.
        severity: a claim's family, as in `fit_marginal`, or `jt.Empirical` for the data.
        threshold: the amount above which a claim has a generalized Pareto tail. For a table, this
            and `severity` may be dicts by column.
        censored: a mask that is True where an amount is only a lower bound. The result has no
            such limit.
        truncated_below: the one amount below which claims go unreported. The result is the sum of
            the reported claims.

    Periods are taken to be independent and alike, and so are claims. A date counts on its own
    calendar day, in its own time zone. Keys of `exposure` beyond the dates add periods with no
    claim. With one period the count is Poisson.

    A table's lines are fitted as by `fit(..., joint=False)`, and take no `truncated_below`. For
    another copula, pass the portfolio from `fit` to `Compound`.

    >>> paid = np.random.default_rng(0).lognormal(0.0, 1.0, 60)
    >>> years = np.repeat([2021, 2022, 2023], [17, 25, 18])
    >>> jt.fit_claims(paid, years, severity=jt.LogNormal).marginal.frequency
    Poisson(mean=20)
    """
    require_float64()
    columns = amounts_of(amounts, censored)
    days = dates_of("dates", dates)
    if len(days) != len(columns[0].values):
        raise ValueError(
            f"dates has {len(days):,} rows, but amounts has {len(columns[0].values):,}. Give one "
            "date for each claim."
        )
    check_aligned("dates", index_of(dates), columns[0].subject, columns[0].labels)
    if truncated_below is not None:
        columns = [_reported(columns, truncated_below, amounts)]
    periods, counts = counted(days, period, exposure)
    choices = count_families("frequency", frequency)

    claim = _fit_severity(columns, severity, threshold)
    _warn(coverage_remarks(days, periods, counts))
    count = _fit_counts(counts, choices)

    model = ClaimsModel(cast(CountModel, count._model), cast(Margin, claim._model), periods)
    values = np.append(count._values, claim._values)
    size = len(count._values)
    covariance = np.zeros((len(values), len(values)))
    covariance[:size, :size] = count.covariance
    covariance[size:, size:] = claim.covariance
    highest = count.log_likelihood + claim.log_likelihood
    candidates = Candidates([*count.candidates, *claim.candidates])
    converged = count.converged and claim.converged
    fitted = _result(model, values, covariance, highest, converged, candidates)
    _warn([model.too_rough(fitted.marginal)])
    return fitted


def _fit_table(
    columns: Sequence[Column],
    families: Sequence[Sequence[Any]],
    splices: Sequence[Splice | None],
    copulas: Sequence[tuple[Any, bool]],
    joint: bool,
    progress: bool | None,
) -> Fit:
    taus = Taus.of(columns)
    # These come first, since a total may well make the fit fail.
    _warn([diagnostics.total_rows(columns), diagnostics.total_column(columns)])

    with Progress(progress, "step") as bar:
        triples = list(zip(columns, families, splices, strict=True))
        ranks = {c.name: _ranked(c) for c, own, _ in triples if not own}
        risks = {c.name: fit_risk(c, own, bar, splice) for c, own, splice in triples if own}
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


def _fit_column(column: Column, choices: Sequence[Any], splice: Splice | None) -> Fit:
    risk = fit_risk(column, choices, Progress(False, "fit"), splice)
    margin, verdict, candidates, remarks = risk
    risk = risk._replace(remarks=[*remarks, diagnostics.total_rows([column])])
    _warn(risk.warnings(verdict.values, verdict.remark))
    found = verdict.values, verdict.covariance, verdict.point.log_likelihood, verdict.converged
    return _result(margin, *found, Candidates(candidates))


def _fit_counts(counts: ClaimCounts, choices: list[Any]) -> Fit:
    best, candidates = fit_counts(counts, choices)
    _warn([best.remark])
    found = best.values, best.covariance, best.log_likelihood, best.converged
    return _result(best.model, *found, Candidates(candidates))


def _fit_severity(columns: Sequence[Column], severity: Any, threshold: Any) -> Fit:
    """The law of a reported claim. Each line is fitted alone, so that no copula moves its mean."""
    families = []
    splices = []
    choices = _by_column("severity", severity, columns, "amounts")
    thresholds = _by_column("threshold", threshold, columns, "amounts")
    for column, choice, (argument, own) in zip(columns, choices, thresholds, strict=True):
        families.append(_families(*choice, own))
        splices.append(None if own is None else Splice.of(column, own, argument, True))
    if len(columns) > 1:
        copulas = _copulas(None, None, [column.name for column in columns])
        return _fit_table(columns, families, splices, copulas, False, None)
    if families[0]:
        return _fit_column(columns[0], families[0], splices[0])
    margin = _ranked(columns[0], "Give it a tail with threshold=, or name a family.")
    _warn([diagnostics.total_rows(columns)])
    return _result(margin, np.zeros(0), np.zeros((0, 0)), 0.0, True, Candidates())


def _reported(columns: Sequence[Column], truncated_below: Any, amounts: Any) -> Column:
    if len(columns) > 1:
        raise ValueError(
            "truncated_below is for one column of amounts. Leave it out: several lines are fitted "
            "as they were reported, so the result is already the sum of the reported claims."
        )
    column = truncated(columns[0], truncated_below, amounts)
    if column.thresholds is not None and np.ptp(column.thresholds):
        raise ValueError(
            "truncated_below differs by row, so the periods do not count the same kind of claim. "
            f"Give the highest, {column.thresholds.max():g}, and leave out the claims below it."
        )
    return column


def _by_column(
    argument: str, given: Any, columns: Sequence[Column], of: str
) -> list[tuple[str, Any]]:
    """Each column's entry, with what messages call it. `of` is the table's own argument."""
    names: list[Hashable] = [column.name for column in columns]
    if len(names) == 1:
        return [(argument, given)]
    if isinstance(given, list | tuple):
        if len(given) != len(names):
            raise ValueError(
                f"{argument} has {len(given)} entries, but {of} has {len(names)} columns. Give "
                "one for each, or a single one for all."
            )
        given = dict(zip(names, given, strict=True))
    elif index_of(given) is not None:
        given = dict(given)
    if not isinstance(given, Mapping):
        return [(argument, given)] * len(names)
    check_names(argument, given, names, of)
    return [(f"{argument}[{name!r}]", given.get(name)) for name in names]


def _families(argument: str, choice: Any, threshold: Any = None) -> Sequence[Any]:
    """Those to try; none for ranks."""
    if choice is Empirical:
        return () if threshold is None else [Empirical]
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


def _ranked(column: Column, cure: str = "") -> Ranked:
    if (is_bound := column.is_censored | column.is_interval).any():
        example = f"marginals={{{column.name!r}: jt.Lomax, ...}}"
        cure = cure or f"Give that column a family, as in {example}."
        raise ValueError(
            f"{column.subject} is censored at {column.first(is_bound)}, and a lower "
            f"bound has no rank, so jt.Empirical would understate the tail. {cure}"
        )
    return Ranked.of(column)


def _warn(remarks: Iterable[str]) -> None:
    for remark in filter(None, remarks):
        warnings.warn(remark, UnreliableEstimateWarning, stacklevel=callers_stacklevel())


def _result(model: FittedModel, values: np.ndarray, *rest: Any) -> Fit:
    return Fit(model, values, model.law(values), *rest)
