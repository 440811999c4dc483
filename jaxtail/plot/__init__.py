"""Pictures of results. Each function takes `ax=None` and returns the axes.

Names and labels are drawn as typed, and never as math. Matplotlib is an optional extra, imported on
first use.
"""

from jaxtail.plot.estimates import allocation, compare_methods, sensitivities, tail_curve, tuning
from jaxtail.plot.fits import fit, threshold

__all__ = [
    "allocation",
    "compare_methods",
    "fit",
    "sensitivities",
    "tail_curve",
    "threshold",
    "tuning",
]
