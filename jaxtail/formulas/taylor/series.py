"""Truncated power series at a batch of points, and their elementary functions.

Dividing by the coefficients of exp(t) at large t cancels every digit. So a series that holds an
exponential also has a factored form exp(E) * P, with E(0) = 0, on whose exponent quotients, powers
and logarithms act linearly. Both forms are lazy: only those that the result needs are computed.
"""

from collections.abc import Callable
from functools import cache, cached_property

from jax.core import Tracer

from jaxtail.formulas.taylor import anchored, recurrences, wide
from jaxtail.formulas.taylor.anchored import Anchored
from jaxtail.formulas.taylor.backend import floats
from jaxtail.formulas.taylor.recurrences import Tail
from jaxtail.formulas.taylor.wide import Wide
from jaxtail.numerics.compiling import SET_UP, compiled
from jaxtail.numerics.tracing import Numeric, Real, stop_gradient, xp

Factors = tuple[Tail, Tail]

_MAX_MULTIPLIED_POWER = 8

_where = compiled(SET_UP)(wide.where)
_exceeds = compiled(SET_UP)(wide.exceeds)
_from_float = compiled(SET_UP)(wide.from_float)


class Series:
    """A value and its higher coefficients.

    Attributes:
        tail: Returns the coefficients of order 1 and up.
        factors: Returns the tails of E and P.
        is_factored: Whether E can be other than 0.
        is_fixed: Whether this is one number at all points, held in the offset alone.
        is_sum: Whether the plain coefficients are the more exact form for a product.
        antilog: The series of which this one is the logarithm, if it is known.
    """

    antilog: "Series | None" = None

    def __init__(
        self,
        value: Anchored,
        order: int,
        tail: Callable[[], Tail] | None = None,
        factors: Callable[[], Factors] | None = None,
        is_sum: bool = False,
        is_fixed: bool = False,
    ) -> None:
        self.value, self.order, self.is_sum, self.is_fixed = value, order, is_sum, is_fixed
        self.is_constant = order == 0 or (tail is None and factors is None)
        self.is_factored = factors is not None and not self.is_constant
        self.tail: Callable[[], Tail] = (
            (lambda: None) if self.is_constant else cache(tail or self._flatten)
        )
        self.factors: Callable[[], Factors] = (
            cache(factors) if factors and self.is_factored else lambda: (None, self.tail())
        )

    @cached_property
    def head(self) -> Wide:
        return self.value.offset if self.is_fixed else anchored.total(self.value)

    def _flatten(self) -> Tail:
        return _times_exp(self.head, *self.factors(), self.order)

    def constant(self, value: Real) -> "Series":
        """A constant at the same points."""
        value = floats(value)
        return Series(
            anchored.constant(value, size=self.value.rest.m.size), self.order, is_fixed=True
        )


def _times_exp(head: Wide, exponent: Tail, tail: Tail, order: int) -> Tail:
    """The tail of exp(exponent) * (head + tail)."""
    if exponent is None:
        return tail
    if tail is None:
        return recurrences.exp(head, exponent, order)
    one = wide.full_like(head, 1.0)
    return recurrences.product(one, recurrences.exp(one, exponent, order), head, tail, order)


def _linear(x: Series, value: Anchored, apply: Callable[[Tail], Tail]) -> Series:
    """A constant multiple of x, in both of its forms."""
    if x.is_constant:
        return Series(value, x.order)
    factors = (lambda: (x.factors()[0], apply(x.factors()[1]))) if x.is_factored else None
    return Series(value, x.order, lambda: apply(x.tail()), factors, x.is_sum)


def _from_factors(value: Anchored, factors: Callable[[], Factors], *inputs: Series) -> Series:
    if any(x.is_factored for x in inputs):
        return Series(value, inputs[0].order, factors=factors)
    return Series(value, inputs[0].order, lambda: factors()[1])


def neg(x: Series) -> Series:
    return _linear(x, anchored.neg(x.value), recurrences.neg)


def _select_factors(condition: Numeric, a: Series, b: Series) -> Factors:
    (exponent_a, tail_a), (exponent_b, tail_b) = a.factors(), b.factors()
    exponent = recurrences.select(condition, exponent_a, exponent_b)
    return exponent, recurrences.select(condition, tail_a, tail_b)


def select(condition: Numeric, a: Series, b: Series) -> Series:
    """a where the condition holds, else b."""
    return Series(
        _where(condition, a.value, b.value),
        a.order,
        lambda: recurrences.select(condition, a.tail(), b.tail()),
        (lambda: _select_factors(condition, a, b)) if a.is_factored or b.is_factored else None,
        a.is_sum or b.is_sum,
    )


def add(a: Series, b: Series, value: Anchored | None = None) -> Series:
    """a + b. A caller that knows the value more exactly passes it."""

    def factors() -> Factors:
        # Factoring out the larger term leaves a P close to a constant, which is safe to divide by.
        first = _exceeds(a.head, b.head)
        exponent, large = _select_factors(first, a, b)
        other, small = _select_factors(first, b, a)
        gap = recurrences.add(other, recurrences.neg(exponent))
        small = _times_exp(_where(first, b.head, a.head), gap, small, a.order)
        return exponent, recurrences.add(large, small)

    return Series(
        value or anchored.add(a.value, b.value),
        a.order,
        lambda: recurrences.add(a.tail(), b.tail()),
        factors if a.is_factored or b.is_factored else None,
        is_sum=True,
    )


def sub(a: Series, b: Series) -> Series:
    return add(a, neg(b))


def mul(a: Series, b: Series) -> Series:
    if a.is_fixed:
        a, b = b, a
    value = anchored.scale(a.value, b.head) if b.is_fixed else anchored.mul(a.value, b.value)
    if a.is_constant or b.is_constant:
        x, factor = (b, a) if a.is_constant else (a, b)
        return _linear(x, value, lambda tail: recurrences.scale(tail, factor.head))

    def factors() -> Factors:
        (exponent_a, tail_a), (exponent_b, tail_b) = a.factors(), b.factors()
        tail = recurrences.product(a.head, tail_a, b.head, tail_b, a.order)
        return recurrences.add(exponent_a, exponent_b), tail

    if a.is_sum or b.is_sum:
        return Series(
            value,
            a.order,
            lambda: recurrences.product(a.head, a.tail(), b.head, b.tail(), a.order),
            factors if a.is_factored or b.is_factored else None,
            is_sum=True,
        )
    return _from_factors(value, factors, a, b)


def div(a: Series, b: Series) -> Series:
    value = anchored.div(a.value, b.value)

    def divide(numerator: Tail, denominator: Tail = None) -> Tail:
        return recurrences.quotient(anchored.total(value), numerator, b.head, denominator, a.order)

    def factors() -> Factors:
        (exponent_a, tail_a), (exponent_b, tail_b) = a.factors(), b.factors()
        return recurrences.add(exponent_a, recurrences.neg(exponent_b)), divide(tail_a, tail_b)

    if b.is_constant:
        return _linear(a, value, divide)
    if a.is_sum and not b.is_factored:
        return Series(value, a.order, lambda: divide(a.tail(), b.tail()))
    return _from_factors(value, factors, a, b)


def exp(x: Series) -> Series:
    if (y := x.antilog) is not None:
        # Rebuilding its coefficients from those of a logarithm would cancel every digit.
        factors = y.factors if y.is_factored else None
        return Series(anchored.exp(x.value), x.order, y.tail, factors, y.is_sum)
    return Series(anchored.exp(x.value), x.order, factors=lambda: (x.tail(), None))


def expm1(x: Series) -> Series:
    return add(exp(x), x.constant(-1.0), anchored.expm1(x.value))


def log(x: Series, value: Anchored | None = None) -> Series:
    def tail() -> Tail:
        exponent, rest = x.factors()
        return recurrences.add(exponent, recurrences.log(x.head, rest, x.order))

    result = Series(value or anchored.log(x.value), x.order, tail)
    result.antilog = x
    return result


def logaddexp(a: Series, b: Series, stable: Series) -> Series:
    """`stable` is the result by JAX's own formula, which would hide a logarithm from `exp`."""
    if a.antilog is None and b.antilog is None:
        return stable
    return log(add(exp(a), exp(b)), stable.value)


def log1p(x: Series) -> Series:
    return log(add(x, x.constant(1.0)), anchored.log1p(x.value))


def integer_power(x: Series, p: int) -> Series:
    if not 0 <= p <= _MAX_MULTIPLIED_POWER:
        return _real_power(x, floats(p))
    if p <= 1:
        return x if p else x.constant(1.0)
    half = integer_power(x, p // 2)
    return mul(mul(half, half), x) if p % 2 else mul(half, half)


def _real_power(x: Series, p: Real) -> Series:
    value = anchored.power(x.value, p)

    def factors() -> Factors:
        exponent, tail = x.factors()
        tail = recurrences.power(anchored.total(value), x.head, tail, p, x.order)
        return recurrences.scale(exponent, _from_float(p)), tail

    return _from_factors(value, factors, x)


def power(x: Series, p: Real) -> Series:
    """x**p for a constant p.

    At a whole power the recurrence reaches coefficients that are 0, or nearly, by cancellation,
    so those powers are multiplied out.
    """
    if not isinstance(p, Tracer):
        p = float(p)
        if p.is_integer():
            return integer_power(x, int(p)) if abs(p) < 2**31 else _real_power(x, floats(p))
        return _real_power(x, floats(p))
    p = floats(p)
    y = _real_power(x, p)

    def tail() -> Tail:
        general = y.tail()
        if general is None:
            return None
        # At p = 1 the value is x's, while the derivative in p must still come from the recurrence.
        variation = Wide(general.m - stop_gradient(general.m), general.e)
        exact = recurrences.add(stop_gradient(x.tail()), variation)
        return recurrences.select(xp.broadcast_to(p == 1, x.head.m.shape), exact, general)

    return Series(y.value, x.order, tail, y.factors if y.is_factored else None)


@compiled(SET_UP)
def _is_non_negative(value: Anchored, tail: Tail) -> Numeric:
    sign = anchored.sign(value)
    # The series runs towards smaller t, and a tie goes to the branch that holds at larger t.
    return sign >= 0 if tail is None else xp.where(sign == 0, tail.m[0] <= 0, sign > 0)


def absolute(x: Series) -> Series:
    return select(_is_non_negative(x.value, x.tail()), x, neg(x))


def _pick(a: Series, b: Series, lead: Series) -> Series:
    """a where `lead` is non-negative or a is NaN, else b."""
    first = _is_non_negative(lead.value, lead.tail())
    return select((first & ~wide.is_nan(b.head)) | wide.is_nan(a.head), a, b)


def maximum(a: Series, b: Series) -> Series:
    return _pick(a, b, sub(a, b))


def minimum(a: Series, b: Series) -> Series:
    return _pick(b, a, sub(a, b))
