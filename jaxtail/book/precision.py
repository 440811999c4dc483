"""How far the tables of formulas and sums can move a probability."""

from typing import NamedTuple, NoReturn

import numpy as np

from jaxtail.book.book import Book
from jaxtail.formulas.hazard import DEPTHS
from jaxtail.marginals.local_errors import LocalErrors, of_sum
from jaxtail.marginals.trust import LARGEST_ERROR
from jaxtail.numerics.table import BULK
from jaxtail.numerics.tracing import Numeric, Real, frozen, once_per_instance, to_host, xp
from jaxtail.portfolio import Portfolio

SMALLEST_PROBABILITY = 1e-250
"""The stated limit. It leaves room for weights, and for terms far smaller than their sum."""


class Precision(NamedTuple):
    """Where a table is wrong on an event, no probability is off by more than that event's."""

    errors: Numeric
    """The relative error of the risks' tails, at each of `DEPTHS`."""
    lost: Numeric
    """The probability of what lies beyond the tables, where that matters."""
    floors: Numeric
    """The smallest probability that each marginal can serve, in the user's order, and then the
    generator."""

    @staticmethod
    def of(book: Book, hazard: Numeric, room: Real) -> "Precision":
        """For an event in which each risk matters up to its `hazard`.

        `room` is the distance from the threshold to the greatest value that can be reached.
        """
        trust, position, hazard = to_host(frozen((book.risks.trust, book.risks.position, hazard)))
        generator_depth = xp.array([np.inf, *frozen(book.generator_depths())]).min()
        # All of a bounded risk's far tail lies in a sliver, which matters only close to the end.
        tail_matters = frozen(room) * LARGEST_ERROR <= trust.sliver
        is_reached = hazard[:, None] >= DEPTHS[None]
        matters = is_reached & (tail_matters[:, None] | (DEPTHS[None] < BULK))
        errors = xp.where(matters, trust.errors, 0.0)
        lost = xp.where(tail_matters & (hazard > trust.depth - 1), xp.exp(-trust.depth), 0.0)
        too_rough = xp.where(errors > LARGEST_ERROR, errors * np.exp(-DEPTHS)[None], 0.0).max(1)
        by_generator = book.size * xp.exp(-generator_depth)
        floors = xp.append(xp.take(lost + too_rough, position), by_generator) / LARGEST_ERROR
        return Precision(errors.sum(0), lost.sum() + by_generator, floors)

    @staticmethod
    def at_worst(book: Book) -> "Precision":
        """For an event in which every part of every risk matters."""
        return Precision.of(book, np.full(book.size, np.inf), 0.0)

    @property
    def floor(self) -> Numeric:
        """The smallest probability that can be trusted."""
        return xp.maximum(self.floors.sum(), SMALLEST_PROBABILITY)

    def error(self, probability: Real) -> Numeric:
        """How far a probability of this size may be off."""
        return self.lost + (self.errors * xp.minimum(np.exp(-DEPTHS), frozen(probability))).max()

    def refuse(self, where: str) -> NoReturn:
        """Raise for a probability below the floor."""
        if self.floor == SMALLEST_PROBABILITY:
            refuse_as_too_small(where)
        index = int(np.argmax(self.floors))
        culprit = "the generator" if index == len(self.floors) - 1 else f"marginals[{index}]"
        if self.floor > LARGEST_ERROR:
            raise ValueError(
                f"The formula of {culprit} is too rough for the probability at {where}: in its "
                "bulk it runs out of float64's range or precision, or falls too steeply or has too "
                "many kinks to be tabulated. Write it smoothly, with no difference of nearly equal "
                "terms, and take a constant that dwarfs its spread out of the risk and out of s. "
                "For a Compound of data, round the claims to a common unit."
            )
        raise ValueError(
            f"The probability at {where} is below {self.floor:.0e}, where the formula of {culprit} "
            "runs out of float64's range or precision, or has too many kinks. Write its tail "
            "smoothly and directly, not as 1 - cdf or another difference of nearly equal terms "
            "(gammaincc, erfc, log1p and expm1 may help), or go less far into the tail. A SciPy "
            "law's formula is SciPy's own; to go further, write it as jt.Marginal(sf). The table "
            "of a Compound or an aggregate goes no further."
        )


@once_per_instance
def local_errors_of(portfolio: Portfolio) -> LocalErrors:
    """Those of P(S > s)."""
    errors = [risk._local_errors() for risk in portfolio.marginals]
    if len(errors) == 1 or all(each.is_empty for each in errors):
        return errors[0]
    return of_sum(errors, [frozen(risk._law()) for risk in portfolio.marginals])


def refuse_as_too_small(where: str) -> NoReturn:
    raise ValueError(
        f"The probability at {where} is below {SMALLEST_PROBABILITY:.0e}, the smallest that "
        "jaxtail computes. Go less far into the tail."
    )
