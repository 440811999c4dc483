"""The reference values and their portfolios. The device check reads them too, without pytest."""

import json
from pathlib import Path

from scipy import stats

import jaxtail as jt

ROWS = json.loads((Path(__file__).parent / "references.json").read_text())
MIXED_ROWS = json.loads((Path(__file__).parent / "mixed_books.json").read_text())
REAL_ROWS = json.loads((Path(__file__).parent / "real_books.json").read_text())
REAL_VERBS = {
    "probability": jt.tail_probability,
    "value_at_risk": jt.value_at_risk,
    "expected_shortfall": jt.expected_shortfall,
    "allocation": jt.allocate,
}
"""What each of `REAL_ROWS` gives, with the verb that computes it."""


def portfolio_of(row):
    if "book" in row:
        return eval(row["book"], {"jt": jt, "stats": stats})
    marginals = []
    for marginal in row["marginals"]:
        marginals += [getattr(jt, marginal["family"])(*marginal["parameters"])] * marginal["count"]
    parameters = [] if row["copula"] == "Independence" else [row["theta"]]
    return jt.Portfolio(marginals, getattr(jt, row["copula"])(*parameters), row["survival"])


def size_of(row):
    return sum(marginal["count"] for marginal in row["marginals"])


def name_of(row):
    side = "survival-" * row["survival"]
    copula = f"{side}{row['copula']}({row['theta']:.3g})"
    return f"{row['group']}-{copula}-n{size_of(row)}-s{row['s']:g}".replace(" ", "-")


def rows(*groups, where=lambda row: True):
    return [row for row in ROWS if (not groups or row["group"] in groups) and where(row)]
