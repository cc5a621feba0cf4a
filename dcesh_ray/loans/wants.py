"""A *want* names something among a driver's globals that a call may use, alike on every node."""

from __future__ import annotations

import functools
import importlib.util
import uuid
import warnings
import weakref
from collections.abc import Iterable
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from dcesh_ray.loans.mentions import Path, annotated_names, mentions_in
from dcesh_ray.loans.namespaces import Globals, Namespaces, is_of_a_module
from dcesh_ray.loans.variables import is_users_space
from dcesh_ray.node.membership import is_driver
from dcesh_ray.serialize.crossing import MIRROR
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.pointers import StandIn

#: A path from the namespace with that key, and whether the code does more than call its value.
#: Or else a class, by its id in the driver, or a `Root`, by its name.
Want = tuple[str, Path, bool] | int | str


class Wants(NamedTuple):
    now: frozenset[Want] = frozenset()
    #: Those that the callee's node may go on using once the call has returned.
    lasting: frozenset[Want] = frozenset()
    #: Whether a variable that cannot be copied is left unbound, as it may well go unused.
    is_lenient: bool = False


def joined(each: Iterable[Wants]) -> Wants:
    every = list(each)
    if len(every) == 1:
        return every[0]
    now = frozenset().union(*(wants.now for wants in every))
    lasting = frozenset().union(*(wants.lasting for wants in every))
    return Wants(now, lasting, any(wants.is_lenient for wants in every))


class Root:
    """A pinned class, or a pinned function with state. It is lent as a global with no name is."""

    def __init__(self, value: Any, inner: FunctionType | None) -> None:
        """`inner` is the function under the decorators of `value`."""
        self.name, self.space, self.inner = uuid.uuid4().hex, {"": value}, inner
        roots[self.name] = self

    @property
    def wants(self) -> Wants:
        return Wants(frozenset([self.name]))


roots: weakref.WeakValueDictionary[str, Root] = weakref.WeakValueDictionary()
#: The classes that are wanted by their ids.
classes: weakref.WeakValueDictionary[int, type] = weakref.WeakValueDictionary()


def is_lent(space: Globals, spaces: Namespaces) -> bool:
    """Tell whether these globals are a driver's, or a mirror of them, and so follow that driver."""
    if is_of_a_module(space):
        return not spaces.shares_process and is_users_space(space)
    return "__dcesh__" not in space and (MIRROR in space or is_driver(spaces.node_id))


def wants_of(function: FunctionType, spaces: Namespaces) -> Wants:
    """Return what a function's own code names. The driver finds where that leads."""
    space = function.__globals__
    if not is_lent(space, spaces):
        return Wants()
    spaces.modules.note_lent(function.__code__.co_filename)
    key, mentions = spaces.key_of(space), mentions_in(function.__code__)
    typed = annotated_names(function, space, (StandIn,))
    now = {(key, path, path in mentions.held) for path in mentions.paths}
    now |= {(key, (name,), False) for name in typed}
    imported = set() if spaces.shares_process else set(_imported(mentions.imports, space))
    lasting = {(key, path, True) for path in mentions.lasting}
    has_nested = lasting or any(type(each) is CodeType for each in function.__code__.co_consts)
    return Wants(frozenset(now | imported), frozenset(lasting | imported if has_nested else ()))


def _imported(imports: Iterable[tuple[str, str]], space: Globals) -> Iterable[Any]:
    for module, name in imports:
        with suppress(ImportError):
            yield importlib.util.resolve_name(module, space.get("__package__")), (name,), True


def of_unimported(name: str, spaces: Namespaces) -> list[Want]:
    """List what a module of the user's imports, if only loci have imported that module itself."""
    try:
        source = None if "#" in name else spaces.modules.read(name)
        imports = mentions_in(_compiled(source.text)).imports if source else ()
    except (OSError, SyntaxError, ValueError):  # The locus's import will say what is wrong.
        return []
    is_package = source is not None and source.modules is not None
    return list(
        _imported(imports, {"__package__": name if is_package else name.rpartition(".")[0]})
    )


@functools.lru_cache(maxsize=256)
def _compiled(text: bytes) -> CodeType:
    with warnings.catch_warnings(action="ignore"):
        return compile(text, "<module>", "exec", dont_inherit=True)


def home_of(space: Globals, spaces: Namespaces) -> NodeId | None:
    """Return the driver whose globals these are, or None for a module that any driver may have."""
    if is_driver(spaces.node_id) and MIRROR not in space:
        return spaces.node_id
    return None if is_of_a_module(space) or MIRROR not in space else space[MIRROR].home
