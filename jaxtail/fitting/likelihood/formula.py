"""A user's Φ or survival function at trial parameters, which may be outside their range."""

from typing import Any

import numpy as np

from jaxtail.taylor import expand


def log_coefficients(
    function: Any, log_t: np.ndarray, order: int, origin: float = 0.0
) -> np.ndarray:
    """log c_k up to this order; NaN where the function leaves [0, 1] or a sign is wrong."""
    sign, log_abs, log_complement = map(np.array, expand(function, log_t, order, origin))
    # Close to 1 only the complement has the digits.
    log_abs[0] = np.where(log_complement < -1, np.log1p(-np.exp(log_complement)), log_abs[0])
    return np.where((sign >= 0) & (log_abs[:1] < 1e-12), log_abs, np.nan)
