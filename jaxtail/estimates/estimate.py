"""`Estimate`, the result of a verb, and how a route's results become one."""

import dataclasses
import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtail.estimates.outcome import RESOLUTION, Results, Trouble
from jaxtail.estimates.row_labels import NO_LABELS, RowLabels
from jaxtail.estimates.warning import UnreliableEstimateWarning, callers_stacklevel
from jaxtail.numerics.arguments import parameter, untraced
from jaxtail.numerics.printing import amount, data_frame, html_table, text_table
from jaxtail.numerics.tracing import Numeric, is_concrete, stop_gradient, xp


class MethodRecord:
    """The method behind an estimate.

    It is a static part of an `Estimate`, and all are equal, so that any two estimates stack.
    """

    def __init__(self, method: Any) -> None:
        self.method = jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else None, method)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MethodRecord)

    def __hash__(self) -> int:
        return 0

    def __deepcopy__(self, memo: Any) -> "MethodRecord":
        return self


class Estimate(eqx.Module):
    """A value with its standard error; arrays of them if an array was asked for.

    It prints each value beside its threshold, level or risk. Indexing keeps those labels, and an
    allocation also takes a risk's name. Where JAX has changed the values, positions stand in.

    Attributes:
        value: the estimate.
        std_error: its standard error, or for `Convolution` an estimate of its numerical error.
        cv: the standard deviation of one draw, over the value; 0 for `Convolution`.
        reliable: False if the error bar cannot be trusted, or `rtol` was not reached.
        num_samples: the number of draws or lattice points; for an array, the most for any entry.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Gumbel(2))
    >>> low, high = jt.tail_probability(book, 200).interval(0.999)
    >>> bool(low < 7.9595e-5 < high)
    True
    """

    value: Numeric
    std_error: Numeric
    cv: Numeric
    reliable: Numeric | bool
    num_samples: int = eqx.field(static=True)
    _degrees_of_freedom: int = eqx.field(static=True)
    _source: MethodRecord = eqx.field(static=True, default=MethodRecord(None))
    _labels: RowLabels = eqx.field(static=True, default=NO_LABELS)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `value`."""
        return np.shape(self.value)

    @property
    def ndim(self) -> int:
        """That of `value`."""
        return np.ndim(self.value)

    @property
    def method(self) -> Any:
        """The method that ran, such as `Convolution()` or `TiltedRadial()`."""
        return self._source.method

    @property
    def relative_error(self) -> Numeric:
        """`std_error` over `value`: 0 for an exact value, and infinite if nothing was hit."""
        return ratio_to(self.value, self.std_error, self.reliable)

    def interval(self, level: float = 0.95) -> tuple[Numeric, Numeric]:
        """The lower and upper ends of a confidence interval, by Student's t."""
        from scipy.special import stdtrit

        beyond = 1 - parameter("level", level, 0, 1, hint="For 95 % write 0.95.")
        half = -stdtrit(self._degrees_of_freedom, beyond / 2) * self.std_error
        return self.value - half, self.value + half

    def to_pandas(self) -> Any:
        """A DataFrame of value, std_error and reliable, indexed by `s`, `level` or `risk`.

        An allocation at an array of levels is indexed by level and risk. It needs pandas.

        >>> book = jt.Portfolio({"fire": jt.Lomax(2.5), "flood": jt.Lomax(2.5, 2)}, jt.Gumbel(2))
        >>> jt.allocate(book, 0.995).to_pandas().index.tolist()
        ['fire', 'flood']
        """
        untraced("to_pandas", self)
        columns = {"value": self.value, "std_error": self.std_error, "reliable": self.reliable}
        return data_frame(columns, self._labels.columns)

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(
                f"This Estimate holds {np.size(self.value)} values, so it is no float. Use .value."
            )
        return float(np.reshape(self.value, ()))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype)

    def __getitem__(self, index: Any) -> "Estimate":
        """The estimates at some of the thresholds, levels or risks; a string names a risk."""
        self._require_items()
        index = self._labels.index_of(index) if isinstance(index, str) else index
        picked = jax.tree.map(lambda part: part[index], self)
        return dataclasses.replace(picked, _labels=self._labels.at(index, picked.value))

    def __len__(self) -> int:
        self._require_items()
        return self.shape[0]

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return f"Estimate(traced, shape={self.shape})"
        if self.ndim:
            return f"{self._caption()}\n{text_table(*self._table())}"
        value, error = _rounded(self.value, self.std_error)
        flag = "" if self.reliable else ", reliable=False"
        return f"Estimate({value} ± {error}, num_samples={self.num_samples}{flag})"

    def _repr_html_(self) -> str:
        return html_table(*self._table(), self._caption())

    def _require_items(self) -> None:
        if not self.ndim:
            raise TypeError("This Estimate holds one value, so it has no items. Use .value.")

    def _caption(self) -> str:
        return f"Estimate from {self.num_samples:,} {getattr(self.method, '_unit', 'draws')}"

    def _table(self) -> tuple[list[str], list[list[str]]]:
        value, error, reliable = map(np.asarray, (self.value, self.std_error, self.reliable))
        places = list(np.ndindex(value.shape))
        labels = self._labels.texts() or {"": [", ".join(map(str, at)) for at in places]}
        rows = [
            [*label, *_rounded(value[at], error[at]), str(reliable[at])]
            for at, *label in zip(places, *labels.values(), strict=True)
        ]
        return [*labels, "value", "std_error", "reliable"], rows


def _get_labels(estimate: Estimate) -> RowLabels:
    labels = vars(estimate)["_labels"]
    return labels if labels.belong_to(estimate.value) else NO_LABELS


def _set_labels(estimate: Estimate, labels: RowLabels) -> None:
    vars(estimate)["_labels"] = labels.passed_to(vars(estimate).get("value"))


# JAX rebuilds an estimate without `__init__`, from any values and perhaps another's labels. Setting
# the field is the one step that every way of building shares, so the labels are checked there.
Estimate._labels = property(_get_labels, _set_labels)  # pyright: ignore


def figure_of(result: Any) -> Numeric:
    """What a user's function returned, as an array that may be traced."""
    if isinstance(result, list | tuple):
        return xp.stack([figure_of(part) for part in result])
    value = result.value if isinstance(result, Estimate) else result
    try:
        return (
            np.asarray(value if value is not None else "", float)
            if is_concrete(value)
            else value.astype(float)
        )
    except (TypeError, ValueError, AttributeError):
        raise TypeError(
            "function must return a number, an array or an Estimate, but returned "
            f"{type(result).__name__}. Pick the figures out of it."
        ) from None


def ratio_to(value: Numeric, size: Numeric, reliable: Numeric | bool) -> Numeric:
    """size/|value|. Where the value is 0, it is 0 if that is exact and infinite if not."""
    zero = value == 0
    at_zero = xp.where(reliable, 0.0, np.inf)
    return xp.where(zero, at_zero, size / xp.where(zero, 1.0, xp.abs(value)))[()]


def _rounded(value: Numeric, error: Numeric) -> tuple[str, str]:
    """Both as text, down to the second digit of the error."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.6g}", f"{error:.2g}"
    last, power = math.floor(math.log10(error)) - 1, math.floor(math.log10(abs(value)))
    if -3 <= power < 6 and last <= 0:
        return f"{value:.{-last}f}", f"{error:.{-last}f}"
    if max(4, last + 4) <= power < 15:
        return amount(float(value), power - last + 1), amount(float(error), 2)
    return f"{value:.{max(power - last, 0)}e}", f"{error:.1e}"


# From a route's results to an `Estimate`, with a warning about those that are unreliable.

_EXPLANATIONS = {
    Trouble.CAPPED: (
        f"rtol was not reached within the cap on draws, or is below the resolution of "
        f"{RESOLUTION:g}"
    ),
    Trouble.NOT_CONVERGED: (
        "the lattice had not converged to rtol at its largest size, so the error bar may be too "
        f"small, or rtol is below the resolution of {RESOLUTION:g}"
    ),
    Trouble.OFF_PLAN: "its plan does not reach rtol there, or does not cover it, which gives NaN",
    Trouble.FEW_DRAWS: "a few draws carry most of the variance, so the error bar may be too small",
    Trouble.NO_SPREAD: "nothing was hit (every draw gave the same value), so there is no error bar",
    Trouble.CONTRADICTED: "another method finds mass that these draws missed",
    Trouble.IMPRECISE: (
        "a custom formula, or the table of a sum, has too few digits there for rtol, and more "
        "draws would not help"
    ),
    Trouble.LOW_DENSITY: (
        "rtol was not reached, since S has little or no density at that level; the error bar spans "
        "the values that fit it"
    ),
}
_BEYOND_DRAWS = Trouble.IMPRECISE, Trouble.LOW_DENSITY


def to_estimate(
    results: Results,
    argument: str,
    values: Numeric,
    risks: Sequence[Hashable] = (),
    total: str = "",
) -> Estimate:
    """An estimate shaped like the `values` of the user's `argument`, then like any `risks`."""
    outcome = results.outcome
    # Under `grad` alone the values are known. A call that fixes its draws is traced all the same.
    known = stop_gradient((outcome, values)) if results.warns_under_grad else (outcome, values)
    if is_concrete(known):
        _report(results._replace(outcome=known[0]), argument, np.ravel(known[1]))
    reliable = xp.broadcast_to(outcome.trouble[:, None] == 0, outcome.value.shape)
    cv = ratio_to(stop_gradient(outcome.value), outcome.deviation, reliable)
    shape = values.shape + (outcome.value.shape[1:] if risks else ())
    parts = [outcome.value, outcome.std_error, cv, reliable]
    value, error, cv, reliable = (part.reshape(shape)[()] for part in parts)
    reliable = bool(reliable) if isinstance(reliable, np.bool_) else reliable
    counts = results.num_samples, results.degrees_of_freedom
    labels = RowLabels.of(value, argument, values, risks, total)
    return Estimate(value, error, cv, reliable, *counts, MethodRecord(results.method), labels)


def _report(results: Results, argument: str, values: np.ndarray) -> None:
    troubles = results.outcome.trouble
    is_nan = np.isnan(results.outcome.value).any(1) & (troubles != Trouble.OFF_PLAN)
    if (lost := values[(troubles == Trouble.NOT_A_NUMBER) | is_nan]).size:
        raise FloatingPointError(
            f"The result at {argument} = {lost[0]:g} was NaN: a formula or a parameter has run "
            "out of float64's range. Rescale the risks, or write a custom formula with log1p and "
            "expm1."
        )
    for trouble, explanation in _EXPLANATIONS.items():
        where = values[troubles == trouble]
        if where.size:
            advice = "Ask for a larger rtol." if trouble in _BEYOND_DRAWS else results.advice
            listed = ", ".join(f"{value:.10g}" for value in where[:4])
            warnings.warn(
                f"The estimate at {argument} = {listed}{', ...' * (where.size > 4)} is not "
                f"reliable: {explanation}. {advice}",
                UnreliableEstimateWarning,
                stacklevel=callers_stacklevel(),
            )
