"""A plugin that shows tests the calls of the package's jitted functions, by wrapping `jax.jit`.

That must happen before the package is imported, so these tests run in a process of their own.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.core

assert "jaxtail" not in sys.modules, "Load this first: pytest -p tests.devices.watched_jit"

_jit, _watchers = jax.jit, []


class Call(NamedTuple):
    portable: Callable[..., Any]
    """The jitted function, without any compiler's options."""
    args: tuple[Any, ...]
    keywords: dict[str, Any]
    result: Any

    @property
    def inputs(self):
        return jax.tree.leaves((self.args, self.keywords))

    @property
    def outputs(self):
        return jax.tree.leaves(self.result)

    @property
    def is_traced(self):
        return any(isinstance(leaf, jax.core.Tracer) for leaf in self.inputs + self.outputs)


class _Watched:
    def __init__(self, function, options):
        functools.update_wrapper(self, function, updated=())
        self._jitted = _jit(function, **options)
        self._portable = _jit(function, **options | {"compiler_options": None})

    def __call__(self, *args, **keywords):
        result = self._jitted(*args, **keywords)
        for calls in _watchers:
            calls.append(Call(self._portable, args, keywords, result))
        return result

    def __getattr__(self, name):
        return getattr(self._jitted, name)


def _watching_jit(*args, **options):
    if not args:
        return functools.partial(_watching_jit, **options)
    if (getattr(args[0], "__module__", None) or "").partition(".")[0] == "jaxtail":
        return _Watched(*args, options)
    return _jit(*args, **options)


jax.jit = _watching_jit


@contextlib.contextmanager
def jitted_calls():
    """Gives a list that gains each `Call`."""
    _watchers.append(calls := [])
    try:
        yield calls
    finally:
        _watchers.pop()
