"""How often 95 % intervals hold the true parameters. Run as a module, it prints the figures."""

import numpy as np
import pytest

import jaxtail as jt
from tests.fitting.losses import OwnClayton, levels, lomax_losses

# With 500 samples a true 95 % lies between 92 % and 98 % by three standard errors.
SAMPLES, ROWS = 500, 1000
CASES = {
    "Gumbel, joint": ("Gumbel", jt.Gumbel, False, True),
    "survival Clayton, joint": ("Clayton", jt.Clayton, True, True),
    "Clayton, two steps": ("Clayton", jt.Clayton, False, False),
    "survival Gumbel, two steps": ("Gumbel", jt.Gumbel, True, False),
    "a subclass, survival, two steps": ("Clayton", OwnClayton(1.0), True, False),
    "Gumbel by ranks": ("Gumbel", jt.Gumbel, False, None),
    "survival Clayton by ranks": ("Clayton", jt.Clayton, True, None),
}


def coverage(family, copula, survival, joint):
    """By parameter. The first risk is censored in 2 % of its rows, and the second 0 in 30 %."""
    hits = []
    for seed in range(SAMPLES):
        u, options = levels(family, 1.8, ROWS, 2, seed), {"survival": survival, "progress": False}
        if joint is None:
            fitted, truth = (
                jt.fit(lomax_losses(u, survival)[0], jt.Empirical, copula, **options),
                [1.8],
            )
        else:
            x, censored = lomax_losses(u, survival, zeros=[0, 0.3], limits=[60, np.inf])
            fitted = jt.fit(x, jt.Lomax, copula, censored=censored, joint=joint, **options)
            truth = [2, 10, 2, 10, 0.3, 1.8]
        table = fitted.to_pandas()
        hits.append(abs(table["value"] - truth) < 1.96 * table["std_error"])
    return sum(hits) / SAMPLES


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case):
    shares = coverage(*CASES[case])
    print(case, shares.to_dict())
    assert shares.between(0.92, 0.98).all(), shares


if __name__ == "__main__":
    for name, case in CASES.items():
        print(name, coverage(*case).to_dict())
