"""The periods of a programme whose claims take only some values, listed one claim at a time."""

from typing import NamedTuple

import numpy as np

from jaxtail.convolution.planned.compound import TracedCount
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.reinsurance.programme import Programme

_MOST_CLAIMS, _MOST_PAIRS = 200, 2**20
_NEGLIGIBLE = 1e-18


class ListedPeriods(NamedTuple):
    """All those that have up to some number of claims."""

    own: np.ndarray
    gross: np.ndarray
    masses: np.ndarray
    chances: np.ndarray
    """Of each of those numbers."""
    is_complete: bool

    @staticmethod
    def of(programme: Programme, count: TracedCount) -> "ListedPeriods | None":
        """None unless the claims are discrete, and few of them are likely."""
        law, layers = programme.severity._law(), programme.layers
        chances = count.thinned_masses(np.ones(()), range(_MOST_CLAIMS))
        if not (law.has_atoms and law.is_discrete()) or chances[:8].sum() < 1e-6:
            return None
        atoms = Atoms.rising(*map(np.asarray, law.points()))
        seen = programme.seen(atoms.places)
        claims = np.stack(
            [atoms.places, programme.linear()(seen), *(x.taken(seen) for x in layers)]
        )
        onward = np.cumsum(chances[::-1])[::-1] + (1 - chances.sum() > 1e-12)
        needed = np.count_nonzero(onward > _NEGLIGIBLE)
        sums = [0 * claims[:, :1]]
        masses = [np.ones(1)]
        pairs = 0
        while len(sums) < needed and (pairs := pairs + len(masses[-1]) * len(seen)) <= _MOST_PAIRS:
            more = (sums[-1][:, :, None] + claims[:, None]).reshape(len(claims), -1)
            weights = np.outer(masses[-1], atoms.masses).ravel()
            is_kept = weights * onward[len(sums)] > _NEGLIGIBLE / _MOST_PAIRS
            more, weights = _merged(more[:, is_kept], weights[is_kept])
            sums.append(more)
            masses.append(weights)
        gross, own, *totals = np.hstack(sums)
        own = own + sum(
            programme.of_totals([x])(total) for x, total in zip(layers, totals, strict=True)
        )
        weights = np.concatenate(
            [chance * own for chance, own in zip(chances, masses, strict=False)]
        )
        return ListedPeriods(
            own, gross, weights, chances[: len(sums)], len(sums) == needed < _MOST_CLAIMS
        )

    @property
    def frequency(self) -> TracedCount:
        """The number of claims, given that a period is listed."""
        numbers = Atoms(np.arange(float(len(self.chances))), self.chances / self.chances.sum())
        return TracedCount(numbers.places @ numbers.masses, None, numbers, 0.0)


def _merged(sums: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that differ only by rounding become one."""
    keys = np.round(sums / (1e-12 * np.abs(sums).max(1, keepdims=True, initial=1e-200)))
    order = np.lexsort(keys)
    is_new = np.diff(keys[:, order], prepend=np.inf).any(0)
    return sums[:, order[is_new]], np.bincount(np.cumsum(is_new) - 1, masses[order])
