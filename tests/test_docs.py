"""The code in the docstrings, the README, the docs, the examples and the notebooks runs."""

import collections
import decimal
import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy import stats

import jaxtail as jt
from tests.coverage import variance_gains

matplotlib.use("Agg")

NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
MODULES = [importlib.import_module(m.name) for m in pkgutil.walk_packages(jt.__path__, "jaxtail.")]
DOCTESTS = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


def marked(test):
    """Examples that draw take long to compile, so they run with the pages."""
    draws = re.match(r"jaxtail\.(simulation|samples|tuning|plot.*\.(tuning|compare))", test.name)
    marks = [pytest.mark.slow, pytest.mark.pages] if draws else []
    return pytest.param(test, id=test.name, marks=marks)


def code_in(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def printed_by_line(code):
    """Run the code, and give what each of its lines printed."""
    printed = collections.defaultdict(str)

    def record(*things):
        printed[sys._getframe(1).f_lineno] += " ".join(map(str, things)) + "\n"

    exec(code, {"__name__": "__main__", "print": record})
    return printed


def missing_figures(quote, output):
    """The quoted numbers that the output lacks, in order, to a unit of their last digit."""
    found = map(float, re.findall(NUMBER, output))
    return [
        figure
        for figure in map(decimal.Decimal, re.findall(NUMBER, quote))
        if not any(abs(x - float(figure)) < 10.0 ** figure.as_tuple().exponent for x in found)
    ]


def is_the_output(shown, output):
    """Word for word, and each number to 0.1 % or a unit of its last digit."""

    def agree(word, found):
        if not re.fullmatch(NUMBER, word):
            return word == found
        unit = 10.0 ** decimal.Decimal(word).as_tuple().exponent
        return float(found) == pytest.approx(float(word), rel=1e-3, abs=1.01 * unit)

    words, found = (text.replace(",", "").split() for text in (shown, output))
    return len(words) == len(found) and all(map(agree, words, found))


def test_a_wrong_table_would_be_noticed():
    assert is_the_output("fire  12,345.6  0.12", "fire 12,346.1 0.13")
    for wrong in "flood 12,345.6 0.12", "fire 12,400 0.12", "fire 12,345.6":
        assert not is_the_output("fire  12,345.6  0.12", wrong)


def test_a_wrong_figure_would_be_noticed():
    assert not missing_figures("9.40e-06, then 47.89", "Estimate(9.3981e-06 ± 1.2e-09) 47.8903")
    assert missing_figures("9.42e-06", "Estimate(9.3981e-06 ± 1.2e-09)")
    assert missing_figures("47.89, then 9.40e-06", "9.3981e-06 47.8903")


@pytest.mark.filterwarnings("error:The estimate at")
@pytest.mark.parametrize("test", list(map(marked, DOCTESTS)))
def test_docstring(test):
    test.globs = {"jt": jt, "jax": jax, "jnp": jnp, "np": np}
    assert not doctest.DocTestRunner().run(test).failed


def test_every_public_name_has_an_example():
    things = [getattr(module, name) for module in (jt, jt.plot) for name in module.__all__]
    assert not [thing for thing in things if ">>>" not in (thing.__doc__ or "")]


@pytest.mark.slow
@pytest.mark.pages
@pytest.mark.filterwarnings("error:The estimate at")
@pytest.mark.parametrize(
    "page", list(filter(code_in, PAGES)), ids=lambda page: page.relative_to(ROOT).as_posix()
)
def test_page(page, monkeypatch, tmp_path):
    """Every line that prints quotes its figures in a comment, or else in a block of text."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(code_in(page))
    printed = printed_by_line(code)
    quotes = {
        number: line.partition("  # ")[2]
        for number, line in enumerate(code.splitlines(), 1)
        if "print(" in line
    }
    assert quotes and quotes.keys() == printed.keys()
    blocks = code_in(page, "text")
    bare = [number for number, quote in quotes.items() if not quote]
    for number, shown in zip(bare, blocks, strict=True):
        assert is_the_output(shown, printed[number]), printed[number]
        del quotes[number]
    for number, quote in quotes.items():
        assert re.search(NUMBER, quote), f"no figure is quoted for {printed[number]}"
        assert not missing_figures(quote, printed[number]), (quote, printed[number])
        assert "nan" not in printed[number]


@pytest.mark.parametrize("survival", [False, True])
def test_the_table_of_the_largest_m(survival):
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    header, row = (
        re.search(rf"^\| {start} \| (.*) \|$", page, re.M)[1].split(" | ")
        for start in ("Risks", f"Largest `m`, `survival={survival}`")
    )
    for sizes, largest in zip(header, row, strict=True):
        for n in map(int, re.findall(r"\d+", sizes)):
            book = jt.Portfolio([jt.Lomax(2.5)] * n, jt.Clayton(2), survival)
            words = "No m fits" if largest == "none" else rf"that fits is {largest}\."
            with pytest.raises(ValueError, match=words):
                jt.tail_bounds(book, 1.0, m=99)


@pytest.mark.slow
@pytest.mark.pages
def test_the_quoted_gain_in_variance():
    page = (ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8")
    quote = re.search(r"\| ([\d,]+ times in the geometric mean.*) \|", page)[1].replace(",", "")
    gains = variance_gains()
    assert not missing_figures(quote, f"{stats.gmean(gains)} {min(gains)}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_manual_stays_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) <= 15_000
    assert len(NOTEBOOKS) <= 6


def test_quick_start(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    assert re.search(r"= 8\.6\d+e-05, 95 % interval", capsys.readouterr().out)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_after_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    outputs = outputs_of(notebook)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if output.get("name") == "stderr"]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook(path, tmp_path, monkeypatch):
    """It runs in an empty folder, as a downloaded one must, and warns of nothing."""
    monkeypatch.delenv("JAX_NUMPY_DTYPE_PROMOTION")  # optax's Adam needs the standard rules.
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert not [output for output in outputs_of(notebook) if "Warning" in output.get("text", "")]
