"""Imports point down the layers, and the public names are the documented ones."""

import ast
import collections
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import jaxtail as jt

PACKAGE = Path(jt.__file__).parent

VERBS = {
    "probability",
    "measures",
    "samples",
    "tuning",
    "plans",
    "derivatives",
    "aggregates",
    "covers",
    "events",
}

# Parts that share a line know nothing of one another.
LAYERS = [
    {"numerics"},
    {"formulas", "estimates"},
    {"copulas", "marginals"},
    {"portfolio"},
    {"simulation.loss_tables"},
    {"convolution", "simulation.model"},
    {"bounds", "reinsurance", "simulation.maximum", "simulation.sampling"},
    {"simulation.problem"},
    {"simulation.methods", "simulation.driver", "simulation.host"},
    {"simulation.preparation"},
    {"simulation.tails", "simulation.measures", "simulation.tuning", "simulation.coupled"},
    {"one_risk", "simulation.groups"},
    {"routes", "fitting"},
    VERBS,
    {"plot", "summaries", "fits"},
    {"cover_summaries"},
    {"_pickles", "_migrations"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports():
    """For each module of the package, the others that it imports."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {module: set() for module in paths if module != "jaxtail"}
    for module, imported in graph.items():
        for node in ast.walk(ast.parse(paths[module].read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                imported |= {
                    name if name in paths else node.module for name in names
                } & paths.keys()
    return graph


def part_of(module):
    names = module.split(".")[1:]
    return ".".join(names[: 2 if names[0] == "simulation" else 1])


def test_imports_point_down():
    pairs = {(part_of(a), part_of(b)) for a, imported in imports().items() for b in imported}
    assert ("simulation.methods", "numerics") in pairs
    assert not {(a, b) for a, b in pairs if a != b and HEIGHT[a] <= HEIGHT[b]}


def test_no_modules_import_one_another_in_a_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_the_top_of_the_package_holds_only_the_verbs_and_their_choice_of_a_route():
    modules = {path.stem for path in PACKAGE.glob("[!_]*.py")}
    assert modules == VERBS | {"summaries", "cover_summaries", "fits", "routes", "one_risk"}


def test_the_api_page_lists_every_public_name():
    page = (PACKAGE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"`(?:plot\.)?(\w+)[`(]", page))
    assert not {*jt.__all__, *jt.plot.__all__} - listed


def test_no_two_classes_have_one_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    classes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert counts["Portfolio"] == 1
    assert not [name for name, count in counts.items() if count > 1]


def test_importing_loads_nothing_that_a_first_answer_can_do_without():
    heavy = {"scipy.stats", "scipy.optimize", "optax", "matplotlib", "tqdm"}
    code = f"import sys, jaxtail; sys.exit(bool({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
