"""The sum of a random number of claims, as a marginal."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.from_scipy import arguments_of, as_marginal
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.steps import Steps
from jaxtail.marginals.local_errors import local_errors_of_compound
from jaxtail.numerics.tracing import eagerly, is_concrete, tolerating_nan
from jaxtail.totals.compound.claims import Claims
from jaxtail.totals.compound.counts import Count, Frequency, SciPyCount, as_frequency, count_of
from jaxtail.totals.compound.source import CompoundSource
from jaxtail.totals.tables.law import Unsettled, tabulate_sum
from jaxtail.totals.total import SumTable, TabulatedSum


class Compound(TabulatedSum):
    """The sum of a random number of independent claims, such as a line's loss in a year.

    Args:
        frequency: the law of their number: a `scipy.stats` distribution, or any marginal, whose
            values are 0, 1, 2, ...
        severity: the law of one claim: any marginal, or a `scipy.stats` distribution.

    It is tabulated when it is built, so no gradient reaches its parameters.

    >>> from scipy import stats
    >>> yearly = jt.Compound(stats.poisson(10), jt.LogNormal(0, 2))
    >>> round(float(yearly.ppf(0.999)), 1)
    1779.2
    """

    frequency: Frequency
    severity: AbstractMarginal
    table: SumTable = eqx.field(static=True)

    def __init__(self, frequency: Any, severity: Any) -> None:
        severity = as_marginal("severity", severity)
        arguments = arguments_of(frequency) if hasattr(frequency, "kwds") else frequency
        for name, value in ("frequency", arguments), ("severity", severity):
            if not is_concrete(value):
                raise TypeError(
                    f"{name} is traced by jit, vmap or grad, but Compound tabulates it from "
                    "concrete values. Build the Compound outside the traced function."
                )
        self.frequency, self.severity = eagerly(lambda: as_frequency(frequency)), severity
        self.table = eagerly(self._tabulate)

    def __repr__(self) -> str:
        if self.table.inputs is None:
            return self.table.label
        return f"Compound({self.frequency!r}, {self.severity!r})"

    def _inputs(self) -> tuple[Frequency, AbstractMarginal]:
        return self.frequency, self.severity

    @tolerating_nan()
    def _tabulate(self) -> SumTable:
        frequency, severity = inputs = self._inputs()
        severity._check_parameters("severity.")
        count, label = count_of(frequency), f"Compound({frequency!r}, {severity!r})"
        try:
            law = _law(count, Claims(severity._law()))
        except Unsettled as error:
            raise ValueError(
                f"{label} cannot be tabulated: {error}. That happens if the claims are mostly "
                "negative, if the mean count is in the millions, or if they are data that should "
                "be rounded to a coarser unit."
            ) from None
        if isinstance(frequency, SciPyCount):
            return SumTable(law, (severity,), (count.mean,), label, inputs)
        # It adds nothing to the mean, but a heavy-tailed count can set the tail index.
        return SumTable(law, (severity, frequency), (float(frequency.mean()), 0.0), label, inputs)


def _law(count: Count, claims: Claims) -> Law:
    if not count.mean * claims.share > 1e-280:
        return Steps.at(0.0)
    source = CompoundSource(count, claims)
    law, of_claim = tabulate_sum(source), claims.law.trust.local
    if of_claim.is_empty:
        return law
    alone = float(np.exp(source.count.others().log_pgf(1.0)))
    return law.with_local_errors(local_errors_of_compound(of_claim, law, count.mean, alone))
