"""Carrying a node's batches in Ray actor calls.

One call carries a batch each way: the callee holds `exchange` open until it has something for the
caller, or the caller calls again. So a call and its RET, or a call and a callback, cost one actor
call. With no call open, a node calls the other itself. The driver is no actor, so it keeps a
`listen` open to each node, which also fails when that node dies.
"""

from __future__ import annotations

import marshal
import pickle
import sys
import threading
from collections.abc import Callable
from functools import partial
from queue import Empty, SimpleQueue
from time import monotonic, sleep
from typing import Any

import ray

from dcesh_ray.calls import make_proxy
from dcesh_ray.node import DRIVER, Keeper, Node, Roster
from dcesh_ray.node.messages import Batch
from dcesh_ray.runtime.ray_internals.shortcuts import (
    caller_of,
    keep_thread_state,
    wake_politely,
    when_answered,
)
from dcesh_ray.tasks import Timers
from dcesh_ray.values.endpoint import StashLost

#: An actor's threads. Ray uses them in turn, so with few of them their stacks stay in the cache.
THREADS = 8
# Each open call takes one. So does the driver's `listen`, and two stay free for what comes next.
_MOST_HELD = THREADS - 3
# An open call also pins its arguments, so with large ones it is held only briefly.
_LARGE, _BRIEF_HOLD_SECONDS = 100_000, 0.1
# Releases wait this long for a batch that is going their way.
_TIDY_SECONDS = 0.05
_FLUSH_SECONDS = 0.0003

#: An actor call that is held open. It waits for True, "take the mail", or False, "return".
OpenCall = SimpleQueue[bool]


class Link:
    """Both directions between this node and one other. The node's lock guards it."""

    def __init__(self, life: str) -> None:
        self.life = life
        self.actor: Any = None
        self.callers: dict[str, Callable[..., Any]] = {}
        # Ray keeps no order among calls to a threaded actor, nor between calls and replies.
        self.sent = 0
        self.received = 0
        self.early: dict[int, Batch] = {}
        #: The other side's open calls, by method.
        self.open: dict[str, OpenCall] = {}
        #: Whether a thread is already on its way to take the mail.
        self.is_served = False


class _Table(dict[str, Link]):
    def __missing__(self, life: str) -> Link:
        return self.setdefault(life, Link(life))


class Links:
    """A node's `Host` on Ray. `broken(life, why)` hears of a link that may have lost a batch."""

    def __init__(
        self, life: str, broken: Callable[[str, str], None], keeper: Keeper | None = None
    ) -> None:
        self.opaque: tuple[type, ...] = (ray.ObjectRef, ray.actor.ActorHandle)
        # Ray Client has its own, in a module that needs grpc and that it alone imports.
        if client := sys.modules.get("ray.util.client.common"):
            self.opaque += (client.ClientObjectRef, client.ClientActorHandle)
        self.node = Node(life, self, make_proxy, keeper)
        self._broken = broken
        self._links = _Table()
        #: The links whose `exchange` may be held open here, the latest last.
        self._recent: dict[Link, None] = {}
        self._to_send: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._unanswered: set[object] = set()
        self._is_stopped = False
        self._timers = Timers()
        for job in (self._keep_sending, self._keep_tidy, self._timers.run):
            threading.Thread(target=job, name=f"dcesh{job.__name__}", daemon=True).start()

    # What the node asks for

    def push(self, life: str, now: bool) -> None:
        link = self._links[life]
        if link.is_served:
            return
        with self.node.lock:
            if link.is_served:
                return
            if link.open:
                link.is_served = True
                (link.open.pop("exchange", None) or link.open.pop("listen")).put(True)
                return
            if link.actor is None:
                return  # its next call, or the roster that says where it is, finds the mail
            if not now:
                link.is_served = True
                self._to_send.put(partial(self._send, link))
                return
        self._send(link)

    def flush(self) -> None:
        for _ in range(20):
            is_taken = not any(link.is_served for link in list(self._links.values()))
            sleep(_FLUSH_SECONDS)  # Ray needs the GIL again after the batch is taken
            if is_taken:
                return

    def adopt(self, roster: Roster) -> None:
        for life, actor in roster.addresses.items():
            link = self._links[life]
            if link.actor is None and life != self.node.life:
                link.actor = actor
                if self.node.life == DRIVER:
                    self._to_send.put(partial(self._listen, link))
                if self.node.post.has_mail(life):
                    self.push(life, False)
        for life in roster.dead.keys() & self._links.keys():
            for call in self._links.pop(life).open.values():
                call.put(False)

    def stash(self, buffers: list[pickle.PickleBuffer]) -> Any:
        return ray.put([pickle.PickleBuffer(buffer.raw()) for buffer in buffers])

    def unstash(self, stashed: Any) -> list[Any]:
        try:
            return list(ray.get(stashed))
        except ray.exceptions.ObjectLostError:
            raise StashLost from None

    def later(self, seconds: float, action: Callable[[], None]) -> Callable[[], None]:
        return self._timers.later(seconds, action)

    # Being called

    def exchange(self, data: bytes, beside: Any = ()) -> Any:
        sender, number, messages = marshal.loads(data)
        link = self._links[sender]
        is_large = beside or len(data) > _LARGE
        with self.node.lock:
            # Open first: the answer may be ready before this thread runs again.
            call = self._open(link, "exchange")
            self._accept(link, number, (messages, *beside))
            self._make_room(link)
        return self._hold(link, "exchange", call, _BRIEF_HOLD_SECONDS if is_large else None)

    def listen(self) -> Any:
        link = self._links[DRIVER]
        with self.node.lock:
            call = self._open(link, "listen")
        return self._hold(link, "listen", call, None)

    def _open(self, link: Link, name: str) -> OpenCall:
        if name in link.open:
            link.open[name].put(False)
        call = link.open[name] = OpenCall()
        if link.life in self.node.roster.dead:
            call.put(False)
        elif self.node.post.has_mail(link.life):
            self.push(link.life, False)
        return call

    def _make_room(self, latest: Link) -> None:
        recent = self._recent
        recent.pop(latest, None)
        recent[latest] = None
        if len(recent) > _MOST_HELD:
            del recent[oldest := next(iter(recent))]
            if call := oldest.open.pop("exchange", None):
                call.put(False)

    def _hold(self, link: Link, name: str, call: OpenCall, seconds: float | None) -> Any:
        wake_politely()
        while True:
            try:
                if not call.get(timeout=seconds):
                    return b""
            except Empty:
                with self.node.lock:
                    if link.open.get(name) is call:
                        del link.open[name]
                        return b""
                continue
            with self.node.lock:
                sealed = self._take(link)
                if sealed is not None:
                    return sealed[0] if len(sealed) == 1 else sealed
                has_room = name == "listen" or link in self._recent
                if not has_room or link.open.setdefault(name, call) is not call:
                    return b""

    # Calling

    def _send(self, link: Link) -> None:
        with self.node.lock:
            sealed = self._take(link)
        if sealed is not None:
            self._call(link, "exchange", *sealed)

    def _listen(self, link: Link) -> None:
        self._call(link, "listen")

    def _call(self, link: Link, method: str, *args: Any) -> None:
        if self._is_stopped:
            return
        try:
            if method not in link.callers:
                link.callers[method] = caller_of(link.actor, method)
            answer = link.callers[method](*args)
            self._unanswered.add(answer)
            when_answered(answer, partial(self._answered, link, method, answer))
        except Exception as error:
            self._broken(link.life, _why(error))

    def _answered(self, link: Link, method: str, answer: object, reply: Any) -> None:
        """On Ray's own event thread, which must not call Ray, or wait for anything that does."""
        keep_thread_state()
        self._unanswered.discard(answer)
        if isinstance(reply, BaseException):
            self._broken(link.life, _why(reply))
            return
        if reply:
            data, beside = (reply, ()) if isinstance(reply, bytes) else reply
            _, number, messages = marshal.loads(data)
            with self.node.lock:
                self._accept(link, number, (messages, *beside))
        if method == "listen":
            self._to_send.put(partial(self._listen, link))

    # Both

    def _take(self, link: Link) -> tuple[Any, ...] | None:
        link.is_served = False
        batch = self.node.post.take(link.life)
        if batch is None:
            return None
        link.sent += 1
        # Ray passes bytes as they are, and takes far longer over any other type.
        data = marshal.dumps((self.node.life, link.sent, batch[0]))
        # In a list, so that Ray passes references on and does not fetch them.
        return (data, list(batch[1:])) if len(batch) > 1 else (data,)

    def _accept(self, link: Link, number: int, batch: Batch) -> None:
        early = link.early
        early[number] = batch
        while link.received + 1 in early:
            link.received += 1
            self.node.receive(link.life, early.pop(link.received))

    def _keep_sending(self) -> None:
        for action in iter(self._to_send.get, None):
            action()
            del action

    def _keep_tidy(self) -> None:
        collector = self.node.collector
        while not self._is_stopped:
            collector.account(collector.dropped.get())
            sleep(_TIDY_SECONDS)
            collector.tidy()

    def stop(self) -> None:
        self._is_stopped = True
        self._to_send.put(None)
        self._timers.stop()
        self.node.collector.dropped.put(None)

    def drain(self, seconds: float) -> None:
        """Wait for open calls to fail: Ray must not call back into a Python that is exiting."""
        deadline = monotonic() + seconds
        while self._unanswered and monotonic() < deadline:
            sleep(0.002)
        self._links.clear()


def _why(error: BaseException) -> str:
    if isinstance(error, ray.exceptions.ActorUnavailableError):
        return "Ray cannot reach its actor"
    if isinstance(error, ray.exceptions.ActorDiedError):
        lines = [line.strip() for line in str(error).splitlines() if line[:1] not in ("", "\t")]
        detail = " ".join(lines[1:]).partition(" Worker exit detail")[0]
        return f"its actor died ({detail[:300]})" if detail else "its actor died"
    return f"its link failed ({type(error).__name__}: {str(error).strip()[-300:]})"
