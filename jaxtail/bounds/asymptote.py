"""The first-order approximation of the tail probability as s grows.

Only the risks with the smallest tail index α count. If the copula's relevant tail has index β,
and risk i's tail is σ_i^α times the largest of them, then P(S > s) is that largest tail times

    E[(Σ σ_i E_i^γ)^α] / Γ(1 + γα),

with independent standard exponentials E_i, and γ = β/α for Y or -β/α for X.

For any k > α, a positive Z has E Z^α = k!/Γ(k - α) ∫ exp(-αy) P(K = k) dy, where K is a Poisson
count with mean exp(y) Z. For a sum those counts add, so their laws convolve and nothing cancels.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.errors import refuse_as_too_small
from jaxtail.numerics.arguments import regular_variation_index
from jaxtail.numerics.float64 import SMALLEST_PROBABILITY
from jaxtail.numerics.quadrature import gauss_panels
from jaxtail.numerics.tracing import eagerly
from jaxtail.portfolio.portfolio import Portfolio, archimedean

_TAIL_INDICES = 0.001, 200.0
"""Outside these the grid in y, or the range of counts, is too long."""

_DEPTH = 30.0
"""Integrals stop where they have fallen by exp(-_DEPTH)."""

_INDEPENDENT_BEYOND = 60.0
"""Once β and γ both pass this, dependence adds less than 2^-60 a pair."""

_STENCIL = 10


def asymptotes(portfolio: Portfolio, s: np.ndarray) -> np.ndarray:
    alpha, heaviest = _heaviest(portfolio.marginals)
    power = _power(portfolio, alpha)
    finite = s < np.inf
    distinct = {id(risk): risk for risk in heaviest}
    by_risk = {key: np.asarray(eagerly(risk.logsf, s[finite])) for key, risk in distinct.items()}
    log_tails = np.array([by_risk[id(risk)] for risk in heaviest])
    if power is None or len(heaviest) == 1:
        log_values = np.logaddexp.reduce(log_tails)
    else:
        # A tail that is zero to the end of float64 still needs a finite logarithm.
        log_tails = np.maximum(log_tails, -1e6)
        largest = log_tails.max(0)
        log_scales, place = np.unique((log_tails - largest).T / alpha, axis=0, return_inverse=True)
        counts = _Counts(alpha, power, len(heaviest))
        log_values = largest + np.array([counts.log_moment(row) for row in log_scales])[place]
    for far in s[finite][~(log_values >= math.log(SMALLEST_PROBABILITY))]:
        refuse_as_too_small(f"s = {far:g}")
    values = np.zeros(s.shape)
    values[finite] = np.exp(log_values)
    return values


def _heaviest(marginals: Sequence[AbstractMarginal]) -> tuple[float, list[AbstractMarginal]]:
    """The smallest tail index, and the marginals that have it."""
    indices = []
    for place, marginal in enumerate(marginals):
        name = f"marginals[{place}]"
        index = regular_variation_index(f"The tail_index of {name}", marginal._variation())
        if index is None:
            raise ValueError(
                f"The tail index of {name} is not known. Declare the α of P(X > x) ~ x^-α, or inf "
                "for a lighter tail, with jt.Marginal(sf, tail_index=α) or with a tail_index "
                "attribute on your subclass."
            )
        indices.append(float(index))
    alpha = min(indices)
    if alpha == math.inf:
        raise ValueError(
            "portfolio has no regularly varying marginal: every tail is lighter than any power, "
            "and the limit needs one such as jt.Lomax. Use jt.tail_probability."
        )
    # Indices such as Burr's c k are products, and equal only to rounding.
    return alpha, [m for m, i in zip(marginals, indices, strict=True) if i <= alpha * (1 + 1e-12)]


def _power(portfolio: Portfolio, alpha: float) -> float | None:
    """γ, or None if large losses come one at a time."""
    survival = portfolio.survival
    name, meaning, independent = (
        ("index_at_infinity", "Φ(t) ~ t^-β as t grows (inf if it falls faster)", math.inf)
        if survival
        else ("index_at_zero", "1 - Φ(t) ~ t^β as t falls to 0", 1.0)
    )
    beta = regular_variation_index(name, archimedean(portfolio)._variation(survival), independent)
    if beta is None:
        raise ValueError(
            f"The copula's index of regular variation is not known. Declare the β of {meaning}, "
            f"with jt.Generator(phi, {name}=β) or with an {name} attribute on your subclass."
        )
    if beta == independent or min(beta, beta / alpha) > _INDEPENDENT_BEYOND:
        return None
    return float(beta / alpha if survival else -beta / alpha)


class _Counts:
    """The law of a Poisson count with mean exp(y) E^γ, on a grid of y that covers n risks."""

    def __init__(self, alpha: float, power: float, n: int) -> None:
        if not _TAIL_INDICES[0] <= alpha <= _TAIL_INDICES[1]:
            raise ValueError(
                f"The portfolio's smallest tail index is {alpha:g}, and under tail dependence "
                f"tail_asymptote takes those from {_TAIL_INDICES[0]:g} to {_TAIL_INDICES[1]:g}. "
                "Use jt.tail_probability."
            )
        self.alpha, self.power = alpha, power
        self.order = math.floor(alpha) + 2
        beta, size, depth = power * alpha, abs(power), _DEPTH + math.log(n)
        self.log_factor = (
            math.lgamma(self.order + 1) - math.lgamma(self.order - alpha) - math.lgamma(1 + beta)
        )
        # The α-th moment shifts E's mass up to about β for Y, and toward 0 for X.
        self.largest_root = math.sqrt(max(beta, 0.0)) + 7.0
        if power > 0:
            reach = 2 * power * math.log(self.largest_root)
        else:
            reach = depth / ((1 + beta) / size + min(1.0, 1 / size))
        self.step = 0.15 * max(1.0, size / (3 * math.sqrt(1 + abs(beta))))
        self.y = np.arange(-reach - depth, (depth + self.log_factor) / alpha + 4, self.step)
        pieces = np.array_split(self.y, 1 + len(self.y) // 256)
        self.log_masses = np.hstack([self._tabulate(y[:, None]) for y in pieces])

    def _tabulate(self, y: np.ndarray) -> np.ndarray:
        """log P(K = j), one row for each j up to k, by quadrature in log E."""
        # Panels follow both factors: the density of log E, and the Poisson law in its log mean.
        lowest = -2 * _DEPTH + min(-self.y[0] / self.power, -self.y[-1] / self.power, 0.0)
        far_left = -4 * 1.5 ** np.arange(1, math.log(-lowest, 1.5))
        roots = np.arange(2.0, self.largest_root + 1)
        own = np.concatenate([far_left, np.arange(-4, 1.4, 0.5), 2 * np.log(roots)])
        log_means = np.concatenate([-4 * 1.5 ** np.arange(1, 12), np.arange(-4, 6, 0.5)])
        borrowed = np.clip((log_means - y) / self.power, own.min(), own.max())
        edges = np.sort(np.hstack([np.tile(own, (len(y), 1)), borrowed]))
        nodes, weights = gauss_panels(np.array([0.0, 1.0]), 10)
        widths = np.diff(edges)[..., None]
        log_e = (edges[:, :-1, None] + widths * nodes).reshape(len(y), -1)
        log_mean = np.minimum(y + self.power * log_e, 20.0)
        with np.errstate(divide="ignore"):
            log_weights = np.log(widths * weights).reshape(len(y), -1)
        log_none = log_weights + log_e - np.exp(log_e) - np.exp(log_mean)
        return np.array(
            [
                _log_sum(log_none + j * log_mean, 1) - math.lgamma(j + 1)
                for j in range(self.order + 1)
            ]
        )

    def _scaled(self, log_scale: float) -> np.ndarray:
        """`log_masses` for σ E^γ, with σ at most 1, by interpolation along y."""
        whole, part = divmod(log_scale / self.step, 1.0)
        offsets = range(1 - _STENCIL // 2, 1 + _STENCIL // 2)
        places = np.arange(len(self.y)) + int(whole)
        # To the left of the table each mass is a power of the mean.
        slopes = np.maximum(np.diff(self.log_masses[:, :2]), 0.0)
        near = {
            i: self.log_masses.take(places + i, 1, mode="clip") + slopes * np.minimum(places + i, 0)
            for i in offsets
        }
        value = sum(
            near[i] * math.prod((part - j) / (i - j) for j in offsets if j != i) for i in offsets
        )
        # Far below its peak the table is rough, and a polynomial through it may overshoot.
        return np.minimum(value, np.maximum(near[0], near[1]) + 1.0)

    def log_moment(self, log_scales: np.ndarray) -> float:
        """log of E[(Σ σ_i E_i^γ)^α] / Γ(1 + γα)."""
        joint, alone = None, np.full(len(self.y), -np.inf)
        for log_scale, count in zip(*np.unique(log_scales, return_counts=True), strict=True):
            one = self._scaled(log_scale)
            several = _convolution_power(one, count)
            joint = several if joint is None else _convolve(joint, several)
            alone = np.logaddexp(alone, one[-1] + math.log(count))
        assert joint is not None
        # Each risk's own moment is known. Taking those out leaves an integrand that falls off
        # fast, even for X near β = 1, where the moments themselves barely converge.
        terms = np.stack([joint[-1], alone]) - self.alpha * self.y + self.log_factor
        top = max(terms.max(), 0.0)
        cross = self.step * np.subtract(*np.exp(terms - top)).sum()
        return top + math.log(cross + np.exp(self.alpha * log_scales - top).sum())


def _convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The log masses of the sum of two independent counts."""
    return np.array([_log_sum(a[: j + 1] + b[j::-1], 0) for j in range(len(a))])


def _convolution_power(log_masses: np.ndarray, count: int) -> np.ndarray:
    if count == 1:
        return log_masses
    half = _convolution_power(log_masses, count // 2)
    even = _convolve(half, half)
    return _convolve(even, log_masses) if count % 2 else even


def _log_sum(terms: np.ndarray, axis: int) -> np.ndarray:
    largest = terms.max(axis, keepdims=True)
    return largest.squeeze(axis) + np.log(np.exp(terms - largest).sum(axis))
