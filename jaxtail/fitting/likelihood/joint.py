"""The likelihood of whole rows: the margins, joined by a copula."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtail.fitting.data import distinct_texts
from jaxtail.fitting.likelihood.dependence import Copula, Dependence
from jaxtail.fitting.likelihood.margins import Margin, Ranked, Terms
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.search.chart import Chart
from jaxtail.fitting.search.surface import Rows
from jaxtail.portfolio import Portfolio


def parts_of(margins: Sequence[Margin], values: np.ndarray) -> list[np.ndarray]:
    """Each margin's parameters, and then the rest."""
    return np.split(values, np.cumsum([len(margin.chart) for margin in margins]))


class Model(NamedTuple):
    """From a vector of all the parameters to a portfolio. The copula's come last."""

    margins: Sequence[Margin]
    copula: Parameters
    survival: bool

    @property
    def chart(self) -> Chart:
        pairs = zip(self.margins, self._owners, strict=True)
        charts = [margin.chart.within(owner) for margin, owner in pairs]
        return sum([*charts, self.copula_chart], Chart((), ()))

    @property
    def copula_chart(self) -> Chart:
        owner = "copula"
        while owner in self._owners:
            owner = f"({owner})"
        return self.copula.chart.within(owner)

    @property
    def _owners(self) -> list[str]:
        return distinct_texts([margin.column.name for margin in self.margins])

    @property
    def estimated(self) -> int:
        return sum(margin.estimated for margin in self.margins) + len(self.copula.chart)

    def law(self, values: np.ndarray) -> Portfolio:
        """It raises ValueError if these values give none."""
        *own, theta = parts_of(self.margins, values)
        pairs = zip(self.margins, own, strict=True)
        risks = {margin.column.name: margin.law(part) for margin, part in pairs}
        return Portfolio(risks, self.copula.at(theta), self.survival)


class Likelihood:
    """It keeps each margin's last terms, since often only one moves."""

    def __init__(self, model: Model) -> None:
        self.model, margins = model, model.margins
        is_zero = np.array([margin.is_zero for margin in margins])
        is_censored = np.array([margin.column.is_censored for margin in margins])
        self._copula = Copula(model.copula, model.survival, is_zero, is_censored)
        self._known: dict[int, tuple[bytes, Terms]] = {}

    def rows(self, values: np.ndarray) -> Rows:
        return self._evaluate(values)[0]

    def rows_and_rank_influences(self, values: np.ndarray) -> tuple[Rows, np.ndarray]:
        """With what each row adds to the log-likelihood through the ranks of the others."""
        rows, dependence = self._evaluate(values)
        pairs = zip(self.model.margins, dependence.by_hazard, strict=True)
        influences = (margin.influence(own) for margin, own in pairs if isinstance(margin, Ranked))
        return rows, sum(influences, np.zeros(len(dependence.value)))

    def _evaluate(self, values: np.ndarray) -> tuple[Rows, Dependence]:
        *own, theta = parts_of(self.model.margins, values)
        terms = [self._terms(k, part) for k, part in enumerate(own)]
        dependence = self._copula.at(theta, np.array([term.hazards[0] for term in terms]))
        scores = [
            term.log_densities[1:] + by_hazard[None] * term.hazards[1:]
            for term, by_hazard in zip(terms, dependence.by_hazard, strict=True)
        ]
        total = dependence.value + sum(term.log_densities[0] for term in terms)
        return Rows(total, np.vstack([*scores, dependence.by_parameter])), dependence

    def _terms(self, risk: int, values: np.ndarray) -> Terms:
        if risk not in self._known or self._known[risk][0] != values.tobytes():
            self._known[risk] = values.tobytes(), self.model.margins[risk].terms(values)
        return self._known[risk][1]
