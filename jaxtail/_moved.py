"""The names by which stored pickles know modules that have moved. Never remove an entry."""

import importlib
import sys

_METHODS = "asmussen_kroese", "base", "crude", "nr1", "nr2", "nr3", "nr4", "tilted_radial"

# A package that is gone needs an entry too, since importing a module imports its package first.
_MOVED = {
    "bounds.result": "lattice.bounds.result",
    "driver": "simulation.driver",
    "driver.estimate": "estimates.estimate",
    "methods": "simulation.methods",
    "numerics.formula": "formulas.formula",
    "tuning.result": "simulation.tuning.result",
} | {f"methods.{name}": f"simulation.methods.{name}" for name in _METHODS}


def register() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"jaxtail.{old}"] = importlib.import_module(f"jaxtail.{new}")
