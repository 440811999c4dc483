"""What tuning returns."""

import dataclasses
from typing import NamedTuple

from jaxtail.numerics.printing import html_table
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.methods.split import AbstractSplit


class History(NamedTuple):
    parameter: Numeric
    cv: Numeric


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The result of `autotune`.

    Attributes:
        method: the method with the best parameter found, ready for `tail_probability`.
        cv: the standard deviation of one of its draws, over the probability.
        initial_cv: the same at the start.
        history: arrays `parameter` and `cv`: the start, the best point of a coarse scan, and
            then each step of the optimiser.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2))
    >>> tuned = jt.autotune(book, 200, jt.NR4(kappa=0.9))
    >>> bool(tuned.cv < 0.3 < 2 < tuned.initial_cv), float(tuned.history.parameter[0])
    (True, 0.9)
    """

    method: AbstractSplit
    cv: float
    initial_cv: float
    history: History
    _scan: History

    def __repr__(self) -> str:
        method = f"{type(self.method).__name__}({self.method._parameter}={self.method._value:.4g})"
        return f"Tuning({method}, cv={self.cv:.3g}, initial_cv={self.initial_cv:.3g})"

    def _repr_html_(self) -> str:
        rows = [
            ["start", f"{self.history.parameter[0]:.4g}", f"{self.initial_cv:.3g}"],
            ["tuned", f"{self.method._value:.4g}", f"{self.cv:.3g}"],
        ]
        caption = f"Tuning of {type(self.method).__name__}"
        return html_table(["", self.method._parameter, "cv"], rows, caption)
