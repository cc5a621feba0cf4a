"""One node's loans. The core calls this as a call leaves, arrives, and has its result opened."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from types import FunctionType
from typing import Any

from dcesh_ray.integrations import Unlent
from dcesh_ray.loans import exchange, snapshots
from dcesh_ray.loans.frames import Frame, bare_context
from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.lasting import Term
from dcesh_ray.loans.later import HeldResults
from dcesh_ray.loans.leaving import Leaving, Loan
from dcesh_ray.loans.ledger import Ledger, Search
from dcesh_ray.loans.names import look_up
from dcesh_ray.loans.notice import Notice
from dcesh_ray.loans.serving import TaskFrame
from dcesh_ray.loans.tables import Tables
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.incoming import IncomingCall
from dcesh_ray.node.messages import FOLLOWER, Appl, Ask, Changes
from dcesh_ray.node.origin import driver_of
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.scheduler import current_caller, current_task
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.identities import is_for_the_language
from dcesh_ray.serialize.kinds import ATOMS, inside, is_plain, travels
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import Proxy


class Lending(Tables):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.batches, self.notice = HeldResults(self), Notice(node)
        self._outgoing = node.outgoing

    # Frames

    @staticmethod
    def uses_kept(call: Any, parcel: Any) -> bool:
        """Tell whether a call is given anything that its node has kept from earlier calls."""
        if call.kind is Appl or call.message.subject is not None:
            return True
        return type(parcel) is Parcel and parcel.has_pointers and bool(parcel.come_home())

    def open(self, call: Any) -> TaskFrame | None:
        uses_kept = self.keeping and self.globals is None and self.uses_kept(call, call.message[-1])
        if (ticket := call.message[-2]) is None and not uses_kept:
            return None
        frame = TaskFrame(self, call, ticket[0] if ticket else bare_context(call.origin), ticket)
        if call.flags & FOLLOWER:
            frame.is_follower = True
        if uses_kept:
            frame.take_kept()
        return frame

    def open_for_result(self, call: Any, box: list[Any]) -> TaskFrame | None:
        if self.globals is None or call.kind is not Appl:
            return None
        return TaskFrame(self, call, bare_context(call.origin))

    def current_frame(self, may_open: bool) -> TaskFrame | None:
        """Return the frame of the call that the calling code runs for.

        A thread or a batch's run has none, and works for the latest call that is under way.
        """
        own = task = (current := current_task()) and current.owner
        while task is not None:
            if task.frame is not None and not task.frame.is_over:
                return task.frame  # type: ignore[no-any-return]
            task = task.starter
        if self.globals is None and not isinstance(own, IncomingCall) and not (own and own.starter):
            home = own and driver_of(own.origin)
            for frame in reversed(list(self.frames)):
                if frame.view is not None and home in (None, frame.view.home):
                    return frame  # type: ignore[no-any-return]
        if (
            own is not None
            and may_open
            and not own.ended
            and (own.is_branch or isinstance(own, IncomingCall))
        ):
            return TaskFrame(self, own, bare_context(own.origin))
        return None

    # A call that leaves

    def detaching(self, release: Any) -> AbstractContextManager[object]:
        return snapshots.freezing(snapshots.Freezer(self, release)) if release else nullcontext()

    def lend(self, call: Continuation, request: Any, node_id: NodeId | None) -> tuple[Any, Any]:
        args, is_remote = request.args, type(request) is RemoteRequest
        own = request.wants if is_remote else None
        is_bare = not request.kwargs and ATOMS.issuperset(map(type, args))
        if is_bare and type(term := call.burst) is Term and term.ticket and term.wanted == (own,):
            return term.ticket, args
        to = None if is_remote and (request.retries or request.subject) else node_id
        if (freezer := snapshots.current_freezer()) is not None:
            return freezer.lend(call, request, to)
        has_data = not (is_bare or _are_simple(args, request.kwargs)) and not is_for_the_language()
        frame = self.current_frame(False) if self.frames else None
        if frame is None and self.globals is None and (has_data or own):
            frame = self.current_frame(True)
        uses_kept = not is_remote or request.subject is not None
        if self.keeping and not (uses_kept or is_bare):
            uses_kept = any(issubclass(type(each), Proxy) for each in args)
        if frame is None and not (has_data or own or (uses_kept and self.keeping and self.globals)):
            return None, args if is_bare else self._outgoing.pack_arguments(call, request, to)
        leaving = Leaving(self, self.notice, call, request, node_id, frame)
        leaving.prepare(own, has_data, uses_kept)
        if has_data:
            payload = self._outgoing.pack_arguments(call, request, to, leaving.packing())
        else:
            payload = args if is_bare else self._outgoing.pack_arguments(call, request, to)
        ticket = leaving.ticket()
        if (
            is_bare
            and frame is None
            and type(call.burst) is Term
            and not (is_remote and request.retries)
        ):
            call.burst.ticket = ticket
        return ticket, payload

    # A result that is opened

    def accept(self, sender: NodeId, changes: Changes) -> None:
        exchange.accept(self, sender, changes)

    def settle(self, call: Continuation, parcel: Any) -> None:
        loan, call.loan = call.loan, None
        frame = loan and loan.frame
        if call.remark is not None:
            with current_caller():
                self._settle(call, parcel, loan, None if frame is None or frame.is_over else frame)
        # A pointer that has come home is one of the objects that this node keeps.
        may_be_kept = self.globals is None and self.keeping and call.kind is not Ask
        has_kept = may_be_kept and type(parcel) is Parcel and parcel.come_home()
        if has_kept and (frame := self.current_frame(True)) is not None:
            frame.need_kept()

    def take_up(self, value: object) -> None:
        if self.globals is None and not is_plain(value) and (frame := self.current_frame(True)):
            search = Search(Ledger((self.node_id, -1)), [], cache(partial(inside, value)))
            search.keeps_looks = search.copies_arrays = False
            if wanted := self.wants_in(search.run([value]), frame.view)[0]:
                frame.need(wanted)

    def _settle(
        self, call: Continuation, parcel: Any, loan: Loan | None, frame: TaskFrame | None
    ) -> None:
        receipts, stirred, names, wanted, lingers, seconds = call.remark
        stock = loan.stock if loan else None
        if lingers is True and stock is not None:
            self.lent_to_generators[stock.id] = stock, call.node_id
        ended = self.lent_to_generators.pop(lingers, None)  # This keeps the stock until the end.
        for receipt in receipts:
            stirred |= exchange.collect(self, call.node_id, receipt)
        if seconds and self.globals is not None:
            self.notice.add(seconds, call.burst, stock)
        if frame is None and self.globals is None and (names or wanted):
            frame = self.current_frame(True)
        named: list[Any] = []
        own = {stock.id} if stock is not None else set()
        if frame is not None:
            if stirred or wanted or any(name[0] not in own for name in names):
                frame.catch_up(stirred, [name for name in names if name[0] not in own], wanted)
            named = look_up(frame, names)
        elif names:
            stocks = tuple({stock_id for stock_id, _ in names if stock_id[1]})
            view = bare_context(call.origin)[0]
            other = Frame(self, (view, stocks, (), (), False))
            is_own = all(stock_id[0] == self.node_id for stock_id, _ in names)
            named = look_up(other, names) if is_own else exchange.resolve(other, names)
        if named and type(parcel) is Parcel:
            parcel.named = named
            parcel.has_lent_data = not all(form_of(each).is_code for each in named)
        del ended


def _are_simple(args: Iterable[Any], kwargs: dict[str, Any]) -> bool:
    """Tell whether all the arguments are plain values, pointers or callbacks."""
    for each in (*args, *kwargs.values()):
        kind = type(each)
        if not (
            is_plain(each)
            or kind is Unlent
            or issubclass(kind, Proxy)
            or (kind is FunctionType and not travels(each))
        ):
            return False
    return True
