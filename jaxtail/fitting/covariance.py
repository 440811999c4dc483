"""The covariance of estimates that rest on an earlier step: fitted margins, or ranks.

Each row moves the last step's estimates by its own score, and also by moving that earlier step.
The covariance is the sum over the rows of the squares of those influences.
"""

from collections.abc import Sequence

import numpy as np

from jaxtail.fitting.likelihood.joint import Likelihood
from jaxtail.fitting.likelihood.margins import Ranked
from jaxtail.fitting.search.surface import differences, probes
from jaxtail.fitting.search.verdict import Verdict


def covariance_of(likelihood: Likelihood, held: Sequence[Verdict], last: Verdict) -> np.ndarray:
    """Of the `held` margins' parameters, and then of those of the `last` step."""
    chart, margins = likelihood.model.chart, likelihood.model.margins
    if not held and not any(isinstance(margin, Ranked) for margin in margins):
        return last.covariance
    earlier = np.vstack([last.point.scores[:0], *(step.influences() for step in held)])

    def indirect_gains(place: np.ndarray) -> np.ndarray:
        """What each row adds to the log-likelihood by way of the earlier step."""
        values = chart.values(np.concatenate([*(step.point.place for step in held), place]))
        rows, through_ranks = likelihood.rows_and_rank_influences(values)
        return rows.scores[: len(earlier)].sum(1) @ earlier + through_ranks

    own_chart = likelihood.model.copula_chart if held else chart
    indirect = differences(indirect_gains, last.point.place, probes(own_chart, last.point))
    # A fit that has stopped against a wall has no slopes, and has said that its errors are rough.
    has_slopes = last.converged or np.isfinite(indirect).all()
    influences = np.vstack([earlier, last.influences(indirect if has_slopes else 0.0)])
    return influences @ influences.T
