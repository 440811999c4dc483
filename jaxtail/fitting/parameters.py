"""A law's free parameters; and those of the built-in families, with their first guesses."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtail.convolution.tables.marginal import TabulatedSum
from jaxtail.copulas.amh import AMH
from jaxtail.copulas.clayton import Clayton
from jaxtail.copulas.correlation import nearest_valid, symmetrised
from jaxtail.copulas.elliptical import EllipticalCopula, GaussianCopula, StudentCopula
from jaxtail.copulas.frank import Frank
from jaxtail.copulas.gumbel import Gumbel
from jaxtail.copulas.independence import Independence
from jaxtail.copulas.joe import Joe
from jaxtail.fitting.data import distinct_texts
from jaxtail.fitting.transform import POSITIVE, ParameterTransform, Range
from jaxtail.formulas.formula import Formula
from jaxtail.marginals.burr import Burr
from jaxtail.marginals.frechet import Frechet
from jaxtail.marginals.gamma import Gamma, InverseGamma
from jaxtail.marginals.generalized_pareto import GeneralizedPareto
from jaxtail.marginals.lognormal import LogNormal
from jaxtail.marginals.lomax import Lomax, Pareto
from jaxtail.marginals.weibull import Weibull
from jaxtail.numerics.tracing import xp


class Parameters(NamedTuple):
    law: Any
    """With the starting values."""
    leaves: tuple[int, ...]
    """Which of its leaves are free."""
    transform: ParameterTransform
    """With an entry for each element of those."""
    is_guessed: bool = False
    """Whether the ranges are only what the starting values suggest."""

    @staticmethod
    def named(law: Any, ranges: Mapping[str, Range]) -> "Parameters":
        """For a law whose leaves are scalar fields."""
        names = [_name(path) for path, _ in jax.tree.flatten_with_path(law)[0]]
        free = [name for name in names if name in ranges]
        return Parameters(
            law, tuple(map(names.index, free)), ParameterTransform(free, [ranges[k] for k in free])
        )

    @staticmethod
    def of_users(law: Any, fixed: tuple[str, ...] = ()) -> "Parameters":
        """All its real fields. A positive one is guessed to stay so, and may be of any size."""
        fixed += tuple(
            field.name for field in dataclasses.fields(law) if field.type in (int, "int")
        )
        inside = jax.tree.flatten_with_path(
            law, lambda part: isinstance(part, Formula | TabulatedSum)
        )[0]
        own = {path for path, _ in inside}
        leaves, names, ranges = [], [], []
        for k, (path, leaf) in enumerate(jax.tree.flatten_with_path(law)[0]):
            is_real = np.asarray(leaf).dtype.kind in "fiu" and np.isfinite(leaf).all()
            if is_real and path in own and _name(path) not in fixed:
                leaves.append(k)
                for index, start in np.ndenumerate(np.asarray(leaf, float)):
                    names.append(_name(path) + str(list(index)) * bool(index))
                    ranges.append(POSITIVE if start > 0 else Range(unit=abs(start) or 1.0))
        return Parameters(law, tuple(leaves), ParameterTransform(names, ranges), is_guessed=True)

    def around(self, values: np.ndarray, units: np.ndarray) -> "Parameters":
        """Starting from these values, free to cross 0, and with these as large changes."""
        ranges = [Range(centre=x, unit=unit) for x, unit in zip(values, units, strict=True)]
        return Parameters(
            self.at(values), self.leaves, ParameterTransform(self.transform.names, ranges)
        )

    def start(self) -> np.ndarray:
        leaves = jax.tree.leaves(self.law)
        if self.has_matrix:
            leaves[0] = leaves[0][np.triu_indices_from(leaves[0], 1)]
        return np.concatenate([np.zeros(0), *(np.ravel(leaves[k]) for k in self.leaves)])

    def at(self, values: np.ndarray) -> Any:
        """The law with these values, which nothing has checked."""
        leaves, structure = jax.tree.flatten(self.law)
        used = 0
        if self.has_matrix:
            n = len(leaves[0])
            places, used = np.zeros((n, n), int), n * (n - 1) // 2
            places[np.triu_indices(n, 1)] = np.arange(used)
            leaves[0] = symmetrised(xp.take(values, places + places.T))
        for k in self.leaves[self.has_matrix :]:
            size, shape = np.size(leaves[k]), np.shape(leaves[k])
            leaves[k], used = values[used : used + size].reshape(shape).copy()[()], used + size
        return structure.unflatten(leaves) if self.leaves else self.law

    @property
    def has_matrix(self) -> bool:
        """Whether its first leaf is a correlation matrix, with one parameter for each pair."""
        return isinstance(self.law, EllipticalCopula) and bool(np.ndim(self.law.correlation))


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path).lstrip(".")


# The built-in families, each with its free parameters, their ranges and a first guess.

# Of two that fit equally well, the earlier is chosen.
MARGINALS = Lomax, LogNormal, Weibull, Gamma, InverseGamma, Frechet, Burr, Pareto, GeneralizedPareto
COPULAS = Independence, Gumbel, Clayton, Frank, Joe, AMH
"""Those that `fit` chooses among by default."""
ELLIPTICAL = GaussianCopula, StudentCopula

_MARGINAL_RANGES = {"mu": Range(), "xi": Range()} | dict.fromkeys(
    ("alpha", "scale", "sigma", "shape", "c", "k"), POSITIVE
)


def marginal_parameters(law: Any) -> Parameters:
    """The lower end of a support is fixed, since the likelihood has no slope of 0 in it."""
    fixed = "scale" if isinstance(law, Pareto) else "loc"
    return Parameters.named(law, {k: v for k, v in _MARGINAL_RANGES.items() if k != fixed})


def marginal_guess(family: Any, x: np.ndarray, lower: float, loc: float) -> Any:
    """From positive amounts, and in proportion to them. The last two are the Pareto laws' ends."""
    logs = np.log(x)
    build: Callable[..., Any] = family
    centre, spread = logs.mean(), logs.std()
    if issubclass(family, Pareto):
        return build(1 / (centre - np.log(lower)), lower)
    if issubclass(family, LogNormal):
        return build(centre, spread)
    if issubclass(family, Burr):
        return build(1.8 / spread, 1.0, np.exp(centre))
    if issubclass(family, Lomax):
        return build(2.0, 2 * np.median(x))
    if issubclass(family, GeneralizedPareto):
        return build(0.5, np.median(x), loc)
    # The reciprocal of a Fréchet risk is a Weibull one, and that of an inverse gamma a gamma one.
    sign = -1 if issubclass(family, Frechet | InverseGamma) else 1
    if issubclass(family, Weibull | Frechet):
        power = sign * 1.28 / spread
        return build(abs(power), np.exp(_log_mean(power * logs) / power))
    gap = _log_mean(sign * logs) - sign * centre
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    return build(shape, np.exp(sign * _log_mean(sign * logs)) / shape**sign)


def _log_mean(logs: np.ndarray) -> float:
    return logs.max() + np.log(np.exp(logs - logs.max()).mean())


def copula_parameters(generator: Any, n: int) -> Parameters:
    """Over all that gives a copula for n risks."""
    if isinstance(generator, Clayton):
        span = Range(-1 / (n - 1), includes_low=n > 2)
    elif isinstance(generator, Frank):
        span = Range(unit=3.0) if n == 2 else Range(0.0, includes_low=True)
    elif isinstance(generator, AMH):
        span = Range(-1.0 if n == 2 else 0.0, 1.0, includes_low=True)
    else:
        span = Range(1.0, includes_low=True)
    return Parameters.named(generator, {"theta": span})


def elliptical_parameters(copula: EllipticalCopula, names: Sequence[Hashable]) -> Parameters:
    """One correlation stays one number."""
    ranges = {"correlation": Range(-1 / (len(names) - 1), 1.0)}
    if np.ndim(copula.correlation):
        pairs = itertools.combinations(distinct_texts(names), 2)
        ranges = {f"correlation[{first}, {second}]": Range(-1.0, 1.0) for first, second in pairs}
    if isinstance(copula, StudentCopula):
        ranges["df"] = Range(1.0, _MOST_DF)
    leaves = tuple(range(len(jax.tree.leaves(copula))))
    return Parameters(copula, leaves, ParameterTransform(ranges, ranges.values()))


_MOST_DF, _FIRST_DF = 1000.0, 8.0


def elliptical_guess(family: Any, taus: np.ndarray, names: Sequence[Hashable]) -> EllipticalCopula:
    """From the matrix of Kendall's taus."""
    matrix = nearest_valid(np.sin(np.pi / 2 * taus), 0.01)
    copula = family(matrix, _FIRST_DF) if issubclass(family, StudentCopula) else family(matrix)
    return copula._with(
        copula.correlation, None if list(names) == list(range(len(names))) else tuple(names)
    )


def copula_guess(family: Any, tau: float) -> Any:
    """Always one of positive dependence, whose density is nowhere 0."""
    if issubclass(family, Independence):
        return family()
    return family.from_tau(np.clip(tau, 0.02, 0.3 if issubclass(family, AMH) else 0.9))
