"""The reference values and their portfolios. The device check reads them too, without pytest.

Where the files come from
-------------------------
Six were supplied to the project as true values, and are unchanged. The programs that made them
were not supplied, so the project has no script for them. A row's `relative_error` bounds its own
error, as its supplier states it.

`references.json`
    65 tail probabilities, of which 39 are cases from the paper's tables. Each row names its
    `method`: quadrature, a closed form, or convolution given the frailty. The quadrature in
    `lattice/convolution/truths.py` reproduces the eight rows of tables 1 and 3.
`mixed_books.json`
    36 tail probabilities of books of unequal risks. The rows name no method.
`real_books.json`
    7 books with layers, zeros, splices, SciPy's laws and the like, each with a tail probability and
    its measures at one level. The rows name no method.
`correlated_books.json`
    13 tail probabilities under Gaussian (`df` is null) and Student copulas.
    The rows name no method.
`reinsured_books.json`
    3 books of compound risks under excess-of-loss treaties, each with its mean and its measures at
    one level. The rows name no method.
`log_density.json`
    334 log densities of copulas. The rows name no method and no error.

The seventh is copied from print, and holds what was published rather than what is true.

`paper_tables.json`
    The bounds, estimates and `e` of tables 1 to 6 in "Tail approximations for sums of dependent
    regularly varying random variables under Archimedean copula models", by Cossette, Marceau,
    Nguyen and Robert. `last_place` is the unit of a bound's last printed digit. A `note` marks a
    row whose printed bounds do not follow from the paper's formula at the printed m.
"""

import json
from pathlib import Path

from scipy import stats

import jaxtail as jt

ROWS = json.loads((Path(__file__).parent / "references.json").read_text())
MIXED_ROWS = json.loads((Path(__file__).parent / "mixed_books.json").read_text())
REAL_ROWS = json.loads((Path(__file__).parent / "real_books.json").read_text())
CORRELATED_ROWS = json.loads((Path(__file__).parent / "correlated_books.json").read_text())
REINSURED_ROWS = json.loads((Path(__file__).parent / "reinsured_books.json").read_text())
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
    if "lines" in row:
        lines = [eval("jt.Compound({frequency}, {severity})".format(**x)) for x in row["lines"]]
        cover = {k: jt.ExcessOfLoss(**line["treaty"]) for k, line in enumerate(row["lines"])}
        gross = jt.Portfolio(lines, getattr(jt, row["copula"])(row["theta"]))
        return getattr(jt, row["side"])(gross, cover)
    if "correlation" in row:
        matrix, df = row["correlation"], row["df"]
        copula = jt.StudentCopula(matrix, df) if df else jt.GaussianCopula(matrix)
        return jt.Portfolio(eval(row["risks"], {"stats": stats}), copula)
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
