"""The tests that need a process of their own: to have four devices, or to watch `jax.jit`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cases import slow_unless

each_speed = pytest.mark.parametrize("marks", ["not slow", slow_unless(False, "slow")])


def outcome_of(name, *options, **variables):
    here = Path(__file__)
    plugins = "-p", "no:cacheprovider", "-p", "tests.devices.watched_jit"
    return subprocess.run(
        [sys.executable, "-m", "pytest", "-q", *plugins, *options, here.with_name(name)],
        cwd=here.parents[2],
        env=os.environ | {"PYTEST_ADDOPTS": ""} | variables,
        capture_output=True,
        text=True,
        timeout=3600,
    )


@each_speed
def test_on_four_devices(marks):
    child = outcome_of("on_four_devices.py", "-m", marks, JAX_NUM_CPU_DEVICES="4")
    assert child.returncode == 0, child.stdout + child.stderr


@each_speed
def test_as_on_a_gpu(marks):
    # Without `conftest.py` it inherits this run's settings, and so shares what that has compiled.
    child = outcome_of("as_on_a_gpu.py", "-m", marks, "--noconftest")
    assert child.returncode == 0, child.stdout + child.stderr


@pytest.mark.slow
def test_only_a_mesh_loads_the_primitive():
    script = """
import sys, jax, jaxtail as jt
jax.eval_shape(lambda key: jt.sample(jt.Portfolio([jt.Lomax(2)] * 2, jt.Gumbel(2)), 9, key=key), 0)
assert "jaxtail.numerics.sealed_call" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
