"""The method behind an estimate, in a form that can ride along through `jit` and pickles."""

from typing import Any

import jax

from jaxtail.numerics.tracing import is_concrete


class Source:
    """It is a static part of an `Estimate`, and all are equal, so that any two estimates stack."""

    def __init__(self, method: Any) -> None:
        self.method = jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else None, method)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source)

    def __hash__(self) -> int:
        return 0

    def __deepcopy__(self, memo: Any) -> "Source":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A user's own class need not exist where a result is loaded, so only its name is kept."""
        kind = type(self.method)
        is_portable = kind.__module__.partition(".")[0] in ("jaxtail", "builtins")
        return Source, (self.method if is_portable else kind.__name__,)
