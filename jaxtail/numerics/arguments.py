"""Checks of what users pass. Traced values go through unchecked, having no value yet."""

import datetime
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtail.numerics.tracing import Numeric, Real, is_concrete, xp


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64") or jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError(
            "jaxtail needs float64, which is switched off. Switch it on with "
            'jax.config.update("jax_enable_x64", True), or unset JAX_ENABLE_X64.'
        )


def real_array(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> Numeric:
    """`value` as a float64 array with entries in [low, high]."""
    require_float64()
    if not is_concrete(value):
        return jnp.asarray(value, dtype=float)
    try:
        given = np.asarray(value)
        if value is None or given.dtype.kind in "USbc":
            raise TypeError
        array = None if _holds_times(given) else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number or an array of them, not {value!r}."
        ) from None
    if array is None:
        raise TypeError(f"{name} holds dates or durations, which are no amounts. Pass numbers.")
    rows = value if given.ndim > 1 and isinstance(value, list | tuple) else [value]
    if any(map(np.ma.is_masked, rows)):
        raise ValueError(
            f"{name} has masked entries, which have no value. Drop them with .compressed(), or "
            "give them one with .filled()."
        )
    if np.isnan(array).any():
        raise ValueError(f"{name} contains NaN; pass real numbers only.")
    outside = (array < low) | (array > high)
    if outside.any():
        raise ValueError(f"{name} must lie in [{low:g}, {high:g}], but got {array[outside][0]:g}.")
    return array


def _holds_times(array: np.ndarray) -> bool:
    times = np.datetime64, np.timedelta64, datetime.date, datetime.timedelta
    kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    return any(issubclass(kind, times) for kind in kinds)


def labels_of(value: Any) -> list[Hashable] | None:
    """A dict's keys, a frame's columns or a Series' index; None for anything with no labels."""
    if isinstance(value, Mapping):
        return list(value)
    # An Arrow table's `columns` are its data, and a list's `index` is a method.
    for attribute in "column_names", "columns", "index":
        labels = getattr(value, attribute, None)
        if isinstance(labels, Iterable):
            return list(labels)
    return None


def plain_name(name: Any) -> Hashable:
    """Python's own strings and numbers for NumPy's, which print badly and cannot be static."""
    kinds = np.str_ | np.number | np.bool_
    return jax.tree.map(lambda part: part.item() if isinstance(part, kinds) else part, name)


def aligned(name: str, value: Any, labels: Sequence[Hashable] | None, of: str) -> Any:
    """`value`, with its entries or columns in the order of `labels`, which are those of `of`.

    If either has no labels, they are matched by position.
    """
    own = None if labels is None else labels_of(value)
    if labels is None or own is None:
        return list(value.values()) if isinstance(value, Mapping) else value
    places = {label: k for k, label in enumerate(own)}
    if own == list(labels):
        order = list(range(len(own)))
    elif missing := [label for label in labels if label not in places]:
        raise ValueError(
            f"{name} has no {'column' if np.ndim(value) > 1 else 'entry'} {missing[0]!r}, which is "
            f"in {of}. Label the two alike, or pass a plain array to match them by position."
        )
    elif len(places) < len(own) or len(set(labels)) < len(labels):
        raise ValueError(
            f"{name} cannot be matched to {of}, since their labels differ and some are repeated. "
            "Label the two alike, or pass a plain array to match them by position."
        )
    else:
        order = [places[label] for label in labels]
    if isinstance(value, Mapping) or np.ndim(value) > 1:
        return xp.stack([real_array(name, value[own[k]]) for k in order], -1)
    return np.asarray(value)[order]


def some_reals(name: str, value: Any) -> Numeric:
    """`value` as a float64 array with at least one entry."""
    array = real_array(name, value)
    if not array.size:
        raise ValueError(f"{name} is empty; give at least one value.")
    return array


def real_scalar(name: str, value: Any) -> Numeric:
    """`value` as one float64, which may be infinite."""
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be one number, but has shape {array.shape}. Loop over the values, "
            "or use jax.vmap."
        )
    return array[()]


class Domain(NamedTuple):
    """The interval in which a parameter must lie."""

    low: Real = -math.inf
    high: Real = math.inf
    include_low: bool = False
    include_high: bool = False
    hint: str = ""

    def contains(self, x: Any) -> Any:
        is_above = x >= self.low if self.include_low else x > self.low
        return is_above & (x <= self.high if self.include_high else x < self.high)

    def check(self, name: str, x: Real) -> None:
        if is_concrete(x) and not np.all(is_inside := self.contains(x)):
            left, right = "[" if self.include_low else "(", "]" if self.include_high else ")"
            raise ValueError(
                f"{name} must lie in {left}{self.low:g}, {self.high:g}{right}, but got "
                f"{np.ravel(x)[np.argmin(is_inside)]:g}. {self.hint}".strip()
            )

    def checked(self, name: str, value: Any) -> Numeric:
        """`value` as one float64."""
        self.check(name, number := real_scalar(name, value))
        return number


FINITE, POSITIVE = Domain(), Domain(0)
PROBABILITY = Domain(0, 1, include_low=True, include_high=True)


def parameter(
    name: str,
    value: Any,
    low: Real = -math.inf,
    high: Real = math.inf,
    *,
    include_low: bool = False,
    hint: str = "",
) -> Numeric:
    """`value` as one finite float64 between `low` and `high`."""
    return Domain(low, high, include_low, hint=hint).checked(name, value)


def finite_vector(name: str, value: Any) -> Numeric:
    """A copy of `value`, as a float64 vector with at least one entry, all finite."""
    array = xp.atleast_1d(some_reals(name, value))
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be a list of numbers, but has shape {array.shape}. Pass one column."
        )
    if is_concrete(array) and np.isinf(array).any():
        raise ValueError(f"{name} contains an infinite value; pass finite numbers only.")
    return array.copy()


def probabilities(name: str, value: Any, count: int, of: str, labels: Any = None) -> Numeric:
    """`value` as a vector that sums to 1, with an entry for each of the `count` things `of`.

    If they have `labels`, so may `value`, in any order.
    """
    given = len(labels_of(value) or finite_vector(name, value))
    if given != count:
        raise ValueError(f"{name} has {given} entries, but {of} has {count}. Give one each.")
    array = finite_vector(name, aligned(name, value, labels, of))
    if is_concrete(array) and array.min() < 0:
        raise ValueError(f"{name} cannot be negative, but holds {array.min():g}.")
    if is_concrete(array) and abs(array.sum() - 1) > 1e-6:
        raise ValueError(
            f"{name} must sum to 1, but its sum is {array.sum():.9g}. Divide it by that sum."
        )
    return array


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as an int in [low, high]; a float such as 1e6 is welcome."""
    if not is_concrete(value):
        raise TypeError(f"{name} cannot be traced; pass a Python int, or mark it as static.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not math.isfinite(number) or number != math.floor(number):
        raise ValueError(f"{name} must be a whole number, but got {number}.")
    whole: Any = math.floor(number)
    if not low <= whole <= high:
        limit = f"at least {low}" if high == math.inf else f"between {low} and {int(high):,}"
        raise ValueError(f"{name} must be {limit}, but got {whole}.")
    return whole


def instance(name: str, value: Any, kind: Any, example: str) -> None:
    """Refuse anything but an instance of `kind`, with a special word for the class itself."""
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(
            f"{name} must be an instance, not the class {value.__name__}: call it, as in {example}."
        )
    if not isinstance(value, kind):
        # A result prints as a table, which does not say what it is.
        found = f"this {type(value).__name__}" if "\n" in repr(value) else repr(value)
        raise TypeError(f"{name} must be something like {example}, not {found}.")


def regular_variation_index(name: str, value: Any, largest: float = math.inf) -> Numeric | None:
    """A declared index in (0, largest], or None."""
    if value is None:
        return None
    index = real_scalar(name, value)
    if is_concrete(index) and not 0 < index <= largest:
        raise ValueError(f"{name} must lie in (0, {largest:g}], but got {index:g}.")
    return index


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def refuse_override(value: Any, method: str, owner: type, base: str) -> None:
    """Refuse a subclass that replaces a method which `owner`'s closed forms would bypass."""
    if getattr(type(value), method) is not getattr(owner, method):
        raise TypeError(
            f"{type(value).__name__} overrides {method} of a built-in family, whose closed forms "
            f"would ignore it. Subclass {base} instead."
        )


def untraced(function: str, *values: Any) -> None:
    if not is_concrete(values):
        raise TypeError(
            f"{function} cannot take traced values: call it outside jit, vmap and grad."
        )
