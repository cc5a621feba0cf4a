"""Pickles lent objects. One that the receiver has crosses by its name."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from types import CellType, FunctionType
from typing import Any

from dcesh_ray._cpython import LruCacheWrapper
from dcesh_ray.loans import functions, standard
from dcesh_ray.loans.forms import Look
from dcesh_ray.loans.kinds import Way, form_of, treatment_of
from dcesh_ray.loans.ledger import Ledger, Name
from dcesh_ray.loans.namespaces import Namespaces, is_of_a_module
from dcesh_ray.loans.variables import is_users_space
from dcesh_ray.loans.wants import is_lent
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import Endpoint
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.pointers import export_of, keep
from dcesh_ray.serialize.walk import SCALARS

#: Gives the name of an object that the receiver has, or can fetch.
NameOf = Callable[[Any], Name | None]

#: Pickle asks no reducer about these.
_BUILT_IN = (dict, list, set, bytearray)


class LoanPacker(Packer):
    """Packs arguments and results, as they are now."""

    #: Whether what has a position that cannot be written back crosses as a ref.
    lends_refs = False
    #: Gives the functions that stay at home, if those are not `inside` all that is packed.
    find_pointers: Callable[[], dict[int, Any]] | None = None

    def __init__(
        self, spaces: Namespaces, named: Sequence[Any], endpoint: Endpoint, root: Any, **how: Any
    ) -> None:
        super().__init__(endpoint, root, **how)
        self.spaces = spaces
        if named:
            self.name(named)

    def stays_home(self, function: Any) -> bool:
        if self._inside is None and self.find_pointers is not None:
            self._inside = self.find_pointers()
        return super().stays_home(function)

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if kind is CellType:
            return standard.CELL.reduce(obj, standard.CELL.read(obj))
        if self.lends_refs and treatment_of(kind) is Way.REF and not _is_a_standard_stream(obj):
            return self._carry(export_of(keep(obj)))
        return super().reducer_override(obj)

    def copy_function(self, function: Any) -> Any:
        if type(function) is FunctionType and not is_importable(function):
            space = function.__globals__
            if is_of_a_module(space) or is_lent(space, self.spaces):
                return functions.copy_of(function, functions.FUNCTION.read(function), self.spaces)
        return super().copy_function(function)


def _is_a_standard_stream(obj: Any) -> bool:
    return obj is sys.stdout or obj is sys.stderr or obj is sys.stdin


class Call:
    """Pickles as a call, whose result takes its place."""

    def __init__(self, *reduced: Any) -> None:
        self._reduced = reduced

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


class LookPacker(LoanPacker):
    """Packs objects as their looks have them, so the user's threads may go on changing them."""

    lends_refs = True

    def __init__(
        self,
        spaces: Namespaces,
        endpoint: Endpoint,
        root: Any,
        looks: Mapping[int, Look],
        name_of: NameOf,
        substitutes: Mapping[int, Any] | None = None,
        **how: Any,
    ) -> None:
        """`looks` and `substitutes` go by id. `name_of` knows the objects that the receiver has."""
        super().__init__(spaces, (), endpoint, root, **how)
        self.names: list[Name] = []
        self._looks, self._name_of = looks, name_of
        self._met: dict[int, Any] = dict(substitutes or {})

    def persistent_id(self, obj: Any) -> Any:
        if (kind := type(obj)) in SCALARS:
            return None
        if (found := self._met.get(id(obj))) is None:
            if id(obj) in self._looks:
                if kind in _BUILT_IN:
                    found = self._met[id(obj)] = Call(
                        *form_of(obj).reduce(obj, self._looks[id(obj)])
                    )
            elif (name := self._name_of(obj)) is not None:
                found = self._met[id(obj)] = len(self.names)
                self.names.append(name)
        return found

    def reducer_override(self, obj: Any) -> Any:
        if id(obj) in self._looks and id(obj) not in (self._inside or ()):
            reduced = form_of(obj).reduce(obj, self._looks[id(obj)])
            if reduced is not None:
                return reduced
        return super().reducer_override(obj)

    def copy_function(self, function: Any) -> Any:
        # The name may have been given to a patch on the node, and is then being given back.
        if type(function) in (FunctionType, LruCacheWrapper) and is_importable(function):
            space = vars(sys.modules[function.__module__])
            if is_users_space(space) and not self.spaces.shares_process:
                return functions.original, (function.__module__, function.__qualname__)
        return super().copy_function(function)


def namer(ledgers: Sequence[tuple[Ledger, Sequence[Collection[int]]]]) -> NameOf:
    """Make a `name_of` from ledgers, the oldest first, each with the ids that it may name."""

    def name_of(obj: Any) -> Name | None:
        for ledger, known in ledgers:
            key = ledger.keys.get(id(obj))
            if (
                key is not None
                and key not in ledger.private
                and any(id(obj) in ids for ids in known)
            ):
                return ledger.id, key
        return None

    return name_of
