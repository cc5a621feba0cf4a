"""Real nodes joined in memory, on one thread, with every choice of order taken from a seed."""

import dataclasses
import gc
import random
from collections import defaultdict, deque
from functools import partial

from dcesh_ray import PlacementError, submit
from dcesh_ray._assembly import make_node
from dcesh_ray.cluster.events import Declare
from dcesh_ray.cluster.keeper import KeeperLoop
from dcesh_ray.cluster.topology import Locus, Topology
from dcesh_ray.language import builtins, compiler
from dcesh_ray.loans.namespaces import Namespaces
from dcesh_ray.node import DRIVER, cycles
from dcesh_ray.node.journal import JOURNAL_BYTES, Journal, read_progress
from dcesh_ray.node.membership import NodePlace
from dcesh_ray.node.steps import Step
from dcesh_ray.scheduler import BackgroundTask
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.shipping.definitions import Definition
from dcesh_ray.transports.channels import Channels

FAULTS = ("dropped", "failed", "repeated", "overtaken")


class Stuck(AssertionError):
    """Something still waits, and nothing can happen: on Ray this would be a hang."""


def workers(node):
    return node.scheduler.home, node.scheduler.housekeeper


class Stashed(list):
    pass


class MemoryTransport:
    opaque = (Stashed,)
    reader = None

    def __init__(self, network, node_id):
        self.network = network
        self.node_id = node_id

    def push(self, node_id, now):
        self.network.mail[self.node_id, node_id] = None

    def crash(self, report):
        raise AssertionError(report)

    def flush(self):
        pass

    def adopt(self, roster, changed):
        for node_id in sorted(filter(self.node.post.has_mail, changed)):
            self.push(node_id, False)

    def stash(self, buffers):
        return Stashed(bytes(buffer.raw()) for buffer in buffers)

    def unstash(self, stashed):
        return stashed

    def later(self, seconds, action):
        timer = object()
        self.network.timers[timer] = action
        return partial(self.network.timers.pop, timer, None)


class SeededSpawner:
    """Starts and ends the nodes of a network. A node's address is its id."""

    def __init__(self, network):
        self._network = network
        self._journals = {}

    def is_running(self):
        return True

    def _fail_at_times(self):
        network = self._network
        if network.starts_failed and network.random.random() < network.starts_failed:
            raise PlacementError("there is no room")

    def spawn(self, node_id, options, settings):
        self._fail_at_times()
        node = self._network._start(node_id)
        node.rosters.belong_to(settings.keeper)
        self._journals[node_id] = bytearray(JOURNAL_BYTES)
        node.steps.add(Journal(self._journals[node_id]))
        return node_id

    def await_placed(self, nodes, patience):
        try:
            self._fail_at_times()
        except PlacementError:
            self.kill(node_id for node_id, _ in nodes.values())
            raise
        return {name: NodePlace("host", 0, "", None, journal=it[0]) for name, it in nodes.items()}

    def finish(self, keeper, node_ids, reader):
        return []

    def kill(self, addresses):
        for node_id in addresses:
            self._network.stop(node_id)

    def read_journal(self, place):
        # Its machine may have gone with it, and then nobody can read its journal.
        is_lost = self._network.random.random() < self._network.machines_lost
        return None if is_lost else read_progress(bytes(self._journals[place.journal]))

    def clean_up(self, place):
        del self._journals[place.journal]

    def abandon(self):
        """Do nothing, as the network stops its own nodes."""


class SeededKeeper(KeeperLoop):
    """The real keeper with no thread. Its turns and its errands are moves of the network."""

    def __init__(self, network, node_id):
        self.errands, self._random = [], network.random
        super().__init__(SeededSpawner(network), partial(network._start, node_id))

    def _start_threads(self):
        pass

    def _aside(self, work, *args):
        if self._state.is_founding:
            work(*args)
        else:
            self.errands.append(partial(work, *args))

    def _wait_for(self, bell):
        while not bell.wait(0):
            self._turn()

    def moves(self):
        return [self._turn] * bool(self._events) + [self._run_errand] * len(self.errands)

    def _run_errand(self):
        self.node.on_housekeeper(self.errands.pop(self._random.randrange(len(self.errands))))


class MemoryNetwork:
    """`loci` is a list of names, or a dict of name -> replicas (None for no pool) or `Locus`.

    `faults` is how often a packet is dropped, repeated or overtaken.
    """

    #: How often a node's machine dies with it.
    machines_lost = 0.3
    #: How often a node cannot be asked for, and how often it then cannot be placed.
    starts_failed = 0
    keeper_id = DRIVER
    storage = None

    def __init__(self, loci, seed=0, faults=0):
        loci = loci if isinstance(loci, dict) else dict.fromkeys(loci)
        self.loci = list(loci)
        self.random = random.Random(seed)
        self.nodes = {}
        self.channels = {}
        self.journals = {}
        self.faults = faults
        self.cuts = set()
        self._has_been_cut = False
        self.mail = {}
        self.wires = defaultdict(deque)
        self.timers = {}
        self.unnoticed = []
        self.delivered = 0
        self._killed = []
        self.keeper = SeededKeeper(self, self.keeper_id)
        self.driver = self.keeper.node
        self.driver.rosters.belong_to(self.keeper_id)
        loci = {name: it if isinstance(it, Locus) else Locus(it) for name, it in loci.items()}
        self.keeper.start(Topology(loci=loci), True, True, storage=self.storage)

    def _start(self, node_id, keeper=None):
        transport = MemoryTransport(self, node_id)
        node = transport.node = make_node(node_id, transport, keeper, lambda _: Step())
        Namespaces.of(node).shares_process = True
        self.nodes[node_id], self.channels[node_id] = node, Channels(node)
        return node

    def node(self, name):
        return self.nodes[self.driver.roster.nodes[name]]

    @property
    def messages(self):
        return sum(node.recorder.messages for node in [*self.nodes.values(), *self._killed])

    def submit(self, function, *args, **kwargs):
        """Start a call in the driver, and give its job."""
        return self.submit_in(self.driver, function, *args, **kwargs)

    def submit_in(self, node, function, /, *args, **kwargs):
        jobs = []
        node.on_home_thread(lambda: jobs.append(submit(function, *args, **kwargs)))
        while not jobs:
            node.scheduler.home.step()
        return jobs[0]

    def call(self, function, *args, **kwargs):
        return self.finish(self.submit(function, *args, **kwargs))

    def finish(self, job):
        while not job.done():
            if not self.step():
                raise Stuck("a call waits, and no node has anything to do")
        return job.result()

    def start(self, source, /, **names):
        program = compiler.compile_program(
            source,
            "<memory>",
            root=self.loci[0],
            loci=self.loci,
            pools=list(self.driver.roster.pools),
            names=list(names),
        )
        return self.submit(builtins.run, program, [names[name] for name in program.names])

    def run(self, source, /, **names):
        return self.finish(self.start(source, **names))

    def step(self):
        """Do one of the things that can happen next. False if there is none."""
        moves = []
        for node in self.nodes.values():
            for worker in node.scheduler.home, node.scheduler.housekeeper:
                if worker.ready or not worker.inbox.empty():
                    moves.append(worker.step)
            if not node.collector.dropped.empty():
                moves.append(node.collector.tidy)
        if self.keeper._events or self.keeper.errands:
            moves += self.keeper.moves()
        if self.unnoticed:
            moves.append(self._notice)
        is_flaky = self.faults or self._has_been_cut
        # The links' moves are only counted, as making a function for each would be slow.
        takes, carries = len(self.mail), len(self.mail) + len(self.wires)
        is_idle = not (moves or carries)
        if is_flaky and (is_idle or self.random.random() < 0.02) and self._is_unsettled():
            moves.append(self.tick)
        elif is_idle and self.timers:
            moves.append(self.timers.pop(next(iter(self.timers))))
        elif is_idle:
            return False
        choice = self.random.randrange(carries + len(moves))
        if choice < takes:
            self._take(*list(self.mail)[choice])
        elif choice < carries:
            self._deliver(*list(self.wires)[choice - takes])
        else:
            moves[choice - carries]()
        return True

    def _is_unsettled(self):
        return any(
            not channel.is_settled and peer in self.nodes and not self._is_cut(node_id, peer)
            for node_id in self.nodes
            for peer, channel in self.channels[node_id].items()
        )

    def tick(self, seconds=1.0):
        for node_id in self.nodes:
            for peer in self.channels[node_id].tick(seconds, partial(self._is_cut, node_id)):
                self.mail[node_id, peer] = None

    def cut(self, one, other):
        """Drop all packets between two loci or nodes, until `heal`."""
        self._has_been_cut = True
        self.cuts.add(frozenset(self.driver.roster.nodes.get(n, n) for n in (one, other)))

    def heal(self):
        self.cuts.clear()

    def _is_cut(self, one, other):
        return frozenset((one, other)) in self.cuts

    def _take(self, sender, receiver):
        del self.mail[sender, receiver]
        if sender in self.nodes and (packet := (channel := self.channels[sender][receiver]).take()):
            self.wires[sender, receiver].append(packet)
            if channel.has_mail():
                self.mail[sender, receiver] = None

    def _deliver(self, sender, receiver):
        wire = self.wires[sender, receiver]
        is_faulty = self.faults and self.random.random() < self.faults
        fault = self.random.choice(FAULTS) if is_faulty else None
        if fault == "overtaken":
            wire.rotate(-1)
        packet = wire[0] if fault == "repeated" else wire.popleft()
        if not wire:
            del self.wires[sender, receiver]
        if fault == "failed":
            self.channels[sender][receiver].broke()
        if fault in ("dropped", "failed") or self._is_cut(sender, receiver):
            return
        if receiver in self.nodes:
            self.delivered += 1
            channel = self.channels[receiver][sender]
            channel.accept(packet)
            if channel.has_mail():
                self.mail[receiver, sender] = None

    def kill(self, name, restart=False, is_drained=False):
        """The node stops at once, and the keeper notices later.

        With None for `restart`, the `max_restarts` of its locus decides.
        """
        if self.stop(node_id := self.driver.roster.nodes.get(name, name)):
            self.unnoticed.append((node_id, restart, is_drained))

    def stop(self, node_id):
        """Each of the node's links loses a tail. Return whether it was running."""
        if (node := self.nodes.pop(node_id, None)) is None:
            return False
        self._killed.append(node)
        for pair, wire in list(self.wires.items()):
            if pair[0] == node.node_id:
                for _ in range(self.random.randint(0, len(wire))):
                    wire.pop()
                if not wire:
                    del self.wires[pair]
        return True

    def _notice(self):
        node_id, restart, is_drained = self.unnoticed.pop(
            self.random.randrange(len(self.unnoticed))
        )
        name = locus_in(node_id).partition("/")[0]
        if restart is not None and (locus := self.keeper.topology.loci.get(name)):
            wanted = dataclasses.replace(locus, max_restarts=-1 if restart else 0)
            self.keeper.report(Declare({name: wanted}))
        self.keeper.lose(node_id, "it was killed", has_exited=True, is_preempted=is_drained)

    def settle(self):
        while self.step():
            pass

    def leftovers(self):
        """What the living nodes still hold once all is quiet. Empty when nothing has leaked."""
        while True:
            self.settle()
            held = {
                (node_id, name): len(table)
                for node_id, node in self.nodes.items()
                for name, table in {
                    # A pinned function that is a global of loaded code can still be called.
                    "closures": [
                        cell
                        for cell in node.closures.cells.values()
                        if not isinstance(cell.value, Definition)
                    ],
                    "continuations": node.outgoing.cells,
                    "tasks": node.incoming.calls,
                    "branches": node.branches,
                }.items()
                if table
            }
            # A proxy may sit in a cycle, as any Python object may.
            if not held or not (gc.collect() or self._free_cycles()):
                return held

    def look_for_cycles(self):
        """Start a round, in the midst of whatever else goes on."""
        scheduler = self.driver.scheduler
        BackgroundTask(
            scheduler, scheduler.housekeeper, partial(cycles.free_cycles, self.driver)
        ).schedule()

    def _free_cycles(self):
        before = [len(node.closures.cells) for node in self.nodes.values()]
        self.look_for_cycles()
        self.settle()
        return before != [len(node.closures.cells) for node in self.nodes.values()]

    def miscounted(self):
        """Where owners' counts differ from the copies that living nodes hold, once all is quiet."""
        counted = {
            (node_id, ptr, *pair, count)
            for node_id, node in self.nodes.items()
            for ptr, cell in node.closures.cells.items()
            for pair, count in cell.counts.items()
        }
        held = {
            (owner, ptr, node_id, giver, count)
            for node_id, node in self.nodes.items()
            for (owner, ptr), hold in node.closures.holds.items()
            for giver, count in hold.copies.items()
            if owner in self.nodes
        }
        return counted ^ held

    def close(self):
        """Unwind what the killed nodes left parked: the cycle collector cannot see into it."""
        for node in [*self.nodes.values(), *self._killed]:
            node.close()
            for worker in workers(node):
                while not worker.is_idle():
                    worker.step()
