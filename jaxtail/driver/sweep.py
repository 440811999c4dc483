"""One estimate for each entry of an array, with a warning about those not to be trusted."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtail.driver.estimate import Estimate, ratio_to
from jaxtail.driver.outcome import RESOLUTION, Outcome, Trouble
from jaxtail.driver.run import Request
from jaxtail.numerics.sobol import SCRAMBLES
from jaxtail.numerics.tracing import Numeric, eagerly, frozen, is_concrete, namespace


class UnreliableEstimateWarning(UserWarning, RuntimeWarning):
    """An estimate came back with `reliable=False`. Filter it like any warning.

    >>> import warnings
    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
    >>> with warnings.catch_warnings(action="ignore", category=jt.UnreliableEstimateWarning):
    ...     jt.tail_probability(book, 200, num_samples=20).reliable
    False
    """


_EXPLANATIONS = {
    Trouble.CAPPED: (
        f"rtol was not reached within the cap on draws, or is below the resolution of "
        f"{RESOLUTION:g}"
    ),
    Trouble.FEW_DRAWS: "a few draws carry most of the variance, so the error bar may be too small",
    Trouble.NO_SPREAD: "nothing was hit (every draw gave the same value), so there is no error bar",
    Trouble.CONTRADICTED: "a short run of the default method finds mass that these draws missed",
    Trouble.IMPRECISE: (
        "a custom formula has too few digits there for rtol, and more draws would not help"
    ),
    Trouble.THIN: (
        "rtol was not reached, since S has little or no density at that level; the error bar spans "
        "the values that fit it"
    ),
}
_BEYOND_DRAWS = Trouble.IMPRECISE, Trouble.THIN


class Sweep(NamedTuple):
    """What is estimated, in the words of the user's call."""

    argument: str
    shape: tuple[int, ...]
    """Of the result at one value of the argument."""
    quasi_random: bool
    advice: str

    def estimate(
        self, one: Callable[[Numeric], Outcome], values: Numeric, request: Request, *inputs: Any
    ) -> Estimate:
        """Call `one` for each value, on shared draws. `inputs` is what else it depends on."""
        if not values.size:
            raise ValueError(f"{self.argument} is empty; give at least one value.")
        if is_concrete(values, request.seed, inputs):
            check = functools.partial(self._checked, one)
            with request.progress:
                outcomes = [eagerly(check, value) for value in values.ravel()]
            outcome = Outcome(*map(np.stack, zip(*outcomes, strict=True)))
            count = int(outcome.num_samples.max())
            self._warn(outcome.trouble, values.ravel())
        elif request.num_samples is None:
            raise ValueError(
                "Under jax.jit, jax.vmap or jax.grad the number of draws must be fixed: give "
                "num_samples, such as num_samples=2**16, and not rtol."
            )
        else:
            outcome, count = lax.map(one, jnp.ravel(values)), request.num_samples

        xp = namespace(outcome)
        reliable = xp.broadcast_to(outcome.trouble[:, None] == 0, outcome.value.shape)
        cv = ratio_to(frozen(outcome.value), outcome.deviation, reliable)
        parts = [outcome.value, outcome.std_error, cv, reliable]
        value, error, cv, reliable = (p.reshape(values.shape + self.shape)[()] for p in parts)
        reliable = bool(reliable) if isinstance(reliable, np.bool_) else reliable
        groups = min(count, SCRAMBLES) if self.quasi_random else count
        return Estimate(value, error, cv, reliable, count, max(groups - 1, 1))

    def _checked(self, one: Callable[[Numeric], Outcome], value: Numeric) -> Outcome:
        outcome = jax.tree.map(np.asarray, one(value))
        if outcome.trouble == Trouble.NOT_A_NUMBER:
            raise FloatingPointError(
                f"A draw at {self.argument} = {value:g} was NaN: a formula or a parameter has run "
                "out of float64's range. Rescale the risks, or write a custom formula with log1p "
                "and expm1."
            )
        return outcome

    def _warn(self, troubles: np.ndarray, values: np.ndarray) -> None:
        for trouble, explanation in _EXPLANATIONS.items():
            where = values[troubles == trouble]
            if where.size:
                advice = "Ask for a larger rtol." if trouble in _BEYOND_DRAWS else self.advice
                listed = ", ".join(f"{value:.10g}" for value in where[:4])
                warnings.warn(
                    f"The estimate at {self.argument} = {listed}{', ...' * (where.size > 4)} is "
                    f"not reliable: {explanation}. {advice}",
                    UnreliableEstimateWarning,
                    stacklevel=_callers_level(),
                )


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxtail."):
        frame, level = frame.f_back, level + 1
    return level
