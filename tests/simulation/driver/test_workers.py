"""The same key gives the same result on any number of cores, devices and processes."""

import json
import socket
import subprocess
import sys

import pytest

import jaxtail as jt
from jaxtail.simulation.driver import workers
from tests.cases import five

RUNS = """
import json, jaxtail as jt
book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Clayton(2), survival=True)
runs = [
    jt.tail_probability(book, 200, rtol=2e-5, key=3),
    jt.tail_probability(book, 200, method=jt.NR2(), num_samples=1_234_567, key=3),
]
results = [[float(run.value), float(run.cv), run.num_samples] for run in runs]
"""


def assert_same_as_here(*preambles):
    report = "assert jax.device_count() == 2; print(json.dumps(results))"
    children = [
        subprocess.Popen(
            [sys.executable, "-c", f"import jax\n{preamble}\n{RUNS}\n{report}"],
            stdout=subprocess.PIPE,
            text=True,
        )
        for preamble in preambles
    ]
    try:
        here = {}
        exec(RUNS, here)
        for child in children:
            results = json.loads(child.communicate(timeout=300)[0].splitlines()[-1])
            for theirs, ours in zip(results, here["results"], strict=True):
                assert theirs == pytest.approx(ours, rel=1e-12, abs=0)
    finally:
        for child in children:
            child.kill()


@pytest.mark.slow
def test_two_devices():
    assert_same_as_here("jax.config.update('jax_num_cpu_devices', 2)")


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert_same_as_here(
        *(
            f"jax.distributed.initialize('{address}', 2, {process}, "
            f"coordinator_bind_address='{address}', cluster_detection_method='deactivate')"
            for process in range(2)
        )
    )


def test_any_number_of_cores(monkeypatch):
    def value(cores):
        monkeypatch.setattr(workers, "cores", lambda: cores)
        book = five(jt.Clayton(2), True)
        return jt.tail_probability(book, 200, method=jt.NR2(), num_samples=700_001).value

    assert value(3) == pytest.approx(value(1), rel=1e-13, abs=0)
