"""Where the fit of a `Spliced` law starts: a body up to a threshold, and a Pareto tail above."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxtail.fitting.data import Column
from jaxtail.fitting.empirical import KaplanMeier
from jaxtail.fitting.parameters import Parameters, marginal_parameters
from jaxtail.fitting.starts import marginal_starts
from jaxtail.fitting.transform import ParameterTransform, Range
from jaxtail.marginals.empirical import Empirical
from jaxtail.marginals.generalized_pareto import GeneralizedPareto
from jaxtail.marginals.spliced import Spliced
from jaxtail.marginals.truncated import Truncated
from jaxtail.numerics.arguments import parameter

LEAST_ON_A_SIDE = 5
"""How many exact amounts the body and the tail each need."""

_TAIL_PROBABILITY = ParameterTransform(["tail_probability"], [Range(0.0, 1.0)])


class Splice(NamedTuple):
    """What the spliced laws of one column share, whatever the family of their body."""

    threshold: float
    lower: float | None
    """The reporting threshold, if the law is to be that of the reported losses only."""
    tail: GeneralizedPareto
    empirical_body: Empirical
    tail_probability: float
    """Among the reported losses that are not zero."""

    @staticmethod
    def of(column: Column, threshold: Any, argument: str, reported_only: bool = False) -> "Splice":
        """`argument` is what messages call the threshold."""
        threshold = float(parameter(argument, threshold))
        _check_sides(column, threshold, argument)
        body, probability = _kaplan_meier_body(column.where(~column.is_zero), threshold)
        lower = column.least_threshold if reported_only and column.least_threshold > 0 else None
        return Splice(threshold, lower, tail_guess(column, threshold), body, probability)

    def starts(self, choice: Any, column: Column) -> Iterator[Parameters]:
        """For a body of this family, which may be `Empirical`."""
        if choice is not Empirical:
            return map(self._with_body, marginal_starts(choice, column))
        if column.intervals is not None and (column.intervals[:, 0] < self.threshold).any():
            raise ValueError(
                f"{column.subject} is left- or interval-censored below the threshold, and "
                "jt.Empirical needs those amounts. Name a family for the body, or leave it out."
            )
        return iter([self._with_body(Parameters.named(self.empirical_body, {}))])

    def _with_body(self, body: Parameters) -> Parameters:
        """The parameters are the body's, then the tail's two, and then the tail's probability."""
        law = body.law
        # The laws are put together unchecked, since a start need not be valid.
        if self.lower is not None and not isinstance(law, Empirical):
            law = eqx.tree_at(lambda part: part.risk, Truncated(self.tail, self.lower), law)
        frame = Spliced(self.tail, self.tail, self.threshold, 1.0)
        spliced = eqx.tree_at(
            lambda part: (part.body, part.tail_probability),
            frame,
            (law, np.float64(self.tail_probability)),
        )
        tail = marginal_parameters(self.tail)
        first_of_tail = len(jax.tree.leaves(law))
        last = len(jax.tree.leaves(spliced)) - 1
        leaves = (*body.leaves, *(first_of_tail + k for k in tail.leaves), last)
        transform = body.transform.within("body") + tail.transform.within("tail")
        return Parameters(spliced, leaves, transform + _TAIL_PROBABILITY, body.is_guessed)


def tail_guess(column: Column, threshold: float) -> GeneralizedPareto:
    excesses = column.values[column.values > threshold] - threshold
    return GeneralizedPareto(0.5, np.median(excesses), threshold)


def _check_sides(column: Column, threshold: float, argument: str) -> None:
    is_above = column.values > threshold
    cures = {
        "above": "Lower it: it is an amount, and jt.plot.threshold helps to choose one.",
        "at or below": (
            "Raise it: it is an amount, not a share. To fit a tail alone, leave it out and give "
            "the family jt.GeneralizedPareto, with truncated_below=."
        ),
    }
    for (side, cure), is_on_side in zip(cures.items(), (is_above, ~is_above), strict=True):
        amounts = column.values[column.is_exact & is_on_side]
        if len(amounts) < LEAST_ON_A_SIDE or amounts.min() == amounts.max():
            raise ValueError(
                f"{argument} = {threshold:g} leaves too few amounts of {column.subject} {side} "
                f"it: {len(amounts):,} that are neither zero nor censored, with "
                f"{len(np.unique(amounts))} distinct values. Each side needs {LEAST_ON_A_SIDE} "
                f"that are not constant. {cure}"
            )


def _kaplan_meier_body(column: Column, threshold: float) -> tuple[Empirical, float]:
    """The law of the amounts up to the threshold, in rising order, and the chance to pass it."""
    amounts = np.sort(column.values[~column.is_censored & (column.values <= threshold)])
    is_censored = (column.is_censored & (column.values < threshold)).any()
    if not is_censored and (column.thresholds is None or not np.ptp(column.thresholds)):
        return Empirical(amounts), 1 - len(amounts) / len(column.values)
    estimate = KaplanMeier.of(column)
    _, places, ties = np.unique(amounts, return_inverse=True, return_counts=True)
    at_least = estimate.at_least[: len(ties) + 1]
    if not at_least[-1] > 0:
        raise ValueError(
            f"No loss of {column.subject} is known to pass {estimate.x[at_least.argmin() - 1]:g} "
            "among those with a lower truncated_below, so nothing ties the small losses to the "
            "large ones. Leave out the rows with the lowest thresholds, or leave out threshold."
        )
    masses = (-np.diff(at_least) / ties)[places]
    return Empirical(amounts, masses / masses.sum()), float(at_least[-1])
