"""Compiling the kernels. Nothing here changes a result.

Left alone, XLA's CPU backend recomputes a long polynomial for each of its consumers, fuses it into
reductions that it cannot vectorise, and splits small loops over threads that cost more than they
save. Together those make a draw several times slower.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from jaxtail.numerics.tracing import eagerly, is_concrete

T = TypeVar("T")

_CPU_OPTIONS = {
    "xla_disable_hlo_passes": (
        "cse_barrier_expander,cpu-parallel-task-assigner,tree_reduction_rewriter"
    ),
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}
_ARRAYS = (jax.Array, np.ndarray, np.generic)


def held(value: T) -> T:
    """The same value, computed once and kept in memory, inside a `tuned_jit`."""
    return lax.optimization_barrier(value)


def tuned_jit(function: Callable[..., T], *, runs_briefly: bool = False) -> Callable[..., T]:
    """Jit with options that suit the kernels; inside a caller's trace the caller's own apply.

    Leaves that are not arrays are static. `runs_briefly` gives up some speed to compile sooner.
    A call may name a function to run `meanwhile` on a blank result, in another thread, if this
    one has yet to compile. That lets the next kernel compile at the same time.
    """

    @functools.wraps(function)
    def call(*args: Any, meanwhile: Callable[[T], Any] | None = None) -> T:
        leaves, structure = jax.tree.flatten(args)
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        layout = tuple(_Slot(leaf.shape) if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
        if not is_concrete(arrays):
            return _program(function, structure, layout, None).jitted(*arrays)
        return eagerly(
            lambda: _program(function, structure, layout, runs_briefly).run(arrays, meanwhile)
        )

    return call


def submit(pool: Executor, function: Callable[..., T], *args: Any) -> Future[T]:
    """Run it in the pool, with float64 on even if the caller set that for its own thread alone."""

    def task() -> T:
        with jax.enable_x64(True):
            return function(*args)

    return pool.submit(task)


class _Slot(NamedTuple):
    shape: tuple[int, ...]


class _Program:
    def __init__(
        self, function: Callable[..., Any], structure: Any, layout: Any, runs_briefly: bool | None
    ) -> None:
        def flat(*arrays: Any) -> Any:
            rest = iter(arrays)
            leaves = (next(rest) if isinstance(leaf, _Slot) else leaf for leaf in layout)
            return function(*structure.unflatten(leaves))

        flat.__name__ = function.__name__
        options = None if runs_briefly is None else _options(runs_briefly)
        self.jitted, self.is_new = jax.jit(flat, compiler_options=options), True

    def run(self, arrays: list[Any], meanwhile: Callable[[Any], Any] | None) -> Any:
        is_new, self.is_new = self.is_new, False
        if not (is_new and meanwhile):
            return self.jitted(*arrays)
        # Lowering comes first, since unlike compiling it would compete for Python's lock.
        shapes = self.jitted.lower(*arrays).out_info
        with ThreadPoolExecutor(1) as pool:
            # Whatever fails there will fail again, and be reported, on the true result.
            submit(pool, meanwhile, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
            return self.jitted(*arrays)


# A compiled kernel holds hundreds of memory mappings, and Linux allows a process 65,530. So each
# has a jit of its own, which goes with it when it has not been used for a while.
_program = functools.lru_cache(maxsize=64)(_Program)


@functools.cache
def _options(runs_briefly: bool) -> dict[str, Any]:
    """The options are not a stable interface, so a release goes without those that it rejects."""
    if jax.default_backend() != "cpu":
        return {}
    options = _CPU_OPTIONS | (_QUICK_TO_COMPILE if runs_briefly else {})
    if _are_accepted(options):
        return options
    return {name: value for name, value in options.items() if _are_accepted({name: value})}


def _are_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(held, compiler_options=options)(np.zeros(1)).block_until_ready()
    except jax.errors.JaxRuntimeError:
        return False
    return True
