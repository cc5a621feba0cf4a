"""A driver's stock of globals, whose loans last from call to call.

Two counts say whether a node's copies are still good. `moment` grows when the driver's own code
has changed something, and `committed` when a call has. A job sees every call's changes, but the
driver's only up to its own moment, so older looks are kept while jobs are under way.
"""

from __future__ import annotations

import bisect
import itertools
import operator
import sys
import weakref
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from dcesh_ray.loans.following import Following
from dcesh_ray.loans.forms import MISSING, Edit, Look
from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.ledger import Name, Search
from dcesh_ray.loans.namespaces import Module, Namespaces
from dcesh_ray.loans.own_values import OwnValues
from dcesh_ray.loans.packing import Call, LookPacker
from dcesh_ray.loans.shelf import Delivery
from dcesh_ray.loans.stock import Commit, Reader, Stock, Supply
from dcesh_ray.loans.variables import Key, Variable
from dcesh_ray.loans.wants import Want, Wants, joined
from dcesh_ray.loans.watch import Watch
from dcesh_ray.node import Continuation, Node
from dcesh_ray.serialize import classes
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.payloads import cannot_pack

_MOST_PLANS = 1024
_plan_numbers = itertools.count(1)

#: Names the moment at which a locus has started some calls: that node, and a number.
Mark = tuple[NodeId, int]


class Plan(Watch):
    """All that a call may reach, on its own node or through the calls that it makes."""

    def __init__(self, search: Following, number: int) -> None:
        super().__init__(search.ledger, search.found)
        self.number, self.has_pointers = number, search.has_pointers
        #: The modules that the code imports, and that the driver had not imported.
        self.missing = search.missing


class Term:
    """The time for which one of the driver's calls, or one burst of them, has the globals."""

    def __init__(self, k: int, wanted: tuple[Wants, ...], plan: Watch, moment: int | None) -> None:
        """A call that the driver waits for has no `moment` of its own."""
        self.k, self.wanted, self.plan, self.moment = k, wanted, plan, moment
        #: The plan, and then what the call has turned out to want beyond that.
        self.watches = [plan]
        self.view: Any = None
        #: The ticket that serves all of its calls that have plain arguments.
        self.ticket: Any = None
        #: Whether its plan has what the objects that loci keep can want.
        self.uses_kept = False
        #: For each node that has called back: the number of commits that it has been told of.
        self.told: dict[NodeId, int] = {}


class Shared(NamedTuple):
    """Says of a change that a call has made it, so that jobs of any moment see it."""

    author: str
    term: Term | None = None
    #: The marks of the call itself, and those that must not see the change as they came before.
    marks: Sequence[Mark] = ()
    hidden_from: Sequence[Mark] = ()


class Globals(Stock):
    def __init__(self, node: Node, spaces: Namespaces) -> None:
        super().__init__((node.node_id, 0), node.endpoint, spaces)
        self.moment = self.committed = 0
        #: Who has made the latest commits, and `committed` before the first of those.
        self.author, self.other = "", 0
        self.plans: dict[tuple[Wants, ...], Plan] = {}
        self.terms: weakref.WeakValueDictionary[int, Term] = weakref.WeakValueDictionary()
        #: The terms that have a moment, and older looks, each with the moment that ended it.
        self.jobs: weakref.WeakSet[Term] = weakref.WeakSet()
        self.history: dict[Key, list[list[Any]]] = {}
        self.marked: dict[Mark, dict[Key, Look]] = {}
        #: The objects that each call has been given by their keys, which no variable need hold.
        self.named: weakref.WeakKeyDictionary[Continuation, set[Key]] = weakref.WeakKeyDictionary()
        #: The objects that generators on other nodes go on using, by node and generator.
        self.for_generators: dict[tuple[NodeId, int], list[Key]] = {}
        #: For each locus or pool: what the objects that it keeps can want.
        self.kept: dict[str, Wants] = {}
        self._node, self.own = node, OwnValues(self, node)

    def search(self, older: Sequence[Collection[int]]) -> Search:
        return Following(self, self.spaces)

    def plan_for(self, wanted: tuple[Wants, ...]) -> Plan:
        """Return the plan for these wants, with all its looks up to date."""
        plan, scanned = self.plans.get(wanted), {}
        if plan is not None:
            if plan.missing and not plan.missing.isdisjoint(sys.modules):
                self.moment, plan.is_loose = self.moment + 1, True
            elif not plan.is_loose:
                self.scan(plan)
                scanned = plan.objects
        elif len(self.plans) >= _MOST_PLANS:
            self.plans.clear()
        while plan is None or plan.is_loose:
            search = Following(self, self.spaces).seek(joined(wanted))
            plan = self.plans[wanted] = Plan(search, plan.number if plan else next(_plan_numbers))
            if rest := search.found.keys() - scanned.keys() - set(search.added):
                self.scan(Watch(self, self.at(rest)))
            scanned = plan.objects
        return plan

    def open_term(self, k: int, wanted: tuple[Wants, ...], plan: Plan, is_job: bool) -> Term:
        term = self.terms[k] = Term(k, wanted, plan, self.moment if is_job else None)
        if is_job:
            self.jobs.add(term)
        term.view = self.id[0], k, plan.number, self.moment, self.stamps, ()
        return term

    @property
    def stamps(self) -> tuple[int, str, int]:
        return self.committed, self.author, self.other

    def note_commit(self, author: str) -> None:
        """Count a change. With no `author`, no node can have it yet."""
        if author != self.author or not author:
            self.author, self.other = author, self.committed + (not author)
        self.committed += 1

    def clear(self) -> None:
        for table in (
            self.objects,
            self.looks,
            self.keys,
            self.places,
            self.unlent,
            self.plans,
            self.history,
            self.readers,
            self.inboxes,
        ):
            table.clear()
        self.own = OwnValues(self, self._node)

    def key_of_class(self, cls: type, call: Continuation | None) -> Key:
        """Return a key for a class. No sweep drops it while that call of the driver's lasts."""
        with self.lock:
            if id(cls) not in self.keys:
                self.add([cls], [form_of(cls).read(cls)])
            self.keep_named([self.keys[id(cls)]], call)
            return self.keys[id(cls)]

    def keep_named(self, keys: list[Key], call: Continuation | None) -> None:
        if keys and call is not None:
            with self.lock:
                self.named.setdefault(call, set()).update(keys)

    def drop(self, keys: set[Key]) -> list[str]:
        """Forget these objects. Return the readers that have some of them."""
        if not keys:
            return []
        self.own.forget(keys)
        self.remove(keys)
        self.plans = {wanted: plan for wanted, plan in self.plans.items() if not plan.is_loose}
        for table in (self.history, *self.marked.values()):
            for key in keys & table.keys():
                del table[key]
        for reader in self.readers.values():
            for key in keys & reader.seen.keys():
                del reader.seen[key]
                reader.dropped.add(key)
            reader.orphans -= keys
        self.note_commit("")
        return [name for name, reader in self.readers.items() if reader.dropped]

    def keep(self, locus: str, wanted: Collection[Want]) -> None:
        pool = locus.partition("/")[0]
        before = self.kept[pool].now if pool in self.kept else frozenset()
        if not before.issuperset(wanted):
            self.kept = self.kept | {pool: Wants(before.union(wanted), is_lenient=True)}

    # Looks, now and earlier

    def record(self, key: Key, look: Look, edit: Edit | None, how: Shared | None) -> None:
        old, form = self.looks[key], form_of(self.objects[key])
        self.own.note_change(key)
        if how is None:
            self.moment += 1
            if self.jobs:
                self.history.setdefault(key, []).append([self.moment, old])
        else:
            for mark in how.hidden_from:
                if key not in (looks := self.marked.setdefault(mark, {})):
                    looks[key] = self.look_for(how.term, how.marks, key)
            earlier = [(entry, 1) for entry in self.history.get(key, ())]
            for mark, looks in self.marked.items():
                earlier += [(looks, key)] if key in looks and mark not in how.hidden_from else []  # type: ignore[list-item]
            change = form.diff(old, look) if earlier and edit is None else edit
            for holder, index in earlier if change is not None else ():
                with suppress(Exception):  # The driver has since given it another shape.
                    holder[index] = form.after(holder[index], change)
        super().record(key, look, edit, how)

    def look_for(self, term: Term | None, marks: Sequence[Mark], key: Key) -> Look:
        for mark in reversed(marks):
            if key in (looks := self.marked.get(mark, {})):
                return looks[key]
        older = self.history.get(key)
        if older and term is not None and term.moment is not None and key in term.plan.objects:
            index = bisect.bisect_right(older, term.moment, key=operator.itemgetter(0))
            if index < len(older):
                return older[index][1]
        return self.looks[key]

    # Supplying

    def find(
        self,
        term: Term | None,
        marks: Sequence[Mark],
        wanted: Wants,
        keys: Sequence[Key],
        skipped: Collection[int] = (),
    ) -> tuple[Following, Callable[[Key], Look], bool]:
        """Search as a term sees things. Also return its looks, and whether its plan has all."""
        is_plain = not (self.history or self.marked)
        look_of = self.looks.__getitem__ if is_plain else partial(self.look_for, term, marks)
        scanned: set[Key] = set()
        while True:
            search = Following(self, self.spaces, look_of, skipped).seek(wanted, keys)
            beyond = search.found.keys() - term.plan.objects.keys() if term else search.found.keys()
            new = (
                set(beyond).difference(*(each.objects for each in term.watches)) if term else beyond
            )
            watch = Watch(self, self.at(new - scanned))
            scanned |= new
            if term is not None and watch.objects:
                term.watches.append(watch)
            if len(search.added) == len(watch.objects) or not self.scan(watch):
                return search, look_of, not beyond

    def supply_globals(
        self, reader: Reader, find: Callable[[Collection[int]], Any], is_lenient: bool, user: str
    ) -> tuple[Supply, Following, bool]:
        """Do as `supply` does with what `find` gives, but leave out what cannot be copied."""
        skipped: dict[int, Any] = {}
        while True:
            search, look_of, is_covered = find(skipped)
            shown = partial(self.own.shown, look_of, skipped)
            self.own.note_search(search)
            if not self.own.set_aside(search.refs):
                try:
                    return self.supply(reader, search, shown), search, is_covered
                except Exception as error:
                    self._leave_out(search, shown, skipped, is_lenient, user, error)

    def _leave_out(
        self,
        search: Following,
        shown: Callable[[Key], Look],
        skipped: dict[int, Any],
        is_lenient: bool,
        user: str,
        error: Exception,
    ) -> None:
        """Find what has made a supply fail, and set it aside or raise."""

        def pack(value: Any) -> None:
            self.packer(search, {}, {}, lambda _: None).dump(value)

        variables = [each for each in search.found.values() if type(each) is Variable]
        values = [(each, shown(each.key).get(None, MISSING)) for each in variables]
        if self.own.set_aside_failing(
            [*search.met.values(), *(v for _, v in values)], variables, pack
        ):
            return
        failing = [(each, value) for each, value in values if _fails(pack, value)]
        if not is_lenient:
            failing = [pair for pair in failing if _is_needed(pair[0], search)] or failing
            is_lenient = not any(_is_needed(each, search) for each, _ in failing)
        if is_lenient and any(id(value) not in skipped for _, value in failing):
            skipped.update((id(value), value) for _, value in failing)
            return
        # A class fails if one of its attributes does, so the attribute is the better to name.
        failing.sort(key=lambda pair: isinstance(pair[1], type))
        parts = [(_describe(each, user), each.title, value) for each, value in failing]
        raise cannot_pack(parts, pack, error) from None

    def packer(
        self,
        search: Any,
        new: dict[Key, Look],
        edits: dict[Key, Edit],
        name_of: Callable[[Any], Name | None],
    ) -> LookPacker:
        objects = {key: self.objects[key] for key in new if type(key) is int}
        variables = [Delivery(self.objects[key], new[key]) for key in new if key not in objects]
        variables.sort(key=Delivery.rank)
        looks = {id(obj): new[key] for key, obj in objects.items()}
        imports = Call(_import_all, (sorted(search.imports),))
        root = (variables, imports), list(objects.values()), edits, search.promised

        def name_unless_pointer(obj: Any) -> Name | None:
            return (
                None
                if id(obj) in search.pointers and callable(obj) and not isinstance(obj, type)
                else name_of(obj)
            )

        how = looks, name_unless_pointer if search.pointers else name_of, self.own.substitutes
        packer = LookPacker(self.spaces, self.endpoint, root, *how, pointers=search.pointers)
        packer.class_filling = classes.AS_CODE
        return packer

    # Taking changes in

    def take_in(
        self, reader: Reader, commit: Commit, older: Sequence[Collection[int]], how: Shared
    ) -> Search | None:
        for key in commit.edits.keys() - self.objects.keys():
            if not isinstance(key, int) and (names := self.objects.get((key[0], "*"))) is not None:
                self.put_variable(names.sibling(key[1]), {})
                self.spread([names.key], self.at([key]))
                reader.seen[key] = {}
        edits = self.own.take_stays(reader, commit, how)
        search = super().take_in(reader, commit._replace(edits=edits), older, how)
        is_alike = not (reader.repoint or reader.refused)
        self.note_commit(how.author if is_alike else "")
        return search

    def bind(self, variable: Variable, value: Any, how: Shared) -> None:
        variable.bind(value)
        self._set_looks({variable.key: {None: value}}, (), how, {})
        for plan in self.watching([variable.key]):
            plan.is_loose = True


def _is_needed(variable: Variable, search: Following) -> bool:
    """Tell it from a global that the code could reach only as `eval` does, and may well not use."""
    return variable.key in search.named or not isinstance(variable.owner, Module)


def _fails(pack: Callable[[Any], None], value: Any) -> bool:
    try:
        pack(value)
    except Exception:
        return True
    return False


def _describe(variable: Variable, user: str) -> str:
    if variable.owner is None:
        return f"`{variable.title}`"
    kind = "attribute" if isinstance(variable.owner, type) else "global"
    return f"the {kind} `{variable.title}`, which {user} uses,"


def _import_all(modules: list[str]) -> None:
    for module in modules:
        with suppress(ImportError):  # If the code needs it, its own error will say so.
            __import__(module)
