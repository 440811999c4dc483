"""The lattices of a `Compound` whose count or claim is traced: one tilted FFT for each scale."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxtail.convolution.cells import discretise, integrals_of_atoms
from jaxtail.convolution.compound.claims import Claims
from jaxtail.convolution.compound.counts import Count, log1p_of_any
from jaxtail.convolution.compound.transform import Transform
from jaxtail.convolution.plan import HEADROOM, GaveUp
from jaxtail.convolution.planned.panels import Quantiles, on_cells
from jaxtail.convolution.planned.sums import (
    SCALE_RATIO,
    Accuracy,
    LatticeLaw,
    SumLayout,
    has_inner_atoms,
    scales_of,
)
from jaxtail.formulas.cum_hazard import DEPTHS
from jaxtail.marginals.base import AbstractMarginal
from jaxtail.marginals.laws.atoms import Atoms
from jaxtail.marginals.laws.errors import EXACT, ErrorBounds
from jaxtail.marginals.laws.law import Law
from jaxtail.numerics.dispatch import add_at, irfft, lgamma, rfft, take
from jaxtail.numerics.float64 import EPSILON, TINY
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, stop_gradient, xp

_FEWEST_CELLS, _ENOUGH_CELLS, _MOST_CELLS = 2**7, 2**11, 2**16
_MOST_NUMBERS = 2**11
_MULTIPLES = 64
"""Of the claim's heaviest atom, which are listed as atoms of the sum."""
_TILT_STEP = 0.4
"""Each coarser lattice is tilted this much less, so that what wraps around shows as a change."""

Frequency = tuple[Real, Real] | AbstractMarginal
"""The mean and dispersion of a count in Panjer's class, or any other count."""


class CompoundLayout(SumLayout):
    start: Numeric
    """What the sum is all but sure to reach, where its lattices start."""
    truncations: Numeric
    tilts: Numeric
    """Over the width of each lattice."""
    depth: Numeric
    bulk: Any
    """If `start` must follow the sum: a cap on the claims, and then the sum's mean and spread."""
    size: int
    numbers: int
    """How many values of a count that is not in Panjer's class are kept."""
    is_signed: bool
    lists_multiples: bool
    has_steps: bool

    @staticmethod
    def of(
        inputs: tuple[Frequency, AbstractMarginal], count: Count, law: Law, accuracy: Accuracy
    ) -> "CompoundLayout":
        """`law` is the table's. The cells are doubled until the lattices agree with it."""
        frequency, severity = inputs
        claims, median = (
            Claims(severity._law()),
            float(law.finite_value(law._cum_hazard(np.zeros(())) + 1)),
        )
        # With some room below, in case the table starts on an atom.
        start = float(law.start - 0.05 * (median - law.start)) if law.start else 0.0
        start = start if claims.law.start < 0 else max(start, 0.0)
        truncations, numbers = scales_of(law, start, accuracy), _numbers(frequency, accuracy)
        heaviest = count.mean * claims.share * claims.atoms.masses.max(initial=0.0)
        has_steps, bulk = has_inner_atoms([severity], [0.0]), None
        if start and accuracy.room > 1:
            cap = max(claims.beyond(0.5 / (1 + count.mean)), -float(claims.law.start))
            bulk = np.array([cap, *TracedCount.of(frequency, numbers).moments(claims.law, cap)])
        layout = CompoundLayout(
            start=np.array(start),
            truncations=truncations,
            tilts=_tilts(count, claims, law, start, truncations, accuracy.depth),
            depth=np.array(accuracy.depth),
            bulk=bulk,
            size=_FEWEST_CELLS,
            numbers=numbers,
            is_signed=bool(claims.law.start < 0),
            lists_multiples=has_steps and not start and bool(0 < heaviest < _MULTIPLES / 8),
            has_steps=has_steps,
        )
        before, error = np.inf, layout._error(inputs, law, median, accuracy)
        while not error < accuracy.rtol and layout.size < _MOST_CELLS:
            # Steps that no lattice resolves leave an error that only halves with each doubling.
            if layout.size >= _ENOUGH_CELLS and before / 3 < error < 0.03:
                break
            layout = dataclasses.replace(layout, size=2 * layout.size)
            before, error = error, layout._error(inputs, law, median, accuracy)
        # The error is later judged by the change from half as many cells.
        return dataclasses.replace(layout, size=2 * layout.size)

    def halved(self, halvings: int) -> "CompoundLayout":
        return dataclasses.replace(
            self, size=self.size >> halvings, tilts=self.tilts - _TILT_STEP * halvings
        )

    def law(self, inputs: tuple[Frequency, AbstractMarginal]) -> LatticeLaw:
        count, claim = TracedCount.of(inputs[0], self.numbers), inputs[1]._law()
        beside_zero = np.array([-1.0, 1.0]) * stop_gradient(claim.tie_tolerance) - np.array(
            [1e-200, 0.0]
        )
        below, at_zero = xp.exp(-claim.cum_hazard(beside_zero))
        not_zero, start = 1 - (below - at_zero), self._start(*stop_gradient((count, claim)))
        atom = _heaviest_atom(claim) if self.lists_multiples else None
        quantiles = Quantiles.of(claim, self.size, np.zeros(0), np.zeros(0))

        def on_scale(scale: tuple[Numeric, Numeric]) -> tuple[Numeric, Numeric]:
            return self._on_scale(count, claim, quantiles, not_zero, atom, start, *scale)

        scales = self.truncations, self.tilts
        if is_concrete(claim, count, scales):
            offsets, tails = map(
                np.array, zip(*map(on_scale, zip(*scales, strict=True)), strict=True)
            )
        else:
            offsets, tails = lax.map(jax.checkpoint(on_scale), scales)  # pyright: ignore[reportPrivateImportUsage]

        errors = claim.error_bounds
        lost = count.lost + count.mean * xp.where(errors.gap_to_end < np.inf, 0.0, errors.lost)
        # An error in the claims' tail counts once for each claim that it takes to get there.
        relative = errors.relative * (1 + DEPTHS + xp.sqrt(2 * count.mean * DEPTHS))
        if atom is None:
            atoms = Atoms(xp.maximum(-start, 0.0)[None], xp.exp(count.log_pgf(not_zero[None])))
            middles = self.truncations[:, None] * ((np.arange(self.size) + 0.5) / self.size)[None]
            tails = tails - atoms.beyond(offsets[:, None] + middles)
        else:
            unit = np.exp(-2j * np.pi * np.arange(_MULTIPLES // 2 + 1) / _MULTIPLES)
            masses = irfft(xp.exp(count.log_pgf(_complex(not_zero) - _complex(atom[1]) * unit)))
            atoms = Atoms(
                atom[0] * np.arange(float(_MULTIPLES)), xp.where(masses > 10 * EPSILON, masses, 0.0)
            )
            lost = lost + atoms.masses[-1]
        if self.bulk is not None:
            # What has moved below the start counts as at it.
            relative = relative + xp.abs(1 - atoms.onward[0] - tails[0, 1])
        inherited = stop_gradient(
            ErrorBounds(relative[None], -xp.log(lost + TINY), EXACT.gap_to_end)
        )
        own = self.truncations, offsets, tails, atoms, self.has_steps
        return LatticeLaw.of(start, own, inherited, self.depth, has_atoms=True)

    def _start(self, count: "TracedCount", claim: Law) -> Any:
        """As many of the sum's spreads below its mean as it was."""
        if self.bulk is None:
            return self.start
        cap, mean, spread = self.bulk
        mean_now, spread_now = count.moments(claim, cap)
        start = mean_now - (mean - self.start) * spread_now / xp.maximum(spread, TINY)
        return start if self.is_signed else xp.maximum(start, 0.0)

    def _on_scale(
        self,
        count: "TracedCount",
        claim: Law,
        quantiles: Quantiles,
        not_zero: Any,
        atom: Any,
        start: Any,
        width: Any,
        tilt: Any,
    ) -> tuple[Any, Any]:
        """How far from `start` the lattice starts, and the tail without the multiples of `atom`."""
        size, step, rate = self.size, width / self.size, tilt / self.size
        first, least = (
            xp.floor(start / step),
            xp.floor(xp.minimum(stop_gradient(claim.start), 0.0) / step),
        )
        # A claim is capped at the lattice's width, and there may be as many cells below 0.
        cells = np.arange(float(size * (1 + self.is_signed)))
        quadrature = on_cells(
            claim, quantiles, least * step, len(cells) * step, len(cells)
        ).quadrature
        integrals = quadrature.integrals(xp.exp(-quadrature.cum_hazards)[..., None], len(cells))
        log_z = _complex(rate) - 1j * np.pi / size * np.arange(size + 1)

        def complement(integrals: Any) -> Any:
            """1 less the transform of the claims that have these integrals."""
            tails = discretise(*integrals[:, None, None], is_corrected=True).ravel()
            tails = xp.where(
                least + cells < size, tails - xp.where(least + cells < 0, 1.0, 0.0), 0.0
            )
            spectrum = rfft(tails * xp.exp(rate * cells), 2 * size)
            return -xp.expm1(log_z) * xp.exp(_complex(least) * log_z) * spectrum

        spectrum = xp.expm1(
            count.log_pgf(complement(integrals.swapaxes(0, 1))) - _complex(first) * log_z
        )
        if atom is not None:
            place, mass = atom
            alone = integrals_of_atoms(xp.minimum(place / step, size)[None], mass[None, None], size)
            both = xp.exp(
                count.log_pgf(_complex(not_zero - mass) + xp.append(complement(alone[:, 0]), 0j))
            )
            spectrum = spectrum - (both[:-1] - both[-1])
        tails = irfft(spectrum / xp.expm1(log_z))[:size] * xp.exp(-rate * cells[:size])
        # A sum of masses is a midpoint rule for the tail, and this is its leading error.
        return first * step - start, add_at(tails, np.s_[1:-1], xp.diff(tails, 2) / 24)

    def _error(
        self,
        inputs: tuple[Frequency, AbstractMarginal],
        law: Law,
        median: float,
        accuracy: Accuracy,
    ) -> float:
        """The mean relative error of the tail, where that matters, on the worst scale."""
        x = (
            self.start
            + self.truncations[:, None] / HEADROOM * np.linspace(1 / SCALE_RATIO, 1, 97)[None]
        )
        found, true = (np.exp(-each.cum_hazard(x)) for each in (self.law(inputs), law))
        floor = math.exp(8 - min(accuracy.depth, float(law.error_bounds.depth)))
        errors = (np.abs(found - true) / (true + floor)).mean(1)
        # The least scales add little to any sum.
        return float((errors * np.minimum(self.truncations / (median - self.start), 1.0)).max())


class TracedCount(NamedTuple):
    """A count in Panjer's class, or else one that takes these `numbers`."""

    mean: Any
    dispersion: Any
    numbers: Atoms | None
    lost: Any
    """The probability of the values that are left out."""

    @staticmethod
    def of(frequency: Frequency, most: int) -> "TracedCount":
        if isinstance(frequency, tuple):
            return TracedCount(*frequency, None, 0.0)
        law = frequency._law()
        places, masses = law.points()
        order = xp.argsort(-stop_gradient(masses))
        kept = Atoms(
            xp.round(stop_gradient(take(places, order[:most]))), take(masses, order[:most])
        )
        lost = take(masses, order[most:]).sum() + law.error_bounds.lost
        return TracedCount(kept.places @ kept.masses, None, kept, lost)

    @staticmethod
    def values_in(frequency: Frequency, depth: float, room: float) -> int:
        """How many `of` must keep to reach this depth."""
        if isinstance(frequency, tuple):
            return 0
        masses = stop_gradient(frequency._law().points().masses)
        is_needed = masses > math.exp(-depth - 5) if is_concrete(masses) else np.ones(len(masses))
        return 2 << int(room * np.count_nonzero(is_needed)).bit_length()

    @property
    def is_poisson(self) -> bool:
        """Whether that is known."""
        return self.numbers is None and is_concrete(self.dispersion) and not self.dispersion

    def thinned_masses(self, share: Any, numbers: range) -> Any:
        """The chance of each of these numbers of claims of a kind that has this probability."""
        k, share = np.array(numbers, float), xp.minimum(share, 1 - EPSILON)
        if self.numbers is not None:
            return self._with_so_many(k[:, None], share).sum(1)
        factors = xp.maximum(self.mean + self.dispersion * np.arange(float(numbers.stop)), 1e-100)
        logs = xp.append(0.0, xp.cumsum(xp.log(factors * share / (1 + self.dispersion * share))))
        logs = logs[numbers.start : numbers.stop] - lgamma(k + 1)
        return xp.exp(logs + self.log_pgf(xp.reshape(share, 1)))

    def beside(self, numbers: Any, share: Any) -> "TracedCount":
        """The number of the other claims given each of these of that kind, as a column."""
        number, share = numbers[:, None], xp.minimum(share, 1 - EPSILON)
        if self.numbers is not None:
            masses = self._with_so_many(number, share)
            masses = masses / (masses.sum(1, keepdims=True) + 1e-100)
            others = xp.maximum(self.numbers.places[None] - number, 0.0)
            return self._replace(numbers=Atoms(others, masses))
        factor = (1 - share) / (1 + self.dispersion * share)
        mean = self.mean + number * self.dispersion
        return self._replace(
            mean=xp.where(mean < 0, 0.0, mean) * factor, dispersion=self.dispersion * factor
        )

    def _with_so_many(self, k: Any, share: Any) -> Any:
        assert self.numbers is not None
        total, masses = (part[None] for part in self.numbers)
        others = xp.maximum(total - k, 0.0)
        ways = lgamma(total + 1) - lgamma(k + 1) - lgamma(others + 1)
        logs = ways + k * xp.log(share + TINY) + others * xp.log1p(-share)
        return masses * xp.exp(xp.where(total >= k, logs, -np.inf))

    def moments(self, claim: Law, cap: Any) -> tuple[Any, Any]:
        """The mean of the sum of capped claims, and the root of their mean sum of squares."""
        quantiles, width = (
            Quantiles.of(claim, _FEWEST_CELLS, np.zeros(0), np.zeros(0)),
            cap - claim.start,
        )
        quadrature = on_cells(
            claim, quantiles, claim.start, xp.maximum(width, TINY), _FEWEST_CELLS
        ).quadrature
        tails = quadrature.integrals(xp.exp(-quadrature.cum_hazards)[..., None], _FEWEST_CELLS)[
            :, 0, 0
        ]
        step = width / _FEWEST_CELLS
        x = claim.start + step * (np.arange(_FEWEST_CELLS) + 0.5)
        mean, square = claim.start + step * tails.sum(), claim.start**2 + 2 * step * tails @ x
        excess = 0.0 if self.dispersion is None else xp.maximum(self.dispersion, 0.0)
        return self.mean * mean, xp.sqrt(self.mean * (xp.abs(square) + excess * mean**2))

    def log_pgf(self, u: Any) -> Any:
        """log E[(1 - u)^N] for a vector u, which may be complex; or for a row, after `beside`."""

        def like_u(x: Any) -> Any:
            return xp.asarray(x).astype(u.dtype)

        if self.numbers is not None:
            places, masses = map(like_u, self.numbers)
            return _log1p(
                (xp.expm1(_log1p(-u)[..., None] * places[..., None, :]) @ masses[..., None])[..., 0]
            )
        w = like_u(self.dispersion) * u
        is_small = xp.abs(w) < 1e-4
        far = xp.where(is_small, 1.0, w)
        ratio = xp.where(is_small, 1 - w * (1 / 2 - w * (1 / 3 - w / 4)), _log1p(far) / far)
        return -like_u(self.mean) * u * ratio


def _log1p(x: Any) -> Any:
    """With a finite stand-in for log 0."""
    x = x + xp.where(xp.abs(1 + x) < EPSILON, 2 * EPSILON, 0.0).astype(x.dtype)
    return log1p_of_any(x) if is_concrete(x) else xp.log1p(x)


def _complex(x: Any) -> Any:
    return xp.asarray(x).astype(complex)


def _heaviest_atom(claim: Law) -> tuple[Any, Any]:
    """Its place and mass, among those above 0."""
    places, masses = claim.points()
    masses = xp.where(places > claim.tie_tolerance, masses, 0.0)
    place = take(places, xp.argmax(masses))
    return place, xp.where(places == place, masses, 0.0).sum()


def _numbers(frequency: Frequency, accuracy: Accuracy) -> int:
    count = TracedCount.values_in(frequency, accuracy.depth, accuracy.room)
    if count > 2 * _MOST_NUMBERS:
        raise GaveUp(
            f"a traced count may take {_MOST_NUMBERS:,} values, unless it is a Poisson, "
            "NegativeBinomial or Binomial"
        )
    return count


def _tilts(
    count: Count, claims: Claims, law: Law, start: float, truncations: np.ndarray, depth: float
) -> np.ndarray:
    """For each lattice the least that keeps its last tail clear of rounding."""
    if not count.mean * claims.share > 1e-280:
        return np.full(len(truncations), -9.0)
    count, tilts = count.thinned(claims.share), []
    sides = claims.sides(claims.beyond(1e-32 / count.mean))
    for width in truncations:
        transform = Transform(count, sides, start, width, 256, padding=2)
        last = math.exp(-min(float(law.cum_hazard(start + width / HEADROOM)), depth + 5))
        tilts.append(transform.over_width(transform.tilt_for(width / HEADROOM, 1e-8 * last)))
    return np.array(tilts)
