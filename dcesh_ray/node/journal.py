"""A record of how far a node has got, kept in memory that outlasts its process.

A crash sends no message. Without this record, every call that had reached the node might have run,
so one bad item would fail all the calls queued behind it. With it, callers learn which calls had
not started, which one was running, and the small results that had not yet left.
"""

from __future__ import annotations

import itertools
import marshal
from typing import Any

from dcesh_ray.node.membership import Progress, Roster
from dcesh_ray.node.messages import Remote
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.serialize.endpoint import NodeId, number_in
from dcesh_ray.serialize.parcels import Parcel

# The buffer holds 64-bit words first, then the running function's name, and then the results.
_UNDER_WAY, _RUNNING_SENDER, _RUNNING_K, _IS_OVERFULL = range(4)
_FIRST_SENDER, _MOST_SENDERS = 4, 2048
_FIRST_LENGTH, _MOST_RESULTS = _FIRST_SENDER + 2 * _MOST_SENDERS, 1024
_NAME_AT, _NAME_BYTES = 8 * (_FIRST_LENGTH + _MOST_RESULTS), 128
_RESULTS_AT, _RESULT_BYTES = _NAME_AT + _NAME_BYTES, 512
JOURNAL_BYTES = _RESULTS_AT + _MOST_RESULTS * _RESULT_BYTES


class Journal(Step):
    """Writes the record. Each write leaves it readable, as the process can end at any moment."""

    def __init__(self, buffer: Any) -> None:
        self._bytes = memoryview(buffer)
        self._words = self._bytes[:_NAME_AT].cast("q")
        #: Sender -> its number, and the index of the word that holds its highest serial.
        self._senders: dict[NodeId, tuple[int, int]] = {}
        self._free = list(range(_FIRST_LENGTH - 1, _FIRST_SENDER, -2))
        #: For each result in turn: the index of the word that holds its length, and its offset.
        self._slots = itertools.cycle(
            enumerate(range(_RESULTS_AT, JOURNAL_BYTES, _RESULT_BYTES), _FIRST_LENGTH)
        )
        self._code: object = None

    def before_loading(self, call: CallIn) -> None:
        words, message = self._words, call.message
        number, index = self._senders.get(call.sender) or self._add(call.sender)
        if isinstance(message, Remote) and message.serial > words[index]:
            words[index] = message.serial
        words[_UNDER_WAY] += 1
        words[_RUNNING_SENDER], words[_RUNNING_K] = number, call.k

    def _add(self, sender: NodeId) -> tuple[int, int]:
        if not self._free:
            self._words[_IS_OVERFULL] = True
            return 0, _FIRST_SENDER + 1
        number, index = self._senders[sender] = number_in(sender), self._free.pop()
        self._words[index - 1], self._words[index] = number, 0
        return number, index

    def before_unpacking(self, call: CallIn) -> None:
        if call.code != self._code:
            self._code, name = call.code, call.function_name
            padded = name.encode(errors="replace").ljust(_NAME_BYTES)
            self._bytes[_NAME_AT:_RESULTS_AT] = padded[:_NAME_BYTES]

    def before_reply(self, call: CallIn, payload: Any, error: BaseException | None) -> None:
        if error is None and call.kind is Remote and call.gate is call.remark is None:
            self._note_result(call.sender, call.k, payload)
        self._words[_UNDER_WAY] -= 1
        self._words[_RUNNING_K] = 0

    def _note_result(self, sender: NodeId, k: int, payload: Any) -> None:
        """Keep a result if it is small and has no pointers. The oldest one makes room."""
        if type(payload) is Parcel:
            if payload.objects or payload.size > _RESULT_BYTES:
                return
            payload = [payload.data]
        entry = marshal.dumps((self._senders.get(sender, (-1,))[0], k, payload))
        if (length := len(entry)) <= _RESULT_BYTES:
            index, start = next(self._slots)
            self._words[index] = 0
            self._bytes[start : start + length] = entry
            self._words[index] = length

    def callers(self) -> list[NodeId] | None:
        """Return the living nodes of which a call has started here, or None if it cannot tell."""
        return None if self._words[_IS_OVERFULL] else list(self._senders)

    def on_roster(self, roster: Roster) -> None:
        for sender in filter(roster.dead.__contains__, list(self._senders)):
            self._free.append(self._senders.pop(sender)[1])


def read_progress(buffer: bytes) -> Progress | None:
    """Return what the journal of a process that has ended says, or None if it cannot tell."""
    if len(buffer) != JOURNAL_BYTES:
        return None
    words = memoryview(buffer)[:_NAME_AT].cast("q")
    if words[_IS_OVERFULL]:
        return None
    pairs = words[_FIRST_SENDER:_FIRST_LENGTH]
    started = {n: serial for n, serial in zip(pairs[::2], pairs[1::2], strict=True) if serial}
    results = {}
    for slot, length in enumerate(words[_FIRST_LENGTH:]):
        if length:
            start = _RESULTS_AT + slot * _RESULT_BYTES
            sender, k, payload = marshal.loads(buffer[start : start + length])
            results[sender, k] = payload
    is_alone = words[_UNDER_WAY] == 1 and words[_RUNNING_K]
    running = (words[_RUNNING_SENDER], words[_RUNNING_K]) if is_alone else None
    name = buffer[_NAME_AT:_RESULTS_AT].decode(errors="replace").strip(" \0")
    return Progress(started, results, running, name if words[_RUNNING_K] else "")
