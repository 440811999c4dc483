"""What generators and marginals share: each is defined by one function, and never changes."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeVar, cast

import equinox as eqx
import jax

from jaxtail.formulas.formula import (
    Formula,
    fingerprint_of,
    refuse_if_changed,
    snapshot_of_tree,
    warn_if_changed,
)
from jaxtail.numerics.arguments import Domain
from jaxtail.numerics.printing import as_call
from jaxtail.numerics.tracing import Numeric, is_concrete, once_per_instance, stop_gradient

Member = TypeVar("Member")

_MOVED = (
    "Keep it in range after each step of an optimiser, as optax.projections.projection_box does, "
    "or optimise a transform of it, such as its logarithm."
)


class _UnlessAField:
    def __init__(self, member: Any) -> None:
        self.member = member

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        if any(self.name in inspect.get_annotations(kind) for kind in owner.__mro__):
            raise AttributeError(self.name)
        return self.member.__get__(instance, owner)


def unless_a_field(member: Member) -> Member:
    """A method or property that gives way to a subclass's field of the same name.

    A dataclass would take a plain one for that field's default.
    """
    return cast(Member, _UnlessAField(member))


class DefinedByFunction(eqx.Module):
    """A subclass's method is traced on first use, and copies and pickles keep to that trace."""

    _users_method: ClassVar[str | None]
    """The method that a user's subclass writes; None for a class whose function is not a method."""
    _domains: ClassVar[Mapping[str, Domain]] = {}
    """Where each field must lie."""

    def __check_init__(self) -> None:
        if self._users_method:
            self._own_fields()

    def __repr__(self) -> str:
        return as_call(self)

    def __copy__(self) -> Self:
        # A new object would trace the method again, and it may read variables that have changed.
        return self if self._users_method else _rebuilt(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        if not self._users_method:
            return vars(self)
        fingerprint = fingerprint_of(self._formula())
        warn_if_changed(self._method_name(), self._trace, fingerprint)
        return vars(self) | {"_fingerprint": fingerprint}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        fingerprint = vars(self).pop("_fingerprint", None)
        if self._users_method:
            self._own_fields()
        if fingerprint is not None:
            refuse_if_changed(self._method_name(), self._formula, fingerprint)

    def _parameter(self, name: str, value: Any) -> Numeric:
        """A constructor's argument, as one float64 in its domain."""
        return self._domains[name].checked(name.lstrip("_"), value)

    def _check_parameters(self, path: str = "") -> Numeric | bool:
        """Refuse a field that is out of range, here or in a part; `path` starts its name.

        optax and `eqx.tree_at` rebuild an object without its constructor. Under `jit` or `vmap` a
        value is not known, so this returns whether those that it could not check are in range.
        """
        is_valid = True
        for name, field in vars(self).items():
            if name in self._domains and field is not None:
                domain, value = self._domains[name], stop_gradient(field)
                domain._replace(hint=_MOVED).check(path + name.lstrip("_"), value)
                is_valid &= is_concrete(value) or domain.contains(value).all()
            for k, part in enumerate(field) if type(field) is tuple else [(None, field)]:
                if isinstance(part, DefinedByFunction):
                    key = "" if k is None else f"[{k}]"
                    is_valid &= part._check_parameters(f"{path}{name}{key}.")
        return is_valid

    def _formula(self) -> Formula:
        """The function as a pytree."""
        return _formula_of(self)

    def _trace(self) -> Formula:
        assert self._users_method
        # On a detached copy, so that what is remembered does not keep this object alive.
        return Formula(getattr(_rebuilt(self), self._users_method), self._users_method)

    def _method_name(self) -> str:
        return f"{type(self).__name__}.{self._users_method}"

    def _own_fields(self) -> None:
        fields = snapshot_of_tree(vars(self), lambda part: isinstance(part, DefinedByFunction))
        vars(self).update(fields)


def formulas_in(tree: Any) -> list[tuple[str, list[Any]]]:
    """What its users' methods now compute, which may change though their fields do not."""

    def is_users(part: Any) -> bool:
        return isinstance(part, DefinedByFunction) and bool(part._users_method)

    formulas = (part._formula() for part in jax.tree.leaves(tree, is_users) if is_users(part))
    return [
        (str(each.program.jaxpr), list(filter(is_concrete, each.constants))) for each in formulas
    ]


@once_per_instance
def _formula_of(owner: DefinedByFunction) -> Formula:
    return owner._trace()


def _rebuilt(owner: Any) -> Any:
    """A new object with the same fields."""
    fields, structure = eqx.tree_flatten_one_level(owner)
    return jax.tree.unflatten(structure, fields)
