"""A law as two piecewise polynomials: the logit of its cdf against a transform of x, and back."""


import equinox as eqx
import numpy as np

from jaxtail.marginals.errors import Trust
from jaxtail.marginals.laws.continuous import Continuous
from jaxtail.numerics.compiling import held
from jaxtail.numerics.either import cdf_of, log, log1p
from jaxtail.numerics.float64 import LOG_RANGE, TINY
from jaxtail.numerics.mesh import NODES, UnevenMesh
from jaxtail.numerics.table import Table
from jaxtail.numerics.tracing import Numeric, xp


class Stretch(eqx.Module):
    """A map from the support onto the whole line, which straightens the powers at its ends."""

    lower: Numeric
    upper: Numeric
    has_upper: bool = eqx.field(static=True)

    def place(self, x: Numeric) -> Numeric:
        return log(x - self.lower) - (log(self.upper - x) if self.has_upper else 0.0)

    def x(self, place: Numeric) -> Numeric:
        if not self.has_upper:
            return self.lower + xp.exp(place)
        odds = xp.exp(xp.where(place < 0, place, -place))
        distance = (self.upper - self.lower) * (odds / (1 + odds))
        return xp.where(place < 0, self.lower + distance, self.upper - distance)


class Interpolated(Continuous):
    stretch: Stretch
    forward: Table
    """The logit of the cdf, against the stretched loss."""
    inverse: Table
    ends: Numeric
    """The least and the greatest loss in the tables."""

    @staticmethod
    def through(
        stretch: Stretch,
        edges: np.ndarray,
        logits: np.ndarray,
        polynomials: tuple[np.ndarray, np.ndarray],
        trust: Trust,
        kinks: np.ndarray,
    ) -> "Interpolated":
        """From the logits at rising edges, and two polynomials for each panel between them.

        Each polynomial takes one side of the panel's box, from -1/2 to 1/2, to the other.
        """
        places = np.asarray(stretch.place(edges))
        tables = _table(places, logits, polynomials[0]), _table(logits, places, polynomials[1])
        lower, upper = stretch.lower, stretch.upper
        return Interpolated.of(lower, upper - lower, trust, kinks, stretch, *tables, edges[[0, -1]])

    def _hazard(self, excess: Numeric) -> Numeric:
        (first, last), stretch = self.ends, self.stretch
        x = stretch.lower + excess
        inside = xp.where(x < first, first, xp.where(x > last, last, x))
        logit = held(self.forward(held(stretch.place(inside))))
        hazard = xp.where(logit > 0, logit, 0.0) + log1p(xp.exp(xp.where(logit > 0, -logit, logit)))
        hazard = xp.where(x < first, 0.0, hazard)
        if stretch.has_upper:
            return xp.where(x < stretch.upper, hazard, np.inf)
        return xp.where(x > last, LOG_RANGE, hazard)

    def _excess(self, hazard: Numeric) -> Numeric:
        # Aiming a rounding error short gives the near side of a gap.
        logit = held(hazard + log(xp.maximum(cdf_of(hazard), TINY)) - 1e-13)
        x, stretch = self.stretch.x(held(self.inverse(logit))), self.stretch
        if stretch.has_upper:
            x = xp.where(logit > self.inverse.high, stretch.upper, x)
        return x - stretch.lower


def _table(x: np.ndarray, y: np.ndarray, powers: np.ndarray) -> Table:
    constant = np.eye(NODES)[:1]
    powers = np.diff(y)[:, None] * (powers + 0.5 * constant) + y[:-1, None] * constant
    return Table(UnevenMesh(x), powers.ravel(), np.array(x[0]), np.array(x[-1]))


