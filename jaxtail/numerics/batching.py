"""How much work each backend likes to be given at once."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtail.numerics.devices import platform
from jaxtail.numerics.tracing import xp

_SHORT = 2**12


def batch_size(rows: int, count: float) -> int:
    """Draws in a chunk, a power of two, when `count` are wanted.

    Each size is a compilation. So a CPU has one, and an accelerator two: one that fills it, and one
    for a run that would not.
    """
    if not is_accelerator():
        return cpu_batch_size(rows)
    full = _fitting(2**22 / rows, 2**10, 2**18)
    return full if count >= full else min(full, _SHORT)


def cpu_batch_size(rows: int) -> int:
    """Few enough draws to stay in a CPU's cache."""
    return _fitting(2**14 / rows, 64, 2**11)


def _fitting(room: float, least: int, most: int) -> int:
    return min(max(2 ** int(math.log2(room)), least), most)


def is_accelerator() -> bool:
    return platform() != "cpu"


def speed_up() -> int:
    """A cautious guess at a device's speed in CPU cores. It sizes blocks, never results."""
    return 16 if is_accelerator() else 1


def pieces(values: Any, size: int) -> Iterator[Any]:
    """Slices of one length along the first axis, the last one filled up with zeros."""
    for start in range(0, len(values), size):
        piece = values[start : start + size]
        zeros = np.zeros((size - len(piece), *piece.shape[1:]), piece.dtype)
        yield xp.concatenate([piece, zeros]) if len(zeros) else piece
