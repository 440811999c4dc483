"""The families that a fit has tried, and the choice among them."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxtail.fitting.data import distinct_texts
from jaxtail.numerics.printing import data_frame, html_table, text_table

T = TypeVar("T")

FAR_BETTER = 10.0
"""The usual difference in AIC from which the worse model has no support."""
_TIE = 1e-5
"""In AIC. One law may come in two families, or be the same on both sides."""


class Candidate(NamedTuple):
    part: Hashable
    """`"copula"`, or a risk's name."""
    family: str
    survival: bool | None
    """None for a marginal."""
    log_likelihood: float
    """-inf if it could not be fitted."""
    aic: float
    converged: bool
    note: str
    """Why it failed, or what is unusual about it."""

    @staticmethod
    def failed(part: Hashable, family: str, survival: bool | None, note: str) -> "Candidate":
        return Candidate(part, family, survival, -np.inf, np.inf, False, note)


class Candidates(tuple[Candidate, ...]):
    """By part, and within each from the chosen one down. It prints, and has `to_pandas`."""

    def to_pandas(self) -> Any:
        columns = {
            name: np.fromiter((getattr(row, name) for row in self), object)
            for name in Candidate._fields
        }
        return data_frame(columns, {}).infer_objects()

    def __repr__(self) -> str:
        return text_table(Candidate._fields, self._cells(), most=100)

    def _repr_html_(self) -> str:
        return html_table(Candidate._fields, self._cells(), "Candidates, by AIC", most=100)

    def _cells(self) -> list[tuple[Any, ...]]:
        parts = list(dict.fromkeys(row.part for row in self))
        texts = dict(zip(parts, distinct_texts(parts), strict=True))
        return [
            (
                texts[part],
                family,
                "" if side is None else side,
                f"{highest:.2f}",
                f"{aic:.2f}",
                ok,
                _short(note),
            )
            for part, family, side, highest, aic, ok, note in self
        ]


def aic_of(log_likelihood: float, count: int) -> float:
    return 2 * count - 2 * log_likelihood


def ranked(tried: Sequence[tuple[Candidate, T]], handicap: float) -> list[tuple[Candidate, T]]:
    """By AIC, plus the handicap for one that has not converged. Near ties keep their order."""
    aics = [candidate.aic for candidate, _ in tried]

    def rank(pair: tuple[Candidate, T]) -> tuple[float, float]:
        aic = min(aic for aic in aics if aic >= pair[0].aic - _TIE)
        return aic if pair[0].converged else aic + handicap, aic

    return sorted(tried, key=rank)


def promoted(
    ranking: list[tuple[Candidate, T]], is_prudent: Callable[[T], bool], margin: float, merit: str
) -> list[tuple[Candidate, T]]:
    """With the best prudent candidate first, if it is within this margin of the best in AIC."""
    best = ranking[0][0]
    for k, (candidate, found) in enumerate(ranking):
        if candidate.converged and candidate.aic < best.aic + margin and is_prudent(found):
            note = (
                f"Chosen for {merit}, since {best.family} fits no clearly better. {candidate.note}"
            )
            chosen = candidate._replace(note=note.strip()) if k else candidate
            return [(chosen, found), *ranking[:k], *ranking[k + 1 :]]
    return ranking


def _short(note: str) -> str:
    """Its first clause."""
    return note.replace(". ", ":").replace(", so ", ":").split(":")[0]
