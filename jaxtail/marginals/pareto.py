"""The Pareto law."""

from jaxtail.marginals.lomax import PowerLaw
from jaxtail.numerics.tracing import Real


class Pareto(PowerLaw):
    """P(X > x) = (x/scale)^-alpha for x >= scale. The paper's "Pareto" is `Lomax`.

    >>> round(float(jt.Pareto(2.0).sf(10.0)), 6)
    0.01
    """

    def _lower(self) -> Real:
        return self.scale
