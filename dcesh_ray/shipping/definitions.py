"""A pinned function as it stands at one moment, and how it is loaded on another node."""

from __future__ import annotations

import functools
import importlib
import itertools
import operator
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from types import CellType, FunctionType
from typing import Any, NamedTuple

from dcesh_ray._errors import NodeLostError
from dcesh_ray._frames import calls_user_code
from dcesh_ray.handles import current_node
from dcesh_ray.node import Node
from dcesh_ray.scheduler import current_task
from dcesh_ray.scheduler.waiting import Deadline
from dcesh_ray.serialize import classes
from dcesh_ray.serialize.crossing import TooLarge
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import Part, cannot_pack
from dcesh_ray.serialize.pointers import Code, homebound_classes
from dcesh_ray.shipping.code_walk import content
from dcesh_ray.shipping.instances import constructor_of
from dcesh_ray.shipping.namespaces import Binding, Module, Namespaces, Unbound, is_new
from dcesh_ray.shipping.observer import observer_of
from dcesh_ray.shipping.packing import (
    CodePacker,
    Contents,
    Delivery,
    StandsFor,
    Substitute,
    by_name,
    fill_cells,
    in_table,
    make_cell,
    packer_for,
)
from dcesh_ray.shipping.uses import Uses

#: The locus of a function that runs wherever it is called.
ANY = "any"

_ages = itertools.count(1)
_is_replaced = operator.attrgetter("is_replaced")

#: A loaded definition has two fragments: what a call runs, and the function or class itself.
CALL, ORIGINAL = range(2)

#: The methods that were deleted from each pinned class, which its locus must delete too.
deleted_methods: weakref.WeakKeyDictionary[type, set[str]] = weakref.WeakKeyDictionary()


class Piece(NamedTuple):
    """One pinned function or class that a definition reaches, with all that it uses."""

    root: Any
    inner: FunctionType | None
    locus: str
    uses: Uses
    #: What the node's `Observer` remembers about it. This lasts from one definition to the next.
    notes: dict[Any, Any]


class Definition(Code):
    """A pinned function with the globals that it reaches.

    It never changes. When one of those globals is bound again, a new definition takes its place.
    """

    is_one_part = True
    #: The node's `Observer` clears this if nothing that it reaches can be changed in place.
    may_go_stale = True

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
        #: Its own piece, and then those of the pinned functions that it leads to.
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
                self._cells += [(cell, content(cell)) for cell in (*other._cells, other._edition)]
                waiting += uses.pinned
        #: The globals that any of those pieces uses.
        self.bindings = list(watched.values())
        self._places = [b.space for b in self.bindings], [b.name for b in self.bindings]
        self._values = [binding.value for binding in self.bindings]
        self._families = [(*family, p) for p in self.pieces for family in p.uses.families]
        self._is_self_contained = not (self.bindings or self._families or self._cells)

    def is_current(self) -> bool:
        if self._is_self_contained:
            return self._edits == self._spaces.edits
        for base, size, piece in self._families:
            if len(classes.family_of(base)) != size:
                observer_of(self.node).on_class_resent(piece)
                _resend_registries(base, piece.uses)
                return False
        if self._edits != self._spaces.edits or any(map(_is_replaced, self.bindings)):
            return False
        # Every call runs this, so it does what `Binding.is_current` does without a Python call.
        now = map(dict.get, *self._places, itertools.repeat(Unbound))
        return all(map(operator.is_, now, self._values)) and (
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
        tables = self._spaces.keep_current_tables(have)
        shared = {
            id(item): in_table(table, index)
            for table, items in tables.items()
            for index, item in enumerate(items)
        }
        # This is a tuple, as a list would count among the contents of its first item.
        bindings = tuple(sorted(map(Delivery, new), key=Delivery.rank))
        # Unpickling these is all that is needed: it imports the modules, and renews the functions.
        loaded = (list(uses.submodules.values()), uses.pinned, self._deletions())
        is_homebound = isinstance(self._root, type) and self._root in homebound_classes
        first = (self._imports_for_effect(), Contents(None), bindings)
        install = functools.partial(_install, first, self._root, self._inner, loaded, is_homebound)
        packer = self._packer(install, (lambda obj: shared.get(id(obj))) if shared else None, most)
        try:
            parcel = packer.pack()
        except Exception:
            if most is not None:
                raise TooLarge from None  # The node will ask, and then get the second try.
            named = self._naming_uncopyables()
            packer = self._packer(install, lambda obj: shared.get(id(obj)) or named(obj), None)
            try:
                parcel = packer.pack()
            except Exception as error:
                raise cannot_pack(self._parts(new), lambda v: self._try(v, named), error) from None
        keys = [(b.module, b.name, b.version[0]) for b in uses.bindings.values()]
        needs = {key: have[key] for key in (*keys, *tables) if key in have}
        have.update(((b.module, b.name, b.version[0]), b.version[1]) for b in new)
        observer_of(self.node).on_sent(self, new)
        for binding, table, items in packer.tables:
            binding.sent[table] = items
            have.update({table: 1} if items else {})
        return parcel, needs

    def _imports_for_effect(self) -> StandsFor | None:
        """Return what imports, as it is unpickled, the modules whose effects the code may need."""
        if (catalog := self._spaces.catalog) is None:
            return None
        mirrored = (function for function, is_mirrored in self._uses.copied.items() if is_mirrored)
        files = {function.__code__.co_filename: function.__globals__ for function in mirrored}
        names = [
            n for file, space in files.items() for n in catalog.imported_for_effect(space, file)
        ]
        return StandsFor(_import_if_possible, *dict.fromkeys(names)) if names else None

    def _deletions(self) -> StandsFor | None:
        cls = self._root
        names = deleted_methods.get(cls) if isinstance(cls, type) else None
        return StandsFor(_delete_members, cls, *names.difference(vars(cls))) if names else None

    def _naming_uncopyables(self) -> Substitute:
        """Make a substitute that sends a module's object by its name, if it cannot be copied."""
        catalog = self._spaces.catalog
        owners = {} if catalog is None else catalog.owners()
        names: dict[int, StandsFor] = {}

        def substitute(obj: Any) -> StandsFor | None:
            if (owner := owners.pop(id(obj), None)) is not None:
                try:
                    self._try(obj, None)
                except Exception:
                    names[id(obj)] = by_name(*owner)
            return names.get(id(obj))

        return substitute

    def _try(self, value: Any, substitute: Substitute | None) -> None:
        self._packer(value, substitute, None).dump(value)

    def _packer(self, value: Any, substitute: Substitute | None, most: int | None) -> CodePacker:
        packer = packer_for(self.node, value, self._uses, self._inner, substitute, most)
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
    """Send again each list or dict in which a new subclass may have entered itself."""
    family = set(map(id, classes.family_of(base)))
    for binding in uses.bindings.values():
        is_registry = classes.is_registry(binding.value, family)
        if is_registry or id(binding.value) in family:
            binding.is_replaced = True


def _renew_globals(home: NodeId, key: int) -> None:
    """Load again the globals that a class uses, as it has changed at its home."""
    if (task := current_task()) is not None:
        with task.loading(), suppress(NodeLostError):
            fetch_globals(current_node(), home, key)


#: A global by (module, name); a class's globals, by its id at home; or a function or class of
#: the script that no pinned code has named, by its name.
Wanted = tuple[Module, str] | int | str


def fetch_globals(node: Node, home: NodeId, wanted: Wanted, seconds: float | None = None) -> None:
    """Ask `home` for globals as they now stand, and load them with all that they need."""
    with nullcontext() if seconds is None else Deadline(seconds):
        install = node.ask(home, _lend_globals, wanted, node.node_id, dict(node.code_cache.have))
    if install is not None:
        install()


def _lend_globals(node: Node, wanted: Wanted, reader: NodeId, have: Any) -> Parcel | None:
    """Answer with the definition of a function that does nothing but use what is wanted."""
    user: Any
    if isinstance(wanted, int):
        if (cls := classes.sent_class(wanted)) is None:
            return None
        name, user = cls.__name__, functools.partial(type, cls)
        user.__module__ = cls.__module__
    else:
        if isinstance(wanted, str):
            name, space = wanted, vars(sys.modules["__main__"])
            if not (name.isidentifier() and callable(space.get(name))):
                return None
        else:
            name, space = wanted[1], Namespaces.of(node).space_of(wanted[0])
        user = FunctionType(compile(name, "<global>", "eval"), space)
    definition = Definition(node, user, None, name)
    return node.lender.lend(node.own_code.number_of(definition), reader, have)


def _delete_members(cls: type, *names: str) -> None:
    for name in vars(cls).keys() & names:
        delattr(cls, name)


def _import_if_possible(*modules: str) -> None:
    for module in modules:
        # The code may well not need the module, and if it does, its own error will say so.
        with suppress(Exception, SystemExit):
            importlib.import_module(module)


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
    """Wrap `root` so that its first arguments are the variables that `inner` captures."""
    count = len(inner.__code__.co_freevars)

    @calls_user_code
    def call(*args: Any, **kwargs: Any) -> Any:
        function = root
        if root is inner:
            # The cells are fresh, so that calls that overlap keep their own copies.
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
