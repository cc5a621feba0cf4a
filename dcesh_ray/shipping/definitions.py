"""A pinned function as it stands at one moment, and how it is loaded on another node."""

from __future__ import annotations

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CellType, FunctionType
from typing import Any, NamedTuple

from dcesh_ray._errors import NodeLostError
from dcesh_ray._frames import calls_user_code
from dcesh_ray.handles import current_node
from dcesh_ray.node import Node
from dcesh_ray.scheduler import current_task
from dcesh_ray.serialize import classes
from dcesh_ray.serialize.crossing import TooLarge
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import Part, cannot_pack
from dcesh_ray.serialize.pointers import Code, homebound_classes
from dcesh_ray.shipping.instances import constructor_of
from dcesh_ray.shipping.namespaces import Binding, Globals, Namespaces, Unbound, is_new
from dcesh_ray.shipping.observer import observer_of
from dcesh_ray.shipping.packing import (
    CodePacker,
    Contents,
    Delivery,
    fill_cells,
    make_cell,
    packer_for,
)
from dcesh_ray.shipping.uses import Uses, content

#: The locus of a function that runs wherever it is called.
ANY = "any"

_ages = itertools.count(1)

#: Its two fragments: what a call runs, and the function or class itself.
CALL, ORIGINAL = range(2)


class Piece(NamedTuple):
    """One pinned function or class that a definition reaches, with all that it uses."""

    root: Any
    inner: FunctionType | None
    locus: str
    uses: Uses
    #: What the node's `Observer` remembers about it. This lasts from one definition to the next.
    notes: dict[Any, Any]


class Definition(Code):
    """Never changes. When a global that it reaches is bound again, a new one takes its place."""

    is_one_part = True

    def __init__(
        self,
        node: Node,
        root: Any,
        inner: FunctionType | None,
        name: str,
        locus: str = ANY,
        notes: dict[Any, Any] | None = None,
    ) -> None:
        """`inner` is the function under the decorators of `root`. `notes` are for its `Piece`."""
        #: What the node's `Observer` remembers about it.
        self.notes: dict[Any, Any] = {}
        self.node = node
        self.age = next(_ages)
        self._root, self._inner, self.name = root, inner, name
        self._spaces = spaces = Namespaces.of(node)
        self._edits = spaces.edits
        self._uses = Uses(spaces, self._root, self._inner)
        # A change behind another pinned function counts too: our node must learn to call it anew.
        watched = dict(self._uses.bindings)
        seen = set()
        #: Its own, and then those of the pinned functions that it leads to.
        self.pieces = [Piece(root, inner, locus, self._uses, {} if notes is None else notes)]
        self._cells: list[tuple[CellType, Any]] = []
        waiting = list(self._uses.pinned)
        while waiting:
            other = waiting.pop()
            if id(other) in seen or other._original is root:
                continue
            seen.add(id(other))
            if other._original is not None:
                uses = Uses(spaces, other._original, other._inner)
                watched.update(uses.bindings)
                self.pieces.append(
                    Piece(other._original, other._inner, other._locus, uses, other._notes)
                )
                self._cells += [(cell, content(cell)) for cell in other._cells]
                waiting += uses.pinned
        #: The globals that any of those pieces uses.
        self.bindings = list(watched.values())
        self._families = [(*family, p) for p in self.pieces for family in p.uses.families]

    def is_current(self) -> bool:
        for base, size, piece in self._families:
            if len(classes.family_of(base)) != size:
                observer_of(self.node).on_new_subclass(piece)
                _resend_registries(base, piece.uses)
                return False
        if self._edits != self._spaces.edits:
            return False
        return all(map(Binding.is_current, self.bindings)) and (
            not self._cells or all(content(cell) is value for cell, value in self._cells)
        )

    def part(self, locus: str, have: Any) -> Parcel:
        return self._pack(have, None)[0]

    def small_part(self, locus: str, have: Any, most: int) -> tuple[Parcel, dict[Any, int]]:
        return self._pack(have, most)

    def _pack(self, have: Any, most: int | None) -> tuple[Parcel, dict[Any, int]]:
        uses = self._uses
        new = [
            binding
            for binding in uses.bindings.values()
            if binding.value is not Unbound
            and is_new(have, binding.module, binding.name, binding.version)
        ]
        shared = {
            id(item): (table, index)
            for table, items in self._spaces.keep_current_tables(have).items()
            for index, item in enumerate(items)
        }
        # A tuple, as a list would count among the contents of its first item.
        bindings = tuple(sorted(map(Delivery, new), key=Delivery.rank))
        # Unpickling these is all that is needed: it imports the modules, and renews the functions.
        loaded = (list(uses.submodules.values()), uses.pinned)
        is_homebound = isinstance(self._root, type) and self._root in homebound_classes
        install = functools.partial(
            _install, (Contents(None), bindings), self._root, self._inner, loaded, is_homebound
        )
        packer = self._packer(install, shared, most)
        try:
            parcel = packer.pack()
        except Exception as error:
            if most is not None:
                raise TooLarge from None  # the node will ask, and then hear what is wrong
            raise cannot_pack(self._parts(new), self._try, error) from None
        keys = [(b.module, b.name, b.version[0]) for b in uses.bindings.values()]
        needs = {key: have[key] for key in (*keys, *(t for t, _ in shared.values())) if key in have}
        have.update(((b.module, b.name, b.version[0]), b.version[1]) for b in new)
        observer_of(self.node).on_sent(self, new)
        for binding, table, items in packer.tables:
            binding.sent[table] = items
            have.update({table: 1} if items else {})
        return parcel, needs

    def _try(self, value: Any) -> None:
        self._packer(value, {}, None).dump(value)

    def _packer(self, value: Any, shared: dict[int, Any], most: int | None) -> CodePacker:
        packer = packer_for(self.node, value, self._uses, self._inner, shared, most)
        packer.class_filling = classes.Filling(classes.AS_CODE, _renew_globals)
        return packer

    def _parts(self, bindings: list[Binding]) -> Iterator[Part]:
        for binding in bindings:
            yield (
                f"the global `{binding.name}`, which `{self.name}` uses,",
                binding.name,
                binding.value,
            )
        for function in self._uses.copied:
            for name, cell in zip(
                function.__code__.co_freevars, function.__closure__ or (), strict=True
            ):
                if function is not self._inner and name != "__class__":
                    yield f"`{name}`, which `{function.__name__}` captures,", name, content(cell)
            yield f"a default of `{function.__name__}`", "defaults", function.__defaults__
        yield f"`{self.name}`", self.name, self._root


def _resend_registries(base: type, uses: Uses) -> None:
    """A new subclass may have entered itself in a list or a dict, which changed in place."""
    family = set(map(id, classes.family_of(base)))
    for binding in uses.bindings.values():
        is_registry = classes.is_registry(binding.value, family)
        if is_registry or id(binding.value) in family:
            binding.is_replaced = True


def _renew_globals(home: str, key: int) -> None:
    """Load again the globals that a class uses, as it has changed at its home."""
    if (task := current_task()) is not None:
        node = current_node()
        with task.loading(), suppress(NodeLostError):
            install = node.ask(home, _globals_of_class, key, dict(node.code_cache.have))
            if install is not None:
                install()


def _globals_of_class(node: Node, key: int, have: Any) -> Parcel | None:
    cls = classes.sent_class(key)
    if cls is None:
        return None
    user = functools.partial(type, cls)  # uses the class, and does not pin it
    user.__module__ = cls.__module__
    return Definition(node, user, None, cls.__name__).part(ANY, have)


def load_global(node: Node, home: str, name: str) -> None:
    """Load a class or a function of a driver's script, which no pinned code has named."""
    with suppress(NodeLostError):
        if (
            install := node.ask(home, _global_of_script, name, dict(node.code_cache.have))
        ) is not None:
            install()


def _global_of_script(node: Node, name: str, have: Any) -> Parcel | None:
    space = vars(sys.modules["__main__"])
    if not (name.isidentifier() and callable(space.get(name))):
        return None
    return definition_of_global(node, space, name).part(ANY, have)


def definition_of_global(node: Node, space: Globals, name: str) -> Definition:
    """Loading it binds that one global, and all that it needs."""
    return Definition(node, FunctionType(compile(name, "<global>", "eval"), space), None, name)


def _install(
    _first: object, root: Any, inner: FunctionType | None, _last: object, is_homebound: bool
) -> Any:
    if is_homebound:
        homebound_classes.add(root)
    if isinstance(root, type):
        return {CALL: constructor_of(root), ORIGINAL: root}
    if inner is None or not inner.__closure__:
        return {CALL: root, ORIGINAL: root}
    return {CALL: _taking_captured(root, inner), ORIGINAL: root}


def _taking_captured(root: Any, inner: FunctionType) -> Callable[..., Any]:
    """`root`, taking first the variables that `inner` captures."""
    count = len(inner.__code__.co_freevars)

    @calls_user_code
    def call(*args: Any, **kwargs: Any) -> Any:
        function = root
        if root is inner:
            # Fresh cells, so that calls that overlap keep their own copies.
            cells = tuple(map(make_cell, args[:count]))
            function = FunctionType(
                inner.__code__, inner.__globals__, None, inner.__defaults__, cells
            )
            function.__kwdefaults__ = inner.__kwdefaults__
        else:
            # A decorator holds `inner` itself, and its own state must last from call to call.
            fill_cells(inner, args)
        return function(*args[count:], **kwargs)

    call.__name__ = inner.__name__
    vars(call).update(__dcesh_captured__=inner.__code__.co_freevars, __dcesh_inner__=root)
    return call
