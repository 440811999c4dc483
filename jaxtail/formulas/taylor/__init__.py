"""Taylor coefficients of a scalar JAX function, to high order and far outside float64's range.

From the bottom up: `wide` numbers have an unbounded exponent; `anchored` values keep a small
change apart from the constant that it is added to; `recurrences` give the higher coefficients;
`series` and `special` join the two; `interpreter` runs a jaxpr on series.
"""

from jaxtail.formulas.taylor.expansion import Expansion, expand, missing_rule, trace
from jaxtail.formulas.taylor.support import find_end, find_start

__all__ = ["Expansion", "expand", "find_end", "find_start", "missing_rule", "trace"]
