"""A `Shelf` is the borrower's ledger: its copies, each with the look that the lender knows of."""

from __future__ import annotations

import weakref
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any

from dcesh_ray.handles.context import current_node
from dcesh_ray.loans.edits import AT_BORROWER, path_to, write_all
from dcesh_ray.loans.forms import MISSING, Clash, Edit, Form, Look, Puts
from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.ledger import Ledger, Name, Search, StockId, read_all
from dcesh_ray.loans.namespaces import Module, Namespaces
from dcesh_ray.loans.stock import Notes, Supply, conflict
from dcesh_ray.loans.tenancy import Tenancy
from dcesh_ray.loans.variables import Key, Names, Own, Variable, members_of, variable
from dcesh_ray.loans.wants import Wants
from dcesh_ray.loans.watch import Watch
from dcesh_ray.scheduler import current_task
from dcesh_ray.scheduler.chains import new_id
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.kinds import FUNCTIONS, is_plain
from dcesh_ray.serialize.parcels import unpack
from dcesh_ray.serialize.payloads import cannot_load
from dcesh_ray.serialize.walk import SCALARS

_MOST_TOKENS = 64


class _Arrived(Search):
    """Passes by code that has no key, as that is this node's own."""

    def _visit_code(self, form: Form, obj: Any) -> Iterable[Any]:
        return super()._visit_code(form, obj) if id(obj) in self.ledger.keys else ()


def _has_objects(obj: Any, edit: Edit) -> bool:
    return not SCALARS.issuperset(map(type, form_of(obj).values(edit)))


class Shelf(Ledger):
    #: The arguments that it came with, and their names, if it is a callee's.
    arguments: Any = None
    #: A request for a supply that nobody has waited for to the end. Its answer must be taken in.
    pending: Any = None
    wake: Any = int

    def __init__(self, stock_id: StockId, reader_id: str, spaces: Namespaces) -> None:
        super().__init__(stock_id, new_id() << 32)
        self.reader_id, self.spaces = reader_id, spaces
        #: The frames of the running tasks that use it.
        self.frames: set[Any] = set()
        #: The older names that some of its objects have turned out to have.
        self.moved: dict[Key, Name] = {}
        #: The objects and variables that are this node's own now, and so are never sent back.
        self.own: set[Key] = set()
        #: The keys whose state the lender is to send in full.
        self.unknown: set[Key] = set()
        self.notes = Notes.empty()

    @property
    def has_follower(self) -> bool:
        return any(frame.is_follower for frame in list(self.frames))

    def take_notes(self) -> tuple[Any, ...]:
        notes, self.notes = self.notes, Notes.empty()
        return tuple(notes)

    def receive(self, keys: Collection[Key], objects: list[Any], originals: Any = None) -> None:
        self.put(list(keys), objects, read_all(objects, originals))

    def find_private(
        self, roots: Iterable[Any], new: Collection[Key], older: list[Collection[int]]
    ) -> dict[Key, Any]:
        """Find the parts that objects have copied for themselves, and return those copies."""
        search = _Arrived(self, older).run(roots)
        self.private.update(search.added)
        self.notes.orphans.extend(key for key in new if key not in search.found)
        return self.at(self.private & search.found.keys())

    def forget_state(self, keys: Iterable[Key]) -> None:
        """Have the next supply overwrite these objects, whatever has been done to them here."""
        for key, obj in self.at(keys).items():
            self.set_look(key, form_of(obj).read(obj))
            if key not in self.private:
                self.unknown.add(key)
                self.notes.unknown.append(key)
            else:
                self.notes.unknown.extend(self._holders_of_private())
        self.outdate(self.unknown | self.private)

    def _holders_of_private(self) -> list[Key]:
        shared = self.objects.keys() - self.private
        return [key for key in shared if form_of(self.objects[key]).may_copy_parts]

    def outdate(self, keys: Collection[Key]) -> None:
        """Note that these objects may no longer be as earlier supplies left them."""

    def move_in(self, objects: dict[Key, Any]) -> None:
        """Take objects that have come as another ledger's, in the place of any copies here."""
        objects = {key: obj for key, obj in objects.items() if self.objects.get(key) is not obj}
        self.notes.replaced.extend(objects)
        self._replace(objects, [None] * len(objects))
        self.forget_state(objects)

    def give_up(self, supply: Supply) -> None:
        """Have the lender send again what could not be taken in."""
        self.drop(supply.new)
        self.notes.lacking.extend(supply.new)
        self.forget_state(supply.edited)

    def _replace(self, objects: dict[Key, Any], looks: list[Look]) -> None:
        watches = self.watching(old := objects.keys() & self.objects.keys())
        self.remove(old)
        self.put(list(objects), list(objects.values()), looks)
        for watch in watches:
            watch.add(self.at(old))

    def take(
        self, supply: Supply, named: list[Any], older: list[Collection[int]]
    ) -> dict[Key, Any]:
        """Take a supply in, and return the objects that it has found."""
        edits: dict[Key, Edit] = {}
        if supply.parcel is not None:
            try:
                edits = self._take(supply, named)
            except BaseException:
                self.give_up(supply)
                raise
        self.unknown.difference_update(supply.found)
        found = self.at(supply.found)
        if supply.has_copiers and (supply.parcel is not None or self.private):
            new = set(supply.new).difference(supply.roots)
            roots = [obj for key, obj in found.items() if key not in new or form_of(obj).is_code]
            found |= self.find_private(roots, new, older)
        has_grown = (key for key, edit in edits.items() if _has_objects(self.objects[key], edit))
        self.spread(list(has_grown), found)
        return found

    def _take(self, supply: Supply, named: list[Any]) -> dict[Key, Edit]:
        assert supply.parcel is not None
        endpoint, supply.parcel.named = current_node().endpoint, named
        try:
            _, objects, edits, _ = unpack(endpoint, supply.parcel, is_code=True)
        except Exception as error:
            what = "the arguments" if self.id[1] else "the globals"
            raise cannot_load(what, self.id[0], endpoint.locus, error)  # noqa: B904
        keys = [key for key in supply.new if type(key) is int]
        self._replace(dict(zip(keys, objects, strict=True)), read_all(objects))
        self.note_arrival(supply.new)
        edits = {key: self.adapted(key, edit) for key, edit in edits.items() if key in self.objects}
        merged = {key: self._merged(key, edit) for key, edit in edits.items()}
        if any(edit is None for edit in merged.values()):
            merged = {key: edit for key, edit in merged.items() if edit is not None}
            edits = {key: edits[key] for key in merged}
        for key, (look, _) in write_all(self, self.looks, edits, merged).items():
            self.set_look(key, look)
        self.outdate(edits.keys() | supply.new)
        return edits

    def note_arrival(self, keys: Iterable[Key]) -> None:
        pass

    def adapted(self, key: Key, edit: Edit) -> Edit:
        return edit

    def _merged(self, key: Key, edit: Edit) -> Edit:
        obj, look = self.objects[key], self.looks[key]
        form, merged = form_of(obj), edit
        try:
            if key not in self.unknown:
                merged = form.merge(obj, edit, look, AT_BORROWER)
            elif key not in self.own and form.has_changed(obj, look):
                raise Clash("")
        except Clash as clash:
            if self.has_follower:  # It goes on with its own change, until that is undone.
                return None
            here = locus_in(self.spaces.node_id)
            raise conflict(self.path_to(obj) + str(clash), here, locus_in(self.id[0])) from None
        return merged

    def drop(self, keys: Collection[Key]) -> None:
        self.outdate(keys)
        self.remove(keys)
        for each in (self.own, self.private, self.unknown):
            each.difference_update(keys)

    def drop_swept(self, keys: Collection[Key]) -> None:
        """Forget what the lender has let go of."""
        self.drop(keys)

    def path_to(self, obj: Any) -> str:
        return path_to(self, self.arguments() if self.arguments else (), obj)


class Entry(Watch):
    """The globals that some wants lead to, and the views for which they are known to be good."""

    needs_kept = False

    def __init__(self, ledger: Ledger, objects: dict[Key, Any]) -> None:
        super().__init__(ledger, objects)
        #: For each token of a view: how many commits the driver had had at its supply.
        self.tokens: dict[Any, int] = {}

    def note_token(self, token: Any, committed: int) -> None:
        if len(self.tokens) >= _MOST_TOKENS:
            self.tokens.clear()
        self.tokens[token] = committed


class GlobalsShelf(Shelf):
    """One driver's globals on this node."""

    is_snapshot = False
    #: For a snapshot: its freezer's name.
    name = ""

    def __init__(self, stock_id: StockId, spaces: Namespaces, tenancy: Tenancy) -> None:
        super().__init__(stock_id, spaces.node_id, spaces)
        self.tenancy = tenancy
        self.aside: set[Variable] = set()
        self.entries: dict[Wants, Entry] = {}
        #: What the objects that this node keeps can want.
        self.kept = Wants(is_lenient=True)
        #: The id that each class has in the driver.
        self.classes: dict[type, int] = {}
        #: The value of each variable that stays on this node.
        self.stays: dict[Key, Any] = {}
        #: The variables that it has forgotten before the driver has said which are unbound.
        self.swept: dict[Key, Variable] = {}
        #: The marks of the calls that this node has started, and that are under way.
        self.marks: weakref.WeakSet[Any] = weakref.WeakSet()

    def drop_swept(self, keys: Collection[Key]) -> None:
        self.swept.update((k, each) for k, each in self.at(keys).items() if type(each) is Variable)
        self.drop(keys)

    def claim(self) -> None:
        """Put all its variables in their places."""
        if self.aside:
            self.tenancy.claim(self, list(self.aside))

    def is_in_use(self) -> bool:
        task = current_task()
        tasks = (frame.task for frame in list(self.frames))
        return any(
            each and each is not task and each.started_at and not each.is_waiting for each in tasks
        )

    def outdate(self, keys: Collection[Key]) -> None:
        for watch in self.watching(keys):
            getattr(watch, "tokens", {}).clear()

    def take(
        self, supply: Supply, named: list[Any], older: list[Collection[int]]
    ) -> dict[Key, Any]:
        outer, receiving[self.spaces] = receiving.get(self.spaces), self
        tables = self.spaces.tables
        try:
            with tables.using(None if self.is_snapshot else tables.of(self.id[0])):
                return super().take(supply, named, older)
        finally:
            if outer is None:
                del receiving[self.spaces]
            else:
                receiving[self.spaces] = outer

    def deliver(self, key: Key, owner: Module | type | None, look: Look) -> None:
        assert not isinstance(key, int)
        if isinstance(owner, type):
            new = members_of(owner, key[0])
            new = new if key == new.key else new.sibling(key[1])
            self.classes[owner] = key[0]
        else:
            new = variable(key, owner, {} if owner is None else self.spaces.space_of(owner))
        if key in self.objects:
            self.drop([key])
        if type(new) is Variable:
            self.tenancy.admit(self, new, self._value_for(new, look.get(None, MISSING), True))
        self.put_variable(new, form_of(new).read(new))

    def _value_for(self, variable: Variable, value: Any, is_new: bool) -> Any:
        """Return what to bind for a value that the driver has sent."""
        key, loaded = variable.key, self.tenancy.loaded
        if type(value) is Own:
            self.own.add(key)
            value = (
                loaded[variable.place]
                if variable.place in loaded
                else value.value_for(variable, self.spaces)
            )
            self.set_stay(key, value)
            return value
        self.own.discard(key)
        if (
            value is None
            and is_new
            and (variable.is_imported or self.is_snapshot)
            and variable.place in loaded
        ):
            self.set_stay(key, loaded[variable.place])
            return loaded[variable.place]
        self.set_stay(key, MISSING)
        loaded.pop(variable.place, None)
        is_init = variable.name == "__init__" and value is not MISSING
        wrap = getattr(variable.owner, "__dcesh_init__", None) if is_init else None
        return wrap(value) if wrap else value

    def set_stay(self, key: Key, value: Any) -> None:
        self.unlent.pop(id(self.stays.pop(key, MISSING)), None)
        if value is not MISSING:
            self.stays[key] = self.unlent[id(value)] = value

    def note_arrival(self, keys: Iterable[Key]) -> None:
        for key in keys:
            if type(names := self.objects.get(key)) is Names:
                self.set_look(key, form_of(names).read(names))

    def adapted(self, key: Key, edit: Edit) -> Edit:
        if type(obj := self.objects[key]) is Variable:
            if key in self.own:
                self.set_look(key, form_of(obj).read(obj))
            value = self._value_for(obj, dict(edit.pairs).get(None, MISSING), False)
            edit = Puts([], [None]) if value is MISSING else Puts([(None, value)], [])
        return edit

    def drop(self, keys: Collection[Key]) -> None:
        variables = [each for each in self.at(keys).values() if isinstance(each, Variable)]
        self.tenancy.leave(self, variables)
        for each in variables:
            self.set_stay(each.key, MISSING)
            if isinstance(each.owner, type) and type(each) is Names:
                self.classes.pop(each.owner, None)
        dropped = self.watching(keys)
        self.entries = {
            wants: entry for wants, entry in self.entries.items() if entry not in dropped
        }
        super().drop(keys)


#: For each node of this process: the shelf whose supply is being unpickled.
receiving: dict[Namespaces, GlobalsShelf] = {}


class Delivery:
    """Binds a variable as soon as it is unpickled, as a later one's `__setstate__` may use it."""

    def __init__(self, variable: Variable, look: Look) -> None:
        self._variable, self._look = variable, {} if type(variable) is Names else look

    def rank(self) -> int:
        """Order the deliveries so that the values which depend on least come first."""
        kind = type(value := self._look.get(None))
        if isinstance(self._variable.owner, type):
            return 3
        if issubclass(kind, ModuleType) or is_plain(value):
            return 0
        return 1 if issubclass(kind, FUNCTIONS) else 2 if issubclass(kind, type) else 4

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, (self._variable.key, self._variable.owner, dict(self._look))


def _deliver(key: Key, owner: Module | type | None, look: Look) -> None:
    receiving[Namespaces.of(current_node())].deliver(key, owner, look)
