"""Searches that go on through code: to the globals that it names, and a class's attributes."""

from __future__ import annotations

import gc
import inspect
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from types import AsyncGeneratorType, CoroutineType, FunctionType, GeneratorType, ModuleType
from typing import Any

from dcesh_ray.loans import functions, wants
from dcesh_ray.loans.arrays import Array
from dcesh_ray.loans.forms import MISSING, Form, Look
from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.ledger import Ledger, Search
from dcesh_ray.loans.mentions import EVERY, Path, annotated_names, mentions_in
from dcesh_ray.loans.namespaces import Globals, Namespaces, is_of_a_module
from dcesh_ray.loans.variables import (
    VARIABLE,
    Key,
    Names,
    Variable,
    functions_of,
    is_users,
    is_users_space,
    members_of,
    variable,
)
from dcesh_ray.loans.wants import Want, Wants, wants_of
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.kinds import inside
from dcesh_ray.serialize.pointers import ByReference, StandIn, export_of, homebound_classes

_SUSPENDED = (GeneratorType, AsyncGeneratorType, CoroutineType)


def _is_a_module(value: Any) -> bool:
    return issubclass(type(value), ModuleType)


def _under(function: Any) -> list[FunctionType]:
    """List the functions that a library's wrapper holds."""
    cells = gc.get_referents(*getattr(function, "__closure__", None) or ())
    held = (getattr(function, "__wrapped__", None), *cells)
    return [each for each in held if type(each) is FunctionType]


class Following(Search):
    """Finds all that some wants lead to among a driver's globals."""

    enters_code = True

    def __init__(
        self,
        ledger: Ledger,
        spaces: Namespaces,
        look_of: Callable[[Key], Look] | None = None,
        skipped: Collection[int] = (),
    ) -> None:
        """With `look_of`, it serves one node, and so stops at pinned functions."""
        #: The functions that pinned code captures, which stay at home as arguments do.
        self.pointers: dict[int, Any] = {}
        super().__init__(ledger, [skipped], lambda: self.pointers)
        self._spaces, self._look_of = spaces, look_of
        #: The submodules of libraries that the code names, and the modules that are not imported.
        self.imports: set[str] = set()
        self.missing: set[str] = set()
        #: The globals that the code names. It finds the others only by looking through them all.
        self.named: set[Key] = set()
        self._wanted: set[Want] = set()
        self._lasting: set[Want] = set()
        #: What each function wants, and the ids of those that are called, or used in other ways.
        self._functions: dict[int, Wants] = {}
        self._called: set[int] = set()
        self._held: set[int] = set()

    @property
    def kept(self) -> set[Want]:
        """Return what the objects that a node makes with this code could want in later calls."""
        kept = set(self._lasting)
        for key, own in self._functions.items():
            kept |= own.lasting if key in self._called and key not in self._held else own.now
        return kept

    def seek(self, wanted: Wants, keys: Iterable[Key] = ()) -> Following:
        self._lasting |= wanted.lasting
        self.run([*self._resolve(wanted.now), *self.ledger.at(keys).values()])
        return self

    def looks_at(self, keys: list[Key]) -> Iterable[Look]:
        return map(self._look_of or self.ledger.looks.__getitem__, keys)

    def _resolve(self, wanted: Iterable[Want]) -> list[Any]:
        found: list[Any] = []
        for want in wanted:
            if want in self._wanted:
                continue
            self._wanted.add(want)
            if isinstance(want, int):
                found.append(wants.classes.get(want))
            elif isinstance(want, str):
                found += self._root(want)
            elif (space := self._spaces.at_key(want[0])) is None:
                self.missing.add(want[0])
                found += self._resolve(wants.of_unimported(want[0], self._spaces))
            elif wants.is_lent(space, self._spaces) or "__path__" in space:
                found += self._along(space, *want[1:])
        return found

    def _root(self, name: str) -> list[Any]:
        if (root := wants.roots.get(name)) is None:
            return []
        value = root.space[""]
        self._called.update((id(value), id(root.inner)))
        if isinstance(value, type):
            self._note_captured(value)
        elif root.inner is not None:
            self.pointers.update(inside(root.inner.__closure__))
        return [self._enter((name, ""), lambda: variable((name, ""), None, root.space))]

    def _note_captured(self, cls: type) -> None:
        for function in (f for member in vars(cls).values() for f in functions_of(member)):
            inner = inspect.unwrap(function)
            code = getattr(inner, "__code__", None)
            if code is not None and code.co_qualname.startswith(cls.__qualname__ + "."):
                # From Python 3.14 a class's annotations are a function, which captures its members.
                named = zip(code.co_freevars, inner.__closure__ or (), strict=True)
                self.pointers.update(inside([c for name, c in named if name != "__classdict__"]))

    def _along(self, space: Globals, path: Path, is_held: bool) -> Iterable[Any]:
        """Yield the variables on a path, as far as that leads through the user's modules."""
        value: Any = MISSING
        for index, name in enumerate(path):
            if wants.is_lent(space, self._spaces):
                yield (found := self._global(space, name))
                if name == EVERY:
                    return
                self.named.add(found.key)
                (look,) = self.looks_at([found.key])
                value = look.get(None, MISSING)
            else:
                value = space.get(name, MISSING)
                if (submodule := f"{space.get('__name__')}.{name}") in sys.modules:
                    self.imports.add(submodule)
            if not _is_a_module(value):
                is_whole = index == len(path) - 1
                (self._called if is_whole and not is_held else self._held).add(id(value))
                return
            space = vars(value)
        yield value

    def _global(self, space: Globals, name: str) -> Variable:
        key = self._spaces.key_of(space), name
        return self._enter(key, lambda: variable(key, self._spaces.module_of(space), space))

    def _enter(self, key: Key, make: Callable[[], Variable]) -> Variable:
        if (found := self.ledger.objects.get(key)) is None:
            self.ledger.put_variable(found := make(), form_of(found).read(found))
            self.added.append(key)
        return found

    def parts_of_code(self, form: Form, obj: Any, look: Look) -> Iterable[Any]:
        if form is VARIABLE and _is_a_module(look.get(None)):
            return ()  # Only the names that the code reads from it are wanted.
        is_function = form is functions.FUNCTION or form is functions.CACHED
        if is_function and functions.is_as_imported(obj, self._spaces):
            return [part for each in _under(obj) for part in self.follow(each)]
        return form.parts(look)

    def follow(self, obj: Any) -> Iterable[Any]:
        if type(obj) is Variable:
            self.has_pointers |= id(obj.value) in self.ledger.unlent
            return ()
        if isinstance(obj, Names):
            return self._named_by(obj)
        if isinstance(obj, type):
            return self._of_class(obj)
        if _is_a_module(obj):
            is_lent = wants.is_lent(vars(obj), self._spaces)
            return [self._global(vars(obj), EVERY)] if is_lent else ()
        if hasattr(type(obj), "__dcesh_wants__"):
            self.code.append(obj)
            own = None if self._look_of else obj.__dcesh_wants__()
            return self._resolve(own.now) if own else ()
        if id(obj) in self._functions:
            return ()
        own = wants_of(obj, self._spaces) if type(obj) is FunctionType else Wants()
        self._functions[id(obj)] = own
        found = self._resolve(own.now)
        if id(obj) not in self.ledger.keys:  # It crosses by its name, so it has no look.
            found += (part for each in _under(obj) for part in self.follow(each))
        return found

    def _of_class(self, cls: type) -> list[Any]:
        if self._spaces.shares_process and is_importable(cls):
            return []
        wants.classes[id(cls)] = cls
        self._lasting.add(id(cls))
        if cls in homebound_classes:
            self._note_captured(cls)
        found: list[Any] = [self._enter((id(cls), EVERY), lambda: members_of(cls, id(cls)))]
        own = (m.__globals__ for m in vars(cls).values() if type(m) is FunctionType)
        imported = getattr(sys.modules.get(cls.__module__), "__dict__", {})
        space = next((s for s in own if s.get("__name__") == cls.__module__), imported)
        if space and not is_of_a_module(space) and wants.is_lent(space, self._spaces):
            found += (self._global(space, name) for name in annotated_names(cls, space, (StandIn,)))
        return found

    def _named_by(self, names: Names) -> list[Any]:
        (look,) = self.looks_at([names.key])
        found: list[Any] = []
        names.followed.update(dict.fromkeys(names.names(look)))
        for name in list(names.followed):
            each = self._enter((names.key[0], name), lambda: names.sibling(name))  # type: ignore[index]  # noqa: B023
            found += (each, each.value) if _is_a_module(each.value) else (each,)
            if isinstance(names.owner, type):  # The class's own want covers its methods.
                self._called.update(map(id, functions_of(each.value)))
        return found


class Walk(Search):
    """Finds all that some objects lead to now, on this node. It changes no ledger."""

    copies_arrays = keeps_looks = False
    enters_homebound = True

    def __init__(self) -> None:
        super().__init__(Ledger((NodeId(""), 0)), [{id(sys.stdout), id(sys.stderr)}])
        self._places: set[Any] = set()

    def within(self, ledger: Ledger) -> dict[Key, Any]:
        """Return what it has found of a ledger's objects."""
        ids = self.met.keys() & ledger.keys.keys()
        places = self._places & ledger.places.keys()
        return ledger.at([*map(ledger.keys.get, ids), *map(ledger.places.get, places)])  # type: ignore[list-item]

    def _visit(self, kind: type, objects: list[Any]) -> Iterable[Any]:
        if issubclass(kind, ByReference):
            return [export_of(each).value for each in objects]
        if kind not in _SUSPENDED:
            return super()._visit(kind, objects)
        fresh = [each for each in objects if id(each) not in self.met]
        self.met.update((id(each), each) for each in fresh)
        return gc.get_referents(*fresh)

    def _visit_data(self, form: Form, objects: list[Any]) -> Iterable[Any]:
        parts = super()._visit_data(form, objects)
        if not isinstance(form, Array):
            return parts
        # A change to a view is a change to the array that it is a view of.
        return [*parts, *(getattr(each, "base", getattr(each, "_base", None)) for each in objects)]

    def follow(self, obj: Any) -> Iterable[Any]:
        if isinstance(obj, Names):
            return self._all_of(obj.owner if isinstance(obj.owner, type) else obj.space)
        if isinstance(obj, type):
            return [*self._all_of(obj), *obj.__bases__, type(obj)]
        if _is_a_module(obj):
            return self._all_of(vars(obj))
        if hasattr(type(obj), "__dcesh_local__"):
            return [obj.__dcesh_local__()]
        found: list[Any] = _under(obj)
        if type(obj) is FunctionType and is_users_space(obj.__globals__):
            found += (obj.__defaults__, obj.__kwdefaults__, vars(obj))
            mentions = mentions_in(obj.__code__)
            found += (
                part for path in mentions.paths for part in self._along(obj.__globals__, path)
            )
            for name, member in mentions.imports:
                if (module := sys.modules.get(name)) is not None and is_users(module):
                    found += self._along(vars(module), (member,))
        return found

    def _along(self, space: Globals, path: Path) -> Sequence[Any]:
        value: Any = None
        for name in path:
            if name == EVERY:
                return self._all_of(space)
            self._places.add((id(space), name))
            value = space.get(name)
            if not (_is_a_module(value) and is_users(value)):
                break
            space = vars(value)
        return [value]

    def _all_of(self, owner: type | Globals) -> list[Any]:
        place, space = (owner, vars(owner)) if isinstance(owner, type) else (id(owner), owner)
        if (place, EVERY) in self._places:
            return []
        self._places.update((place, name) for name in (*space, EVERY))
        return [value for name, value in list(space.items()) if name != "__builtins__"]
