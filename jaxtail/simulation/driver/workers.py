"""Sharing chunks among the caller's devices, or among the cores of a single CPU device."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtail.numerics.compiling import compiled, submit
from jaxtail.numerics.devices import cores, devices, platform
from jaxtail.numerics.tracing import Numeric
from jaxtail.simulation.driver.chunks import AbstractKernel, Moments, Shape, block

_NANOSECONDS_A_THREAD = 5e6
"""With less work than this, a thread is not worth starting."""

Workers = tuple[int, Callable[[np.ndarray], np.ndarray]]
"""How many there are, and a function from one span for each to all their rows of moments."""


def blocks(kernel: AbstractKernel, seed: Numeric, start: int, stop: int) -> Iterator[Moments]:
    """The moments of the draws numbered from `start` to `stop`, a short while at a time."""
    size, most, _ = shape = Shape.of(kernel, stop - start)
    if len(devices()) > 1:
        count, draw = _devices(kernel, seed, shape)
    else:
        count, draw = _threads(kernel, seed, shape, (stop - start) * kernel.cost)
    while start < stop:
        first = start // size
        each = min(most, math.ceil((stop / size - first) / count))
        edges = np.clip((first + each * np.arange(count + 1)) * size, start, stop)
        rows = draw(np.stack([edges[:-1], edges[1:]], 1))
        yield Moments.unpack(rows[rows[:, 0, 0] > 0]).merged()
        start = int(edges[-1])


def compile_ahead(kernel: AbstractKernel, seed: Numeric) -> None:
    """Have the kernel ready for a short run on one device. Its values do not matter."""
    if len(devices()) == 1:
        shape = Shape.of(kernel, 0)
        compiled(shape.role)(block)(kernel, seed, np.zeros(2, int), shape)


def _threads(kernel: AbstractKernel, seed: Numeric, shape: Shape, nanoseconds: float) -> Workers:
    def one(span: np.ndarray) -> np.ndarray:
        return np.asarray(compiled(shape.role)(block)(kernel, seed, span, shape))

    def all_at_once(spans: np.ndarray) -> np.ndarray:
        with ThreadPoolExecutor(len(spans)) as pool:
            return np.concatenate([task.result() for task in [submit(pool, one, s) for s in spans]])

    count = min(cores(), int(nanoseconds / _NANOSECONDS_A_THREAD))
    if count < 2 or platform() != "cpu":
        return 1, lambda spans: one(spans[0])
    one(np.zeros(2, int))  # Or else every thread would compile it.
    return count, all_at_once


def _devices(kernel: AbstractKernel, seed: Numeric, shape: Shape) -> Workers:
    mesh = Mesh(np.array(devices()), ("draws",))
    kernel, seed = _replicated(mesh, (kernel, seed))

    def all_at_once(spans: np.ndarray) -> np.ndarray:
        rows = compiled(shape.role)(_shared_block)(
            mesh, kernel, seed, _replicated(mesh, spans), shape
        )
        return np.asarray(rows.addressable_data(0))

    return mesh.size, all_at_once


def _shared_block(
    mesh: Mesh, kernel: AbstractKernel, seed: Numeric, spans: Numeric, shape: Shape
) -> Array:
    def own_share(kernel: AbstractKernel, seed: Numeric, spans: Numeric) -> Array:
        rows = block(kernel, seed, spans[lax.axis_index("draws")], shape)
        return lax.all_gather(rows, "draws", tiled=True)

    everywhere = PartitionSpec()
    return jax.shard_map(
        own_share, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(kernel, seed, spans)


def _replicated(mesh: Mesh, tree: Any) -> Any:
    """Every process holds the same values, so each fills its own devices."""
    sharding = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
        jax.tree.map(np.asarray, tree),
    )
