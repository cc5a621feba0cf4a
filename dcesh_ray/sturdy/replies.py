"""The replies of a durable object's calls, which are saved so that a caller can ask again."""

from __future__ import annotations

import hashlib
import pickle
from typing import NamedTuple

from dcesh_ray._errors import DceshError, NodeLostError
from dcesh_ray.node import Node
from dcesh_ray.node.messages import Ret
from dcesh_ray.serialize.endpoint import NodeId, StashLost
from dcesh_ray.serialize.exceptions import summarise
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import pack_error
from dcesh_ray.sturdy.records import Claim, InDoubt, Snapshot, Superseded
from dcesh_ray.supervisor.receipts import Receipt

#: A larger reply is written once, to a file of its own, and not with every later record.
_MOST_INLINE = 64 * 1024
PARTLY_SAVED = "Part of this call may have been saved, along with a call that ran inside it"


class Reply(NamedTuple):
    to: NodeId
    ret: Ret
    #: A call through a plain pointer has none, as it is never sent again.
    receipt: Receipt | None
    #: Whether a call that ran inside this one has saved some of this one's changes.
    is_partly_saved: bool = False

    def send(self, node: Node, error: Exception | None = None, is_urgent: bool = True) -> None:
        """Send the reply, or `error` in its place."""
        if error is not None and self.is_partly_saved:
            error = DceshError(f"{error}. {PARTLY_SAVED}")
        ret = self.ret if error is None else failing(node, self.to, self.ret.k, error)
        node.post.send(self.to, ret, is_urgent)


def public(error: Exception) -> Exception:
    """Return the error in a class that users can catch by name."""
    return DceshError(*error.args) if isinstance(error, Superseded | InDoubt) else error


def failing(node: Node, to: NodeId, k: int, error: Exception) -> Ret:
    error = public(error)
    return Ret(k, summarise(error, node.locus), None, pack_error(node.endpoint, to, error))


class _Filed(NamedTuple):
    file: str
    digest: str


#: A reply as it was sent, or once it has been saved, its pickle or the file that has that.
_Kept = Ret | bytes | _Filed
#: For each caller: the lowest number that it still waits for, and its replies by number.
Table = dict[NodeId, tuple[int, dict[int, _Kept]]]


class Replies:
    def __init__(self, node: Node, claim: Claim) -> None:
        self._node, self._claim = node, claim
        saved = claim.record.replies
        self._table: Table = pickle.loads(saved) if saved else {}

    def find(self, sender: NodeId, number: int) -> Ret | None:
        """Return the reply of that call, or None if the call has left no trace."""
        lowest, own = self._table.get(sender, (0, {}))
        if (kept := own.get(number)) is None:
            if not 0 < number < lowest:
                return None
            # The caller has had the reply, but its large result ended with the earlier node.
            return self._lost(sender, "may have been saved, but its result was lost with that node")
        if isinstance(kept, _Filed):
            with self._claim.open_file(*kept) as file:
                kept = file.read()
        return pickle.loads(kept) if isinstance(kept, bytes) else kept

    def remember(self, reply: Reply | None) -> None:
        if reply is not None and reply.receipt is not None:
            number, lowest, _ = reply.receipt
            with self._node.lock:
                before, own = self._table.get(reply.to) or (0, {})
                while own and (oldest := next(iter(own))) < lowest:
                    del own[oldest]
                own[number] = reply.ret
                self._table[reply.to] = max(before, lowest), own

    def forget(self, sender: NodeId, number: int) -> None:
        with self._node.lock:
            self._table.get(sender, (0, {}))[1].pop(number, None)

    def copy(self) -> Table:
        """Return the replies of living callers, as they are now. The caller has the lock."""
        if dead := self._node.roster.dead:
            self._table = {to: entry for to, entry in self._table.items() if to not in dead}
        return {to: (lowest, dict(own)) for to, (lowest, own) in self._table.items()}

    def save_with(self, snapshot: Snapshot, table: Table) -> None:
        """Save the object together with a copy of its replies."""
        saved: Table = {}
        files: dict[str, bytes | None] = {}
        for to, (lowest, own) in table.items():
            saved[to] = lowest, {n: self._encode(to, kept, files) for n, kept in own.items()}
        self._claim.save(snapshot, pickle.dumps(saved) if saved else b"", files)
        # Each reply is encoded only once. Calls may have ended during the write.
        with self._node.lock:
            for to, (_, own) in table.items():
                current = self._table[to][1]
                for number, kept in own.items():
                    if current.get(number) is kept:
                        current[number] = saved[to][1][number]

    def _encode(self, to: NodeId, kept: _Kept, files: dict[str, bytes | None]) -> _Kept:
        """Return the saved form of a reply, and add its file to `files` if it has one."""
        if isinstance(kept, _Filed):
            files[kept.file] = None
        if not isinstance(kept, Ret):
            return kept
        data = pickle.dumps(self._lasting(to, kept), 5)
        if len(data) <= _MOST_INLINE:
            return data
        files[file := self._claim.name_file("reply")] = data
        return _Filed(file, hashlib.sha256(data).hexdigest())

    def _lasting(self, to: NodeId, ret: Ret) -> Ret:
        """Return a form of the reply that needs nothing of this node's."""
        parcel = ret.payload
        if type(parcel) is not Parcel:
            return ret
        try:
            if not parcel.has_pointers and parcel.is_stashed:
                buffers = list(map(bytes, self._node.endpoint.unstash(parcel.objects[-1])))
                return ret._replace(payload=Parcel(None, [buffers], parcel.size))
            if not parcel.has_pointers:
                return ret
        except StashLost:
            pass
        return self._lost(to, "was saved, but its result pointed into that node")

    def _lost(self, to: NodeId, how: str) -> Ret:
        why = f"the call of `{self._claim.record.name}` {how}"
        return failing(self._node, to, 0, NodeLostError(self._node.locus, why))
