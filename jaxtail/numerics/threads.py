"""Running work in another thread under the caller's JAX settings."""

import contextlib
import contextvars
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_SETTINGS = [value for value in vars(jax).values() if isinstance(value, type(jax.debug_nans))]
"""JAX's public context managers, each of which sets a value for one thread alone."""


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
