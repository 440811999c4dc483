"""What `tail_bounds` returns."""

import dataclasses
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import numpy as np

from jaxtail.numerics.printing import html_table, text_table
from jaxtail.numerics.tracing import Numeric


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """`lower <= P(S > s) <= upper`, from a grid of n^m steps an axis; a convolution has no m.

    Both are NumPy values with the shape of `s`. They print rounded outward.

    >>> jt.Bounds(0.0123456, 0.0123789, 8)
    Bounds(lower=0.012345, upper=0.012379, m=8)
    """

    lower: Numeric
    upper: Numeric
    m: int | None

    def __repr__(self) -> str:
        header, rows = self._table()
        if np.ndim(self.lower) == 0:
            return f"Bounds(lower={rows[0][0]}, upper={rows[0][1]}, m={self.m})"
        return f"Bounds(m={self.m})\n{text_table(header, rows)}"

    def _repr_html_(self) -> str:
        return html_table(*self._table(), "Bounds on P(S > s)" + self._grid)

    @property
    def _grid(self) -> str:
        return "" if self.m is None else f", m = {self.m}"

    def _table(self) -> tuple[list[str], list[list[str]]]:
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        indexed = lower.ndim > 0
        rows = [
            [", ".join(map(str, at))] * indexed + _outward(float(lower[at]), float(upper[at]))
            for at in np.ndindex(lower.shape)
        ]
        return ["index"] * indexed + ["lower", "upper"], rows


def _outward(lower: float, upper: float) -> list[str]:
    """Both ends, rounded away from each other at the second digit of the width."""
    ends = Decimal(lower), Decimal(upper)
    width = Decimal(upper - lower)
    digits = min(ends[1].adjusted() - width.adjusted() + 2, 15) if width else 15
    return [
        f"{float(Context(digits, rounding).plus(end)):.{digits}g}"
        for end, rounding in zip(ends, (ROUND_FLOOR, ROUND_CEILING), strict=True)
    ]
