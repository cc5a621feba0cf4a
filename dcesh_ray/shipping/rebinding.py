"""Renewing a script's globals for code that a locus holds already, such as an object's methods.

A pinned function brings along the globals that it names. A method, a closure or a generator on a
locus names others. So the driver announces each global that it binds again, without its value, and
a call that can reach such a global fetches it first.
"""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Hashable, Iterable
from contextlib import nullcontext
from itertools import repeat
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError, LostChangeWarning
from dcesh_ray.node import Node
from dcesh_ray.node.code import DRIVER_SECONDS
from dcesh_ray.node.membership import KEEPER, is_driver
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.scheduler import Task, current_task
from dcesh_ray.scheduler.waiting import Deadline, current_deadline
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.shipping.definitions import definition_of_global
from dcesh_ray.shipping.holdings import Global, key_of, reached_from
from dcesh_ray.shipping.namespaces import Binding, Module, Namespaces, Unbound

_MOST_SETTLED = 10_000


class Rebinding(NamedTuple):
    #: The latest version of the global that is out of date.
    version: int
    #: Only what the driver's later calls lead to sees it: a running job keeps its globals.
    after_call: int


class RebindingWatch:
    """In the driver."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._made = Namespaces.of(node).new_bindings
        self._watched: dict[Global, Binding] = {}
        self._spaces: list[dict[str, Any]] = []
        self._names: list[str] = []
        self._values: list[Any] = []

    def look(self) -> None:
        if not (self._made or self._values):
            return
        now = map(dict.get, self._spaces, self._names, repeat(Unbound))
        if not self._made and all(map(operator.is_, now, self._values)):
            return
        watched = self._watched
        while self._made:
            new = self._made.popleft()
            if (old := watched.get((new.module, new.name))) is not None:
                self._announce(old)
            watched[new.module, new.name] = new
        for key in [key for key, binding in watched.items() if not binding.is_current()]:
            self._announce(watched.pop(key))
        self._spaces = [binding.space for binding in watched.values()]
        self._names = [binding.name for binding in watched.values()]
        self._values = [binding.value for binding in watched.values()]

    def _announce(self, old: Binding) -> None:
        rebinding = Rebinding(old.version[1], next(self._node.outgoing.pointers))
        self._node.updates.announce(("rebound", old.module, old.name), tuple(rebinding))


class _Outdated:
    """The globals of one driver's that this node may have old values of."""

    def __init__(self) -> None:
        #: The first and the latest rebinding of each.
        self.globals: dict[Global, tuple[Rebinding, ...]] = {}
        self.after_call = 0
        #: What is known to reach none of them, with the call that this holds for.
        self.settled: set[tuple[Hashable, int]] = set()


class Renewals(Step):
    """On a locus."""

    def __init__(self, node: Node) -> None:
        self._node, self._have = node, node.code_cache.have
        #: By driver.
        self._outdated: dict[str, _Outdated] = {}

    @staticmethod
    def of(node: Node) -> Renewals:
        state = node.code_cache.state
        found: Renewals = state.get(__name__) or state.setdefault(__name__, Renewals(node))
        return found

    def listen(self) -> None:
        self._node.updates.listeners.append(self._hear)

    def before_unpacking(self, call: CallIn) -> None:
        payload = call.message.payload
        objects = payload.come_home() if type(payload) is Parcel else ()
        self.renew((call.code, getattr(call.message, "ptr", None)), call.function, objects)

    def _hear(self, origin: str, topic: Any, load: Callable[[], Any], digest: int) -> None:
        if topic[0] != "rebound":
            return
        if self.before_unpacking not in self._node.steps.before_unpacking:
            self._node.steps.add(self)  # Until the first notice, calls pay nothing for this.
        key, rebinding = topic[1:], Rebinding(*load())
        outdated = self._outdated.setdefault(key[0].home, _Outdated())
        outdated.after_call = max(outdated.after_call, rebinding.after_call)
        outdated.settled = set()
        outdated.globals[key] = (*self._unseen(outdated, key)[:1], rebinding)

    def _unseen(self, outdated: _Outdated, key: Global) -> list[Rebinding]:
        version = self._have.get((*key, key[0].home), 0)
        return [each for each in outdated.globals.get(key, ()) if version <= each.version]

    def renew(self, code: Hashable, function: Callable[..., Any], others: Iterable[Any]) -> None:
        """Before the current task calls `function`, which `code` tells from others."""
        if not self._outdated or (task := current_task()) is None:
            return
        for driver, call, _ in reversed(task.owner.trail):
            if is_driver(driver):
                if (outdated := self._outdated.get(driver)) is not None and outdated.globals:
                    roots = {code: function, **{key_of(each): each for each in others}}
                    self._renew(task, outdated, min(call, outdated.after_call + 1), roots)
                return

    def _renew(
        self, task: Task, outdated: _Outdated, call: int, roots: dict[Hashable, Any]
    ) -> None:
        settled = outdated.settled
        new = [root for key, root in roots.items() if (key, call) not in settled]
        if not new:
            return
        reached: set[Hashable] = set()
        while due := self._due(outdated, call):
            reached = reached_from(
                new, lambda each: each not in due and (each, call) not in settled
            )
            if reached.isdisjoint(due):
                break
            for each in sorted(due & reached, key=operator.itemgetter(1)):
                self._fetch(task, outdated, each)
        if len(settled) > _MOST_SETTLED:
            settled.clear()
        settled.update((key, call) for key in (*roots, *reached))

    def _due(self, outdated: _Outdated, call: int) -> set[Global]:
        due = set()
        for key, known in list(outdated.globals.items()):
            if not (unseen := self._unseen(outdated, key)):
                _drop(outdated, key, known)
            elif unseen[0].after_call < call:
                due.add(key)
        return due

    def _fetch(self, task: Task, outdated: _Outdated, key: Global) -> None:
        (module, name), node, known = key, self._node, outdated.globals.get(key)
        if not self._unseen(outdated, key):  # it came with the one before
            return
        # A job of the network's must go on though its driver is asleep.
        is_for_a_job = any(link[0] == KEEPER for link in task.owner.trail)
        try:
            with task.loading():
                with Deadline(DRIVER_SECONDS) if is_for_a_job else nullcontext():
                    install = node.ask(
                        module.home, _lend, module, name, node.node_id, dict(self._have)
                    )
                install()
        except Exception as error:
            if isinstance(error, TimeoutError) and current_deadline() is not None:
                raise
            # The call may well never read it, so this is no error.
            why = error if isinstance(error, DceshError) else repr(error)
            warnings.warn(
                f"the global `{name}` was bound again, but `{node.locus}` keeps the value that it "
                f"has: {why}",
                LostChangeWarning,
                stacklevel=1,
            )
        _drop(outdated, key, known)

    def forget(self, node_ids: set[str]) -> None:
        for node_id in node_ids:
            self._outdated.pop(node_id, None)


def _drop(outdated: _Outdated, key: Global, known: object) -> None:
    if outdated.globals.get(key) is known:  # else it has been bound once more
        outdated.globals.pop(key, None)


def _lend(node: Node, module: Module, name: str, reader: str, have: dict[Any, int]) -> Any:
    definition = definition_of_global(node, Namespaces.of(node).space_of(module), name)
    return node.lender.lend(node.own_code.number_of(definition), reader, have)
