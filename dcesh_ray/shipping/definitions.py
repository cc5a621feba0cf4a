"""The code of a pinned function, and how it is loaded on another node.

Code has no data in it. It says what it wants of its driver's globals, and each call borrows that.
A class, or a function with state of its own, is itself borrowed, as a `Root`.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from types import CellType, FunctionType
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError, NodeLostError
from dcesh_ray._frames import calls_user_code
from dcesh_ray.handles import current_node, load
from dcesh_ray.handles.releasing import Piece, for_will
from dcesh_ray.loans import exchange, functions, snapshots
from dcesh_ray.loans.frames import Frame
from dcesh_ray.loans.ledger import Ledger, Search
from dcesh_ray.loans.namespaces import Namespaces, is_of_a_module
from dcesh_ray.loans.packing import Call, LoanPacker
from dcesh_ray.loans.snapshots import ANY, Freezer
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.loans.variables import is_users_space
from dcesh_ray.loans.wants import Root, Wants, home_of, is_lent, roots, wants_of
from dcesh_ray.node import Node
from dcesh_ray.node.code import ANY_LOCUS, DRIVER_SECONDS
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.releases import release_of
from dcesh_ray.scheduler.lanes import this_thread
from dcesh_ray.scheduler.waiting import Deadline
from dcesh_ray.serialize import classes
from dcesh_ray.serialize.crossing import Packer, TooLarge
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.kinds import inside
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import Part, cannot_pack
from dcesh_ray.serialize.pointers import Code, homebound_classes
from dcesh_ray.shipping.code_walk import content, functions_in
from dcesh_ray.shipping.instances import constructor_of

#: A loaded definition has two fragments: what a call runs, and the function or class itself.
CALL, ORIGINAL = range(2)


class Source(NamedTuple):
    """What has been pinned."""

    value: Any
    #: The function under its decorators.
    inner: Any
    #: With none, `value` is copied, and the variables that `inner` captures come with each call.
    root: Root | None
    name: str
    locus: str

    @property
    def functions(self) -> list[FunctionType]:
        members = list(vars(self.value).values()) if isinstance(self.value, type) else []
        return [self.inner] if self.inner else functions_in(members)


class Definition(Code):
    is_one_part = True

    def __init__(self, node: Node, source: Source, freezer: Freezer | None = None) -> None:
        """With a `freezer`, it takes along copies of its globals, and borrows none."""
        self.node, self.source, self._freezer = node, source, freezer
        self.release = freezer and freezer.release
        #: The modules that it runs with, unless they are its home's.
        self._table = node.code_cache.tables.portable()
        self._spaces = spaces = Namespaces.of(node)
        value, inner, root, _, locus = source
        #: The code that it was made from, which `%autoreload` may replace.
        self.code = inner and inner.__code__
        self._home: NodeId | None = node.node_id if is_driver(node.node_id) else None
        if is_driver(node.node_id) and not spaces.shares_process and not is_importable(value):
            own = (each.__globals__ for each in source.functions)
            names = (s["__name__"] for s in own if is_of_a_module(s) and is_users_space(s))
            spaces.mirrored.update(name for name in names if name == (inner or value).__module__)
        wants = root.wants if root else self._wants_of_copy()
        self.wanted = wants if wants and wants.now else None
        self._snapshot = freezer and freezer.add(locus, self.wanted)
        #: What each call is to borrow.
        self.wants = None if freezer else self.wanted
        #: Whether a job of the network's could be made of it, which needs a frozen one instead.
        self.is_shareable = node.roster.is_named

    def _wants_of_copy(self) -> Wants | None:
        value, inner = self.source[:2]
        if inner is not None:
            self._home = self._home or home_of(inner.__globals__, self._spaces)
        if value is inner:
            return wants_of(value, self._spaces)
        lending = tables_of(self.node)
        search = Search(Ledger((self.node.node_id, -1)), (), self._captured)
        search.keeps_looks = search.copies_arrays = False
        frame = lending.current_frame(False)
        return lending.wants_in(search.run([value]), frame and frame.view)[0]

    def _captured(self) -> dict[int, Any]:
        """Return what its functions capture. Functions among that stay here, as arguments do."""
        return inside([each.__closure__ for each in self.source.functions])

    def part(self, locus: str) -> Parcel:
        lending = tables_of(self.node)
        if locus == ANY_LOCUS and self._freezer is None and lending.globals is not None:
            # This is for the driver's will, which the keeper lends once the driver has gone.
            release = for_will.get()
            frozen = Definition(self.node, self.source, Freezer(lending, release))
            release.stand_ins[self.number] = piece = release.name(frozen)
            return Packer(self.node.endpoint, partial(_load_instead, piece), pointers={}).pack()
        try:
            return self._pack(None)
        except Exception as error:
            raise cannot_pack(
                self._parts(), lambda v: self._packer(v, None).dump(v), error
            ) from None

    def small_part(self, locus: str, most: int) -> Parcel:
        try:
            return self._pack(most)
        except Exception:
            raise TooLarge from None  # The node will ask, and then be told what is wrong.

    def _pack(self, most: int | None) -> Parcel:
        value, inner, root, name, locus = self.source
        is_homebound = isinstance(value, type) and value in homebound_classes
        number = self.node.own_code.number_of(self)
        terms = _Terms(
            self._home, number, self.wanted, root.name if root else None, name, is_homebound
        )
        freezer = self._freezer if self.wanted else None
        frozen = freezer and (self._snapshot, freezer.name if locus == ANY else None)
        copied = (None, None) if root else (value, inner)
        first = Call(enter_table, (self._table,)), self._imports_for_effect()
        install = partial(_install, first, terms, frozen, *copied)
        with snapshots.freezing(self._freezer):
            return self._packer(install, most).pack()

    def _packer(self, value: Any, most: int | None) -> LoanPacker:
        packer = _CodePacker(self._spaces, (), self.node.endpoint, value, most=most)
        packer.inner, packer.find_pointers = self.source.inner, self._captured
        packer.class_filling = classes.AS_CODE if isinstance(self.source.value, type) else None
        return packer

    def _imports_for_effect(self) -> Call | None:
        """Return what imports, as it is unpickled, the modules whose effects the code may need."""
        find = getattr(self.node.lender.modules, "imported_for_effect", None)
        spaces = self._spaces
        own = (each for each in self.source.functions if find and is_lent(each.__globals__, spaces))
        files = {
            each.__code__.co_filename: space
            for each in own
            if not is_of_a_module(space := each.__globals__) or space["__name__"] in spaces.mirrored
        }
        names = [name for file, space in files.items() for name in find(space, file)]  # type: ignore[misc]
        return Call(_import_if_possible, tuple(dict.fromkeys(names))) if names else None

    def _parts(self) -> Iterator[Part]:
        for function in self.source.functions:
            cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            for name, cell in cells if function is not self.source.inner else ():
                if name != "__class__":
                    yield f"`{name}`, which `{function.__name__}` captures,", name, content(cell)
            yield f"a default of `{function.__name__}`", "defaults", function.__defaults__
        yield f"`{self.source.name}`", self.source.name, self.source.value


class _CodePacker(LoanPacker):
    inner: Any = None

    def copy_function(self, function: Any) -> Any:
        space = getattr(function, "__globals__", {})
        is_ours = is_lent(space, self.spaces) or is_of_a_module(space)
        if function is not self.inner or not (function.__closure__ or not is_importable(function)):
            return super().copy_function(function)
        if not is_ours:
            return super().copy_function(function)
        # What it captures comes with each call.
        empty = tuple(CellType() for _ in function.__closure__ or ())
        return functions.copy_of(
            function, functions.FUNCTION.read(function) | {"__closure__": empty}, self.spaces
        )


class _Terms(NamedTuple):
    #: The driver whose globals it wants, if only one can have them, and its number there.
    home: NodeId | None
    number: int
    wants: Wants | None
    root: str | None
    name: str
    is_homebound: bool


def enter_table(name: Any) -> None:
    """This comes first in a piece of code, as the rest is unpickled with that table's modules."""
    current_node().code_cache.tables.enter(name)


def _load_instead(piece: Piece) -> Any:
    enter_table(release_of(piece.number))
    return _Holding(piece)


@dataclass
class _Holding:
    """The fragments of a piece of a release, which this keeps from being freed."""

    piece: Piece

    def __getitem__(self, fragment: Any) -> Any:
        return load(self.piece)[fragment]


def _import_if_possible(*modules: str) -> None:
    for module in modules:
        # The code may well not need the module, and if it does, its own error will say so.
        with suppress(Exception, SystemExit):
            importlib.import_module(module)


def _install(_: object, terms: _Terms, frozen: Any, value: Any, inner: FunctionType | None) -> Any:
    fragments = None if terms.root else _fragments(value, inner, terms.is_homebound)
    return fragments if terms.wants is None else _Loaded(current_node(), terms, frozen, fragments)


def _fragments(value: Any, inner: FunctionType | None, is_homebound: bool) -> dict[int, Any]:
    if is_homebound:
        homebound_classes.add(value)
    if isinstance(value, type):
        return {CALL: constructor_of(value), ORIGINAL: value}
    if inner is None or not inner.__closure__:
        return {CALL: value, ORIGINAL: value}
    return {CALL: _taking_captured(value, inner), ORIGINAL: value}


class _Loaded:
    """The fragments of code that wants globals. Asking for one borrows those."""

    def __init__(self, node: Node, terms: _Terms, frozen: Any, fragments: Any) -> None:
        self._lending, self._terms, self._frozen = tables_of(node), terms, frozen
        self._fragments: dict[int, Any] | None = fragments
        #: The same code as the keeper has it, once its driver has failed to answer.
        self._kept: Any = None

    def __getitem__(self, fragment: int) -> Any:
        terms, task = self._terms, this_thread.task
        assert terms.wants is not None
        frame = task and task.frame
        if self._frozen is not None:
            shelf = snapshots.occupy(*self._frozen)
        elif (
            frame
            and not frame.is_over
            and frame.view
            and frame.view[0] == terms.home != self._lending.node_id
        ):
            frame.wanted_by = terms.name
            frame.need(terms.wants)
            shelf = frame.shelves[terms.home, 0]
        elif self._kept is not None:
            return self._kept[fragment]
        else:
            try:
                shelf = borrow(self._lending.node, terms.home, terms.wants, terms.name)
            except (NodeLostError, TimeoutError):
                node = self._lending.node
                if not node.roster.is_named or terms.home is None:
                    raise
                fetch = partial(node.lender.fetch_from_keeper, terms.home, terms.number)
                self._kept = node.code_cache.tables.load(terms.home, 0, lambda: fetch()())
                return self._kept[fragment]
        if terms.root is None:
            return self._fragments[fragment]  # type: ignore[index]
        variable = shelf and shelf.objects.get((terms.root, ""))
        if variable is None and shelf is not None and self._fragments is None:
            raise ReferenceError("the code was unloaded, as nobody waits for this call any more")
        if variable is not None or shelf is None:
            value = variable.value if shelf is not None else roots[terms.root].space[""]
            if self._fragments is None or self._fragments[ORIGINAL] is not value:
                self._fragments = _fragments(value, None, terms.is_homebound)
        return self._fragments[fragment]  # type: ignore[index]


def borrow(node: Node, home: NodeId | None, wants: Wants, user: str = "") -> Any:
    """Bring some of a driver's globals to this node, for the calling code. Return their shelf."""
    lending = tables_of(node)
    if home == node.node_id or (home is None and lending.globals is not None):
        return None
    frame = None if node.is_closed else lending.current_frame(True)
    if frame is not None and frame.view is not None and home in (None, frame.view.home):
        frame.wanted_by = user or frame.wanted_by
        frame.need(wants)
        return frame.shelves.get((frame.view.home, 0))
    if home is None:
        return next(iter(lending.drivers.values()), None)
    # The call is not that driver's, so it uses this node's copies as they are.
    shelf = lending.globals_shelf(home)
    if wants not in shelf.entries and not node.is_closed:
        other = Frame(lending, ((home, 0, 0, 0, None, ()), (), (), (), False))
        with Deadline(DRIVER_SECONDS) if node.roster.is_named else nullcontext():
            exchange.need(other, wants)
    if (entry := shelf.entries.get(wants)) is not None:
        lending.tenancy.claim(shelf, [each for each in shelf.aside if each.key in entry.objects])
    return shelf


def borrow_name(node: Node, driver: NodeId, name: str) -> None:
    """Bring a global of a driver's script that no pinned code has named, if that can be done."""
    wanted = frozenset([("__main__", (name,), True)])
    if name.isidentifier() and "__main__" in sys.modules:
        with suppress(DceshError, TimeoutError):
            borrow(node, driver, Wants(wanted, wanted, True))


def _taking_captured(root: Any, inner: FunctionType) -> Callable[..., Any]:
    """Wrap `root` so that its first arguments are the variables that `inner` captures."""
    code = inner.__code__
    count = len(code.co_freevars)

    @calls_user_code
    def call(*args: Any, **kwargs: Any) -> Any:
        cells = tuple(each if type(each) is CellType else CellType(each) for each in args[:count])
        if root is inner:
            function = FunctionType(code, inner.__globals__, None, inner.__defaults__, cells)
            function.__kwdefaults__ = inner.__kwdefaults__
            return function(*args[count:], **kwargs)
        # A decorator holds `inner` itself, and its own state must last from call to call.
        _copy_cells(cells, inner.__closure__)
        try:
            return root(*args[count:], **kwargs)
        finally:
            _copy_cells(inner.__closure__, cells)

    call.__name__ = inner.__name__
    vars(call)["__dcesh_parameters__"] = code.co_freevars + code.co_varnames[: code.co_argcount]
    return call


def _copy_cells(sources: Any, targets: Any) -> None:
    for source, target in zip(sources, targets, strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            target.cell_contents = source.cell_contents
