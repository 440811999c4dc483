"""Arithmetic on the coefficients of order 1 and up, which are called a series' tail.

A tail has shape (length, points). It is `None` for a constant and has length 1 for a linear
function, which makes the recurrences on those linear in the order instead of quadratic.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxtail.formulas.taylor import wide
from jaxtail.formulas.taylor.backend import scan
from jaxtail.formulas.taylor.wide import Wide
from jaxtail.numerics.compiling import SET_UP, compiled
from jaxtail.numerics.tracing import Numeric, Real, is_concrete, xp

Tail = Wide | None

# Coefficients worked on at once: few enough to stay in cache through a quadratic loop.
_BLOCK_ELEMENTS = 8192
# Padding has no derivative, so its nominal exponent must lose to that of any other zero.
_PADDING_EXPONENT = -1e25

_divide, _times = compiled(SET_UP)(wide.div), compiled(SET_UP)(wide.scale)


def _length(tail: Tail) -> int:
    return 0 if tail is None else tail.m.shape[0]


def pad(tail: Tail, length: int, size: int) -> Wide:
    """The tail, with zeros appended up to `length`."""
    shape = (length - _length(tail), size)
    if tail is None:
        return Wide(np.broadcast_to(0.0, shape), np.broadcast_to(_PADDING_EXPONENT, shape))
    m, e = (xp.full_like(tail.m, value, shape=shape) for value in (0.0, _PADDING_EXPONENT))
    return _join(tail, Wide(m, e))


def prepend(head: Wide, tail: Wide) -> Wide:
    return _join(_as_row(head), tail)


def _as_row(x: Wide) -> Wide:
    return Wide(x.m.reshape(1, -1), x.e.reshape(1, -1))


def _join(*parts: Wide) -> Wide:
    return jax.tree.map(lambda *x: xp.concatenate(x), *parts)


def _rows(x: Wide, index: int | slice) -> Wide:
    return Wide(x.m[index], x.e[index])


@compiled(SET_UP)
def add(a: Tail, b: Tail) -> Tail:
    if a is None or b is None:
        return b if a is None else a
    shape = max(a.m.shape, b.m.shape)
    return wide.add(pad(a, *shape), pad(b, *shape))


@compiled(SET_UP)
def neg(a: Tail) -> Tail:
    return None if a is None else wide.neg(a)


@compiled(SET_UP)
def scale(a: Tail, factor: Wide) -> Tail:
    return None if a is None else wide.mul(a, _as_row(factor))


@compiled(SET_UP)
def select(condition: Numeric, a: Tail, b: Tail) -> Tail:
    shape = max(_length(a), _length(b)), condition.size
    return wide.where(condition, pad(a, *shape), pad(b, *shape)) if shape[0] else None


def _in_blocks(kernel: Callable[..., Wide], length: int, *arguments: Any) -> Wide:
    """Apply a kernel to slices of the points, which run along the last axis of every leaf."""
    size = jax.tree.leaves(arguments)[0].shape[-1]
    width = 1 << max(_BLOCK_ELEMENTS // length, 16).bit_length() - 1
    if size <= width or is_concrete(arguments):
        return kernel(*arguments)
    count = -(-size // width)

    def split(x: Numeric) -> Numeric:
        x = xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count * width - size)])
        return xp.moveaxis(x.reshape(*x.shape[:-1], count, width), -2, 0)

    # Recomputing a block keeps reverse mode's memory linear in the order.
    block = jax.checkpoint(lambda xs: kernel(*xs))  # pyright: ignore[reportPrivateImportUsage]
    blocks = lax.map(block, jax.tree.map(split, arguments))
    return jax.tree.map(lambda x: xp.moveaxis(x, 0, 1).reshape(x.shape[1], -1)[:, :size], blocks)


def _push(pending: Wide, u: Wide, w: Wide, weights: Real) -> Wide:
    """Drop the finished sum, and add the terms that hold `w` to the sums of the next orders."""
    shifted = pad(_rows(pending, slice(1, None)), *u.m.shape)
    return wide.accumulate(shifted, Wide(u.m * w.m[None] * weights, u.e + w.e[None]))


def product(a0: Wide, a: Tail, b0: Wide, b: Tail, order: int) -> Tail:
    """The tail of (a0 + a) * (b0 + b)."""
    if a is None or b is None:
        return add(scale(a, b0), scale(b, a0))
    if _length(a) < _length(b):
        a0, a, b0, b = b0, b, a0, a
    return _convolve(a0, a, b0, b, order=order)


@compiled(SET_UP)
def _convolve(a0: Wide, a: Wide, b0: Wide, b: Wide, *, order: int) -> Wide:
    def kernel(a0: Wide, a: Wide, b0: Wide, b: Wide) -> Wide:
        def step(pending: Wide, a_k: Wide) -> tuple[Wide, Wide]:
            return _push(pending, b, a_k, 1.0), _rows(pending, 0)

        a = pad(a, order, a0.m.size)
        return wide.add(scan(step, wide.mul(b, _as_row(a0)), a), wide.mul(a, _as_row(b0)))

    return _in_blocks(kernel, _length(b), a0, a, b0, b)


@compiled(SET_UP)
def _solve(w0: Wide, a: Tail, u: Wide, d: Wide, alpha: Real, beta: Real, *, order: int) -> Wide:
    """w_k = (a_k + sum_j (alpha * j + beta * (k - j)) * u_j * w_(k-j) / k) / d, for k >= 1."""
    j = np.arange(1.0, _length(u) + 1)[:, None]

    def kernel(w0: Wide, a: Tail, u: Wide, d: Wide) -> Wide:
        def step(pending: Wide, inputs: tuple[Numeric, Tail]) -> tuple[Wide, Wide]:
            k, a_k = inputs
            w = Wide(pending.m[0] / k, pending.e[0])
            w = wide.div(w if a_k is None else wide.accumulate(w, a_k), d)
            return _push(pending, u, w, alpha * j + beta * k), w

        first = Wide(u.m * w0.m[None] * (alpha * j), u.e + w0.e[None])
        a = None if a is None else pad(a, order, w0.m.size)
        return scan(step, first, (np.arange(1.0, order + 1), a))

    return _in_blocks(kernel, _length(u), w0, a, u, d)


def exp(w0: Wide, u: Tail, order: int) -> Tail:
    """The tail of w0 * exp(u), from w' = w u'."""
    return (
        None if u is None else _solve(w0, None, u, wide.full_like(w0, 1.0), 1.0, 0.0, order=order)
    )


def power(w0: Wide, u0: Wide, u: Tail, p: Real, order: int) -> Tail:
    """The tail of (u0 + u)**p, whose value is w0, from u w' = p w u'."""
    return None if u is None else _solve(w0, None, u, u0, p, -1.0, order=order)


def log(u0: Wide, u: Tail, order: int) -> Tail:
    """The tail of log(u0 + u), from u w' = u'."""
    return None if u is None else _solve(wide.full_like(u0, 0.0), u, u, u0, 0.0, -1.0, order=order)


def quotient(w0: Wide, a: Tail, u0: Wide, u: Tail, order: int) -> Tail:
    """The tail of (a0 + a) / (u0 + u), whose value is w0, from u w = a."""
    if u is None:
        return None if a is None else _divide(a, _as_row(u0))
    return _solve(w0, a, u, u0, -1.0, -1.0, order=order)


def integral(g0: Wide, g: Tail, u: Tail, order: int) -> Tail:
    """The tail of the w for which w' = (g0 + g) u'."""
    if u is None:
        return None
    k = np.arange(1.0, order + 1)[:, None]
    slope = _times(u, k[: _length(u)])
    tail = product(g0, g, wide.full_like(g0, 0.0), slope, order)
    return _times(pad(tail, order, g0.m.size), 1 / k)
