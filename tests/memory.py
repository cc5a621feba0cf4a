"""Real nodes joined in memory, on one thread, with every choice of order taken from a seed."""

import dataclasses
import gc
import itertools
import random
from collections import defaultdict, deque
from functools import partial

from dcesh_ray import compiler, library, submit
from dcesh_ray.calls import make_proxy
from dcesh_ray.node import DRIVER, Node, Roster
from dcesh_ray.python.definitions import Definition
from dcesh_ray.values.endpoint import locus_in


class Stuck(AssertionError):
    """Something still waits, and nothing can happen: on Ray this would be a hang."""


def workers(node):
    return node.scheduler.home, node.scheduler.housekeeper


class MemoryHost:
    opaque = ()

    def __init__(self, network, life):
        self.network = network
        self.life = life

    def push(self, life, now):
        self.network.mail[self.life, life] = None

    def flush(self):
        pass

    def adopt(self, roster):
        pass

    def stash(self, buffers):
        return [bytes(buffer.raw()) for buffer in buffers]

    def unstash(self, stashed):
        return stashed

    def later(self, seconds, action):
        timer = object()
        self.network.timers[timer] = action
        return partial(self.network.timers.pop, timer, None)


class MemoryNetwork:
    """`loci` is a list of names, or a dict of name -> replicas (None for no pool)."""

    def __init__(self, loci, seed=0):
        loci = loci if isinstance(loci, dict) else dict.fromkeys(loci)
        self.loci = list(loci)
        self.random = random.Random(seed)
        self.nodes = {}
        self.mail = {}
        self.wires = defaultdict(deque)
        self.timers = {}
        self.unnoticed = []
        self.delivered = 0
        self._killed = []
        self._numbers = itertools.count(1)
        self.driver = self._start(DRIVER)
        pools = {name: [f"{name}/{i}" for i in range(n)] for name, n in loci.items() if n}
        names = [replica for name in loci for replica in pools.get(name, [name])]
        lives = {name: self._new_life(name) for name in names}
        self.driver.publish(Roster({"driver": DRIVER, **lives}, pools))

    def _start(self, life):
        node = self.nodes[life] = Node(life, MemoryHost(self, life), make_proxy)
        return node

    def _new_life(self, name):
        return self._start(f"{name}#{next(self._numbers)}").life

    def node(self, name):
        return self.nodes[self.driver.roster.lives[name]]

    @property
    def messages(self):
        return sum(node.recorder.messages for node in [*self.nodes.values(), *self._killed])

    def submit(self, function, *args, **kwargs):
        """Start a call in the driver, and give its job."""
        jobs = []
        self.driver.on_home_thread(lambda: jobs.append(submit(function, *args, **kwargs)))
        while not jobs:
            self.driver.scheduler.home.step()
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
        return self.submit(library.run, program, [names[name] for name in program.names])

    def run(self, source, /, **names):
        return self.finish(self.start(source, **names))

    def step(self):
        """Do one of the things that can happen next. False if there is none."""
        moves = [partial(self._take, *pair) for pair in self.mail]
        moves += [partial(self._deliver, *pair) for pair in self.wires]
        for node in self.nodes.values():
            moves += [worker.step for worker in workers(node) if not worker.is_idle()]
            if not node.collector.dropped.empty():
                moves.append(node.collector.tidy)
        if self.unnoticed:
            moves.append(self._notice)
        if not moves and self.timers:
            moves.append(self.timers.pop(next(iter(self.timers))))
        if moves:
            self.random.choice(moves)()
        return bool(moves)

    def _take(self, sender, receiver):
        del self.mail[sender, receiver]
        if sender in self.nodes and (batch := self.nodes[sender].post.take(receiver)):
            self.wires[sender, receiver].append(batch)

    def _deliver(self, sender, receiver):
        wire = self.wires[sender, receiver]
        batch = wire.popleft()
        if not wire:
            del self.wires[sender, receiver]
        if receiver in self.nodes:
            self.delivered += 1
            self.nodes[receiver].receive(sender, batch)

    def kill(self, name, restart=False):
        """The node stops at once. Each of its links loses a tail, and the driver notices later."""
        node = self.nodes.pop(self.driver.roster.lives[name], None)
        if node is None:
            return
        self._killed.append(node)
        for pair, wire in list(self.wires.items()):
            if pair[0] == node.life:
                for _ in range(self.random.randint(0, len(wire))):
                    wire.pop()
                if not wire:
                    del self.wires[pair]
        self.unnoticed.append((node.life, restart))

    def _notice(self):
        life, restart = self.unnoticed.pop(self.random.randrange(len(self.unnoticed)))
        roster, name = self.driver.roster, locus_in(life)
        lives = {**roster.lives, name: self._new_life(name)} if restart else roster.lives
        dead = {**roster.dead, life: "it was killed"}
        self.driver.publish(dataclasses.replace(roster, lives=lives, dead=dead))

    def settle(self):
        while self.step():
            pass

    def leftovers(self):
        """What the living nodes still hold once all is quiet. Empty when nothing has leaked."""
        while True:
            self.settle()
            held = {
                (life, name): len(table)
                for life, node in self.nodes.items()
                for name, table in {
                    # A pinned function that is a global of loaded code can still be called.
                    "closures": [
                        cell
                        for cell in node.closures.cells.values()
                        if not isinstance(cell.value, Definition)
                    ],
                    "continuations": node.continuations.cells,
                    "tasks": node.server.services,
                    "branches": node.branches,
                }.items()
                if table
            }
            # A proxy may sit in a cycle, as any Python object may.
            if not held or not gc.collect():
                return held

    def miscounted(self):
        """Where owners' counts differ from the copies that living nodes hold, once all is quiet."""
        counted = {
            (life, ptr, *pair, count)
            for life, node in self.nodes.items()
            for ptr, cell in node.closures.cells.items()
            for pair, count in cell.counts.items()
        }
        held = {
            (owner, ptr, life, giver, count)
            for life, node in self.nodes.items()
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
