"""The outboxes: messages in, batches out. Pointers are counted here, as they really leave."""

from __future__ import annotations

import pickle
import threading
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from dcesh_ray.node.crossing import Parcel
from dcesh_ray.node.messages import DRIVER, LEDGER, OUTPUT, Batch, Message
from dcesh_ray.node.pointers import Export, Proxy

if TYPE_CHECKING:
    from dcesh_ray.node.node import Node

_MOST_UNPRINTED = 2000


class Post:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._outboxes: defaultdict[str, deque[Message]] = defaultdict(deque)
        # Messages wait here for the driver to print what came before them. Without that, the
        # next node's prints, or the result, could overtake ours on another link.
        self._behind_prints: deque[tuple[int, str, Message]] = deque()
        self._written = 0
        self._printed = 0
        self.has_room = threading.Event()
        self.has_room.set()

    def queue(self, life: str, message: Message) -> None:
        """Put a message after all that was printed so far. The caller tells the host."""
        if life == self._node.life:
            with self._node.lock:
                self._node.deliver(life, _unpacked_at_home(message))
            return
        if self._printed != self._written:
            with self._node.lock:
                if self._printed != self._written:
                    self._behind_prints.append((self._written, life, message))
                    return
        self._outboxes[life].append(message)

    def send(self, life: str, message: Message, now: bool = False) -> None:
        self.queue(life, message)
        self._node.host.push(life, now)

    def express(self, life: str, message: Message) -> None:
        """Send without waiting for prints."""
        self._outboxes[life].append(message)
        self._node.host.push(life, False)

    def write(self, k: int, stream: str, text: str) -> None:
        with self._node.lock:
            self._written += 1
            if self._written - self._printed > _MOST_UNPRINTED:
                self.has_room.clear()
            self.express(DRIVER, (OUTPUT, k, stream, text))

    def printed(self, count: int) -> None:
        with self._node.lock:
            printed = self._printed + count
            while self._behind_prints and self._behind_prints[0][0] <= printed:
                self.express(*self._behind_prints.popleft()[1:])
            # Only now, or a sender that skips the lock could overtake those above.
            self._printed = printed
            if self._written - printed <= _MOST_UNPRINTED // 2:
                self.has_room.set()

    def has_mail(self, life: str) -> bool:
        if life in self._node.roster.dead:
            self.discard(life)
        return bool(self._outboxes.get(life) or self._node.heap.ledgers.get(life))

    def discard(self, life: str) -> None:
        self._outboxes.pop(life, None)

    def take(self, life: str) -> Batch | None:
        """All that is waiting for `life`. The transport must deliver batches once and in order."""
        node = self._node
        with node.lock:
            if life in node.roster.dead:
                self.discard(life)
                return None
            if not node.dropped.empty():
                node.reap()
            # The ledger may go first: a message that is still here keeps its pointers alive.
            ledger = node.heap.ledgers.pop(life, None)
            messages: list[Message] = [(LEDGER, ledger)] if ledger else []
            beside: list[Any] = []
            outbox = self._outboxes[life]
            for _ in range(len(outbox)):
                message = outbox.popleft()
                if type(message[-1]) is Parcel:
                    message = (*message[:-1], self._seal(message[-1], life, beside))
                messages.append(message)
        return (pickle.dumps(messages, 5), *beside) if messages else None

    def _seal(self, parcel: Parcel, life: str, beside: list[Any]) -> list[Any]:
        sealed: list[Any] = [parcel.data, parcel.size]
        for item in parcel.objects:
            if isinstance(item, Export | Proxy):
                sealed.append(self._node.heap.give(item, life))
            else:
                beside.append(item)
                sealed.append(len(beside))
        return sealed

    def open(self, sender: str, batch: Batch) -> Iterator[Message]:
        """The messages of a batch. Their pointers are counted even if their values never load."""
        accept = self._node.heap.accept
        for message in pickle.loads(batch[0]):
            if type(message[-1]) is list:
                data, size, *entries = message[-1]
                objects = [batch[e] if type(e) is int else accept(e, sender) for e in entries]
                message = (*message[:-1], Parcel(data, objects, size))
            yield message


def _unpacked_at_home(message: Message) -> Message:
    parcel = message[-1]
    if type(parcel) is not Parcel:
        return message
    objects = [item.value if type(item) is Export else item for item in parcel.objects]
    return *message[:-1], Parcel(parcel.data, objects, parcel.size)
