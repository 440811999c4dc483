"""Values held as an offset plus a rest, so that 1 + 1e-300 keeps its second term.

Each function sends the offset to its own image and computes the change from it directly. A later
`1 - ...` then cancels the offsets exactly and leaves the rest at full relative accuracy.
"""

from typing import NamedTuple

import numpy as np

from jaxtail.formulas.taylor import wide
from jaxtail.formulas.taylor.wide import Wide
from jaxtail.numerics.compiling import SET_UP, compiled
from jaxtail.numerics.tracing import Numeric, Real, stop_gradient, xp

# Offsets that agree to this many bits are one constant, rounded along two routes.
_EQUAL_BITS = 49


class Anchored(NamedTuple):
    """The number `offset + rest`, where the offset is 0 or at least twice the rest."""

    offset: Wide
    rest: Wide


@compiled(SET_UP)
def total(x: Anchored) -> Wide:
    return wide.add(x.offset, x.rest)


def unanchored(x: Wide) -> Anchored:
    return Anchored(wide.full_like(x, 0.0), x)


@compiled(SET_UP)
def settle(offset: Wide, rest: Wide) -> Anchored:
    """Give up the offset once the rest is large enough to cancel it."""
    collapse = (offset.m != 0) & wide.exceeds(rest, offset, -1)
    return wide.where(collapse, unanchored(wide.add(offset, rest)), Anchored(offset, rest))


@compiled(SET_UP)
def constant(value: Real, *, size: int) -> Anchored:
    offset = Wide(*(xp.broadcast_to(x, (size,)) for x in wide.from_float(value)))
    return Anchored(offset, wide.full_like(offset, 0.0))


@compiled(SET_UP)
def neg(x: Anchored) -> Anchored:
    return Anchored(wide.neg(x.offset), wide.neg(x.rest))


@compiled(SET_UP)
def add(a: Anchored, b: Anchored) -> Anchored:
    m, e = wide.accumulate(a.offset, b.offset)
    m = xp.where(xp.abs(m) < 2.0**-_EQUAL_BITS, m - stop_gradient(m), m)
    return settle(wide.normalize(m, e), wide.add(a.rest, b.rest))


@compiled(SET_UP)
def mul(a: Anchored, b: Anchored) -> Anchored:
    rest = wide.add(wide.mul(a.offset, b.rest), wide.mul(a.rest, total(b)))
    return settle(wide.mul(a.offset, b.offset), rest)


@compiled(SET_UP)
def scale(x: Anchored, factor: Wide) -> Anchored:
    return Anchored(wide.mul(x.offset, factor), wide.mul(x.rest, factor))


@compiled(SET_UP)
def div(a: Anchored, b: Anchored) -> Anchored:
    denominator = total(b)
    offset = wide.where(b.offset.m == 0, wide.full_like(a.rest, 0.0), wide.div(a.offset, b.offset))
    change = wide.add(a.rest, wide.neg(wide.mul(offset, b.rest)))
    numerator = total(a)
    rest = wide.div(wide.where(b.offset.m == 0, numerator, change), denominator)
    return settle(offset, wide.nan_where((numerator.m == 0) & (denominator.m == 0), rest))


@compiled(SET_UP)
def exp(x: Anchored) -> Anchored:
    near = wide.is_below(x.rest, -1)
    base = wide.exp(wide.where(near, x.offset, total(x)))
    return wide.where(
        near, settle(base, wide.mul(base, wide.expm1_small(x.rest))), unanchored(base)
    )


@compiled(SET_UP)
def expm1(x: Anchored) -> Anchored:
    y = exp(x)
    small = wide.is_below(x.offset, -1) & wide.is_below(x.rest, -2)
    direct = settle(wide.expm1_small(x.offset), y.rest)
    return wide.where(small, direct, add(y, constant(-1.0, size=x.rest.m.size)))


@compiled(SET_UP)
def log(x: Anchored) -> Anchored:
    near = x.offset.m != 0
    base = wide.log(wide.where(near, x.offset, total(x)))
    change = wide.log1p_small(wide.div(x.rest, x.offset))
    return wide.where(near, settle(base, change), unanchored(base))


@compiled(SET_UP)
def log1p(x: Anchored) -> Anchored:
    y = add(x, constant(1.0, size=x.rest.m.size))
    small = wide.is_below(x.offset, -2) & wide.is_below(x.rest, -2)
    direct = settle(wide.log1p_small(x.offset), wide.log1p_small(wide.div(y.rest, y.offset)))
    return wide.where(small, direct, log(y))


@compiled(SET_UP)
def power(x: Anchored, p: Real) -> Anchored:
    """x**p for a float p; a negative x needs an integer p."""
    has_offset, exponent = x.offset.m != 0, wide.from_float(p)
    centre = wide.where(has_offset, x.offset, total(x))
    negative = centre.m < 0
    change = wide.mul(exponent, wide.log1p_small(wide.div(x.rest, x.offset)))
    near = has_offset & wide.is_below(change, -1)
    folded = wide.where(has_offset & ~near, change, wide.full_like(change, 0.0))
    base = wide.exp(wide.add(wide.mul(exponent, wide.log(wide.absolute(centre))), folded))
    y = wide.where(near, settle(base, wide.mul(base, wide.expm1_small(change))), unanchored(base))
    y = wide.where(negative & (p % 2 == 1), neg(y), y)
    return Anchored(y.offset, wide.nan_where(negative & (p % 1 != 0), y.rest))


@compiled(SET_UP)
def sign(x: Anchored) -> Numeric:
    """-1, 0, 1 or NaN."""
    value = stop_gradient(total(x))
    return xp.where(wide.is_nan(value), np.nan, xp.sign(value.m))
