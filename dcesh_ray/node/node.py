"""One DCESH node: two heaps, the calls that it can make, and what each message does.

Batches come in through `receive` and leave through `post.take`. Both are quick, run no user code,
and may be called from any thread, so messages move even while the node's own thread is busy.
"""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any

from dcesh_ray._errors import DceshError, NodeLostError, TransferError
from dcesh_ray.node import messages as m
from dcesh_ray.node.application import IncomingAppl
from dcesh_ray.node.code import CodeCache, CodeRecord, Lender, OwnCode
from dcesh_ray.node.cycle_watch import CycleWatch
from dcesh_ray.node.heap import ClosureHeap, Collector
from dcesh_ray.node.incoming import (
    IncomingAsk,
    IncomingCall,
    IncomingCalls,
    IncomingRemote,
    IncomingStart,
    ResultBatching,
)
from dcesh_ray.node.membership import Membership, Roster, closed, is_driver
from dcesh_ray.node.messages import KINDS
from dcesh_ray.node.origin import Origin, driver_of
from dcesh_ray.node.outgoing import Continuation, OnEnd, OutgoingCalls
from dcesh_ray.node.output import Outlet, Printer
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.node.request import Question
from dcesh_ray.node.rosters import Rosters
from dcesh_ray.node.stamps import OutputOrder
from dcesh_ray.node.steps import Step, Steps
from dcesh_ray.node.store import Store
from dcesh_ray.node.transport import Keeper, Transport
from dcesh_ray.node.updates import DriverUpdates
from dcesh_ray.node.wire import DECODERS
from dcesh_ray.scheduler import BackgroundTask, Scheduler, Task
from dcesh_ray.scheduler.timers import Bell
from dcesh_ray.serialize.endpoint import Endpoint, NodeId, locus_in
from dcesh_ray.serialize.pointers import Address, Proxy

_SERVED_BY: dict[type, Callable[..., IncomingCall]] = {
    m.Remote: IncomingRemote,
    m.Start: IncomingStart,
    m.Appl: IncomingAppl,
    m.Ask: IncomingAsk,
}
_new: Callable[..., Any] = tuple.__new__


class Node:
    #: The step for the process around the node. `_assembly.py` gives it.
    surroundings: Step

    def __init__(
        self,
        node_id: NodeId,
        transport: Transport,
        make_proxy: Callable[[Node, Address], Proxy],
        keeper: Keeper | None = None,
        lock: Any = None,
    ) -> None:
        """Give a `lock` if other nodes of this process use it too."""
        self.node_id, self.locus = node_id, locus_in(node_id)
        #: The names that lead here: its locus, and its pool if it has one.
        self.own_loci = frozenset((self.locus, self.locus.partition("/")[0]))
        self.transport, self.keeper = transport, keeper
        self.membership = membership = Membership(node_id)
        self.lock: Any = lock or membership.lock
        membership.lock = self.lock
        self.scheduler = Scheduler(self, transport.later, self.crash)
        #: It rings as the node closes, which wakes the thread that tidies.
        self.closing = Bell()
        self.recorder = Recorder(node_id)
        #: The calls that `submit` and `parmap` run on this node itself.
        self.branches: set[Task] = set()
        dropped: SimpleQueue[Any] = SimpleQueue()
        self.own_code = OwnCode(membership, dropped.put)
        self.endpoint = endpoint = Endpoint(
            node_id, transport.opaque, transport.stash, transport.unstash, self.own_code.number_of
        )
        self.closures = ClosureHeap(
            node_id, lambda *pointer: make_proxy(self, Address(endpoint, *pointer)), dropped.put
        )
        self.collector = Collector(
            membership,
            self.closures,
            dropped,
            self._retire_code,
            transport.push,
            self.on_home_thread,
        )
        self.post = Post(membership, self.closures, self.collector, transport.push, self.deliver)
        self.steps = Steps()
        self.updates = DriverUpdates(membership, endpoint, self.post, self.steps)
        self.lender = Lender(
            membership,
            endpoint,
            self.own_code,
            self.post,
            self.updates,
            self.ask,
        )
        self.code_cache = CodeCache(membership, self.lender.fetch, self.lender.open)
        self.outgoing = OutgoingCalls(
            membership=membership,
            endpoint=endpoint,
            own_code=self.own_code,
            lender=self.lender,
            locate=self.locate,
            post=self.post,
            recorder=self.recorder,
            updates=self.updates,
            steps=self.steps,
            transport=transport,
            in_background=self.on_home_thread,
            discard=self.collector.discard,
        )
        self.incoming = IncomingCalls(
            membership=membership,
            scheduler=self.scheduler,
            endpoint=endpoint,
            closures=self.closures,
            outgoing=self.outgoing,
            load_code=self.code_cache.load,
            post=self.post,
            recorder=self.recorder,
            updates=self.updates,
            steps=self.steps,
            batching=ResultBatching(transport.flush),
            make_appl=IncomingAppl,
        )
        self.cycles = CycleWatch(
            self.closures, self.post, self.collector, self.lock, self._activity
        )
        self.outlet = Outlet(membership, self.post)
        self.printer = Printer(self.outgoing, self.scheduler, self.post, self._deliver_late)
        self.order = OutputOrder(
            membership, self.post.stamp, transport.later, self._take_in_order, self.printer.senders
        )
        #: The senders whose messages must wait behind output.
        self._delayed = self.printer.senders
        self.store: Store | None = None
        if keeper is not None:
            self.store = Store(membership, self.outgoing, keeper, self.on_housekeeper)
        self.rosters = Rosters(self)
        #: What each message does. Each takes the sender and the message, under the lock.
        self._handlers: dict[type, Callable[[NodeId, Any], None]] = {
            **{kind: partial(self.incoming.serve, server) for kind, server in _SERVED_BY.items()},
            m.Ret: self.outgoing.receive_ret,
            m.Keep: self.outgoing.receive_keep,
            m.Changes: lambda sender, changes: self.outgoing.loans.accept(sender, changes),
            m.Item: self.outgoing.receive_item,
            m.Bounce: self.outgoing.receive_bounce,
            m.Credit: self.incoming.credit,
            m.Cancel: self.incoming.cancel,
            m.Recall: self.incoming.give_back,
            m.Undeliverable: self._fail_call,
            m.Ahead: self.code_cache.accept,
            m.Forget: self._unload_code,
            m.Bulletin: lambda _, bulletin: self.updates.accept(bulletin),
            m.Output: self.order.accept,
            m.After: self.order.accept,
            m.Printed: self.outlet.printed,
            m.Ledger: lambda _, ledger: self.closures.settle(ledger.changes),
            **self.rosters.handlers,
        }

    @property
    def roster(self) -> Roster:
        return self.membership.roster

    @property
    def is_closed(self) -> bool:
        return self.membership.is_closed

    def _activity(self) -> int | None:
        """Return a number that changes whenever the node works, or None while it is working."""
        with self.lock:
            is_busy = self.branches or self.incoming.has_users_calls()
        return None if is_busy else self.recorder.messages + self.closures.changes

    # Housekeeping calls. The user's calls go through `outgoing`.

    def ask(self, node_id: NodeId, question: Question, *args: Any) -> Any:
        """Return what `question(node, *args)` gives on that node."""
        return self.outgoing.ask(node_id, question, *args)

    def tell(
        self, node_id: NodeId, question: Question, *args: Any, on_end: OnEnd = lambda _: None
    ) -> Continuation:
        """Do as `ask` does, without waiting."""
        return self.outgoing.tell(node_id, question, *args, on_end=on_end)

    # Receiving

    def receive(self, sender: NodeId, batch: m.Batch, are_calls_void: bool = False) -> None:
        """Act on a batch's messages, but with `are_calls_void` not on its calls.

        The caller has the lock.
        """
        if sender in self.membership.roster.dead or self.membership.is_closed:
            return
        self.post.opened[sender] += 1
        data = batch[0]
        for number, fields in DECODERS[data[0]](data):
            if type(fields[-1]) is list:
                message = self.post.unseal(number, fields, sender, batch)
            else:
                message = _new(KINDS[number], fields)
            if are_calls_void or self._delayed:
                self._receive_with_care(sender, message, are_calls_void)
            else:
                self._handlers[type(message)](sender, message)

    def _receive_with_care(self, sender: NodeId, message: m.Message, are_calls_void: bool) -> None:
        if are_calls_void and isinstance(message, m.Call):
            return
        if sender in self._delayed:
            self.order.accept(sender, message)
        else:
            self.deliver(sender, message)

    def deliver(self, sender: NodeId, message: m.Message) -> None:
        """Act on one message. The caller has the lock."""
        self._handlers[type(message)](sender, message)

    def _take_in_order(self, sender: NodeId, message: m.Message) -> None:
        if isinstance(message, m.Output | m.After) or sender in self.printer.senders:
            self.printer.accept(sender, message)
        else:
            self._deliver_late(sender, message)

    def _deliver_late(self, sender: NodeId, message: m.Message) -> None:
        if sender not in self.roster.dead and not self.is_closed:
            self.deliver(sender, message)

    def _fail_call(self, sender: NodeId, message: m.Undeliverable) -> None:
        if message.is_call:  # Only its caller can fail it.
            self.post.send(sender, message._replace(is_call=False, payload=None))
        elif (call := self.outgoing.cells.get(message.k)) is not None:
            call.cancel(TransferError(f"the call of `{call.name}` has failed: {message.why}"))

    def _unload_code(self, home: NodeId, forget: m.Forget) -> None:
        self.collector.discard(self.code_cache.unload(home, forget.code))
        if self.store is not None:
            self.collector.discard(self.store.releases.forget_code(home, forget.code))

    # Membership

    def locate(self, locus: str, origin: Origin = ()) -> NodeId | None:
        """Return the node that serves `locus`, or None for a pool."""
        if self.is_closed:
            raise closed()
        if locus == "driver" and self.roster.is_named:
            only = self.roster.drivers if len(self.roster.drivers) == 1 else ()
            for driver in filter(None, [driver_of(origin), *only]):
                return driver
            raise NodeLostError("driver", "no driver's call led here, so it is not known which")
        if not self.membership.roster.has(locus):
            # The locus may be newer than our roster, or be made on demand. Either way, a roster
            # that has it arrives before the keeper's answer.
            if self.keeper is not None:
                self.keeper.locate(locus)
            elif self.node_id != self.roster.keeper:
                self.ask(self.roster.keeper, Node.locate, locus)
            else:
                raise self.roster.unknown(locus)
        return self.roster.nodes.get(locus)

    def give_up_on(self, node_id: NodeId, error: Callable[[str], BaseException]) -> None:
        """End the calls to and from a node that cannot be reached.

        `error` takes the callee's locus.
        """
        self.outgoing.fail_calls_to(node_id, partial(error, locus_in(node_id)))
        self.incoming.fail_calls_from(node_id, partial(error, self.locus))

    def say(self, news: str, origin: Origin = ()) -> None:
        """Tell the user, on standard error. The caller has the lock."""
        if is_driver(self.node_id):
            self.printer.accept(self.node_id, m.Output(0, 0, "stderr", f"dcesh: {news}\n"))
        elif self.keeper is None:
            self.outlet.write(origin, "stderr", f"dcesh: {news}\n")

    # Its own work, and its end

    def _retire_code(self, record: CodeRecord) -> None:
        self.lender.retire(record)

    def on_home_thread(self, action: Callable[[], object]) -> None:
        BackgroundTask(self.scheduler, self.scheduler.home, action).schedule()

    def on_housekeeper(self, action: Callable[[], object]) -> None:
        BackgroundTask(self.scheduler, self.scheduler.housekeeper, action).schedule()

    def start_serving(self) -> None:
        """Give the node's two workers a thread each."""
        for worker in (self.scheduler.home, self.scheduler.housekeeper):
            self.start_thread(worker.serve)

    def start_thread(self, work: Callable[..., object], *args: Any) -> None:
        """Start a thread that the node cannot do without: an error in it ends the node."""

        def run() -> None:
            try:
                work(*args)
            except BaseException as error:
                self.crash(error)

        self.scheduler.start_thread(f"dcesh-{work.__name__.lstrip('_')}", run)

    def crash(self, error: BaseException) -> None:
        """End the node, loudly, as an error of ours may have left any call waiting for ever."""
        if self.is_closed:  # Its threads may trip over what has been taken down.
            return
        trace = "".join(traceback.format_exception(error)).rstrip()
        report = f"dcesh-ray itself has failed on `{self.locus}`. Please report this:\n{trace}"
        self.transport.crash(report)
        if is_driver(self.node_id):
            print(report, file=sys.stderr, flush=True)
            self.close(partial(DceshError, report))

    def cancel_all(self) -> list[Task]:
        """Cancel the user's calls, served and made, and return the tasks that are to unwind."""
        with self.lock:
            services, branches = self.incoming.users_calls(), list(self.branches)
            tasks, calls = [*services, *branches], self.outgoing.users_calls()
            # A task that was cancelled earlier is making its calls from `finally` blocks, so those
            # go on.
            spared = {call for task in tasks if task.cancelled for call in task.children}
            for service in services:
                service.abandon()
            for branch in branches:
                branch.cancel()
            for call in calls:
                if call not in spared:
                    call.cancel(closed() if call.thread else None)
        return tasks

    def close(self, error: Callable[[], BaseException] = closed) -> None:
        with self.lock:
            self.membership.is_closed = True
            for call in list(self.outgoing.cells.values()):
                call.resume(error())
            self.cancel_all()
            self.closures.cells.clear()
            self.code_cache.clear()
            self.outgoing.loans.clear()
            self.post.close()
        self.scheduler.stop()
        self.closing.ring()
        self.collector.dropped.put(None)

    def disown(self) -> None:
        """Mark the node as closed in a forked child.

        That has none of its threads, so a call would hang.
        """
        self.lock._at_fork_reinit()
        self.membership.is_closed = True
