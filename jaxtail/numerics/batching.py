"""How much work each backend likes to be given at once."""

import math
from collections.abc import Iterator

import jax
import numpy as np


def batch_size(rows: int) -> int:
    """Draws in a chunk, a power of two: to stay in a CPU's cache, or to fill an accelerator."""
    elements, least, most = (2**14, 64, 2**11) if speed_up() == 1 else (2**22, 2**10, 2**18)
    return min(max(2 ** int(math.log2(elements / rows)), least), most)


def speed_up() -> int:
    """A cautious guess at a device's speed in CPU cores. It sizes blocks, never results."""
    return 1 if jax.default_backend() == "cpu" else 16


def pieces(values: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Slices of one length along the first axis, the last one filled up with zeros."""
    for start in range(0, len(values), size):
        piece = values[start : start + size]
        missing = size - len(piece)
        yield (
            np.concatenate([piece, np.zeros_like(piece, shape=(missing, *piece.shape[1:]))])
            if missing
            else piece
        )
