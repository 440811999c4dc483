"""The values here are tiny, so a default absolute tolerance would let any of them pass."""

import ast
from pathlib import Path

ABSOLUTE_TOLERANCE = {"approx": "abs", "allclose": "atol", "isclose": "atol"}


def test_no_comparison_keeps_a_default_absolute_tolerance():
    calls = [
        (f"{path.name}:{node.lineno}", ABSOLUTE_TOLERANCE[node.func.attr], node.keywords)
        for path in Path(__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ABSOLUTE_TOLERANCE
    ]
    assert calls
    assert not [where for where, name, given in calls if name not in {k.arg for k in given}]
