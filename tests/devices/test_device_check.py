"""The command that checks a machine's default device."""

import subprocess
import sys

import jax
import pytest

from benchmarks import device
from benchmarks.timing import ROOT


def test_a_wrong_value_or_an_error_fails_and_the_rest_still_run(monkeypatch, capsys):
    row = device.TABLE_6
    wrong = row | {"probability": 1.01 * row["probability"]}
    checks = [
        device.Check("a wrong value", lambda: device.probability(wrong)),
        device.Check("a broken kernel", lambda: 1 / 0),
        device.Check("a NaN", lambda: float("nan")),
        device.Check("a right value", lambda: device.probability(row)),
    ]
    monkeypatch.setattr(device, "checks", lambda: checks)
    monkeypatch.setattr(sys, "argv", ["device", "--only", "a "])
    assert device.main() == 1
    printed = capsys.readouterr().out
    assert jax.devices()[0].device_kind in printed and "1 passed, 3 failed" in printed


@pytest.mark.slow
def test_it_passes_with_the_runtime_dependencies_alone():
    optional = ["pytest", "hypothesis", "mpmath", "pandas", "polars", "pyarrow", "matplotlib"]
    code = f"import runpy, sys; sys.modules.update(dict.fromkeys({optional}))\n"
    code += "runpy.run_module('benchmarks.device', run_name='__main__')"
    child = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert child.returncode == 0, child.stdout + child.stderr
    assert ", 0 failed" in child.stdout and "million draws a second" in child.stdout
