"""The progress bar, as a reader sees it."""

import nbformat
import pytest
from nbclient import NotebookClient

import jaxtail as jt
from jaxtail.estimates import request
from jaxtail.estimates.request import Progress


@pytest.mark.parametrize(("done", "total", "shown"), [(6, 38, " 6/38 "), (4096, 2**20, "k/1.05M ")])
def test_only_large_counts_are_rounded(done, total, shown, capsys):
    with Progress(True, "step") as bar:
        bar.expect(total)
        bar.advance(done)
    assert shown in capsys.readouterr().err


def test_work_with_no_known_end_has_no_percentage(capsys):
    jt.aggregate(jt.Portfolio([jt.Gamma(2), jt.Gamma(3)], jt.Independence()), progress=True)
    shown = capsys.readouterr().err
    assert "points" in shown and "%" not in shown


def test_a_bar_does_not_open_full(capsys, monkeypatch):
    monkeypatch.setattr(request, "DELAY", 1e-9)
    with Progress(None, "step") as bar:
        bar.expect(3)
        bar.advance(3)
        assert not capsys.readouterr().err
        bar.expect(9)
        assert capsys.readouterr().err.strip().startswith("25%")


@pytest.mark.slow
def test_a_notebook_gets_a_bar_and_no_warning():
    code = "from jaxtail.estimates.request import Progress; Progress(True, 'step').advance(1)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    shown = str(NotebookClient(notebook).execute().cells[0].outputs)
    assert "step" in shown and "Warning" not in shown
