import os
import shutil
import tempfile
from pathlib import Path

import hypothesis
import jax
import pytest

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def _set(name, value):
    """For this process, and for those that it starts."""
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def pytest_configure(config):
    _set("jax_numpy_rank_promotion", "raise")
    _set("jax_numpy_dtype_promotion", "strict")
    if not hasattr(config, "workerinput"):
        # Compiling is most of a run's time, so its processes share what they compile.
        directory = tempfile.mkdtemp(prefix="jaxtail-tests-")
        config.add_cleanup(lambda: shutil.rmtree(directory, ignore_errors=True))
        _set("jax_compilation_cache_dir", directory)
        _set("jax_persistent_cache_min_compile_time_secs", 0.0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled function holds memory mappings, of which a process has a limited number."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 35_000:
        jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation, or each load from the shared cache."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(params=[{}, {"key": 0}], ids=["default", "simulation"])
def route(request):
    """A verb's keywords for each route. The default is the lattice wherever that can answer."""
    return request.param


@pytest.fixture(
    params=[{}, pytest.param({"key": 0}, marks=pytest.mark.slow)], ids=["default", "simulation"]
)
def costly_route(request):
    """The same, for a book that no other quick test simulates."""
    return request.param
