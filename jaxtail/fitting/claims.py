"""A period's total as a model: a fitted count, and a fitted claim."""

from typing import Any, NamedTuple

import numpy as np

from jaxtail.convolution.compound.marginal import Compound
from jaxtail.fitting.frequency import CountModel
from jaxtail.fitting.likelihood.joint import JointModel
from jaxtail.fitting.likelihood.margins import Margin
from jaxtail.fitting.periods import MONTHS_IN, Periods
from jaxtail.fitting.transform import ParameterTransform
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.errors import LARGEST_ERROR
from jaxtail.marginals.truncated import Truncated
from jaxtail.numerics.tracing import stop_gradient

_USUAL_TAIL = 0.005


class ClaimsModel(NamedTuple):
    """From a vector of the count's parameters, and then the claim's, to a `Compound`."""

    frequency: CountModel
    severity: Margin | JointModel
    periods: Periods

    @property
    def transform(self) -> ParameterTransform:
        of_count = self.frequency.transform.within("frequency")
        return of_count + self.severity.transform.within("severity")

    @property
    def estimated(self) -> int:
        return self.frequency.estimated + self.severity.estimated

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.frequency.transform)
        return values[:count], values[count:]

    def law(self, values: np.ndarray) -> Compound:
        """It raises ValueError if these values give none."""
        of_count, of_claim = self.split(values)
        return Compound(self.frequency.law(of_count), self.claim(of_claim))

    def claim(self, values: np.ndarray) -> Any:
        """The law of a reported claim, since those are what was counted."""
        if isinstance(self.severity, JointModel):
            return self.severity.law(values)
        law = self.severity.law(values)
        threshold = self.severity.column.least_threshold
        is_cut = threshold > 0 and stop_gradient(law)._lower() < threshold
        return Truncated(law, lower=threshold) if is_cut else law

    def too_rough(self, total: AbstractMarginal) -> str:
        """A remark, if the sums of several lines' data have more atoms than a table resolves."""
        margins = self.severity.margins if isinstance(self.severity, JointModel) else []
        if not any(margin.is_empirical for margin in margins):
            return ""
        if total._law().error_bounds.relative_at(-np.log(_USUAL_TAIL)) <= LARGEST_ERROR:
            return ""
        return (
            "The lines' Empirical laws have too many sums to resolve, so a period's tail may be "
            f"off by over {LARGEST_ERROR:.1%}, and risk measures may be refused. Leave out "
            "severity, which gives each line a family, or fit the sum of the columns."
        )

    def counts_table(self) -> tuple[list[str], list[list[str]]]:
        """A header and a row for each year, with a column for each of its periods."""
        kind, first, size = self.periods
        counts, exposure = self.frequency.counts
        cells = [f"{count:,.0f}" for count in counts]
        if kind == "year":
            columns = {"year": self.periods.labels, "claims": cells}
            if (exposure != 1).any():
                columns["exposure"] = [f"{x:.6g}" for x in exposure]
            return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]
        across = 12 // MONTHS_IN[kind]
        years, before = divmod(first, across)
        cells = [""] * before + cells + [""] * (-(before + size) % across)
        names = [f"Q{k}" if kind == "quarter" else f"{k:02}" for k in range(1, across + 1)]
        rows = np.reshape(cells, (-1, across)).tolist()
        return ["claims", *names], [[str(1970 + years + k), *row] for k, row in enumerate(rows)]
