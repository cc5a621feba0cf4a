"""The continuation heap: this node's calls that are under way, and where each is sent."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from dcesh_ray._errors import NodeLostError
from dcesh_ray._frames import call_site
from dcesh_ray.node.continuation import Continuation, Draft, Route
from dcesh_ray.node.finalizers import NoResult, collection, is_in_our_way
from dcesh_ray.node.host import Host
from dcesh_ray.node.journal import payload_of
from dcesh_ray.node.lost_changes import check_result
from dcesh_ray.node.membership import Membership, closed, is_driver
from dcesh_ray.node.messages import (
    Appl,
    Ask,
    Call,
    Cancel,
    Item,
    Recall,
    Ret,
)
from dcesh_ray.node.news import News
from dcesh_ray.node.pools import Pools
from dcesh_ray.node.post import Post
from dcesh_ray.node.recorder import Recorder
from dcesh_ray.tasks import current_caller
from dcesh_ray.values.endpoint import Endpoint, locus_in, number_in
from dcesh_ray.values.parcels import Parcel
from dcesh_ray.values.pointers import Code, address_of

#: How long a call that may be repeated waits for a lost locus whose machine is away.
_RETURN_SECONDS = 180.0


class ContinuationHeap:
    def __init__(
        self,
        membership: Membership,
        endpoint: Endpoint,
        post: Post,
        recorder: Recorder,
        news: News,
        host: Host,
        in_background: Callable[[Callable[[], object]], None],
    ) -> None:
        self.cells: dict[int, Continuation] = {}
        self.pointers: Iterator[int] = itertools.count(1)
        self.endpoint, self.life = endpoint, endpoint.life
        self.is_driver = is_driver(endpoint.life)
        self.lock: Any = membership.lock
        self._membership = membership
        self._post = post
        self._recorder = recorder
        #: Life -> how many of the calls are under way there.
        self.load: defaultdict[str, int] = defaultdict(int)
        self._pools = Pools(membership, self.load)
        self._host, self._later = host, host.later
        self._news, self._in_background = news, in_background

    def wait_for(self, send: Callable[..., None], *details: Any) -> Any:
        """Make a continuation, have `send(call, *details)` send it, and wait for the RET."""
        if self.lock._is_owned() or (collection.args[0] == "start" and is_in_our_way()):
            self._in_background(partial(self.wait_for, send, *details))
            return NoResult()
        caller = current_caller()
        with caller:
            self._news.look()
            worker = caller.worker
            if worker is caller:
                worker.reader = self._host.reader
            call = Continuation(self, caller, caller.wake)
            call.is_last = worker.is_idle()
            try:
                send(call, *details)
                while not call.is_over:
                    caller.pause()
            except BaseException:
                call.abandon()
                raise
        if not call.gives_a_copy:
            return call.result()
        result = call.result()
        check_result(result, call.name, locus_in(call.life))
        return result

    def send(self, call: Continuation, life: str, message: Call) -> None:
        with self.lock:
            if self._membership.is_closed:
                raise closed()
            if call.is_over:
                return
            is_first, call.life, call.kind = not call.life, life, type(message)
            if type(message.payload) is Parcel:
                call.size = message.payload.size
            if call.site is None and is_first and (call.size or call.context is not None):
                call.site = call_site(4)
            self.cells[call.k] = call
            self.load[life] += 1
            if call.parent is not None:
                call.parent.adopt(call)
                if call.is_over:
                    return
            if call.deadline is not None and is_first:
                call.deadline.watch(call, self._later)
                if call.is_over:
                    return
            if life in self._membership.roster.dead:
                self._lose(call, has_left=False)
                return
            if call.kind is not Ask:
                self._news.tell(life)
            self._recorder.call_sent(message, life, call.name, is_first)
            if not call.is_last:
                # Under the lock, or a CANCEL from another thread could go before its call.
                self._post.send(life, message)
                return
            call.is_last = False
            self._post.queue(life, message)
        self._post.push(life, True)

    def send_by_route(self, call: Continuation) -> None:
        with self.lock:
            if (route := call.route) is not None:
                life, pooling = self._pools.choose(route.locus, route.tried)
                if call.k in self.cells:
                    self.load[call.life] -= 1
                call.is_last = False
                message = route.message
                serial = next(self.pointers) if call.life else call.k
                if message.pooling != pooling or message.serial != serial:
                    message = message._replace(pooling=pooling, serial=serial)
                call.serial = serial
                self.send(call, life, message)

    def send_draft(self, call: Continuation, draft: Draft) -> None:
        call.name, call.needs = draft.name, draft.needs
        own = {"k": call.k, "trail": call.trail, "chain": call.chain, "flags": call.flags}
        message = draft.message._replace(**own, payload=draft.payload)  # type: ignore[arg-type]
        if isinstance(message, Appl):
            self.send(call, address_of(draft.needs).life, message)
        else:
            call.route = Route(str(draft.locus), message, set())
            call.is_repeatable, call.retries = draft.retries > 0, draft.retries
            self.send_by_route(call)

    def add_item(self, item: Item) -> None:
        if (call := self.cells.get(item.k)) is not None and call.on_item is not None:
            call.on_item(item.payload)

    def resume(self, sender: str, ret: Ret) -> None:
        k, failure, changed, payload = ret
        call = self.cells.get(k)
        if call is None:  # it was cancelled
            return
        if self._recorder.is_tracing:
            self._recorder.ret_received(call.kind, sender, k)
        route = call.route
        if changed and _is_news(call.needs):
            call.changed = changed
        call.resume(failure, payload)
        if route is not None and not self.load[sender]:
            for life in self._pools.to_recall(route.locus):
                self._post.send(life, Recall(route.locus))

    def send_elsewhere(self, life: str, ks: tuple[int, ...]) -> None:
        for k in ks:
            call = self.cells.get(k)
            if call is not None and call.route is not None:
                call.route.tried.add(life)
                self.send_by_route(call)

    def tell_cancelled(self, call: Continuation, is_interrupt: bool) -> None:
        self._recorder.call_ended(call.kind, call.life, call.k, "cancelled")
        self._post.send(call.life, Cancel(call.k, is_interrupt))

    def tell_unseen(self, call: Continuation) -> None:
        self._post.send(call.life, Cancel(call.k))

    def mind_deaths(self, lost: set[str]) -> None:
        """At each new roster. Calls that wait for a locus to return have a dead `life` too."""
        dead = self._membership.roster.dead
        withdrawn = {k for life in lost for k in self._post.withdraw_calls(life)}
        for call in [call for call in self.cells.values() if call.life in dead]:
            if not call.is_over:
                self._lose(call, has_left=call.life in lost and call.k not in withdrawn)

    def _lose(self, call: Continuation, has_left: bool) -> None:
        """Finish, send again or fail a call whose node is dead."""
        route, roster = call.route, self._membership.roster
        progress = roster.last_progress if has_left else None
        key = number_in(self.life), call.k
        if has_left:
            self._recorder.call_ended(call.kind, call.life, call.k, "lost")
        if progress is not None and key in progress.results:
            call.resume(None, payload_of(progress.results[key]))
            return
        may_have_run = has_left and (
            progress is None or route is None or progress.has_started(self.life, call.serial)
        )
        # If another call was the only one under way, this one had ended, and is not to blame.
        is_suspect = may_have_run and (progress is None or progress.running in (None, key))
        may_repeat = call.retries > 0 if is_suspect else call.is_repeatable
        if route is not None and (may_repeat or not may_have_run):
            call.retries -= is_suspect
            if self._pools.has_living(route.locus):
                self.send_by_route(call)
                return
            if call.is_repeatable and self._pools.may_return(route.locus):
                give_up = partial(self._stop_waiting, call.k, call.life)
                call.timers += (self._later(_RETURN_SECONDS, give_up),)
                return
        why = roster.dead[call.life]
        if progress is not None and progress.function and call.kind is not Ask:
            which = "this call" if progress.running == key else "a call"
            why += f". It was running {which} of `{progress.function}`"
        call.resume(NodeLostError(locus_in(call.life), why))

    def _stop_waiting(self, k: int, life: str) -> None:
        with self.lock:
            if (call := self.cells.get(k)) is not None and call.life == life:
                call.resume(NodeLostError(locus_in(life), self._membership.roster.dead[life]))

    def fail_calls_to(self, life: str, error: Callable[[], BaseException]) -> None:
        """The node may be alive, so they are never repeated."""
        self._post.withdraw_calls(life)
        for call in [call for call in self.cells.values() if call.life == life]:
            if call.resume(error()):
                self._recorder.call_ended(call.kind, life, call.k, "lost")

    def count_calls_to(self, life: str) -> int:
        return self.load[life]

    def users_call_to(self, life: str) -> Continuation | None:
        return next((call for call in self.users_calls() if call.life == life), None)

    def users_calls(self) -> list[Continuation]:
        """All but housekeeping."""
        return [call for call in self.cells.values() if call.kind is not Ask]


def _is_news(code: Any) -> bool:
    """Each replica of a pool reports a function's lost changes, and the caller is told once."""
    if not issubclass(type(code), Code):
        return True
    is_news, code.has_lost_changes = not code.has_lost_changes, True
    return is_news
