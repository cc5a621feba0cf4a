"""The keeper: one thread that feeds events to the step in `policy.py`, and carries out its actions.

It lives in the driver's process, or for a named network in a detached actor. It calls no Ray, but
a `Spawner`. Only the keeper declares a death, so all nodes see the same deaths in the same order.
Its thread never waits for another node. Whatever must wait runs aside, and ends in an event.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, TopologyError
from dcesh_ray.cluster import events as e
from dcesh_ray.cluster.policy import needs_ticks, step
from dcesh_ray.cluster.replicas import load_of
from dcesh_ray.cluster.scaling import tick_seconds
from dcesh_ray.cluster.state import KeeperState
from dcesh_ray.cluster.topology import Locus, Topology, check_locus_name
from dcesh_ray.node import Continuation, Node, closed, housekeeping
from dcesh_ray.node.membership import Change, State
from dcesh_ray.process import ending
from dcesh_ray.process.environment import THREADS_VARIABLE
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.sturdy.subjects import WRITING_SECONDS, save_before_ending
from dcesh_ray.transports import LocusSettings, Spawner

MOST_LOCI_ON_DEMAND = 64
RETIRED = "its pool has shrunk, and it was retired"
UNWIND_SECONDS = ending.UNWIND_SECONDS
#: After a roster, events gather for this long for each member, so that the next carries many.
_REST_SECONDS = 0.001
_POLL_SECONDS = 0.5


@dataclasses.dataclass
class _Request:
    """An event whose sender waits for the end of the turn that takes it in."""

    event: e.Event
    done: Bell = dataclasses.field(default_factory=Bell)
    #: For each locus whose node the spawner has refused outright in that turn, the error.
    refused: dict[str, Exception] = dataclasses.field(default_factory=dict)


class KeeperLoop:
    #: What it starts nodes from, and that topology as the user gave it, with its local paths.
    topology: Topology
    declared: Topology

    def __init__(self, spawner: Spawner, make_node: Callable[[KeeperLoop], Node]) -> None:
        self.spawner = spawner
        self._state = KeeperState()
        self._events: deque[e.Event] = deque()
        self._requests: deque[_Request] = deque()
        self._bell = Bell()
        #: Held during each turn, so that `close` misses no node.
        self._turning = threading.Lock()
        #: Held while a topology is applied, or a locus restarted.
        self.changing = threading.Lock()
        #: Gives the command that each locus's devices are to run.
        self.commands_for: Callable[[Topology], dict[str, str]] = lambda _: {}
        #: The bounds that `resize` has given, and what runs when those or the topology change.
        self.sizes: dict[str, tuple[int, int]] = {}
        self.on_change: Callable[[], None] = lambda: None
        self._rest_until = 0.0
        self._founded: e.Founded | None = None
        self._founder = Bell()
        self.closing = threading.Event()
        self._has_own_threads = self._is_own_machine = False
        self.node = make_node(self)
        self._start_threads()

    # What other threads ask of it

    @property
    def last_number(self) -> int:
        """The number in the latest node's id. It may be set before the first start."""
        return self._state.last_number

    @last_number.setter
    def last_number(self, number: int) -> None:
        self._state.last_number = number

    def start(
        self, topology: Topology, has_own_threads: bool, is_own_machine: bool, **extras: Any
    ) -> None:
        """Start every locus, and publish the first roster, with these `extras`.

        `has_own_threads` says whether the nodes inherit a number of threads from the user.
        `is_own_machine` says that no other job shares the cluster, so any locus may use its GPUs.
        """
        self.declared = self.topology = topology
        self._has_own_threads = has_own_threads
        self._is_own_machine = is_own_machine or topology.local
        secret = os.urandom(32) if topology.links == "direct" else b""
        self._founded = None
        self.report(e.Configure({"secret": secret, "extras": extras}))
        self.request(e.Found(topology.loci, topology.wait_for_resources))
        self._wait_for(self._founder)
        founded, self._founded = self._founded, None
        if founded is None or founded.error is not None:
            raise closed() if founded is None else founded.error

    def report(self, event: e.Event) -> None:
        """Have the step hear of this soon. Any thread may call it, under any lock."""
        self._events.append(event)
        self._bell.ring()

    def request(self, event: e.Event, *loci: str) -> None:
        """Return once the roster shows this event. The caller must not have the node's lock.

        If the event starts `loci`, raise the error with which the spawner refuses any of them.
        """
        self._requests.append(request := _Request(event))
        self._bell.ring()
        self._wait_for(request.done)
        for error in filter(None, map(request.refused.get, loci)):
            raise error

    def _wait_for(self, bell: Bell) -> None:
        while not (self.node.is_closed or bell.wait(_POLL_SECONDS)):
            pass

    def publish(self, **changes: Any) -> None:
        self.request(e.Configure(changes))

    def lose(
        self, node_id: NodeId, why: str, has_exited: bool = False, is_preempted: bool = False
    ) -> None:
        self.report(e.Died(node_id, why, has_exited, is_preempted))

    def renew(self, group: str) -> None:
        self.request(e.Renew(group))

    def note_waiting(self, pool: str, sender: NodeId, count: int) -> None:
        self.report(e.Waiting(pool, sender, count))

    def locate(self, *names: str) -> None:
        """See that these loci exist. With no topology, they are made; calls wait for them."""
        roster = self.node.roster
        missing = [name for name in dict.fromkeys(names) if not roster.has(name)]
        if self.closing.is_set():
            return
        for name in [name for name in missing if name.partition("/")[0] in roster.dialled]:
            self.expect_device(name)
            missing.remove(name)
        if not missing:
            return
        if not self.topology.open:
            raise roster.unknown(missing[0])
        for name in missing:
            check_locus_name(name)
        if len(roster.listed()) + len(missing) > MOST_LOCI_ON_DEMAND:
            raise TopologyError(
                f"locus `{missing[-1]}` is one too many: without a topology a network makes "
                f"at most {MOST_LOCI_ON_DEMAND} loci; list them in a topology"
            )
        shared = self.topology.runtime_env
        locus = Locus(options=Locus().options | ({"runtime_env": shared} if shared else {}))
        self.request(e.Declare(dict.fromkeys(missing, locus)), *missing)

    def expect_device(self, name: str) -> None:
        """Give a pool of devices a replica with that name. Calls wait there for its device."""
        pool, _, own = name.partition("/")
        check_locus_name(own)
        if (replicas := self.node.roster.pools.get(pool)) is None:
            raise TopologyError(
                f"`{pool}` has one device, which needs no name. For several, give it `max_replicas`"
            )
        # A name that was mistyped in a call must not keep a device out.
        if name not in replicas and len(replicas) > 2 * (
            self.topology.loci[pool].max_replicas or 1
        ):
            raise self.node.roster.unknown(name)
        self.request(e.AddGuest(name), name)

    def resize(self, name: str, least: int, most: int) -> None:
        """Give a pool new bounds, or bring back a single locus that is lost."""
        roster = self.node.roster
        if name in roster.dialled:
            raise TopologyError(f"`{name}` has the devices that dial in, so it cannot be resized")
        if name in roster.groups:
            if (least, most) != (size := len(roster.pools[name]), size):
                raise TopologyError(f"`{name}` is a group, so its size can only be {size}")
            self.request(e.Revive(name), *roster.pools[name])
        elif name in roster.pools:
            self.request(e.Resize(name, least, most))
            self.sizes[name] = least, most
        elif name not in roster.listed() or "/" in name:
            raise roster.unknown(name)
        elif (least, most) != (1, 1):
            raise TopologyError(
                f"`{name}` is no pool, so its size can only be 1. To make it a pool, give it "
                "`replicas` or `max_replicas` in the topology"
            )
        elif roster.members[name].state is State.LOST:
            self.request(e.Revive(name), name)

    def is_being_placed(self, node_id: NodeId) -> bool:
        return self._state.awaiting(node_id) is not None

    def is_starting(self, name: str) -> bool:
        """Say whether a node of that locus or replica has been asked for, and is not yet placed."""
        with self._turning:
            slots = self._state.slots.values()
            return any(s.candidate for s in slots if name in (s.name, s.name.partition("/")[0]))

    def wind_up(self, node_ids: list[NodeId], idle: list[NodeId]) -> None:
        """Have these nodes save, and those that are idle also run their finalizers."""
        save_before_ending(self.node, node_ids, WRITING_SECONDS)
        ending.report_late(self.spawner.finish(self.node, idle, None))

    # Its own thread

    def _start_threads(self) -> None:
        self.node.start_serving()
        self.node.start_thread(self._keep)

    def _keep(self) -> None:
        ticked_at = monotonic()
        while not self.node.is_closed:
            if not needs_ticks(self._state):
                self._bell.wait()
                ticked_at = monotonic()
            else:
                self._bell.wait(ticked_at + tick_seconds(self._state) - monotonic())
            self._rest()
            if (seconds := monotonic() - ticked_at) >= tick_seconds(self._state):
                self._events.append(e.Tick(seconds))
                ticked_at += seconds
            self._turn()

    def _rest(self) -> None:
        """Let events gather, unless somebody is waiting for the next turn."""
        while not (self._requests or self._state.is_founding or self.closing.is_set()):
            if (seconds := self._rest_until - monotonic()) <= 0:
                return
            self._bell.wait(seconds)

    def _turn(self) -> None:
        """Take in all the events so far, and do what follows from them."""
        requests = [self._requests.popleft() for _ in range(len(self._requests))]
        events = [self._events.popleft() for _ in range(len(self._events))]
        events += [request.event for request in requests]
        refused: dict[str, Exception] = {}
        with self._turning:
            if self.node.is_closed:
                events.clear()
            elif self.closing.is_set():
                events.insert(0, e.Closing())
            elif events and self._state.has_cluster and not self.spawner.is_running():
                events.insert(0, e.ClusterGone())
            while events:
                events = [news for it in step(self._state, events) if (news := self._perform(it))]
                refused |= _refusals_in(events)
        for request in requests:
            request.refused = refused
            request.done.ring()

    def _perform(self, action: e.Action) -> e.Event | None:
        """Carry out an action. Return what the step must hear at once."""
        match action:
            case e.Start():
                return self._spawn(action)
            case Change():
                self.node.rosters.publish(action)
                self._rest_until = monotonic() + _REST_SECONDS * len(self._state.slots)
            case e.Ask(node_id, question):
                with contextlib.suppress(DceshError):  # The node may close meanwhile.
                    self.node.tell(node_id, question, on_end=partial(self._hear, action))
            case e.Finish(node_ids):
                self._aside(self._finish, node_ids)
            case e.ReadJournal():
                self._aside(self._read_journal, action)
            case e.Kill():
                self._aside(self._kill, action)
            case e.Founded():
                self._founded = action
                self._founder.ring()
        return None

    def _spawn(self, start: e.Start) -> e.Event:
        addresses: dict[NodeId, Any] = {}
        try:
            for node_id, locus in start.nodes.items():
                settings = self._settings_for(locus)
                addresses[node_id] = self.spawner.spawn(node_id, locus.options, settings)
        except Exception as error:
            self.spawner.kill(addresses.values())
            return e.NotPlaced(tuple(start.nodes), error)
        self._aside(self._await_placed, start, addresses)
        return e.Spawned(addresses)

    def _settings_for(self, locus: Locus) -> LocusSettings:
        variables = locus.options.get("runtime_env", {}).get("env_vars", {})
        has_own_threads = self._has_own_threads or THREADS_VARIABLE in variables
        return LocusSettings(
            keeper=self.node.node_id,
            max_concurrency=locus.max_concurrency,
            cpus=None if has_own_threads else locus.cpus,
            has_direct_links=self.topology.links == "direct",
            may_restart=locus.max_restarts != 0,
            may_use_gpus=self._is_own_machine or bool(locus.options.get("num_gpus")),
            is_dialled=locus.dial_in,
            ranks=(locus.replicas or 0) if locus.is_group else 0,
        )

    # What runs aside, as it waits

    def _aside(self, work: Callable[..., None], *args: Any) -> None:
        self.node.start_thread(work, *args)

    def _await_placed(self, start: e.Start, addresses: dict[NodeId, Any]) -> None:
        asked = {locus_in(n): (addresses[n], locus.options) for n, locus in start.nodes.items()}
        try:
            places = self.spawner.await_placed(asked, start.patience)
        except Exception as error:
            self.report(e.NotPlaced(tuple(addresses), error))
        else:
            self.report(e.Placed({node_id: places[locus_in(node_id)] for node_id in addresses}))

    def _read_journal(self, action: e.ReadJournal) -> None:
        self.report(e.JournalRead(action.node_id, self.spawner.read_journal(action.place)))

    def _kill(self, kill: e.Kill) -> None:
        self.spawner.kill(kill.addresses)
        for place in kill.places:
            self.spawner.clean_up(place)

    def _finish(self, node_ids: list[NodeId]) -> None:
        self.wind_up(node_ids, node_ids)
        self._events.extend([e.Died(node_id, RETIRED, has_exited=True) for node_id in node_ids])
        self._bell.ring()

    def _hear(self, ask: e.Ask, call: Continuation) -> None:
        """Open an answer on the housekeeper, as the node's lock is held here."""

        def open_answer() -> None:
            answer = None if call.has_failed else call.result()
            self._events.append(e.Answered(ask.node_id, ask.question, answer))
            if ask.question is not load_of:  # Only the next tick needs a load.
                self._bell.ring()

        self.node.on_housekeeper(open_answer)

    # The network's end

    def unwind(self, reader: NodeId | None = None) -> list[str]:
        """Cancel all work and end the nodes, and return the loci that took too long over that.

        A node that is stuck in C is not waited for. What the others print goes to `reader`.
        """
        save_before_ending(self.node, None, WRITING_SECONDS)
        self.closing.set()
        self.node.cancel_all()
        loci = self.node.roster.loci()
        idle = housekeeping.ask_all(self.node, loci, ending.unwind, UNWIND_SECONDS)
        if len(idle) < len(loci) and self._await_ctrl_c_handlers(loci):
            idle = housekeeping.ask_all(self.node, loci, ending.unwind, UNWIND_SECONDS)
        return self.spawner.finish(self.node, list(idle), reader)

    def unwind_to_be_killed(self, reader: NodeId | None = None) -> list[str]:
        """Unwind in a process that will get no `close`. Its death then needs no last save."""
        late = self.unwind(reader)
        self.spawner.abandon()
        return late

    def _await_ctrl_c_handlers(self, loci: list[NodeId]) -> bool:
        """Give code that saves its work on Ctrl-C all the time it needs. Tell if there was any."""
        for turn in itertools.count():
            answers = housekeeping.ask_all(
                self.node, loci, housekeeping.is_handling_ctrl_c, UNWIND_SECONDS
            )
            if not (busy := [locus_in(node_id) for node_id, is_busy in answers.items() if is_busy]):
                break
            if turn == 0:
                news = f"`{busy[0]}` is still handling Ctrl-C; press it again to stop at once"
                print(f"dcesh: {news}", file=sys.stderr, flush=True)
            time.sleep(UNWIND_SECONDS / 2)
        return turn > 0

    def close(self) -> None:
        self.closing.set()
        self.node.close()
        self.node.transport.stop()
        self._bell.ring()
        self.spawner.abandon()
        with self._turning:
            state, self._state = self._state, KeeperState()
            roster = self.node.roster
            bare = {name: row._replace(address=None) for name, row in roster.members.items()}
            self.node.membership.roster = dataclasses.replace(roster, members=bare)
        self._kill(e.Kill(state.addresses(), list(roster.places.values())))
        self.node.transport.drain(UNWIND_SECONDS)


def _refusals_in(events: list[e.Event]) -> dict[str, Exception]:
    failures = [event for event in events if isinstance(event, e.NotPlaced)]
    return {locus_in(node_id): each.error for each in failures for node_id in each.node_ids}


def resize(node: Node, name: str, least: int, most: int) -> None:
    assert isinstance(node.keeper, KeeperLoop)
    node.keeper.resize(name, least, most)
    node.keeper.on_change()
