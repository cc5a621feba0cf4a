"""Keeping output in program order, though each node's output has a link of its own.

A node's `Stamp` names the latest output of each node that came before all it does now. When the
stamp has changed, the change goes in an AFTER ahead of the node's next message on each link. The
reader of that output holds back what follows an AFTER until the output has come. So no node waits
for its prints to be shown.

The node's lock is held around every method.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable
from functools import partial
from itertools import takewhile
from typing import cast

from dcesh_ray.node.membership import Membership
from dcesh_ray.node.messages import After, Message, Output
from dcesh_ray.serialize.endpoint import NodeId

#: A reader gives up on output whose node has sent none for this long, as its link may be cut.
_PATIENCE_SECONDS = 2.0


class Stamp:
    def __init__(self, node_id: NodeId) -> None:
        self._node_id = node_id
        #: It grows with each change.
        self.version = 0
        #: For each (reader, writer): the version that last changed it, and the output's serial.
        #: The latest change is last.
        self._latest: dict[tuple[NodeId, NodeId], tuple[int, int]] = {}

    def add(self, reader: NodeId, writer: NodeId, serial: int) -> None:
        if serial > self._latest.get((reader, writer), (0, 0))[1]:
            self.version += 1
            self._latest.pop((reader, writer), None)
            self._latest[reader, writer] = self.version, serial

    def news_for(self, node_id: NodeId, version: int) -> list[After]:
        """Return the AFTER, if any, for a node that has had that version of the stamp."""
        changes = takewhile(lambda item: item[1][0] > version, reversed(self._latest.items()))
        # A node knows of its own output, and ours is ahead on the same link.
        outputs = tuple(
            (reader, writer, serial)
            for (reader, writer), (_, serial) in changes
            if writer != node_id and (reader, writer) != (node_id, self._node_id)
        )
        return [After(outputs)] if outputs else []

    def forget(self, dead: NodeId) -> None:
        if self._latest:
            self._latest = {pair: at for pair, at in self._latest.items() if dead not in pair}


class OutputOrder:
    """Holds back a sender's messages until the output that came before them has arrived."""

    def __init__(
        self,
        membership: Membership,
        stamp: Stamp,
        later: Callable[[float, Callable[[], None]], object],
        pass_on: Callable[[NodeId, Message], None],
        delayed: Counter[NodeId],
    ) -> None:
        """`pass_on` takes the messages in their order. It gets an AFTER that names own output.

        A sender counts once in `delayed` while its messages are held.
        """
        self._membership, self._stamp = membership, stamp
        self._later, self._pass_on, self._delayed = later, pass_on, delayed
        #: The messages that are held, by sender. The first of each is an AFTER.
        self.held: dict[NodeId, deque[Message]] = {}
        #: The serial of the latest output that has come from each writer, or been given up.
        self._arrived: dict[NodeId, int] = {}
        self._has_timer = self._is_releasing = False

    def accept(self, sender: NodeId, message: Message) -> None:
        if sender in self.held:
            self.held[sender].append(message)
        elif not self._take(sender, message):
            self.held[sender] = deque([message])
            self._delayed[sender] += 1
            self._watch()
        elif self.held and type(message) is Output:
            self._release()

    def _take(self, sender: NodeId, message: Message) -> bool:
        """Pass a message on, unless it is an AFTER that has to wait."""
        if type(message) is Output:
            self._arrived[sender] = max(message.serial, self._arrived.get(sender, 0))
        elif type(message) is After:
            if self._missing(message):
                return False
            others = [each for each in message.outputs if each[0] != self._membership.node_id]
            for output in others:
                self._stamp.add(*output)
            if len(others) == len(message.outputs):
                return True
        self._pass_on(sender, message)
        return True

    def _missing(self, after: After) -> dict[NodeId, int]:
        own, dead = self._membership.node_id, self._membership.roster.dead
        return {
            writer: serial
            for reader, writer, serial in after.outputs
            if reader == own and serial > self._arrived.get(writer, 0)
            if writer not in dead or writer in self.held
        }

    def _release(self) -> None:
        if self._is_releasing:  # A message that was passed on has announced a death.
            return
        self._is_releasing = has_moved = True
        while has_moved:  # One sender's output may free another's.
            has_moved = False
            for sender, messages in list(self.held.items()):
                while messages and self._take(sender, messages[0]):
                    messages.popleft()
                    has_moved = True
                if not messages:
                    del self.held[sender]
                    self._delayed -= Counter([sender])
        self._is_releasing = False

    def _watch(self) -> None:
        if self.held and not self._has_timer:
            self._has_timer = True
            awaited = [
                (writer, serial, self._arrived.get(writer))
                for messages in self.held.values()
                for writer, serial in self._missing(cast(After, messages[0])).items()
            ]
            self._later(_PATIENCE_SECONDS, partial(self._give_up, awaited))

    def _give_up(self, awaited: list[tuple[NodeId, int, int | None]]) -> None:
        with self._membership.lock:
            self._has_timer = False
            for writer, serial, before in awaited:
                if self._arrived.get(writer) == before:
                    self._arrived[writer] = serial
            self._release()
            self._watch()

    def forget(self, dead: NodeId) -> None:
        if dead not in self.held:
            self._arrived.pop(dead, None)
        self._release()
