"""`sensitivities`: its rows, its figures and its chart."""

import pickle

import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxtail as jt
from tests.convolution.planned.books import three

matplotlib.use("Agg")


def test_those_of_a_value_at_risk():
    table = jt.sensitivities(lambda book: jt.value_at_risk(book, 0.995), three())
    frame = pickle.loads(pickle.dumps(table)).to_pandas()
    assert frame.columns.tolist() == ["value", "derivative", "elasticity"]
    assert frame.index.tolist() == [
        "0.alpha",
        "0.scale",
        "1.mu",
        "1.sigma",
        "2.shape",
        "2.scale",
        "copula.theta",
    ]
    np.testing.assert_allclose(
        frame.loc["copula.theta"], [1.5, 49.147 / 1.5, 49.147 / 158.85336], rtol=1e-4, atol=0
    )
    assert repr(table).startswith("Sensitivities of 158.853\n")

    ax = jt.plot.sensitivities(table)
    ax.figure.canvas.draw()
    order = frame["elasticity"].abs().sort_values(ascending=False).index
    assert [label.get_text() for label in ax.get_yticklabels()] == order.tolist()
    assert [bar.get_width() for bar in ax.patches] == frame["elasticity"][order].tolist()


def test_rows_are_named_by_their_paths():
    inner = jt.Portfolio(
        {"a$b$": jt.Gamma(2, 3), "data": 2 * jt.Empirical([1.0, 2.0])}, jt.Independence()
    )
    risks = {
        "fire": jt.Compound(stats.poisson(3), jt.Lomax(3, 8)),
        "group": inner,
        "few": jt.Binomial(4, 0.5),
    }

    def mean(book):
        return sum(risk.mean() for risk in book.marginals)

    slopes = jt.sensitivities(mean, jt.Portfolio(risks, jt.Frank(2))).to_pandas()["derivative"]
    true = {
        "fire.frequency.mean": 4,
        "fire.severity.alpha": -6,
        "fire.severity.scale": 1.5,
        "group.a$b$.shape": 3,
        "group.a$b$.scale": 2,
        "group.data.scale": 1.5,
        "few.p": 4,
        "copula.theta": 0,
    }
    assert slopes.to_dict() == pytest.approx(true, rel=1e-12, abs=0)


def test_one_risk_with_a_vector_and_an_infinite_limit():
    risk = jt.Layer(jt.Mixture([jt.Lomax(3), jt.Lomax(4)], [0.5, 0.5]), 1)
    table = jt.sensitivities(lambda risk: risk.deductible * risk.risk.weights[1], risk).to_pandas()
    assert table.index.tolist()[3:] == [
        "risk.risks[1].scale",
        "risk.weights[0]",
        "risk.weights[1]",
        "deductible",
        "share",
    ]
    assert table["elasticity"].tolist()[4:] == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("function", "risk", "message"),
    [
        (3.0, jt.Lomax(2), "function must take the portfolio"),
        (lambda risk: [risk.alpha, risk.scale], jt.Lomax(2), "one number"),
        (lambda risk: None, jt.Lomax(2), "returned NoneType"),
        (lambda risk: risk.mean(), jt.Lomax(0.5), "no derivatives"),
        (lambda risk: risk.mean(), jt.Empirical([1.0]), "has no parameters"),
    ],
)
def test_refusals(function, risk, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.sensitivities(function, risk)
