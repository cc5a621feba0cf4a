"""The objects of one node that sturdy handles name, and how a call gets to one.

A call to a durable object is a `Visit`. It takes the object's turn, loads the object if need be,
runs, and hands its reply to the object's `Resident`. A pointer that comes out of such a call has a
`Tie`, so that a call through that pointer is a visit too.
"""

from __future__ import annotations

import time
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from dcesh_ray._errors import DceshError, LostChangeWarning, NodeLostError
from dcesh_ray._frames import calls_user_code
from dcesh_ray.handles.sturdy import OPEN, POINT, Itself
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.code import Fragments, exports_in
from dcesh_ray.node.incoming import IncomingCall, IncomingRemote
from dcesh_ray.node.membership import Storage
from dcesh_ray.node.messages import Receipt, Ret
from dcesh_ray.scheduler import current_caller, current_task, invoke
from dcesh_ray.scheduler.primitives import WAITABLE, shared
from dcesh_ray.scheduler.waiting import PausingEvent, wait_until
from dcesh_ray.serialize import operations
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.pointers import (
    GIVEN,
    ByReference,
    CodeInfo,
    export_of,
    function_info,
    keep,
    object_info,
    own_attributes,
)
from dcesh_ray.shipping.definitions import CALL, ORIGINAL
from dcesh_ray.sturdy.rebuilt import is_function
from dcesh_ray.sturdy.records import Claim, Record, Superseded
from dcesh_ray.sturdy.residents import Reply, Resident
from dcesh_ray.sturdy.states import Names, load_state, name_of
from dcesh_ray.sturdy.stores import open_store
from dcesh_ray.sturdy.turns import Turn

#: The objects that were used last always stay loaded. Older ones stay within a count and a size.
_ALWAYS_LOADED, _MOST_LOADED, _MOST_IDLE_BYTES = 8, 256, 64 * 2**20
#: An ending node waits so long for a running call's next `checkpoint`, and so long for a write.
CHECKPOINT_SECONDS, WRITING_SECONDS = 5.0, 60.0
_POLL_SECONDS = 0.01


class _Slot:
    """One durable name on this node, whether or not its object is loaded."""

    def __init__(self, name: str, turn: Turn) -> None:
        self.name, self.turn = name, turn
        self._resident: Resident | None = None
        self._tie: Callable[[], Tie | None] = lambda: None
        #: What a crash has lost, and the callers that have been told.
        self.loss = ""
        self.told: set[NodeId] = set()

    @property
    def resident(self) -> Resident | None:
        if self._resident is not None and self._resident.error is not None:
            self._resident = None
        return self._resident

    def hold(self, resident: Resident) -> Resident:
        self._resident, self._tie = resident, lambda: None
        return resident

    def tie(self, subjects: Subjects, resident: Resident) -> Tie:
        if (tie := self._tie()) is None or tie.resident is not resident:
            tie, resident.has_loose_parts = Tie(subjects, self, resident), True
            self._tie = weakref.ref(tie)
        return tie

    @property
    def is_in_use(self) -> bool:
        return self.turn.is_wanted or self._tie() is not None


class Visit:
    """One call's use of a durable object. Making it waits for the object's turn."""

    resident: Resident | None = None
    #: The reply that an earlier node has saved for this very call.
    saved_reply: Ret | None = None
    may_change = True

    def __init__(
        self, subjects: Subjects, slot: _Slot, call: IncomingCall, receipt: Receipt | None = None
    ) -> None:
        self._subjects, self._slot, self._call, self._receipt = subjects, slot, call, receipt
        self._is_nested = slot.turn.enter(call)
        call.visit = self

    @property
    def _is_inside_another(self) -> bool:
        return self._is_nested and len(self._slot.turn.inside) > 1

    def begin(self, resident: Resident, may_change: bool = True) -> None:
        self.resident, self.may_change = resident, may_change
        if may_change:
            resident.expect_changes()

    def checkpoint(self) -> None:
        if self.resident is not None and not self._is_inside_another and self.resident.is_due:
            self.resident.save()
            self.resident.expect_changes()

    def end(self, ret: Ret | None) -> None:
        call, turn, resident = self._call, self._slot.turn, self.resident
        if ret is not None and self.saved_reply is not None:
            ret = self.saved_reply._replace(k=ret.k)
        reply = None if ret is None else Reply(call.sender, ret, self._receipt)
        try:
            if resident is not None and ret is not None and exports_in(ret.payload):
                self._slot.tie(self._subjects, resident).extend_to(ret.payload)
            if resident is None or self._is_inside_another:
                if reply is not None:
                    reply.send(self._subjects.node)
            elif not self._is_cut_off(resident):
                is_last = call.worker.is_idle() and not turn.queue
                resident.end_call(reply, self.may_change, is_last)
        finally:
            turn.leave(call)

    def end_step(self) -> None:
        """End one step of a stream, which takes the turn again for its next."""
        self._call.visit, resident = None, self.resident
        try:
            if resident is not None and not (self._is_inside_another or self._is_cut_off(resident)):
                resident.end_step()
        finally:
            self._slot.turn.leave(self._call)

    def _is_cut_off(self, resident: Resident) -> bool:
        """Drop the object if the node's ending has stopped this call, which must leave no trace."""
        if is_cut_off := self._call.cancelled and self._subjects.is_ending:
            resident.drop(NodeLostError(self._subjects.node.locus, "it was ending"))
        return is_cut_off


class Tie:
    """Ties the pointers that came out of a durable object to it. They keep it loaded."""

    def __init__(self, subjects: Subjects, slot: _Slot, resident: Resident) -> None:
        self._subjects, self._slot, self.resident = subjects, slot, resident

    def extend_to(self, payload: Any) -> None:
        for export in exports_in(payload):
            if type(export.info) is not CodeInfo:
                export.tie = self

    def begin(self, call: IncomingCall) -> Visit:
        visit = Visit(self._subjects, self._slot, call)
        if self.resident.error is not None:
            visit.end_step()
            raise DceshError(
                f"this points into a copy of `{self._slot.name}` that has been dropped "
                f"({self.resident.error}). Get it from the durable handle again"
            )
        visit.begin(self.resident)
        return visit

    def turns_for(self, call: IncomingCall) -> _Steps:
        return _Steps(self, call)


class _Steps:
    """Makes each step of a stream a visit."""

    def __init__(self, tie: Tie, call: IncomingCall) -> None:
        self._tie, self._call = tie, call

    def __enter__(self) -> None:
        self._tie.begin(self._call)

    def __exit__(self, *_: object) -> None:
        self._call.visit.end_step()


class Subjects:
    def __init__(self, node: Node) -> None:
        self.node = node
        #: The durable names, the least recently used first.
        self._slots: OrderedDict[str, _Slot] = OrderedDict()
        self._open_store = cache(open_store)
        self.is_ending = self._is_known_to_keeper = False
        #: On the keeper: the nodes that have had a durable object.
        self.savers: set[NodeId] = set()

    @calls_user_code
    def find(self, call: IncomingRemote, fragments: Fragments) -> Callable[..., Any]:
        message: Any = call.message
        key, method, is_durable = message.subject
        if not is_durable:
            return self._function_for(call, key, fragments[CALL].value(), method)
        receipt = message.receipt or (0, 0, True)
        with self.node.lock:
            slot = self._slots.get(key) or _Slot(key, Turn(self.node.lock))
            self._slots[key] = slot
            self._slots.move_to_end(key)
        visit = Visit(self, slot, call, message.receipt)
        resident = slot.resident
        if resident is None or (method == OPEN and not self._is_current(resident, fragments)):
            claim, names = self._claim(key), Names(self.node, fragments[ORIGINAL])
            resident = self._load(slot, claim, names, is_opening=method == OPEN)
            if resident is None and receipt[2]:
                return partial(self._make, slot, claim, names, fragments[CALL])
        if slot.loss and call.sender not in slot.told:
            slot.told.add(call.sender)
            warnings.warn(slot.loss, LostChangeWarning, stacklevel=1)
        if resident is not None and method != OPEN:
            visit.saved_reply = resident.reply_to(call.sender, receipt[0])
            if visit.saved_reply is not None:
                return _do_nothing
        if resident is None or not (receipt[2] or method == OPEN):
            raise NodeLostError(
                self.node.locus,
                f"its node ended during this call, which has left no trace in `{key}` since its "
                "last checkpoint. With `retries` on the mark, the call would have been run again",
            )
        if method != OPEN:
            visit.begin(resident, _may_change(resident.value, method, message.payload))
        return self._function_for(call, key, resident.value, method)

    def _function_for(
        self, call: IncomingRemote, key: str, value: Any, method: str | None
    ) -> Callable[..., Any]:
        if method is None:
            return value  # type: ignore[no-any-return]
        if method == OPEN:
            return partial(_info_of, value)
        if method == POINT:
            return lambda: value if is_function(value) else keep(value)
        call.as_result = partial(_as_result, key, value, method, self.node.endpoint.opaque)
        if method not in operations.OPERATIONS and isinstance(value, WAITABLE):
            value = shared(value)
        return operations.find(value, method)

    # Loading and making

    def _storage(self) -> Storage:
        # A call can overtake the node's first roster.
        wait_until(lambda: self.node.roster.storage, poll=_POLL_SECONDS)
        assert self.node.roster.storage is not None
        return self.node.roster.storage

    def _claim(self, name: str) -> Claim:
        node, storage = self.node, self._storage()
        settings = storage.of(node.locus)
        if not settings.path:
            raise DceshError(
                f"`{name}` could move between the devices of a pool, so it cannot be saved on "
                "their disks. Set `storage_path` to a URL, or give each device its own locus"
            )
        if not self._is_known_to_keeper:
            self._is_known_to_keeper = True
            node.tell(node.roster.keeper, _note_saver, node.node_id)
            hosts = {storage.host, *(place.host for place in node.roster.places.values())}
            if settings.may_lose_sight and len(hosts) > 1:
                warnings.warn(
                    f"`{name}` is saved in {settings.path} on the machine of `{node.locus}`, which "
                    "may restart on a machine that cannot see that folder. Set `storage_path` in "
                    "the topology to a shared folder or a URL",
                    stacklevel=1,
                )
        self._make_room()
        return Claim(self._open_store(settings.path), name, storage.network, node.node_id)

    def _is_current(self, resident: Resident, fragments: Fragments) -> bool:
        """Say whether the loaded object is still this node's, and of its class as that is now."""
        if len(resident.turn.inside) > 1:
            return True
        names, kind = Names(self.node, fragments[ORIGINAL]), type(resident.value)
        with suppress(Superseded):
            resident.settle()
            if _class_for(resident.name, name_of(kind), names) in (kind, None):
                return True
        resident.drop(DceshError("it was opened again"))
        return False

    @calls_user_code
    def _load(self, slot: _Slot, claim: Claim, names: Names, is_opening: bool) -> Resident | None:
        def check(record: Record) -> None:
            _class_for(slot.name, record.class_name, names)
            self._check_owner(record, is_opening)

        if (found := claim.take(check)) is None:
            if is_opening:
                return None
            raise DceshError(
                f"`{slot.name}` has no save in {claim.store.path}, as `{self.node.locus}` sees it. "
                "It has been deleted, or the locus has moved to a machine that cannot see that "
                "folder: set `storage_path` in the topology to a shared folder or a URL"
            )
        if found.at_risk:
            when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(found.time))
            slot.told, slot.loss = (
                set(),
                (
                    f"`{slot.name}` has gone back to its save of {when}, as its last owner ended "
                    f"without saving. The changes of up to {found.at_risk:g} s of calls are lost "
                    "(`checkpoint_interval`)"
                ),
            )
        value = load_state(slot.name, claim.open_state(), names)
        return slot.hold(self._resident(slot, claim, value, names))

    def _check_owner(self, record: Record, is_opening: bool) -> None:
        """Have another node of this network hand the object over, or refuse a later program's."""
        node, network, owner = self.node, self._storage().network, NodeId(record.owner)
        if record.network == network and owner and owner != node.node_id:
            with suppress(NodeLostError):
                node.ask(owner, _hand_over, record.name)
        elif record.network > network and not is_opening:
            raise DceshError(
                f"`{record.name}` has been opened by another program, so this call is refused. It "
                "has one owner at a time: dc.durable(...) takes it back"
            )

    def hand_over(self, name: str) -> None:
        """Save an object and let go of it, after the calls to it that have come so far."""
        is_done = PausingEvent()

        def release() -> None:
            try:
                if (slot := self._slots.get(name)) is not None:
                    self._unload(slot, f"it has moved away from `{self.node.locus}`")
            finally:
                is_done.set()

        self.node.on_home_thread(release)
        is_done.wait()

    @calls_user_code
    def _make(
        self, slot: _Slot, claim: Claim, names: Names, make: Any, /, *args: Any, **kwargs: Any
    ) -> Any:
        value = invoke(make, args, kwargs)
        value = export_of(value).value if issubclass(type(value), ByReference) else value
        resident = self._resident(slot, claim, value, names)
        resident.save()
        return _info_of(slot.hold(resident).value)

    def _resident(self, slot: _Slot, claim: Claim, value: Any, names: Names) -> Resident:
        interval = 0 if self.is_ending else self._storage().of(self.node.locus).interval
        return Resident(self.node, slot.turn, claim, value, names, interval)

    def _make_room(self) -> None:
        """Unload the objects that have not been used for longest."""
        with self.node.lock:
            idle = [s for s in list(self._slots.values())[:-_ALWAYS_LOADED] if not s.is_in_use]
        sizes = [each.claim.record.size if (each := slot.resident) else 0 for slot in idle]
        count, size = len(idle), sum(sizes)
        for slot, own in zip(idle, sizes, strict=True):
            if count < _MOST_LOADED and size <= _MOST_IDLE_BYTES:
                return
            count, size = count - 1, size - own
            self._unload(slot, "it was not in use")

    def _unload(self, slot: _Slot, why: str) -> None:
        slot.turn.enter(caller := current_caller())
        try:
            with suppress(DceshError):  # An object that cannot be saved now stays loaded.
                if (resident := slot.resident) is not None:
                    resident.settle()
                    resident.claim.release()
                    resident.drop(DceshError(why))
                with self.node.lock:
                    if not slot.turn.queue and self._slots.get(slot.name) is slot:
                        del self._slots[slot.name]
        finally:
            slot.turn.leave(caller)

    def forget(self, name: str) -> None:
        if (slot := self._slots.get(name)) is not None and (resident := slot.resident) is not None:
            resident.drop(DceshError(f"`{name}` has been deleted"))

    # Ending

    def save_all(self, most_seconds: float) -> None:
        """Make every save due, and wait for those saves. The node is about to end."""
        self.is_ending = True
        with self.node.lock:
            residents = [each for slot in self._slots.values() if (each := slot.resident)]
        for resident in residents:
            resident.end_interval()
        wait = partial(wait_until, obeys_timeout=False, poll=_POLL_SECONDS)
        start = time.monotonic()
        while not wait(lambda: all(r.is_settled for r in residents), CHECKPOINT_SECONDS):
            is_late = time.monotonic() - start + CHECKPOINT_SECONDS > most_seconds
            if is_late or not any(each.is_writing for each in residents):
                return


def _class_for(name: str, saved: str, names: Names) -> Any:
    """Return the class that a saved object now has, if it is found. Raise if another is wanted."""
    names.adopt(saved)
    found = None
    with suppress(LookupError):
        found = names.code(saved)
    root = names.root
    if isinstance(root, type) and root not in getattr(found, "__mro__", ()):
        old = saved.partition(":")[2].rpartition(".")[2]
        raise DceshError(
            f"`{name}` is saved as a {old}, not a {root.__name__}. Choose another name, or delete "
            f"it with `del net.saved[{name!r}]`. If the class has been renamed, keep its old name "
            f"too: `{old} = {root.__name__}`"
        )
    return found


def _may_change(value: Any, method: str | None, payload: Any) -> bool:
    """Say whether a call could change the object. Reading a plain attribute cannot."""
    if method == operations.GET and type(payload) is tuple:
        return payload[0] not in own_attributes(value) or hasattr(type(value), payload[0])
    return method != POINT


def _info_of(value: Any, /, *_: Any, **__: Any) -> Any:
    return function_info(value) if is_function(value) else object_info(value)


def _do_nothing(*_: Any, **__: Any) -> None:
    pass


def _as_result(key: str, owner: Any, method: str, opaque: tuple[type, ...], value: Any) -> Any:
    if value is owner:
        return Itself(key, keep(owner))
    return operations.as_result(value, owner, method, GIVEN, opaque)


def checkpoint() -> None:
    task = current_task()
    if task is not None and isinstance(call := task.owner, IncomingCall) and call.visit:
        call.visit.checkpoint()


def subjects_of(node: Node) -> Subjects:
    assert isinstance(node.incoming.subjects, Subjects)
    return node.incoming.subjects


def _note_saver(node: Node, saver: NodeId) -> None:
    subjects = subjects_of(node)
    subjects.savers = {saver, *(each for each in subjects.savers if each not in node.roster.dead)}


def _hand_over(node: Node, name: str) -> None:
    subjects_of(node).hand_over(name)


def _save_all(node: Node, most_seconds: float) -> None:
    subjects_of(node).save_all(most_seconds)


def save_before_ending(node: Node, node_ids: list[NodeId] | None, most_seconds: float) -> None:
    """Have these nodes save, or on the keeper with None every node that has anything to save."""
    if node_ids is None:
        node_ids = [each for each in subjects_of(node).savers if each not in node.roster.dead]
    housekeeping.ask_all(node, node_ids, _save_all, most_seconds, args=(most_seconds,))
