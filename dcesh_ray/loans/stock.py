"""A `Stock` is the lender's ledger. It supplies its readers, and takes in their changes.

It knows the look that each reader has of each object. So a supply is the edits from those looks to
its own, and a reader's edit can be merged with all that has happened since.
"""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from dcesh_ray._errors import ConflictError, DceshError, TransferError
from dcesh_ray.loans.arrays import Array
from dcesh_ray.loans.edits import AT_LENDER, edits_between, path_to, write_all
from dcesh_ray.loans.forms import Clash, Edit, Look, Unwritable
from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.ledger import Ledger, Name, Search, StockId, direct_parts, read_all
from dcesh_ray.loans.namespaces import Namespaces
from dcesh_ray.loans.packing import LookPacker, NameOf
from dcesh_ray.loans.variables import NAMES, Key
from dcesh_ray.loans.views import find_overlap
from dcesh_ray.loans.wants import Wants
from dcesh_ray.loans.watch import Watch
from dcesh_ray.scheduler.locks import RLock
from dcesh_ray.serialize.endpoint import Endpoint, NodeId, locus_in
from dcesh_ray.serialize.kinds import inside
from dcesh_ray.serialize.parcels import Parcel

#: The id of the reader that has got a call's arguments along with the call.
CALLEE = ""
#: If several have, the id of each starts with this.
ONE_OF_SEVERAL = "*"

#: For the message of a conflict: when a call last changed each object, and on which locus.
_authors: dict[int, tuple[int, str]] = {}
_MOST_AUTHORS = 10_000
_ticks = itertools.count(1)


class Notes(NamedTuple):
    """What a reader has to put right in its lender's knowledge of it."""

    #: The keys whose state it wants in full, and those for which it has no object.
    unknown: list[Key]
    lacking: list[Key]
    #: The keys whose holders must be given their objects again.
    replaced: list[Key]
    #: The keys of objects that their holders have copied, so that an edit of one does nothing.
    orphans: list[Key]

    @classmethod
    def empty(cls) -> Notes:
        return cls([], [], [], [])


class Reader:
    """What a lender knows of one shelf."""

    def __init__(self, seen: dict[Key, Look | None]) -> None:
        self.seen = seen
        self.orphans: set[Key] = set()
        #: The ids of the objects that its holders must be given again.
        self.repoint: set[int] = set()
        #: The keys that it has, and must forget.
        self.dropped: set[Key] = set()
        #: The keys for which it is known to have objects that the lender has refused.
        self.refused: set[Key] = set()


class Supply(NamedTuple):
    """The parcel has the new variables, the other new objects, and then the edits."""

    #: All that was asked for leads to these keys.
    found: list[Key]
    new: list[Key]
    edited: list[Key]
    dropped: list[Key]
    names: list[Name]
    parcel: Parcel | None
    has_copiers: bool
    #: The keys that were asked for.
    roots: Sequence[Key] = ()
    wants: Wants | None = None


class Commit(NamedTuple):
    """A reader's changes, unpacked."""

    sender: NodeId
    new: dict[Key, Any]
    edits: dict[Key, Edit]
    #: The objects for which the reader has made new ones, as their changes need that.
    remade: Sequence[Key]
    #: Whether the loan ends with it, so that no look is needed again.
    is_last: bool


class Inbox(deque[Any]):
    """One node's changes that are yet to be taken in."""

    def __init__(self) -> None:
        self.lock = RLock()
        #: The number of the latest that was, and what came of those that nobody has asked about.
        self.done = 0
        self.outcomes: dict[int, Any] = {}


class _Growth(Search):
    """Finds what changed objects have come to hold. New functions in containers stay here."""

    def run(self, roots: Iterable[Any]) -> Search:
        given, keys = list(roots), self.ledger.keys
        self._pointers = functools.cache(lambda: inside(given).keys() - keys.keys())
        return super().run(given)


class Stock(Ledger):
    #: The frame of the task that has made the call, and the names of the call's arguments.
    frame: Any = None
    callee: NodeId | None = None
    titles: Callable[[], Iterable[tuple[str, Any]]] = tuple
    #: Whether it has objects that this node has itself borrowed.
    has_borrowed = False
    #: Whether supplies must outlast this node, and so hold their own buffers.
    packs_whole = False
    #: Whether it has a job's arguments, so that the lender goes on while they are on loan.
    is_jobs = False
    #: How many changes it has recorded, and for each node that has called back how many it knows.
    changes = 0
    told: Mapping[NodeId, int] = MappingProxyType({})

    def __init__(self, stock_id: StockId, endpoint: Endpoint, spaces: Namespaces) -> None:
        super().__init__(stock_id)
        self.endpoint, self.spaces = endpoint, spaces
        self.readers: dict[str, Reader] = {}
        self.inboxes: defaultdict[NodeId, Inbox] = defaultdict(Inbox)
        #: The real looks of the objects that the lender has changed since it started the job.
        self.drift: dict[Key, Look] = {}
        self._born = next(_ticks)

    def _note_callee(self) -> None:
        """Note what the callee has of the arguments, before the first look changes."""
        if not self.readers and self.id[1]:
            self.readers[CALLEE] = Reader(dict(self.looks))

    def reader(self, reader_id: str, notes: Notes) -> Reader:
        self._note_callee()
        if (reader := self.readers.get(reader_id)) is None:
            first = self.readers[CALLEE].seen if reader_id.startswith(ONE_OF_SEVERAL) else {}
            reader = self.readers.setdefault(reader_id, Reader(dict(first)))
        for key in notes.lacking:
            reader.seen.pop(key, None)
        reader.seen.update(dict.fromkeys(self.at(notes.unknown)))
        reader.repoint.update(map(id, self.at([*notes.replaced, *notes.lacking]).values()))
        reader.orphans.update(notes.orphans)
        return reader

    # The lender's own changes

    def search(self, older: Sequence[Collection[int]]) -> Search:
        return _Growth(self, older)

    def pointers_among(self, keys: Iterable[Key]) -> dict[int, Any]:
        """Return the functions that stay here as these objects cross, by the rule for arguments."""
        found = inside(list(self.at(keys).values()))
        return {key: each for key, each in found.items() if callable(each) and key not in self.keys}

    def fill_in(self, objects: dict[Key, Any]) -> None:
        """Copy the elements of these arrays, which may now change, or go to a second reader."""
        for key, obj in objects.items():
            if (
                isinstance(form := form_of(obj), Array)
                and (light := self.looks[key]).elements is None
            ):
                self.set_look(key, look := form.read(obj)._replace(attributes=light.attributes))
                for reader in self.readers.values():
                    if reader.seen.get(key) is light:
                        reader.seen[key] = look

    def scan(self, watch: Watch, older: Sequence[Collection[int]] = (), how: Any = None) -> bool:
        """Bring the looks of these objects up to date. Return whether any has changed."""
        changed, has_changed = watch.changed(), False
        while changed:
            self._note_callee()
            looks = self._next_looks(changed)
            has_changed |= bool(looks)
            before = watch.objects
            search = self._set_looks(looks, older, how, {})
            # What they have come to hold may have changed while nobody watched it.
            old = search.found.keys() - before.keys() - set(search.added)
            changed = Watch(self, self.at(old)).changed() if old else []
        return has_changed

    def note_drift(self, objects: dict[Key, Any]) -> None:
        """Set aside what the lender has done to these objects so far. Its job must not see that."""
        for key in objects.keys() & self.drift.keys():
            del self.drift[key]
        for key, obj in self.at(Watch(self, objects).changed()).items():
            self.drift[key] = form_of(obj).read(obj)

    def _next_looks(self, keys: Iterable[Key]) -> dict[Key, Look]:
        """Read these objects' looks, less their drift. Leave out those that have only drifted."""
        looks = {}
        for key, obj in self.at(keys).items():
            form = form_of(obj)
            now = form.read(obj)
            if key not in self.drift:
                looks[key] = now
            elif (edit := form.diff(self.drift[key], now)) is not None:
                self.drift[key], looks[key] = now, form.after(self.looks[key], edit)
        return looks

    def _set_looks(
        self,
        looks: dict[Key, Look],
        older: Sequence[Collection[int]],
        how: Any,
        edits: dict[Key, Edit],
    ) -> Search:
        """Keep new looks, and enter what they newly hold. `how` says who is to see the change."""
        gained: list[Any] = []
        grown, shrunk = [], []
        for key, look in looks.items():
            obj, old = self.objects[key], self.looks[key]
            form = form_of(obj)
            self.record(key, look, edits.get(key), how)
            had, has = ({id(p): p for p in direct_parts(form.parts(each))} for each in (old, look))
            # A list of names has no parts, and leads on only as a search follows it.
            if (form.is_code and has.keys() != had.keys()) or form is NAMES:
                gained.append(obj)
                grown.append(key)
                shrunk.append(key)
                continue
            if new := has.keys() - had.keys():
                gained += map(has.__getitem__, new)
                grown.append(key)
            if had.keys() - has.keys():
                shrunk.append(key)
        for watch in self.watching(shrunk):
            watch.is_loose = True
        search = self.search(older).run(gained)
        self.spread(grown, search.found)
        return search

    def record(self, key: Key, look: Look, edit: Edit | None, how: Any) -> None:
        self.set_look(key, look)
        self.changes += 1
        if edit is None:
            _authors.pop(id(self.objects[key]), None)
        elif key in self.drift:
            self.drift[key] = form_of(self.objects[key]).after(self.drift[key], edit)

    # Supplying

    def supply(
        self,
        reader: Reader,
        search: Search,
        look_of: Callable[[Key], Look],
        name_of_older: NameOf = lambda _: None,
    ) -> Supply:
        """Pack what the reader lacks of all that the search has found, and count it as seen."""
        seen, objects = reader.seen, self.objects
        looks = dict(zip(search.found, map(look_of, search.found), strict=True))
        new = {key: look for key, look in looks.items() if key not in seen}
        pairs = {
            key: (seen[key], look) for key, look in looks.items() if seen.get(key, look) is not look
        }
        remake: Collection[Key] = ()
        if not reader.orphans.isdisjoint(pairs):
            remake = reader.orphans & looks.keys() - new.keys()
            pairs.update((key, (seen[key], looks[key])) for key in remake)

        def others() -> dict[Key, tuple[Look, Look]]:
            return {
                key: (look, look)
                for key, look in seen.items()
                if look is not None and key in objects
            }

        repoint = {each for each in reader.repoint if self.keys.get(each) in looks}
        edits, remade = edits_between(self, pairs, others, remake, repoint)
        new |= remade
        parcel, names = None, []
        if new or edits:

            def name_of(obj: Any) -> Name | None:
                key = self.keys.get(id(obj))
                return name_of_older(obj) or (
                    (self.id, key) if key is not None and key in seen else None
                )

            packer = self.packer(search, new, edits, name_of)
            parcel, names = packer.pack_whole() if self.packs_whole else packer.pack(), packer.names
        seen.update(looks)
        reader.repoint -= repoint
        reader.orphans.difference_update(new)
        dropped = list(reader.dropped | reader.refused)
        reader.dropped, reader.refused = set(), set()
        return Supply(
            list(looks), list(new), list(edits), dropped, names, parcel, search.has_copiers
        )

    def packer(
        self,
        search: Search,
        new: dict[Key, Look],
        edits: dict[Key, Edit],
        name_of: NameOf,
    ) -> LookPacker:
        objects = [self.objects[key] for key in new]
        looks = dict(zip(map(id, objects), new.values(), strict=True))
        root = (), objects, edits, search.promised
        packer = LookPacker(self.spaces, self.endpoint, root, looks, name_of)
        packer.find_pointers = lambda: self.pointers_among(search.found)
        return packer

    # Taking changes in

    def take_in(
        self, reader: Reader, commit: Commit, older: Sequence[Collection[int]], how: Any
    ) -> Search | None:
        """Write a reader's changes, or none of them. Return the search for what they newly hold."""
        merged = self._merged(reader, commit)
        self._refuse_shared_memory(merged, reader, commit, how)
        seen, objects = reader.seen, self.objects
        if len(_authors) > _MOST_AUTHORS:
            _authors.clear()
        author = next(_ticks), locus_in(commit.sender)
        _authors.update((id(objects[key]), author) for key in merged)
        new = list(commit.new.values())
        if commit.is_last:
            self.put(list(commit.new), new, [None] * len(new))
            for key, edit in merged.items():
                form_of(objects[key]).write(objects[key], edit)
            return None
        self.fill_in(self.at(merged))
        self.put(list(commit.new), new, looks := read_all(new))
        seen.update(zip(commit.new, looks, strict=True))
        for key in commit.remade:
            seen.pop(key, None)
        after = {}
        for key, (look, is_read) in write_all(self, seen, commit.edits, merged).items():
            obj, form, edit = objects[key], form_of(objects[key]), merged[key]
            base, seen[key] = seen[key], look
            if is_read or (base is self.looks[key] and form.is_predictable):
                after[key] = seen[key]
            else:
                after[key] = (
                    form.after(self.looks[key], edit) if form.is_predictable else form.read(obj)
                )
        search = self._set_looks(after, older, how, merged)
        # The reader has other objects in the place of those that were not among its own.
        reader.repoint.update(id(objects[key]) for key in search.found if key not in seen)
        if search.has_copiers and (orphans := commit.new.keys() - search.found.keys()):
            self.refuse(reader, orphans, ())
            self.remove(orphans)
        return search

    def refuse(self, reader: Reader, new: Iterable[Key], edited: Iterable[Key]) -> None:
        """Have the reader's next supply undo changes that have not been taken in."""
        for key in new:
            reader.refused.add(key)
            reader.seen.pop(key, None)
        reader.seen.update(dict.fromkeys(self.at(edited)))

    def _merged(self, reader: Reader, commit: Commit) -> dict[Key, Edit]:
        merged, here = {}, locus_in(commit.sender)
        for key in (*commit.remade, *commit.edits):
            if key not in reader.refused and (key not in self.objects or key not in reader.seen):
                continue  # Nothing here leads to it any more.
            if key in reader.refused or (base := reader.seen[key]) is None:
                raise ConflictError(
                    f"a call on `{here}` has built on changes that could not be brought back, so "
                    "its own are lost too. Mend the first error, and make the call again"
                )
            obj = self.objects[key]
            try:
                if key in commit.edits:
                    merged[key] = form_of(obj).merge(obj, commit.edits[key], base, AT_LENDER)
                elif form_of(obj).has_changed(obj, base):
                    raise Clash("")
            except Clash as clash:
                tick, other = _authors.get(id(obj), (0, ""))
                other = other if tick > self._born else self.endpoint.locus
                raise conflict(self.path_to(obj) + str(clash), here, other) from None
            except Unwritable as why:
                raise unwritable(self.path_to(obj), here, str(why)) from None
        return merged

    def _refuse_shared_memory(
        self, merged: dict[Key, Edit], reader: Reader, commit: Commit, how: Any
    ) -> None:
        written = {
            id(obj)
            for key, obj in self.at(merged).items()
            if isinstance(form_of(obj), Array) and merged[key][0] is not None
        }
        if not written:
            return
        # Of the globals that the reader has, only those that this call can reach matter.
        watches = how.term.watches if how.term is not None and not self.id[1] else None
        reach = set().union(*(each.objects for each in watches)) if watches else self.objects
        if pair := find_overlap(written, self.at(filter(reader.seen.__contains__, reach)).values()):
            one, other = map(self.path_to, pair)
            raise TransferError(
                f"`{one}` was changed on `{locus_in(commit.sender)}`, and it shares memory with "
                f"`{other}`, which had a copy of its own there. Pass one array and take its views "
                "on the locus, make one of them a .copy(), or use dc.ref(...)"
            )

    def path_to(self, obj: Any) -> str:
        return path_to(self, self.titles(), obj)


def conflict(path: str, one: str, other: str) -> DceshError:
    places = f"by two calls on `{one}`" if one == other else f"on `{one}` and on `{other}`"
    return ConflictError(
        f"`{path}` was changed {places} at once, and the two changes cannot "
        "both stand. Return the new value from each call, give each call its own object or key, "
        "or keep the object in one place with dc.ref(...) or a pinned class"
    )


def unwritable(path: str, locus: str, why: str) -> DceshError:
    return TransferError(
        f"the change to `{path}` on `{locus}` cannot be brought back: {why}. Keep the object "
        "where it is with dc.ref(...), or make it on the locus that uses it"
    )
