"""Which devices the caller has chosen, and leaving the caller's mesh to work on them."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

_mesh_devices: ContextVar[tuple[Any, ...]] = ContextVar("mesh_devices", default=())
"""Those of the mesh that `outside_mesh` has left."""


def devices() -> tuple[Any, ...]:
    """Those of the caller's mesh, or else the caller's default device, or else all of them."""
    if _mesh_devices.get():
        return _mesh_devices.get()
    return tuple(jax.devices()) if jax.default_device.value is None else (default_device(),)


def default_device() -> Any:
    """Where work that is not shared among `devices` runs."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def platform() -> str:
    return default_device().platform


def on_host() -> contextlib.AbstractContextManager[Any]:
    """Makes the CPU the default device in place of an accelerator, unless JAX is kept from it."""
    has_cpu = "cpu" in (jax.config.jax_platforms or "cpu")  # pyright: ignore[reportAttributeAccessIssue]
    if platform() == "cpu" or not has_cpu:
        return contextlib.nullcontext()
    return jax.default_device("cpu")


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def is_in_mesh() -> bool:
    """Whether this is inside `jax.set_mesh` or `jax.shard_map`."""
    return not jax.sharding.get_abstract_mesh().empty


@contextlib.contextmanager
def outside_mesh() -> Iterator[None]:
    """Arrays made here have no mesh in their type, so they can be cached and used under any."""
    if not is_in_mesh():
        yield
        return
    # The public `get_mesh` and `set_mesh` refuse to work under a trace, and `check_vma` has no
    # public switch. Importing here keeps a JAX that moves these from breaking any other call.
    from jax._src import config
    from jax._src import mesh as meshes

    setting = (vars(config) | vars(meshes))["device_context"]  # Its module depends on the release.
    mesh = meshes.get_concrete_mesh()
    with contextlib.ExitStack() as stack:
        if not mesh.empty:
            stack.callback(_mesh_devices.reset, _mesh_devices.set(tuple(mesh.devices.flat)))
            stack.callback(setting.set_local, setting.swap_local(meshes.empty_concrete_mesh))
            if default_device() not in mesh.local_devices:
                stack.enter_context(jax.default_device(mesh.local_devices[0]))
        stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
        stack.enter_context(config._check_vma(False))
        yield


def is_on_mesh(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return is_array and isinstance(leaf.sharding, jax.sharding.NamedSharding)


def off_mesh(array: Any) -> Any:
    """The same values, tied to no device."""
    with jax.core.eval_context():
        if not jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return np.asarray(array)
        words = jnp.asarray(np.asarray(jax.random.key_data(array)))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array))
