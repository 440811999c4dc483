"""The result of a verb."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtail.estimates.source import Source
from jaxtail.numerics.arguments import parameter
from jaxtail.numerics.printing import html_table, text_table
from jaxtail.numerics.tracing import Numeric, is_concrete, xp


class Estimate(eqx.Module):
    """A value with its standard error; arrays of them if an array was asked for.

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
    _source: Source = eqx.field(static=True, default=Source(None))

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

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(
                f"This Estimate holds {np.size(self.value)} values, so it is no float. Use .value."
            )
        return float(np.reshape(self.value, ()))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype)

    def __getitem__(self, index: Any) -> "Estimate":
        """The estimates at some of the thresholds, levels or risks."""
        if not np.ndim(self.value):
            raise TypeError("This Estimate holds one value, so it has no items. Use .value.")
        return jax.tree.map(lambda part: part[index], self)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __repr__(self) -> str:
        if not is_concrete(self):
            return f"Estimate(traced, shape={np.shape(self.value)})"
        if np.ndim(self.value):
            return f"{self._caption()}\n{text_table(*self._table())}"
        value, error = _rounded(self.value, self.std_error)
        doubt = "" if self.reliable else ", reliable=False"
        return f"Estimate({value} ± {error}, num_samples={self.num_samples}{doubt})"

    def _repr_html_(self) -> str:
        return html_table(*self._table(), self._caption())

    def _caption(self) -> str:
        return f"Estimate from {self.num_samples:,} {getattr(self.method, '_unit', 'draws')}"

    def _table(self) -> tuple[list[str], list[list[str]]]:
        value, error, reliable = map(np.asarray, (self.value, self.std_error, self.reliable))
        rows = [
            [", ".join(map(str, at)), *_rounded(value[at], error[at]), str(reliable[at])]
            for at in np.ndindex(value.shape)
        ]
        return ["", "value", "std_error", "reliable"], rows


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
    return f"{value:.{max(power - last, 0)}e}", f"{error:.1e}"
