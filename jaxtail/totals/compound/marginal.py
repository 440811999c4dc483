"""The sum of a random number of claims, as a marginal."""

import math
from typing import Any

import numpy as np

from jaxtail.formulas.hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.from_scipy import arguments_of, as_marginal
from jaxtail.marginals.laws.law import Law
from jaxtail.marginals.laws.steps import Steps
from jaxtail.marginals.local_errors import NO_ERRORS, LocalErrors, of_compound
from jaxtail.numerics.tracing import eagerly, is_concrete, tolerating_nan
from jaxtail.totals.compound.claims import Claims
from jaxtail.totals.compound.counts import Frequency
from jaxtail.totals.compound.source import CompoundSource
from jaxtail.totals.tables.law import Inherited, Unsettled, law_of
from jaxtail.totals.total import Table, Total


class Compound(Total):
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

    def __init__(self, frequency: Any, severity: Any) -> None:
        severity = as_marginal("severity", severity)
        arguments = arguments_of(frequency) if hasattr(frequency, "kwds") else frequency
        for name, value in ("frequency", arguments), ("severity", severity):
            if not is_concrete(value):
                raise TypeError(
                    f"{name} is traced by jit, vmap or grad, but Compound tabulates it from "
                    "concrete values. Build the Compound outside the traced function."
                )
        frequency = eagerly(lambda: Frequency.of(frequency))
        label = f"Compound({frequency.label}, {severity!r})"
        try:
            law, local_errors = eagerly(_law, frequency, severity)
        except Unsettled as error:
            raise ValueError(
                f"{label} cannot be tabulated: {error}. That happens if the claims are mostly "
                "negative, if the mean count is in the millions, or if they are data that should "
                "be rounded to a coarser unit."
            ) from None
        terms, counts = (severity,), (frequency.count.mean,)
        if frequency.marginal is not None:
            # It adds nothing to the mean, but a heavy-tailed count can set the tail index.
            terms, counts = (severity, frequency.marginal), (float(frequency.marginal.mean()), 0.0)
        self.table = Table(law, local_errors, terms, counts, label)


@tolerating_nan()
def _law(frequency: Frequency, severity: AbstractMarginal) -> tuple[Law, LocalErrors]:
    count, claims = frequency.count, Claims(severity._law())
    if not count.mean * claims.share > 1e-280:
        return Steps.at(0.0), NO_ERRORS
    source = CompoundSource(count.thinned(claims.share), claims)
    inherited = _inherited(frequency, claims.law)
    law, own = law_of(source, inherited._replace(errors=inherited.errors + source.atom_errors))
    if (of_claim := severity._local_errors()).is_empty:
        return law, own
    alone = float(np.exp(source.count.others().log_pgf(1.0)))
    return law, LocalErrors.joined(own, of_compound(of_claim, law, count.mean, alone))


def _inherited(frequency: Frequency, law: Law) -> Inherited:
    """An error in the claims' tail counts once for each claim that it takes to get so far out."""
    count = frequency.count
    claims = 1 + DEPTHS + np.sqrt(2 * count.mean * DEPTHS)
    factors = np.minimum(count.mean * np.exp(DEPTHS[:, None] - DEPTHS), claims[:, None])
    errors = (factors * law.trust.errors).max(1)
    if frequency.marginal is not None:
        errors = errors + frequency.marginal._trust().errors
    lost = count.mean * math.exp(-law.trust.depth) if law.trust.sliver == np.inf else 0.0
    slack = float(law.slack) * (count.mean + claims[-1])
    return Inherited(errors, lost + frequency.left_out, slack, law.has_gaps or bool(law.start > 0))
