"""The calls that a node is serving."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from dcesh_ray._errors import NodeLostError
from dcesh_ray.node.application import ApplService
from dcesh_ray.node.messages import IF_IDLE, Appl, Ask, Bounce, Call, Cancel, Credit, Remote, Start
from dcesh_ray.node.service import AskService, Parts, RemoteService, Service, Undo
from dcesh_ray.values.endpoint import locus_in

_MOST_UNDOABLE = 1024
_SERVICES: dict[type, Callable[..., Service]] = {
    Remote: RemoteService,
    Start: RemoteService,
    Appl: ApplService,
    Ask: AskService,
}


@dataclass
class Server(Parts):
    """The node's lock is held around every method."""

    #: By their sender and its `k`.
    services: dict[tuple[str, int], Service] = field(default_factory=dict)
    #: The latest calls that took a lock or entered a block, and the call that undoes each if its
    #: RET is never seen.
    undoable: dict[tuple[str, int], Undo] = field(default_factory=dict)
    #: Set once the process has been told to end. A new call then fails with the node's loss.
    is_ending: bool = False

    def serve(self, sender: str, message: Call) -> None:
        kind, k = type(message), message.k
        if self.is_ending and kind is not Ask:
            return
        if type(message) is Remote and message.pooling == IF_IDLE and self.scheduler.is_busy:
            self.post.send(sender, Bounce((k,)))
            return
        if self.recorder.is_tracing:
            self.recorder.call_received(kind, sender, k)
        service = self.services[sender, k] = _SERVICES[kind](self, sender, message)
        if self.scheduler.threads is None or service.only_waits:
            service.schedule()
        else:
            service.schedule_on_threads()

    def cancel(self, sender: str, message: Cancel) -> None:
        if (service := self.services.get((sender, message.k))) is not None:
            service.is_interrupted = message.is_interrupt
            service.abandon()
        elif (undo := self.undoable.pop((sender, message.k), None)) is not None:
            self._undo(sender, undo)

    def note_end(self, service: Service) -> None:
        self.services.pop((service.sender, service.k), None)
        if service.undo is None:
            return
        if service.has_failed or not service.is_wanted:
            self._undo(service.sender, service.undo)
            return
        self.undoable[service.sender, service.k] = service.undo
        if len(self.undoable) > _MOST_UNDOABLE:
            del self.undoable[next(iter(self.undoable))]

    def _undo(self, sender: str, undo: Undo) -> None:
        service = ApplService(self, sender, undo.message, undo.find())
        service.is_wanted = False
        service.schedule()

    def credit(self, sender: str, credit: Credit) -> None:
        service = self.services.get((sender, credit.k))
        if service is not None and service.feeder is not None:
            service.feeder.credit(credit.items, credit.size)

    def withdraw(self, sender: str, ks: list[int]) -> list[int]:
        """Drop those of these calls that have not started, and give their `k`s."""
        found = [k for k in ks if (s := self.services.get((sender, k))) is not None and s.claim()]
        for k in found:
            del self.services[sender, k]
        return found

    def cancel_calls_from(self, lives: set[str]) -> None:
        for service in list(self.services.values()):
            if service.sender in lives:
                service.abandon()

    def close_blocks_of(self, lost: set[str]) -> None:
        """The dead cannot leave their `with` blocks, and others may wait to enter."""
        # One whose `__enter__` has yet to end is undone when it does.
        entering = {id(each.undo.message) for each in self.services.values() if each.undo}
        for cell in [cell for cell in self.closures.cells.values() if cell.blocks]:
            for life, leave in reversed(cell.blocks):
                if life in lost and id(leave) not in entering:
                    error = NodeLostError(locus_in(life), self.membership.roster.dead[life])
                    self._undo(life, Undo(leave._replace(payload=(error,)), lambda: None))

    def fail_calls_from(self, life: str, error: Callable[[], BaseException]) -> None:
        for service in list(self.services.values()):
            if service.sender == life:
                service.verdict = error()
                service.cancel()

    def give_back(self, sender: str) -> None:
        """Bounce the later half of the sender's pool calls that have not started."""
        waiting = [s for s in self.services.values() if s.sender == sender and s.is_movable]
        if ks := self.withdraw(sender, [service.k for service in waiting[len(waiting) // 2 :]]):
            self.post.send(sender, Bounce(tuple(ks)))

    def users_calls(self) -> list[Service]:
        """All but housekeeping."""
        return [service for service in self.services.values() if service.kind is not Ask]

    def has_users_calls(self) -> bool:
        return any(service.kind is not Ask for service in self.services.values())
