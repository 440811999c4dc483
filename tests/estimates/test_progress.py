"""The progress bar, as a reader sees it."""

import nbformat
import pytest
from nbclient import NotebookClient

from jaxtail.estimates.request import Progress


@pytest.mark.parametrize(("done", "total", "shown"), [(6, 38, " 6/38 "), (4096, 2**20, "k/1.05M ")])
def test_only_large_counts_are_rounded(done, total, shown, capsys):
    with Progress(True, "step") as bar:
        bar.expect(total)
        bar.advance(done)
    assert shown in capsys.readouterr().err


@pytest.mark.slow
def test_a_notebook_gets_a_bar_and_no_warning():
    code = "from jaxtail.estimates.request import Progress; Progress(True, 'step').advance(1)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    shown = str(NotebookClient(notebook).execute().cells[0].outputs)
    assert "step" in shown and "Warning" not in shown
