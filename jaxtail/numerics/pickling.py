"""Opening pickles that were written before a class gained a field."""

import dataclasses
from typing import Any


def with_defaults(module: Any, state: dict[str, Any]) -> dict[str, Any]:
    """A tree's structure ignores the class's defaults, so an older pickle is given them."""
    fields = dataclasses.fields(module)
    return {f.name: f.default for f in fields if f.default is not dataclasses.MISSING} | state
