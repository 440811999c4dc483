"""The one wrapper around `jax.jit`, with XLA's options for each kind of program.

Nothing here changes a result. Left alone, XLA's CPU backend recomputes a long polynomial for each
of its consumers, fuses it into reductions that it cannot vectorise, and splits small loops over
threads that cost more than they save. Together those make a draw several times slower.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.core
import numpy as np
from jax import lax

from jaxtail.numerics.devices import cores, on_host, platform
from jaxtail.numerics.tracing import eagerly, is_concrete, to_host, tolerating_nan

T = TypeVar("T")
Compiled = TypeVar("Compiled", bound=Callable[..., Any])

Options = tuple[tuple[str, Any], ...]

_ARRAYS = (jax.Array, np.ndarray, np.generic)


class Role(NamedTuple):
    """What a function is for, which decides how it is compiled."""

    cpu_options: Options = ()
    """XLA's options on the CPU. Inside a caller's trace the caller's own apply."""
    is_large: bool = False
    """Whether its compiled code is dropped when it has not been used for a while."""
    most_numpy_work: int = 0
    """Up to this many elements times passes, concrete values are left to NumPy."""
    is_for_host: bool = False
    """Whether concrete values stay on the CPU, even beside an accelerator."""


_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
_KEEP_BARRIERS = (
    (
        "xla_disable_hlo_passes",
        "cse_barrier_expander,cpu-parallel-task-assigner,tree_reduction_rewriter",
    ),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
)
_FEW_PASSES = ("xla_backend_optimization_level", 1), ("xla_llvm_disable_expensive_passes", True)

KERNEL = Role((_WIDE_VECTORS, *_KEEP_BARRIERS, *_FEW_PASSES), is_large=True)
"""A loop over draws, or anything else that uses `barrier`."""

BRIEF = Role((*KERNEL.cpu_options, ("xla_cpu_use_fusion_emitters", False)), is_large=True)
"""A kernel that runs briefly, and gives up some speed to compile sooner."""

HOST_KERNEL, HOST_BRIEF = (role._replace(is_for_host=True) for role in (KERNEL, BRIEF))
"""The same, for a small step of NumPy code, which reads its result at once. An accelerator would
add a round trip to each call, and there are hundreds in one answer."""

ONCE = Role((*BRIEF.cpu_options, ("xla_backend_optimization_level", 0)), is_large=True)
"""A long program that spends its time in library calls. It compiles in half the time of `BRIEF`."""

ARITHMETIC = Role((_WIDE_VECTORS,), is_large=True)
"""A loop that is bound by arithmetic, where XLA would leave half of a 512-bit vector unit idle."""

STEP = Role()
"""A closed form, so that an eager call is one compilation and a trace is reused."""

SET_UP = Role(most_numpy_work=1_000_000)
"""A step written with `xp` that runs only a few times, so that compiling it seldom pays. A keyword
`order` is the number of passes that it makes over its arrays."""


def barrier(value: T) -> T:
    """The same value, computed once and kept in memory, inside a `KERNEL`."""
    return value if is_concrete(value) else lax.optimization_barrier(value)


def compiled(role: Role) -> Callable[[Compiled], Compiled]:
    """`jax.jit` for a function in this role. Leaves that are not arrays are static."""

    def decorate(function: Compiled) -> Compiled:
        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            if role.is_for_host and platform() != "cpu" and is_concrete(args):
                with on_host():
                    return _Call.of(function, role, args, keywords).run()
            if not (role.most_numpy_work and is_concrete(args)):
                return _Call.of(function, role, args, keywords).run()
            size = max(map(np.size, jax.tree.leaves(args)), default=0)
            if size * keywords.get("order", 4) > role.most_numpy_work:
                return to_host(eagerly(_Call.of(function, role, args, keywords).run))
            with np.errstate(all="ignore"):
                return function(*to_host(args), **keywords)

        return cast(Compiled, call)

    return decorate


def overlapped(
    function: Callable[..., T], role: Role, args: tuple[Any, ...], meanwhile: Callable[[T], Any]
) -> T:
    """`compiled(role)(function)(*args)`, with the next kernel compiling at the same time.

    If the function has yet to compile, `meanwhile` runs on a blank result in another thread.
    """
    call = _Call.of(function, role, args, {})
    if not (call.program.is_new and is_concrete(args)):
        return call.run()

    def run_both() -> T:
        # Lowering comes first, since unlike compiling it would compete for Python's lock.
        shapes = call.program.jitted.lower(*call.arrays).out_info
        with ThreadPoolExecutor(1) as pool:
            # Whatever fails there will fail again, and be reported, on the true result.
            submit(pool, meanwhile, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
            return call.run()

    return eagerly(run_both)


class _Slot(NamedTuple):
    """Where an array goes among a function's leaves."""

    shape: tuple[int, ...]


class _Program:
    """A function compiled for one set of shapes and static arguments.

    `eqx.filter_jit` would split the arguments too, but it waits for each result, and the
    convolution starts many kernels before it reads any.
    """

    def __init__(
        self, function: Callable[..., Any], structure: Any, layout: Any, options: Options
    ) -> None:
        def flat(*arrays: Any) -> Any:
            rest = iter(arrays)
            leaves = (next(rest) if isinstance(leaf, _Slot) else leaf for leaf in layout)
            args, keywords = structure.unflatten(leaves)
            return function(*args, **keywords)

        flat.__name__ = function.__name__
        self.jitted, self.is_new = jax.jit(flat, compiler_options=_accepted(options) or None), True


# A compiled kernel holds hundreds of memory mappings, and Linux allows a process 65,530. So each
# has a jit of its own, which goes with it when it has not been used for a while.
_large_program = functools.lru_cache(maxsize=64)(_Program)
_small_program = functools.cache(_Program)


class _Call(NamedTuple):
    program: _Program
    arrays: list[Any]
    is_eager: bool

    @staticmethod
    def of(function: Callable[..., Any], role: Role, args: Any, keywords: Any) -> "_Call":
        leaves, structure = jax.tree.flatten((args, keywords))
        if not role.is_large:
            # These programs are kept for good, so there must not be one for each value.
            leaves = [np.float64(leaf) if type(leaf) is float else leaf for leaf in leaves]
        arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
        layout = tuple(_Slot(leaf.shape) if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves)
        is_eager = bool(role.cpu_options) and is_concrete(arrays)
        program = _large_program if role.is_large else _small_program
        options = role.cpu_options if is_eager and platform() == "cpu" else ()
        return _Call(program(function, structure, layout, options), arrays, is_eager)

    def run(self) -> Any:
        self.program.is_new = False
        # Options apply only outside any trace.
        if self.is_eager:
            return eagerly(self.program.jitted, *self.arrays)
        return self.program.jitted(*self.arrays)


@functools.cache
def _accepted(options: Options) -> dict[str, Any]:
    """The options are not a stable interface, so a release goes without those that it rejects."""
    if not options:
        return {}
    if _is_accepted(dict(options)):
        return dict(options)
    return {name: value for name, value in options if _is_accepted({name: value})}


def _is_accepted(options: dict[str, Any]) -> bool:
    try:
        eagerly(jax.jit(barrier, compiler_options=options), np.zeros(1)).block_until_ready()
    except jax.errors.JaxRuntimeError:
        return False
    return True


# Running work in another thread under the caller's JAX settings.

_SETTINGS = [value for value in vars(jax).values() if isinstance(value, type(jax.debug_nans))]
"""JAX's public context managers, each of which sets a value for one thread alone."""
_MOST_THREADS = 4
"""Each holds its own arrays, and more would only wait for Python's lock."""


def submit(pool: Executor, function: Callable[..., T], *args: Any) -> Future[T]:
    """`pool.submit`, with the settings that hold here."""
    values, has_no_jit = [setting.value for setting in _SETTINGS], jax.config.jax_disable_jit  # pyright: ignore[reportAttributeAccessIssue]

    def task() -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            stack.enter_context(jax.disable_jit(has_no_jit))
            return function(*args)

    return pool.submit(contextvars.copy_context().run, task)


def map_in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """For work that is mostly compiling, kernels or long arrays, which release Python's lock."""
    count = min(cores(), len(items), _MOST_THREADS)
    if count < 2:
        return list(map(function, items))
    pool = ThreadPoolExecutor(count)
    try:
        tasks = [submit(pool, tolerating_nan()(function), item) for item in items]
        return [task.result() for task in tasks]
    finally:
        # An interrupt does not wait for the rest.
        pool.shutdown(wait=False, cancel_futures=True)
