"""Choosing the λ of NR3 and the κ of NR4."""

from typing import Any

from jaxtail.estimates.request import Progress
from jaxtail.numerics.arguments import instance, parameter, untraced, whole_number
from jaxtail.numerics.random import seed_of
from jaxtail.numerics.sealing import sealed
from jaxtail.numerics.tracing import Real
from jaxtail.portfolio.portfolio import Portfolio, as_portfolio, naming_risks, require_own_ranks
from jaxtail.simulation.host import hosted_model_of
from jaxtail.simulation.methods.base import AbstractMethod, AbstractSplit
from jaxtail.simulation.tuning import Tuning, default_optimizer, tuned


@naming_risks
@sealed
def autotune(
    portfolio: Portfolio,
    s: Real,
    method: AbstractMethod,
    *,
    optimizer: Any = None,
    steps: int = 30,
    key: Any = None,
    progress: bool | None = None,
) -> Tuning:
    """Find the λ of `NR3`, or the κ of `NR4`, that minimises its variance at s.

    The draws are separate from those of any estimate, whatever the keys.

    Args:
        portfolio: the risks and their dependence.
        s: the threshold.
        method: `NR3` or `NR4`. Its parameter is the start, and the result is never worse.
        optimizer: any `optax.GradientTransformation`; Adam with a decaying step by default. It
            minimises log cv over the logit of the parameter's place in its range.
        steps: how many steps it takes, from the better of the start and a coarse scan.
        key: a JAX key or an int; 0 by default.
        progress: whether to show a bar; by default one appears after about two seconds.

    >>> book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2))
    >>> round(float(jt.autotune(book, 200, jt.NR4(kappa=0.9)).method.kappa), 1)
    0.5
    """
    portfolio = as_portfolio(portfolio)
    instance("method", method, AbstractMethod, "jt.NR4()")
    if not isinstance(method, AbstractSplit):
        raise TypeError(
            f"method={method!r} has nothing to tune. Only jt.NR3() and jt.NR4() have a parameter; "
            "jt.TiltedRadial() tunes itself."
        )
    if len(portfolio.marginals) == 1:
        raise ValueError(
            "portfolio has one risk, whose tail takes no draws, so there is nothing to tune. Call "
            "jt.tail_probability on it."
        )
    optimizer = default_optimizer() if optimizer is None else optimizer
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(
            "optimizer must be an optax.GradientTransformation, such as optax.adam(0.1), "
            f"not {optimizer!r}."
        )
    n, seed, bar = len(portfolio.marginals), seed_of(key), Progress(progress, "steps")
    method, steps = method._for_size(n), whole_number("steps", steps, 0)
    untraced("autotune", portfolio, s, method, seed)
    method._check_risks(portfolio)
    require_own_ranks(portfolio, "autotune", "Use jt.tail_probability, which tunes itself.")
    model = hosted_model_of(portfolio, method._needs_conditional_law)
    s = parameter("s", s, *model.support(), hint="Outside it there is no variance to minimise.")
    return tuned(method, model, s, optimizer, steps, seed, bar)
