"""The choice of a route, which follows from the arguments alone."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtail.estimates.outcome import Results
from jaxtail.estimates.request import Request
from jaxtail.generators.frailty import TooManyNodes
from jaxtail.lattice.convolution.answers import convolve
from jaxtail.lattice.convolution.effort import ALL_OUT, Effort, GaveUp
from jaxtail.lattice.convolution.method import Convolution, obstacle
from jaxtail.lattice.convolution.readings import Goal
from jaxtail.numerics.tracing import Numeric, eagerly
from jaxtail.portfolio import Portfolio
from jaxtail.simulation.methods.base import AbstractMethod
from jaxtail.simulation.methods.tilted_radial import TiltedRadial, on_easier_side


class Routes(NamedTuple):
    """The two ways to one quantity."""

    goal: Goal
    simulate: Callable[[Portfolio, AbstractMethod, Numeric, Request], Results]

    def run(
        self,
        portfolio: Portfolio,
        method: AbstractMethod | Convolution | None,
        values: Numeric,
        request: Request,
    ) -> Results:
        """With no method and no word of draws, try the lattice, and simulate if it gives up."""
        if isinstance(method, Convolution):
            return self._insist(portfolio, values, request)
        if method is None and not request.asks_for_draws and not obstacle(portfolio, values):
            effort = Effort.before_simulating(request.rtol, self.goal.with_means)
            with contextlib.suppress(GaveUp, TooManyNodes):
                return self._convolve(portfolio, values, request, effort)
        method = (TiltedRadial() if method is None else method)._for_size(len(portfolio.marginals))
        if isinstance(method, TiltedRadial):
            portfolio = on_easier_side(portfolio)
        return self.simulate(portfolio, method, values, request)._replace(method=method)

    def _insist(self, portfolio: Portfolio, values: Numeric, request: Request) -> Results:
        reason = obstacle(portfolio, values)
        if not reason and request.asks_for_draws:
            raise ValueError(
                "method=Convolution() draws nothing, so it takes no key and no num_samples. Leave "
                "them out and give rtol, or simulate with method=jt.TiltedRadial()."
            )
        if not reason:
            try:
                return self._convolve(portfolio, values, request, ALL_OUT)
            except (GaveUp, TooManyNodes) as error:
                reason = str(error)
        raise ValueError(
            f"method=Convolution() does not apply: {reason}. Use method=jt.TiltedRadial(), or "
            "leave method out."
        )

    def _convolve(
        self, portfolio: Portfolio, values: Numeric, request: Request, effort: Effort
    ) -> Results:
        results = eagerly(convolve, portfolio, self.goal, np.asarray(values), request, effort)
        return results._replace(method=Convolution())
