"""Imports point down the layers, and the public names are the documented ones."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxtail as jt

PACKAGE = Path(jt.__file__).parent

LAYERS = [
    {"numerics"},
    {"generators", "marginals"},
    {"portfolio", "model", "maximum", "precision", "sampling", "problem"},
    {"methods"},
    {"driver"},
    {"thresholds", "probability", "measures", "tuning", "bounds", "asymptote"},
    {"plot"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
STRANGERS = {("driver", "methods"), ("generators", "marginals"), ("marginals", "generators")}


def imports():
    for path in PACKAGE.rglob("*.py"):
        source = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            if source != "__init__":
                yield from ((source, n.split(".")[1]) for n in names if n.startswith("jaxtail."))


def test_imports_point_down():
    pairs = set(imports())
    assert ("methods", "numerics") in pairs
    assert not {(a, b) for a, b in pairs if HEIGHT[a] < HEIGHT[b]}
    assert not pairs & STRANGERS


def test_the_api_page_lists_every_public_name():
    page = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in [*jt.__all__, *jt.plot.__all__] if f"`{name}" not in page]


def test_importing_loads_nothing_that_a_first_answer_can_do_without():
    heavy = {"scipy.stats", "optax", "matplotlib", "tqdm"}
    code = f"import sys, jaxtail; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
