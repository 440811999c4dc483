"""A coarse scan of the parameter's range, and then a descent from its best point."""

from typing import Any

import numpy as np

from jaxtail.estimates.progress import Progress
from jaxtail.numerics.tracing import Numeric, eagerly
from jaxtail.simulation.methods.split import AbstractSplit
from jaxtail.simulation.model import Model
from jaxtail.simulation.tuning.descent import descend, scan, to_logit, to_value
from jaxtail.simulation.tuning.result import History, Tuning
from jaxtail.simulation.tuning.variance import draws_for

_SCAN_LOGITS = np.sinh(np.linspace(-2.6, 2.6, 25))


def tuned(
    method: AbstractSplit,
    model: Model,
    s: Numeric,
    optimizer: Any,
    steps: int,
    seed: Numeric,
    bar: Progress,
) -> Tuning:
    kind, n = type(method), model.size
    draws = eagerly(draws_for, kind, model, s, seed)

    logits = np.append(to_logit(kind, n, method._value), _SCAN_LOGITS)
    scanned = eagerly(scan, kind, draws, optimizer, logits)
    rows = [scanned[[0, scanned[:, 1].argmin()]]]

    def finish() -> None:
        bar.expect(steps)
        for block in descend(kind, draws, optimizer, rows[0][1, 0], steps):
            rows.append(block)
            bar.advance(len(block))

    with bar:
        eagerly(finish)
    history, curve = (
        History(to_value(kind, n, part[:, 0]), np.exp(part[:, 1]))
        for part in (np.concatenate(rows), scanned[1:])
    )
    if np.isnan(history.cv).any():
        raise FloatingPointError(
            "The variance or the optimiser's step came out as NaN. Try the default optimizer."
        )
    history.parameter[0], best = method._value, history.cv.argmin()
    best_method = kind(**{kind._parameter: history.parameter[best]})
    return Tuning(best_method, float(history.cv[best]), float(history.cv[0]), history, curve)
