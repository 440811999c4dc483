"""The likelihood of whole rows: the margins, joined by a copula."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtail.copulas.elliptical import EllipticalCopula
from jaxtail.estimates.request import Progress
from jaxtail.fitting.data import distinct_texts
from jaxtail.fitting.likelihood.correlated import CorrelatedTerm
from jaxtail.fitting.likelihood.dependence import CopulaTerm, Dependence
from jaxtail.fitting.likelihood.margins import Margin, MarginTerms, Ranked
from jaxtail.fitting.optimise import Rows
from jaxtail.fitting.parameters import Parameters
from jaxtail.fitting.transform import ParameterTransform
from jaxtail.portfolio.portfolio import Portfolio


def parts_of(margins: Sequence[Margin], values: np.ndarray) -> list[np.ndarray]:
    """Each margin's parameters, and then the rest."""
    return np.split(values, np.cumsum([len(margin.transform) for margin in margins]))


class JointModel(NamedTuple):
    """From a vector of all the parameters to a portfolio. The copula's come last."""

    margins: Sequence[Margin]
    copula: Parameters
    survival: bool

    @property
    def transform(self) -> ParameterTransform:
        pairs = zip(self.margins, self._owners, strict=True)
        transforms = [margin.transform.within(owner) for margin, owner in pairs]
        return sum([*transforms, self.copula_transform], ParameterTransform((), ()))

    @property
    def copula_transform(self) -> ParameterTransform:
        owner = "copula"
        while owner in self._owners:
            owner = f"({owner})"
        return self.copula.transform.within(owner)

    @property
    def _owners(self) -> list[str]:
        return distinct_texts([margin.column.name for margin in self.margins])

    @property
    def estimated(self) -> int:
        return sum(margin.estimated for margin in self.margins) + len(self.copula.transform)

    def law(self, values: np.ndarray) -> Portfolio:
        """It raises ValueError if these values give none."""
        *own, theta = parts_of(self.margins, values)
        pairs = zip(self.margins, own, strict=True)
        risks = {margin.column.name: margin.law(part) for margin, part in pairs}
        return Portfolio(risks, self.copula.at(theta), self.survival)


class Likelihood:
    """It keeps each margin's last terms, since often only one moves."""

    def __init__(self, model: JointModel, progress: Progress | None = None) -> None:
        self.model, margins = model, model.margins
        self._progress = progress or Progress(False, "step")
        is_zero = np.array([margin.is_zero for margin in margins])
        is_censored = np.array([margin.column.is_censored for margin in margins])
        # Rows of nothing but zeros are all alike, so an Archimedean copula sees only the first. An
        # elliptical one integrates each on other points, so that their errors cancel.
        is_elliptical = isinstance(model.copula.law, EllipticalCopula)
        is_empty = is_zero.all(0) & (not is_elliptical)
        first = np.where(is_empty, np.argmax(is_empty), np.arange(is_zero.shape[1]))
        self._seen, self._places = np.unique(first, return_inverse=True)
        is_zero, is_censored = is_zero[:, self._seen], is_censored[:, self._seen]
        self._copula = (
            CorrelatedTerm(model.copula, is_zero, is_censored)
            if is_elliptical
            else CopulaTerm(model.copula, model.survival, is_zero, is_censored)
        )
        self._known: dict[int, tuple[bytes, MarginTerms]] = {}

    @property
    def is_pairwise(self) -> bool:
        """Whether `rows` are those of the likelihood of pairs, which stands in for the whole."""
        return isinstance(self._copula, CorrelatedTerm) and self._copula.is_pairwise

    def whole(self, values: np.ndarray, sum_of_rows: float) -> float:
        """The true log-likelihood."""
        if not (isinstance(self._copula, CorrelatedTerm) and self.is_pairwise):
            return sum_of_rows
        theta, terms, cum_hazards = self._parts(values)
        joint = self._copula.whole(theta, cum_hazards)
        return float(joint.sum() + sum(term.log_densities[0].sum() for term in terms))

    def forget(self) -> None:
        """Free the margins' last terms, which for long data are most of its memory."""
        self._known.clear()

    def rows(self, values: np.ndarray) -> Rows:
        return self._evaluate(values)[0]

    def copula_rows(self, values: np.ndarray) -> Rows:
        """With only the copula's scores."""
        terms, dependence = self._dependence(values)
        return Rows(_total(terms, dependence), dependence.by_parameter)

    def rows_and_rank_influences(self, values: np.ndarray) -> tuple[Rows, np.ndarray]:
        """With what each row adds to the log-likelihood through the ranks of the others."""
        rows, dependence = self._evaluate(values)
        pairs = zip(self.model.margins, dependence.by_cum_hazard, strict=True)
        influences = (margin.influence(own) for margin, own in pairs if isinstance(margin, Ranked))
        return rows, sum(influences, np.zeros(len(dependence.value)))

    def _evaluate(self, values: np.ndarray) -> tuple[Rows, Dependence]:
        terms, dependence = self._dependence(values)
        scores = [
            term.log_densities[1:] + by_cum_hazard[None] * term.cum_hazards[1:]
            for term, by_cum_hazard in zip(terms, dependence.by_cum_hazard, strict=True)
        ]
        scores = np.vstack([*scores, dependence.by_parameter])
        return Rows(_total(terms, dependence), scores), dependence

    def _dependence(self, values: np.ndarray) -> tuple[list[MarginTerms], Dependence]:
        self._progress.advance(1)
        theta, terms, cum_hazards = self._parts(values)
        dependence = self._copula.at(theta, cum_hazards)
        return terms, Dependence(*(part.take(self._places, -1) for part in dependence))

    def _parts(self, values: np.ndarray) -> tuple[np.ndarray, list[MarginTerms], np.ndarray]:
        """The copula's parameters, each margin's terms, and the cumulative hazards that it sees."""
        *own, theta = parts_of(self.model.margins, values)
        terms = [self._terms(k, part) for k, part in enumerate(own)]
        return theta, terms, np.array([term.cum_hazards[0, self._seen] for term in terms])

    def _terms(self, risk: int, values: np.ndarray) -> MarginTerms:
        if risk not in self._known or self._known[risk][0] != values.tobytes():
            self._known[risk] = values.tobytes(), self.model.margins[risk].terms(values)
        return self._known[risk][1]


def _total(terms: Sequence[MarginTerms], dependence: Dependence) -> np.ndarray:
    return dependence.value + sum(term.log_densities[0] for term in terms)
