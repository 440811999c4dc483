"""Default devices, meshes and `shard_map`, in a process that has four devices."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cases import slow_unless


@pytest.mark.parametrize("marks", ["not slow", slow_unless(False, "slow")])
def test_on_four_devices(marks):
    cases = Path(__file__).with_name("on_four_devices.py")
    child = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", marks, cases],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "PYTEST_ADDOPTS": ""},
        capture_output=True,
        text=True,
        timeout=3600,
    )
    assert child.returncode == 0, child.stdout + child.stderr


@pytest.mark.slow
def test_only_a_mesh_loads_the_primitive():
    script = """
import sys, jax, jaxtail as jt
jax.eval_shape(lambda key: jt.sample(jt.Portfolio([jt.Lomax(2)] * 2, jt.Gumbel(2)), 9, key=key), 0)
assert "jaxtail.numerics.sealed_call" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
