"""A risk after a deductible, a limit and a share."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.composed import ComposedMarginal
from jaxtail.marginals.from_scipy import as_marginal
from jaxtail.marginals.laws.layered import Layered
from jaxtail.numerics.arguments import Domain
from jaxtail.numerics.tracing import Numeric, Real


class Layer(ComposedMarginal):
    """share * min(max(X - deductible, 0), limit), where X is `risk`.

    >>> cover = jt.Layer(jt.Lomax(1.0), deductible=1, limit=8)
    >>> cover.cdf([0.0, 2.0, 8.0]).round(6).tolist()
    [0.5, 0.75, 1.0]
    """

    risk: AbstractMarginal
    deductible: Numeric
    limit: Numeric
    share: Numeric
    _domains: ClassVar = {
        "deductible": Domain(0, include_low=True),
        "limit": Domain(0, include_low=True, include_high=True),
        "share": Domain(0, hint="It is a fraction: 0.25 means 25 %."),
    }

    def __init__(
        self, risk: Any, deductible: Real = 0, limit: Real = math.inf, share: Real = 1
    ) -> None:
        self.deductible = self._parameter("deductible", deductible)
        self.limit = self._parameter("limit", limit)
        self.share = self._parameter("share", share)
        self.risk = as_marginal("risk", risk, above=self.deductible)

    def _build_law(self) -> Layered:
        return Layered.of(self.risk._law(), self.deductible, self.limit, self.share)


    def _tails(self) -> Sequence[AbstractMarginal]:
        return [self.risk]
