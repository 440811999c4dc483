"""Minimising the variance of NR3 or NR4 in its parameter: a coarse scan, and then a descent.

The parameter sits in indicators, so a sample variance has the wrong gradient. The estimator's parts
are independent, so its variance is that of the radial part plus Σ (E[Z_i²] - E[Z_i]²), where Z_i is
the term for risk i. Given the direction, both means are integrals over an interval of the radius
whose end moves smoothly.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtail.estimates.request import Progress
from jaxtail.numerics.compiling import BRIEF, STEP, barrier, compiled, overlapped
from jaxtail.numerics.printing import html_table
from jaxtail.numerics.random import Purpose, SobolPoints, hashed
from jaxtail.numerics.tracing import Numeric, Real, eagerly, xp
from jaxtail.portfolio.thresholds import PrecisionCheck
from jaxtail.simulation.host import problem_at
from jaxtail.simulation.methods.base import AbstractSplit
from jaxtail.simulation.methods.proposal import Proposal
from jaxtail.simulation.model import Model, mass_between
from jaxtail.simulation.preparation import pilot
from jaxtail.simulation.problem import Problem


class History(NamedTuple):
    parameter: Numeric
    cv: Numeric


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The result of `autotune`.

    Attributes:
        method: the method with the best parameter found, ready for `tail_probability`.
        cv: the standard deviation of one of its draws, over the probability.
        initial_cv: the same at the start.
        history: arrays `parameter` and `cv`: the start, the best point of a coarse scan, and
            then each step of the optimiser.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2))
    >>> tuned = jt.autotune(book, 200, jt.NR4(kappa=0.9))
    >>> bool(tuned.cv < 0.3 < 2 < tuned.initial_cv), float(tuned.history.parameter[0])
    (True, 0.9)
    """

    method: AbstractSplit
    cv: float
    initial_cv: float
    history: History
    _scan: History

    def __repr__(self) -> str:
        method = f"{type(self.method).__name__}({self.method._parameter}={self.method._value:.4g})"
        return f"Tuning({method}, cv={self.cv:.3g}, initial_cv={self.initial_cv:.3g})"

    def _repr_html_(self) -> str:
        rows = [
            ["start", f"{self.history.parameter[0]:.4g}", f"{self.initial_cv:.3g}"],
            ["tuned", f"{self.method._value:.4g}", f"{self.cv:.3g}"],
        ]
        caption = f"Tuning of {type(self.method).__name__}"
        return html_table(["", self.method._parameter, "cv"], rows, caption)


# The true variance of NR3 or NR4, as a differentiable function of the parameter.
#
# A sample variance will not do: the parameter sits in indicators, whose gradient is 0, and most of
# the variance can sit in directions too rare for plain draws. So directions are importance-sampled,
# and R is integrated out. The parts of an estimator are independent, which gives
#
#     variance = Var(radial part) + Σ_i (E[Z_i²] - E[Z_i]²),
#
# where E[Z_i] is the probability of the event that Z_i estimates, and E[Z_i²] is the mean over that
# event of the value that Z_i takes.

_PIECES = 4
_LEAST_VARIANCE = 1e-24
"""Relative to the square of the probability. Anything smaller is rounding."""


class Draws(NamedTuple):
    """Directions, each with its interval of radii on which S > s and no risk exceeds s."""

    problem: Problem
    direction: Numeric
    weight: Numeric
    ends: Numeric
    """The radial logits of the interval."""
    largest: Numeric
    """The largest risk in the middle of each of some equally likely pieces of the interval."""
    size: Numeric
    """The `_size_of_hit` there."""
    probability: Numeric


def draws_for(kind: type[AbstractSplit], model: Model, s: Numeric, seed: Numeric) -> Draws:
    """It needs a model with a host."""
    problem, host = problem_at(model, s), model.host.book
    precision = PrecisionCheck.of(model, problem.located)
    precision.check()
    ceilings = host.latent_of_loss(np.float64(s))[host.rows()]
    seed = compiled(STEP)(hashed)(seed, np.array(Purpose.TUNING))
    # The square that the pilot covers bounds that of the radial part, whatever the parameter.
    proposal = overlapped(
        pilot,
        BRIEF,
        (problem_at(model, s, with_families=False), seed, ceilings),
        lambda blank: _draws(kind, problem, blank, ceilings, seed),
    )
    draws = _draws(kind, problem, proposal, ceilings, seed)
    precision.check(float(draws.probability))
    return draws


@compiled(BRIEF)
def _draws(
    kind: type[AbstractSplit],
    problem: Problem,
    proposal: Proposal,
    ceilings: Numeric,
    seed: Numeric,
) -> Draws:
    model, count = problem.model, min(2**15, 2 ** int(math.log2(2**22 / problem.size)))
    batch = proposal.batch(model, SobolPoints(seed, 0, count))
    root = problem.radius_at_threshold(batch.direction)
    top = jnp.maximum(root, model.first_radius(ceilings, batch.direction))
    ends = model.radial_logit(jnp.stack([root, top]))

    def middle(share: Numeric) -> tuple[Numeric, Numeric]:
        latents = model.radius_between(ends, share)[None] + batch.direction
        largest = model.losses_up_to_caps(latents).argmax(0)
        return largest, kind._size_of_hit(problem, latents, largest) + jnp.zeros(count)

    largest, size = lax.map(middle, (np.arange(_PIECES) + 0.5) / _PIECES)
    probability = proposal.known + proposal.value(batch, ends[0]).mean()
    return Draws(problem, batch.direction, batch.weight / count, ends, largest, size, probability)


def log_cv(kind: type[AbstractSplit], draws: Draws, value: Numeric) -> Array:
    """log of one draw's standard deviation over its mean."""
    problem, (low, high), unit = draws.problem, draws.ends, 1 / draws.probability
    model = problem.model
    cut = jnp.clip(model.radial_logit(kind._cut(problem, value, draws.direction)), low, high)
    below, above = barrier((unit * mass_between(low, cut), unit * mass_between(cut, high)))
    radial, rest = (below, above) if kind._exact_below_cut else (above, below)
    variance = draws.weight @ (radial - draws.weight @ radial) ** 2

    piece = unit * mass_between(low, high) / _PIECES
    from_end = np.arange(float(_PIECES))[:: -1 if kind._exact_below_cut else 1, None]
    masses = jnp.clip(rest[None] - from_end * piece[None], 0.0, piece[None])
    masses = barrier(draws.weight[None] * masses)

    def by_risk(values: Numeric) -> Array:
        sums = jax.ops.segment_sum(values.ravel(), draws.largest.ravel(), model.size)
        return model.symmetrised(sums)

    squares = by_risk(masses * draws.size) * (unit * kind._size_by_risk(problem, value))
    variance += jnp.maximum(squares - by_risk(masses) ** 2, 0.0).sum()
    return 0.5 * jnp.log(variance + _LEAST_VARIANCE)


# Minimising the variance with optax, over the logit of the parameter's place in its range.

_LARGEST_LOGIT = 9.0
_STEPS_A_BLOCK = 8

Kind = type[AbstractSplit]


@functools.cache
def default_optimizer() -> Any:
    import optax

    return optax.adam(optax.exponential_decay(0.3, 10, 0.5, end_value=0.02), b1=0.6)


def to_value(kind: Kind, n: int, logit: Numeric) -> Numeric:
    low, high = kind._range(n)
    return low + (high - low) / (1 + xp.exp(-logit))


def to_logit(kind: Kind, n: int, value: Real) -> Real:
    low, high = kind._range(n)
    return np.log((value - low) / (high - value))


def objective(kind: Kind, draws: Draws, logit: Numeric) -> Array:
    return log_cv(kind, draws, to_value(kind, draws.problem.size, logit))


def scan(kind: Kind, draws: Draws, optimizer: Any, logits: np.ndarray) -> np.ndarray:
    """Rows of each logit and its objective. They come from the descent's own program."""
    one = np.array(1)
    starts = (_start(optimizer, logit) for logit in logits)
    return np.array([_block(kind, optimizer, draws, state, one)[1] for state in starts])[:, 0]


def _start(optimizer: Any, logit: float) -> tuple[Array, Any]:
    start = jnp.asarray(np.float64(logit))
    return start, optimizer.init(start)


def descend(
    kind: Kind, draws: Draws, optimizer: Any, start: float, steps: int
) -> Iterator[np.ndarray]:
    """The logit and the objective after each step, as rows, a few steps at a time."""
    state = _start(optimizer, start)
    # The row for the start comes first, and is not a step.
    for done in range(0, steps + 1, _STEPS_A_BLOCK):
        count = min(steps + 1 - done, _STEPS_A_BLOCK)
        state, rows = _block(kind, optimizer, draws, state, np.array(count))
        yield np.asarray(rows)[int(done == 0) : count]


@compiled(BRIEF)
def _block(
    kind: Kind, optimizer: Any, draws: Draws, state: Any, count: Numeric
) -> tuple[Any, Array]:
    import optax

    function = functools.partial(objective, kind, draws)
    update = optax.with_extra_args_support(optimizer).update

    def step(index: Numeric, carried: tuple[Any, Array]) -> tuple[Any, Array]:
        (logit, inner), rows = carried
        value, slope = jax.jvp(function, (logit,), (jnp.ones(()),))
        # Line searches, such as that of optax.lbfgs, need the extra arguments.
        # optax's schedules mix their int32 count with floats.
        with jax.numpy_dtype_promotion("standard"):
            change, inner = update(slope, inner, logit, value=value, grad=slope, value_fn=function)
        ahead = jnp.clip(logit + change, -_LARGEST_LOGIT, _LARGEST_LOGIT)
        return (ahead, inner), rows.at[index].set(jnp.stack([logit, value]))

    state, rows = lax.fori_loop(0, count, step, (state, jnp.zeros((_STEPS_A_BLOCK, 2))))
    return state, rows


_SCAN_LOGITS = np.sinh(np.linspace(-2.6, 2.6, 25))


def tuned(
    method: AbstractSplit,
    model: Model,
    s: Numeric,
    optimizer: Any,
    steps: int,
    seed: Numeric,
    bar: Progress,
) -> Tuning:
    kind, n = type(method), model.size
    draws = eagerly(draws_for, kind, model, s, seed)

    logits = np.append(to_logit(kind, n, method._value), _SCAN_LOGITS)
    scanned = eagerly(scan, kind, draws, optimizer, logits)
    rows = [scanned[[0, scanned[:, 1].argmin()]]]

    def finish() -> None:
        bar.expect(steps)
        for block in descend(kind, draws, optimizer, rows[0][1, 0], steps):
            rows.append(block)
            bar.advance(len(block))

    with bar:
        eagerly(finish)
    history, curve = (
        History(to_value(kind, n, part[:, 0]), np.exp(part[:, 1]))
        for part in (np.concatenate(rows), scanned[1:])
    )
    if np.isnan(history.cv).any():
        raise FloatingPointError(
            "The variance or the optimiser's step came out as NaN. Try the default optimizer."
        )
    history.parameter[0], best = method._value, history.cv.argmin()
    best_method = kind(**{kind._parameter: history.parameter[best]})
    return Tuning(best_method, float(history.cv[best]), float(history.cv[0]), history, curve)
