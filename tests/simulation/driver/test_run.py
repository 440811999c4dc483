import signal
import subprocess
import sys

import numpy as np
import pytest

import jaxtail as jt
from jaxtail.estimates import request
from jaxtail.simulation.driver import run
from tests.cases import five

BOOK = five(jt.Clayton(2), True)


@pytest.mark.parametrize(
    ("method", "rtol"), [(jt.TiltedRadial(), 1e-5), (jt.NR2(), 2e-4)], ids=repr
)
def test_rtol_extends_one_sequence(method, rtol):
    stopped = jt.tail_probability(BOOK, 200, method=method, rtol=rtol)
    fixed = jt.tail_probability(BOOK, 200, method=method, num_samples=stopped.num_samples)
    assert stopped.num_samples > 2**14
    assert stopped.value == pytest.approx(fixed.value, rel=1e-13, abs=0)
    assert stopped.std_error == pytest.approx(fixed.std_error, rel=1e-8, abs=0)


def test_the_cap_warns(monkeypatch):
    monkeypatch.setattr(run, "_CAP_NANOSECONDS", 1e7)
    with pytest.warns(UserWarning, match="cap on draws") as caught:
        estimate = jt.tail_probability(BOOK, 200, method=jt.NR2(), rtol=1e-7)
    assert estimate.reliable is False
    assert estimate.num_samples == 2**16
    assert caught[0].filename == __file__


def test_nothing_hit_warns_for_that_threshold_alone():
    with pytest.warns(UserWarning, match=r"s = 1000000 .*nothing was hit.*TiltedRadial"):
        estimate = jt.tail_probability(BOOK, [5, 1e6], method=jt.Crude(), num_samples=1e4)
    assert estimate.reliable.tolist() == [True, False]
    assert estimate.relative_error[1] == estimate.cv[1] == np.inf


def test_a_few_hits_warn():
    with pytest.warns(UserWarning, match="a few draws carry"):
        assert not jt.tail_probability(BOOK, 200, method=jt.Crude(), num_samples=1e5).reliable


def test_progress(capsys, monkeypatch):
    def shown(**options):
        jt.tail_probability(BOOK, 200, method=jt.NR2(), num_samples=1e4, **options)
        return "draws" in capsys.readouterr().err

    assert shown(progress=True)
    assert not shown()
    monkeypatch.setattr(request, "DELAY", 0.0)
    assert shown()
    assert not shown(progress=False)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_stops_a_run_that_would_take_hours():
    code = """
import signal, jaxtail as jt
signal.signal(signal.SIGINT, signal.default_int_handler)
book = jt.Portfolio([jt.Lomax(2.5)] * 5, jt.Gumbel(2))
jt.tail_probability(book, 20, method=jt.Crude(), num_samples=1e12)
"""
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, text=True) as child:
        try:
            while "draws" not in (line := child.stderr.readline()):
                assert line
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()
