"""The statistical figures in the docs. Run `python -m tests.coverage` to print them."""

import numpy as np
from scipy import stats

import jaxtail as jt
from tests.cases import covers, scaled_book
from tests.references import MIXED_ROWS, ROWS, name_of, portfolio_of, rows, size_of

KEYS = range(200)

_NAMES = [
    "table-1-Clayton(1.2)-n2-s10000",
    "table-2-Clayton(0.4)-n3-s100",
    "table-4-survival-Clayton(2)-n3-s1",
    "table-5-Gumbel(1.11)-n5-s20",
    "table-6-Clayton(0.222)-n5-s200",
    "table-6-Clayton(2)-n5-s200",
    "table-6-Clayton(18)-n5-s200",
    "table-6-survival-Gumbel(2)-n5-s200",
    "families-Frank(5)-n4-s100",
    "families-survival-Joe(2)-n4-s100",
    "marginals-Gumbel(1.5)-n3-s300",
    "many-risks-Clayton(2)-n20-s1000",
    "many-risks-survival-Gumbel(2)-n100-s1000",
    "deep-tail-survival-Clayton(0.4)-n5-s1e+40",
]
COVERAGE_ROWS = [next(row for row in ROWS if name_of(row) == name) for name in _NAMES]

HARD_ROWS = [
    row
    for row in MIXED_ROWS
    if row["survival"] and row["copula"] != "Clayton" and size_of(row) >= 5
]
"""Five or more unequal risks, under a survival copula with no tail dependence."""

CAPITAL = {
    2.5: (84.5174348, 143.7358633, [15.03167042, 35.26902212, 93.43517077]),
    1.2: (2116.0254, 12720.33151, [1737.136683, 3564.455612, 7418.739219]),
}
"""VaR, ES and allocation of `scaled_book(alpha)` at level 0.999."""


def probability_coverage(row, keys=KEYS):
    book = portfolio_of(row)
    runs = (jt.tail_probability(book, row["s"], key=key, progress=False) for key in keys)
    return np.mean([covers(run, row["probability"]) for run in runs])


def draws_needed(row):
    book = portfolio_of(row)
    runs = (jt.tail_probability(book, row["s"], key=key, progress=False) for key in range(5))
    return stats.gmean([run.num_samples for run in runs])


def capital_coverage(measure, alpha):
    book, truth = scaled_book(alpha), CAPITAL[alpha][measure is jt.expected_shortfall]
    return np.mean([covers(measure(book, 0.999, key=key), truth) for key in KEYS])


def variance_gains(key=0):
    """On each row of tables 5 and 6: the best published variance over the default method's."""
    gains = []
    for row in rows("table 5", "table 6"):
        estimate = jt.tail_probability(portfolio_of(row), row["s"], num_samples=65536, key=key)
        gains.append((row["best_published_cv"] / estimate.relative_error) ** 2 / 65536)
    return gains


if __name__ == "__main__":
    gains = variance_gains()
    print(f"variance gain: geometric mean {stats.gmean(gains):.0f}, least {min(gains):.0f}")
    shares = [probability_coverage(row) for row in COVERAGE_ROWS]
    for name, share in zip([*_NAMES, "all"], [*shares, np.mean(shares)], strict=True):
        print(f"{share:6.1%}  {name}")
    for alpha in CAPITAL:
        for measure in jt.value_at_risk, jt.expected_shortfall:
            print(f"{capital_coverage(measure, alpha):6.1%}  {measure.__name__}, alpha = {alpha}")
