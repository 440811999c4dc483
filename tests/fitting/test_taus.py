import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from jaxtail.fitting.data import columns_of
from jaxtail.fitting.empirical import Taus
from tests.fitting.losses import levels, lomax_losses


def remark(x, censored=None):
    columns = columns_of(x, censored)
    return Taus.of(columns).remark(columns)


def test_with_all_pairs_of_rows_it_is_scipys_tau():
    x = np.round(levels("Gumbel", 2, 301, 3, seed=0), 1)
    expected = [stats.kendalltau(x[:, a], x[:, b]).statistic for a, b in [(0, 1), (0, 2), (1, 2)]]
    assert Taus.of(columns_of(x, None)).usual == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("family", "survival"), [("Clayton", False), ("Gumbel", True)])
@pytest.mark.parametrize(("rows", "n"), [(30, 4), (20_000, 4), (500, 60)])
def test_one_copula_draws_no_warning_whatever_its_zeros_and_limits(family, survival, rows, n):
    zeros, limits = np.resize([0, 0, 0.6, 0.7], n), np.resize([np.inf, 3, np.inf], n)
    assert not remark(*lomax_losses(levels(family, 3, rows, n, 1), survival, zeros, limits))


def test_a_risk_apart_from_the_rest_is_pointed_out():
    u = levels("Clayton", 2, 600, 3, seed=2)
    data = {"a": u[:, 0], "b": u[:, 1], "c": u[::-1, 2]}
    words = r"taus differ .* 0\.\d+ for 'a' and 'b', but .* and 'c'.*jt\.aggregate"
    with pytest.warns(jt.UnreliableEstimateWarning, match=words):
        jt.fit(data, jt.Empirical, jt.Clayton, progress=False)
