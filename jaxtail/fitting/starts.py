"""From what a user names, a family or an instance, to the starts that a fit tries in turn."""

import inspect
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxtail.copulas.base import AbstractGenerator, Generator
from jaxtail.fitting.data import Column
from jaxtail.fitting.empirical import Taus
from jaxtail.fitting.optimise import NoFit
from jaxtail.fitting.parameters import (
    COPULAS,
    ELLIPTICAL,
    MARGINALS,
    Parameters,
    copula_guess,
    copula_parameters,
    elliptical_guess,
    elliptical_parameters,
    marginal_guess,
    marginal_parameters,
)
from jaxtail.fitting.scipy_family import SciPyFamily
from jaxtail.marginals.base import AbstractMarginal, Marginal
from jaxtail.marginals.counts import PanjerCount
from jaxtail.marginals.empirical import Empirical
from jaxtail.marginals.from_scipy import is_a, scipy_name
from jaxtail.marginals.generalized_pareto import GeneralizedPareto
from jaxtail.marginals.laws.law import refuse_atoms
from jaxtail.marginals.lomax import Pareto
from jaxtail.marginals.mixture import ZeroInflated

_MOST_MISSING = 7.0
"""A stretch in which a law expects this many values is empty once in a thousand samples."""
_MOST_CORRELATED = 40
"""The curvature costs the square of the number of pairs."""
_STATED_INDICES = "tail_index", "index_at_zero", "index_at_infinity"


def name_of(choice: Any) -> str:
    return _kind(choice).__name__ if not _is_scipys(choice) else _scipy_family(choice).name


def checked_marginal(argument: str, choice: Any) -> Any:
    """A built-in family or a member of one, a user's own law, or one of SciPy's."""
    if isinstance(choice, ZeroInflated):
        return checked_marginal(argument, choice.risk)
    is_discrete = is_a(_scipy_family(choice), "rv_discrete", "DiscreteDistribution")
    if is_discrete or issubclass(_kind(choice), PanjerCount):
        raise TypeError(
            f"{argument} is a discrete family, which cannot be fitted to amounts. For numbers of "
            "claims use jt.fit_frequency(counts), and for dated claims jt.fit_claims(amounts, "
            "dates)."
        )
    if scipy_name(_scipy_family(choice)) == "pareto":
        return Pareto
    kind = _kind(choice)
    if _is_scipys(choice) or issubclass(kind, MARGINALS):
        return _unaltered(argument, choice)
    if isinstance(choice, Empirical):
        raise TypeError(
            f"{argument} is an instance of Empirical, which has nothing to start from. Pass the "
            "class jt.Empirical, which takes the column's own values."
        )
    if not issubclass(kind, AbstractMarginal):
        raise TypeError(
            f"{argument} must be a family such as jt.Lomax, an instance to start from, or None to "
            f"choose by AIC, not {choice!r}."
        )
    if not (kind._users_method or isinstance(choice, Marginal)):
        raise TypeError(
            f"{argument} is {kind.__name__}, which cannot be fitted as a whole. Name the family "
            "inside it: zeros are found by themselves, censored= stands for a limit, and "
            "fit_marginal's truncated_below= for a reporting threshold. Its threshold= gives a "
            "splice. For another shape, subclass jt.AbstractMarginal."
        )
    law = _instance(argument, choice)
    law._lower()
    if law._has_breakpoints():
        refuse_atoms(law._law(), law)
    return law


def checked_copula(choice: Any, names: Sequence[Hashable]) -> Any:
    n = len(names)
    if issubclass(_kind(choice), ELLIPTICAL):
        choice = _unaltered(
            "copula", choice if isinstance(choice, type) else choice._for_risks(names)
        )
        if n > _MOST_CORRELATED and (isinstance(choice, type) or np.ndim(choice.correlation)):
            raise ValueError(
                f"data has {n} columns, and fit takes a correlation matrix for at most "
                f"{_MOST_CORRELATED}. Start from one number, as in jt.GaussianCopula(0.2), or use "
                'jt.nearest_correlation(np.sin(np.pi / 2 * frame.corr("kendall"))).'
            )
        if not isinstance(choice, type):
            choice._check_dimension(n)
        return choice
    if not issubclass(_kind(choice), AbstractGenerator):
        raise TypeError(
            "copula must be a family such as jt.Gumbel, an instance to start from, a list of "
            f"those, or None to choose by AIC, not {choice!r}."
        )
    _unaltered("copula", choice)
    if isinstance(choice, type) and issubclass(choice, COPULAS):
        copula_guess(choice, 0.1)._check_dimension(n)
        return choice
    generator = _instance("copula", choice)
    generator._check_dimension(n)
    return generator


def marginal_starts(choice: Any, column: Column) -> Iterator[Parameters]:
    if _is_scipys(choice):
        for loc in _lower_ends(choice, column):
            yield SciPyFamily.of(choice, column.values[~column.is_zero], loc).parameters()
    elif _is_built_in(choice):
        for loc in _lower_ends(choice, column):
            yield from _built_in(choice, column, loc)
    else:
        yield _users(choice)


def _lower_ends(choice: Any, column: Column) -> list[float]:
    """The generalized Pareto family starts at 0, or failing that at the reporting threshold.

    Above a threshold u, one that starts at 0 is one that starts at u with `scale + xi u` for its
    scale. So the second holds every law that the first does, and those with scales below `xi u`.
    """
    is_family = isinstance(choice, type) and issubclass(choice, GeneralizedPareto)
    is_family = is_family or scipy_name(choice) == "genpareto"
    if not is_family:
        return [0.0 if _is_scipys(choice) else float(getattr(choice, "loc", 0.0))]
    threshold = column.least_threshold
    if column.values.min() < 0:
        return [threshold]
    return [0.0, threshold] if threshold > 0 else [0.0]


def copula_starts(choice: Any, names: Sequence[Hashable], taus: Taus) -> Iterator[Parameters]:
    n, tau = len(names), float(taus.usual.mean())
    if issubclass(_kind(choice), ELLIPTICAL):
        guess = elliptical_guess(_kind(choice), taus.matrix(), names)
        if not isinstance(choice, type):
            given = elliptical_parameters(choice, names)
            if np.isfinite(given.transform.position(given.start())).all():
                yield given
            if not np.ndim(choice.correlation):
                guess = guess._with(guess.correlation[taus.pairs].mean())
        yield elliptical_parameters(guess, names)
        return
    if not _is_built_in(choice):
        yield _users(choice)
        return
    if not isinstance(choice, type):
        given = copula_parameters(choice, n)
        # The end of a range is infinitely far away once transformed.
        if np.isfinite(given.transform.position(given.start())).all():
            yield given
    yield copula_parameters(copula_guess(_kind(choice), tau), n)


def _built_in(choice: Any, column: Column, loc: float) -> Iterator[Parameters]:
    exact = column.values[column.is_exact]
    if (is_below := column.is_exact & (column.values < loc)).any():
        side = f"values below loc = {loc:g}" if loc else "negative values"
        raise NoFit(f"the family takes no {side}, and there is {column.first(is_below)}")
    lower = _paretos_scale(exact, column.least_threshold)
    if issubclass(_kind(choice), Pareto) and column.intervals is not None:
        lower = _paretos_scale_in_intervals(column, column.intervals[:, 0].min(), lower)
    if not isinstance(choice, type):
        is_pareto = isinstance(choice, Pareto)
        yield marginal_parameters(_kind(choice)(choice.alpha, lower) if is_pareto else choice)
    try:
        guess = marginal_guess(_kind(choice), exact[exact > loc] - loc, lower, loc)
    except ValueError as error:
        raise NoFit(f"its first guess is out of range ({error})") from None
    yield marginal_parameters(guess)


def _paretos_scale(exact: np.ndarray, threshold: float) -> float:
    """The least value, unless it is just above the threshold, which then hides the true start."""
    least = exact.min()
    if threshold <= 0:
        return least
    expected_below = len(exact) * np.log(least / threshold) / np.log(exact / least).mean()
    return threshold if expected_below < _MOST_MISSING else least


def _paretos_scale_in_intervals(column: Column, lowest_end: float, scale: float) -> float:
    if lowest_end < scale and not 0 < lowest_end == column.least_threshold:
        raise NoFit(
            "its scale is the least value, which is censored. Give it as truncated_below if you "
            "know it"
        )
    return min(lowest_end, scale)


def _users(law: Any) -> Parameters:
    has_fields = not isinstance(law, Generator | Marginal)
    return Parameters.of_users(law) if has_fields else Parameters.named(law, {})


def _instance(argument: str, choice: Any) -> Any:
    try:
        law = choice() if isinstance(choice, type) else choice
    except TypeError:
        raise TypeError(
            f"{argument} is the class {choice.__name__}, for whose fields jaxtail has no first "
            f"guess. Pass an instance, {choice.__name__}(...), and the fit starts from its values."
        ) from None
    if law._users_method:
        _refuse_stated_indices(argument, law)
    return law


def _refuse_stated_indices(argument: str, law: Any) -> None:
    """One that the formula does not read would stay behind as the other fields move."""
    free, points = Parameters.of_users(law), np.geomspace(1e-12, 1e12, 49)
    for name in set(free.transform.names) & set(_STATED_INDICES):
        moved = free.at(free.start() * np.where(np.array(free.transform.names) == name, 0.9, 1.0))
        if np.array_equal(moved._formula()(points), law._formula()(points), equal_nan=True):
            raise TypeError(
                f"{argument} has the field {name}, which its {law._users_method} does not use, so "
                "it cannot be fitted. Make it a property that follows from the other fields."
            )


def _unaltered(argument: str, choice: Any) -> Any:
    """A subclass of a built-in family is fitted as that, so it must have the same parameters."""
    kind = _kind(choice)
    for family in MARGINALS + COPULAS + ELLIPTICAL:
        if issubclass(kind, family) and _arguments(kind) != _arguments(family):
            raise TypeError(
                f"{argument} is {kind.__name__}, a {family.__name__} with other arguments, whose "
                "ties a fit would not keep. Subclass jt.AbstractMarginal or jt.AbstractGenerator."
            )
    return choice


def _arguments(kind: Any) -> list[str]:
    return list(inspect.signature(kind.__init__).parameters)


def _kind(choice: Any) -> Any:
    return choice if isinstance(choice, type) else type(choice)


def _is_built_in(choice: Any) -> bool:
    return issubclass(_kind(choice), MARGINALS + COPULAS)


def _scipy_family(choice: Any) -> Any:
    return getattr(choice, "dist", choice)


def _is_scipys(choice: Any) -> bool:
    return is_a(_scipy_family(choice), "rv_continuous")
