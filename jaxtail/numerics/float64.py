"""The range of float64, as probabilities and as cumulative hazards, which are -log of those."""

import numpy as np

EPSILON = float(np.finfo(float).eps)

TINY = 1e-300
"""The least probability, and a positive stand-in for zero whose reciprocal is finite."""

MAX_CUM_HAZARD = 690.0
"""-log(TINY), rounded down. A risk counts as never passing the point at which it reaches this."""

FORMULA_CUM_HAZARD = MAX_CUM_HAZARD + 10
"""Closed forms and quantile functions hold up to this, so that what is clipped here lies past
`MAX_CUM_HAZARD`."""

LOG_RANGE = MAX_CUM_HAZARD + 30
"""Tables run to this cumulative hazard, where a probability underflows."""

SAFE_CUM_HAZARD = MAX_CUM_HAZARD - 90
"""Up to this, a tail can be integrated or divided by with no loss to underflow."""

SMALLEST_PROBABILITY = 1e-250
"""The stated limit of a result. It leaves room for weights, and for terms far below their sum."""

NEVER = 1e300
"""The cumulative hazard beyond a law's end. An infinite one would turn gradients into NaN."""

LOG_ZERO = -1e30
"""A finite stand-in for log 0, which keeps differences and gradients free of NaN."""
