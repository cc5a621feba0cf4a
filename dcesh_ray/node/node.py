"""One DCESH node: two heaps, and what each message does to them.

Batches come in through `receive` and leave through `post.take`. Both are quick, run no user code,
and may be called from any thread, so messages move even while the node's own thread is busy.
"""

from __future__ import annotations

import inspect
import itertools
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from dcesh_ray.node import classes
from dcesh_ray.node import messages as m
from dcesh_ray.node.continuations import Continuation, closed
from dcesh_ray.node.crossing import Packer, is_plain, unpack
from dcesh_ray.node.heap import ClosureHeap, Hold
from dcesh_ray.node.host import Host
from dcesh_ray.node.jobs import Branch, Chore
from dcesh_ray.node.loading import Library, Shelved
from dcesh_ray.node.log import Log
from dcesh_ray.node.output import Printer
from dcesh_ray.node.pointers import CODE, make_proxy
from dcesh_ray.node.pools import Pools
from dcesh_ray.node.post import Post
from dcesh_ray.node.roster import Roster
from dcesh_ray.node.serving import Service
from dcesh_ray.node.worker import Task, Worker, current_strand


class Node:
    def __init__(self, life: str, host: Host) -> None:
        self.life = life
        self.locus = m.locus_in(life)
        self.host = host
        self.lock = threading.RLock()
        self.roster = Roster()
        #: What Python has freed. The host hands an item to `account`, and soon calls `tidy`.
        self.dropped: SimpleQueue[Hold | Shelved | None] = SimpleQueue()
        self.heap = ClosureHeap(life, partial(make_proxy, self), self.dropped.put)
        self.continuations: dict[int, Continuation] = {}
        self.continuation_pointers = itertools.count(1)
        self.serving: dict[tuple[str, int], Service] = {}
        self.branches: set[Branch] = set()
        self.home = Worker()
        self.clerk = Worker()
        self.post = Post(self)
        self.pools = Pools(self)
        self.library = Library(self)
        self._printer = Printer(self)
        self.log: Log | None = None
        self._last_log = Log()
        self.messages = 0
        #: The standard streams, where the process is this node's alone.
        self.streams: tuple[Any, Any] | None = None
        self.is_closed = False
        self.services: dict[str, Callable[..., Any]] = {
            "fetch": self.library.fetch,
            "globals": partial(classes.globals_of, self),
            "locate": self._refuse,
            "signature": self._signature,
            "stats": self.stats,
            "log": self._hand_in_log,
            "unwind": self.unwind,
        }

    # Calling

    def call(self, send: Callable[..., None], *details: Any) -> Any:
        """Park the caller in the continuation heap, `send` its message, and wait for the RET."""
        strand = current_strand()
        with strand:
            is_last = strand.worker.is_idle()
            call = Continuation(self, strand, strand.wake, is_last=is_last)
            try:
                send(call, *details)
                while not call.is_over:
                    strand.pause()
            except BaseException:
                call.cancel()
                raise
        return call.result()

    def ask(self, life: str, service: str, *args: Any) -> Any:
        return self.call(Continuation.ask, life, service, args)

    def tell(
        self, life: str, service: str, *args: Any, on_end: Callable[[Any], None] = lambda _: None
    ) -> Continuation:
        """`ask`, without waiting."""
        call = Continuation(self, current_strand(), on_end, is_job=True)
        call.ask(life, service, args)
        return call

    def ask_all(self, lives: list[str], service: str, seconds: float | None) -> dict[str, Any]:
        """The answers of those that are not lost, and that answer in time."""
        strand = current_strand()
        with strand:
            calls = {life: self.tell(life, service, on_end=strand.wake) for life in lives}

            def give_up() -> None:
                for call in calls.values():
                    call.cancel()

            call_off = give_up if seconds is None else self.host.later(seconds, give_up)
            try:
                while not all(call.is_over for call in calls.values()):
                    strand.pause()
            finally:
                call_off()
                give_up()
        return {life: call.result() for life, call in calls.items() if not call.has_failed}

    def locate(self, locus: str) -> str | None:
        """The life that serves `locus`, or None for a pool."""
        if self.is_closed:
            raise closed()
        if not self.roster.has(locus):
            # It may be newer than our roster, or be made on demand. Either way, the driver's
            # answer comes after a roster that has it.
            if self.life == m.DRIVER:
                self.services["locate"](locus)
            else:
                self.ask(m.DRIVER, "locate", locus)
        return self.roster.lives.get(locus)

    def _refuse(self, locus: str) -> None:
        if not self.roster.has(locus):
            raise self.roster.unknown(locus)

    def try_packing(self, value: Any) -> None:
        Packer(self, value).dump(value)

    # Receiving

    def receive(self, sender: str, batch: m.Batch) -> None:
        with self.lock:
            if sender not in self.roster.dead and not self.is_closed:
                for message in self.post.open(sender, batch):
                    self.deliver(sender, message)

    def deliver(self, sender: str, message: m.Message) -> None:
        """The caller has the lock."""
        kind = message[0]
        if kind == m.RET:
            self._resume(sender, *message[1:])
        elif kind <= m.ASK:
            self._serve(sender, message)
        elif kind == m.LEDGER:
            self.heap.settle(message[1])
        elif kind == m.CANCEL:
            if (task := self.serving.get((sender, message[1]))) is not None:
                task.is_wanted = False
                task.cancel()
        elif kind == m.OUTPUT:
            self._printer.accept(sender, *message[1:])
        elif kind == m.PRINTED:
            self.post.printed(message[1])
        elif kind == m.RECALL:
            self.pools.recall(sender)
        elif kind == m.BOUNCE:
            self.pools.bounced(sender, message[1])
        elif kind == m.FORGET:
            self.library.forget(sender, message[1])
        elif kind == m.MOURNED:
            self.heap.mourned(sender, message[1])
        elif kind == m.ROSTER:
            self._adopt(unpack(self, message[1]))

    def _serve(self, sender: str, message: m.Message) -> None:
        kind, k = message[:2]
        if message[4] == m.IF_IDLE and self.home.current is not None:
            self.post.send(sender, (m.BOUNCE, (k,)))
            return
        if self.log is not None and kind < m.RET and sender != self.life:
            self.log.note("receive", m.COUNTED[kind], sender, k)
        task = self.serving[sender, k] = Service(self, sender, message)
        task.schedule()

    def _resume(self, sender: str, k: int, failure: Any, value: Any) -> None:
        call = self.continuations.get(k)
        if call is None:  # it was cancelled
            return
        if self.log is not None and call.kind < m.RET and sender != self.life:
            self.log.note("receive", "RET", sender, k)
        pooled = call.pooled
        call.resume(failure, value)
        if pooled is not None:
            self.pools.answered(pooled[0], sender)

    # Membership

    def publish(self, roster: Roster) -> None:
        """On the driver: make `roster` everyone's."""
        parcel = Packer(self, roster).pack()
        with self.lock:
            for life in roster.living():
                if life != self.life:
                    self.post.express(life, (m.ROSTER, parcel))
            self._adopt(roster)

    def _adopt(self, roster: Roster) -> None:
        lost = roster.dead.keys() - self.roster.dead.keys()
        self.roster = roster
        if roster.is_tracing != (self.log is not None):
            self._last_log = self.log or self._last_log
            self.log = Log() if roster.is_tracing else None
        self.host.adopt(roster)
        if not lost:
            return
        for (sender, _), task in list(self.serving.items()):
            if sender in lost:
                task.is_wanted = False
                task.cancel()
        for call in list(self.continuations.values()):
            if call.life in lost:
                call.lose()
        for home, number in list(self.library.loaded):
            if home in lost:
                self.library.forget(home, number)
        survivors = [life for life in roster.living() if life != self.life]
        self.heap.mourn(frozenset(roster.dead), survivors)
        for life in lost:
            self.post.discard(life)
        for life in survivors:
            self.post.express(life, (m.MOURNED, len(roster.dead)))

    # Collection

    def reap(self) -> None:
        """Account for what Python has freed, so that the next batches take the releases along."""
        self._drain()
        self.dropped.put(None)  # not every owner will have a next batch

    def _drain(self) -> None:
        with suppress(Empty):
            while True:
                self.account(self.dropped.get_nowait())

    def account(self, dropped: Hold | Shelved | None) -> None:
        if dropped is not None:
            with self.lock:
                if isinstance(dropped, Hold):
                    self.heap.release(dropped)
                else:
                    self.library.retire(dropped)

    def tidy(self) -> None:
        """Send the releases that no batch has taken along, and let go of what was freed."""
        with self.lock:
            self._drain()
            freed, self.heap.freed = self.heap.freed, []
            owners = [life for life, ledger in self.heap.ledgers.items() if ledger]
        if freed:
            self.on_home_thread(freed.clear)
        for life in owners:
            self.host.push(life, False)

    def discard(self, value: Any) -> None:
        """Let go of `value` on the thread where its finalizers belong."""
        self.heap.freed.append(value)
        self.dropped.put(None)

    def on_home_thread(self, action: Callable[[], object]) -> None:
        Chore(self, self.home, action).schedule()

    # Housekeeping that other nodes ask for

    def stats(self) -> dict[str, int]:
        self.tidy()
        with self.lock:
            return {
                "messages": self.messages,
                "closures": sum(cell.key[1] != CODE for cell in self.heap.cells.values()),
                "continuations": sum(c.kind != m.ASK for c in self.continuations.values()),
            }

    def _signature(self, function: Callable[..., Any]) -> inspect.Signature | None:
        try:
            signature = inspect.signature(function)
        except ValueError:
            return None
        # Annotations and defaults may be anything, and need not be able to cross.
        parameters = [
            p.replace(
                annotation=p.empty,
                default=p.default if p.default is p.empty or is_plain(p.default) else ...,
            )
            for p in signature.parameters.values()
        ]
        return inspect.Signature(parameters)

    def _hand_in_log(self) -> tuple[list[Any], bool]:
        log, self._last_log = self._last_log, Log()
        return log.events, log.is_cut

    def cancel_all(self) -> list[Task]:
        with self.lock:
            tasks = [*(t for t in self.serving.values() if t.kind != m.ASK), *self.branches]
            calls = [call for call in self.continuations.values() if call.kind != m.ASK]
            # What a cancelled task still calls, it calls from its `finally` blocks.
            spared = {call for task in tasks if task.cancelled for call in task.children}
            for task in tasks:
                if isinstance(task, Service):
                    task.is_wanted = False  # its caller is being cancelled too
                task.cancel()
            for call in calls:
                if call not in spared:
                    call.cancel(closed() if call.guest else None)
        return tasks

    def unwind(self) -> None:
        """Cancel all work, and wait for its `finally` blocks."""
        strand = current_strand()
        tasks = self.cancel_all()
        while not all(task.ended for task in tasks):
            self.host.later(0.005, strand.wake)
            strand.pause()

    def close(self) -> None:
        with self.lock:
            self.is_closed = True
            for call in list(self.continuations.values()):
                call.resume(closed())
            self.cancel_all()
            self.heap.cells.clear()
            self.library.loaded.clear()
            self.library.state.clear()
        self.home.stop()
        self.clerk.stop()
