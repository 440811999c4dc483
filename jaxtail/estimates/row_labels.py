"""The threshold, level or risk of each entry of an estimate, and when those still hold."""

import numbers
import reprlib
import weakref
from collections.abc import Hashable, Sequence
from types import EllipsisType
from typing import Any

import jax
import numpy as np

from jaxtail.numerics.tracing import Numeric, is_concrete


class RowLabels:
    """It is a static part of an `Estimate`, and all are equal, so that any two estimates stack.

    JAX may therefore put them beside any values, so they remember which they were made for.

    Attributes:
        columns: for each heading, an array shaped like the value; empty if nothing is known.
        named: whether the risks have names, and not just positions.
        total: what an allocation sums to.
    """

    def __init__(
        self,
        columns: dict[str, np.ndarray],
        value: Any,
        named: bool = False,
        total: str = "the expected shortfall",
    ) -> None:
        self.columns, self.named, self.total, self._shape = columns, named, total, np.shape(value)
        self._is_traced = not is_concrete(value)
        self._value: Any = weakref.ref(value) if self._is_traced else value

    @staticmethod
    def of(
        value: Numeric,
        argument: str,
        given: Numeric,
        risks: Sequence[Hashable] = (),
        total: str = "",
    ) -> "RowLabels":
        """For a value shaped like the `given` thresholds or levels, and then like any `risks`."""
        columns = {}
        if is_concrete(given) and (given.ndim or not risks):
            columns[argument] = np.array(given)
        elif given.ndim and risks:
            columns["position"] = np.arange(given.size).reshape(given.shape)
        if risks:
            columns = {heading: column[..., None] for heading, column in columns.items()}
            columns["risk"] = np.fromiter(risks, object)
        full = {heading: np.broadcast_to(c, np.shape(value)) for heading, c in columns.items()}
        return RowLabels(full, value, tuple(risks) != tuple(range(len(risks))), total)

    def belong_to(self, value: Any) -> bool:
        return value is (self._value() if self._is_traced else self._value)

    def passed_to(self, value: Any) -> "RowLabels":
        """The labels for an estimate that is rebuilt around `value`: none if that is a new one.

        Those made under a trace pass to the array that the trace returns. All pass through what
        is no array, such as the masks of `eqx.partition`, without belonging to it.
        """
        if self.belong_to(value) or not isinstance(value, jax.Array | np.ndarray | np.generic):
            return self
        if not is_concrete(value) or value.shape != self._shape:
            return NO_LABELS
        if self._is_traced or np.array_equal(value, self._value):
            return RowLabels(self.columns, value, self.named, self.total)
        return NO_LABELS

    def at(self, index: Any, value: Numeric) -> "RowLabels":
        """The labels of the entries at `index`, which hold `value`."""
        if not is_concrete(index):
            return NO_LABELS
        parts = index if isinstance(index, tuple) else (index,)
        # With an ellipsis, one entry comes as an array with no axis, even if its name is a tuple.
        parts += () if any(part is ... for part in parts) else (...,)
        columns = {heading: column[parts] for heading, column in self.columns.items()}
        is_slice = all(isinstance(part, numbers.Integral | slice | EllipsisType) for part in parts)
        if is_slice and np.ndim(value) < len(self._shape):
            # One level of an allocation is labelled by risk alone, and one risk by level alone.
            columns = {heading: c for heading, c in columns.items() if _varies(c)} or columns
        return RowLabels(columns, value, self.named, self.total)

    def index_of(self, name: str) -> Any:
        """The index that picks the risk of this name."""
        if "risk" not in self.columns or not self.named:
            raise KeyError(
                f"This Estimate has no names of risks, so it has no {name!r}. Index it by "
                "position, or call jt.allocate on a Portfolio made from a dict."
            )
        risks = self.columns["risk"]
        is_it = risks == name
        if not is_it.any():
            names = reprlib.repr(list(dict.fromkeys(risks.flat)))
            raise KeyError(f"This Estimate has no risk named {name!r}; its risks are {names}.")
        places = np.unique(np.nonzero(is_it)[-1])
        column = (*[slice(None)] * (risks.ndim - 1), places[0])
        return column if len(places) == 1 and is_it[column].all() else is_it

    def texts(self) -> dict[str, list[str]]:
        """Each column as it is printed, flat."""
        return {
            heading: _figures(column.ravel(), heading == "level")
            if column.dtype == float
            else list(map(str, column.flat))
            for heading, column in self.columns.items()
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowLabels)

    def __hash__(self) -> int:
        return 0

    def arguments(self) -> dict[str, Any]:
        """Those that build it again; labels that were made under a trace are dropped."""
        if self._is_traced:
            return {"columns": {}, "value": None}
        return {
            "columns": self.columns,
            "value": self._value,
            "named": self.named,
            "total": self.total,
        }


NO_LABELS = RowLabels({}, None)


def _varies(column: np.ndarray) -> bool:
    return len(set(column.flat)) > 1


def _figures(values: np.ndarray, are_levels: bool) -> list[str]:
    """Short numbers in full; the rest to six digits, or enough to tell them apart and from 1."""
    is_short = [float(f"{value:.10g}") == value for value in values]
    texts = []
    for digits in range(6, 18):
        texts = [
            f"{v:.{10 if short else digits}g}" for v, short in zip(values, is_short, strict=True)
        ]
        shown = np.array(texts, float)
        keeps_tails = not are_levels or np.allclose(1 - shown, 1 - values, rtol=1e-3, atol=0)
        if keeps_tails and len(set(shown)) == len(set(values)):
            break
    return texts
