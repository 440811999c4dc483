"""Pictures of results. Each function takes `ax=None` and returns the axes.

Names and labels are drawn as typed, and never as math. Matplotlib is an optional extra, imported on
first use.
"""

from jaxtail.plot.estimates import allocation, compare_methods, sensitivities, tail_curve, tuning
from jaxtail.plot.fits import fit, threshold
from jaxtail.plot.periods import return_periods

__all__ = [
    "allocation",
    "compare_methods",
    "fit",
    "return_periods",
    "sensitivities",
    "tail_curve",
    "threshold",
    "tuning",
]
