"""The objects of one node that sturdy handles name, and how a call gets to one.

A call to a durable object is a `Visit`. It takes the object's turn, loads the object if need be,
runs, and hands its reply to the object's `Resident`.
"""

from __future__ import annotations

import math
import warnings
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError, NodeLostError
from dcesh_ray._frames import calls_user_code
from dcesh_ray.handles import load
from dcesh_ray.handles.sturdy import OPEN, POINT, Itself
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.code import Fragments, exports_in
from dcesh_ray.node.incoming import IncomingRemote
from dcesh_ray.node.releases import release_of
from dcesh_ray.node.steps import Step
from dcesh_ray.scheduler import current_caller, current_task, invoke
from dcesh_ray.scheduler.primitives import WAITABLE, shared
from dcesh_ray.scheduler.waiting import PausingEvent, wait_until
from dcesh_ray.serialize import operations
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.pointers import (
    GIVEN,
    ByReference,
    export_of,
    function_info,
    keep,
    object_info,
    own_attributes,
)
from dcesh_ray.shipping.definitions import CALL, ORIGINAL
from dcesh_ray.shipping.pinned import Mark, Pinned
from dcesh_ray.sturdy import arguments
from dcesh_ray.sturdy.built import CATCH_UP, Built, is_function
from dcesh_ray.sturdy.durable import RESTORED, latest_opener
from dcesh_ray.sturdy.layout import Record
from dcesh_ray.sturdy.records import Claim, Superseded
from dcesh_ray.sturdy.residents import Resident
from dcesh_ray.sturdy.settings import Storage, storage_in
from dcesh_ray.sturdy.side_calls import tie_arguments
from dcesh_ray.sturdy.states import Names, load_state, name_of
from dcesh_ray.sturdy.stores import open_store, require_lasting
from dcesh_ray.sturdy.turns import Turn
from dcesh_ray.sturdy.visits import Slot, Visit, visit_of

#: The objects that were used last always stay loaded. Older ones stay within a count and a size.
_ALWAYS_LOADED, _MOST_LOADED, _MOST_IDLE_BYTES = 8, 256, 64 * 2**20
#: An ending node waits so long for a running call's next `checkpoint`, and so long for a write.
CHECKPOINT_SECONDS, WRITING_SECONDS = 5.0, 60.0
_POLL_SECONDS = 0.01


class Subjects(Step):
    def __init__(self, node: Node) -> None:
        self.node = node
        #: The durable names, the least recently used first.
        self._slots: OrderedDict[str, Slot] = OrderedDict()
        self._open_store = cache(open_store)
        self.is_ending = self._is_known_to_keeper = False
        #: On the keeper: the nodes that have had a durable object.
        self.savers: set[NodeId] = set()

    def after_packing(self, call: Any, parcel: Any) -> None:
        if self._slots and exports_in(parcel):
            tie_arguments(call.caller, parcel)

    @calls_user_code
    def find_subject(self, call: IncomingRemote, fragments: Fragments) -> Callable[..., Any]:
        message: Any = call.message
        key, method, origin, *receipts = message.subject
        call.code = call.code, key, method
        if not origin:
            self._enter_rebuilt(call, built := fragments[CALL], fragments[ORIGINAL])
            return self._for_rebuilt(call, key, built, method, *receipts)
        with self.node.lock:
            slot = self._slots.get(key) or Slot(key, Turn(self.node.lock))
            self._slots[key] = slot
            self._slots.move_to_end(key)
        visit = Visit(self, slot, call, *receipts)
        number, _, may_run = receipts[0] if receipts else (0, 0, True)
        if method == OPEN:
            return partial(self._open, visit, fragments, may_run)
        try:
            resident = self._resident_for(slot, fragments, origin)
            self.node.code_cache.tables.use(call, resident.modules)
            visit.saved_reply = resident.replies.find(call.sender, number)
        except DceshError as error:
            if may_run and message.serial == message.k:
                raise
            raise DceshError(
                f"{error}. This call was first sent to another node, and may have been saved "
                "there, in whole or in part"
            ) from error
        slot.warn_of_loss(call.sender)
        if visit.saved_reply is not None:
            return _do_nothing
        if not may_run:
            raise self._cut_off(key)
        visit.begin(resident, _may_change(resident.value, method, message.payload))
        return self._function_for(call, key, resident.value, method)

    @calls_user_code
    def _enter_rebuilt(self, call: IncomingRemote, built: Built, make: Pinned | None) -> None:
        """Give a call the object's modules and globals. `make` is None for a release's handle."""
        if make is None or built.recipe[0] is make or call.modules is None:
            self.node.code_cache.tables.use(call, built.modules)
        else:  # It was rebuilt from a release, and its driver's own call borrows the real globals.
            Mark(make).body()
            call.modules = built.modules

    @calls_user_code
    def _resident_for(self, slot: Slot, fragments: Fragments, opened: int) -> Resident:
        """Return the object for a call through a handle, with the class of its latest opener."""
        resident = slot.resident
        if resident is not None and resident.opened < opened:  # An older handle has loaded it.
            if not self._is_current(resident, Names(self.node, fragments[ORIGINAL])):
                resident = None
            else:
                resident.opened = opened
        if resident is not None:
            return resident
        node, origin, tables = self.node, opened, self.node.code_cache.tables
        if node.roster.is_named:
            latest = node.ask(
                node.roster.keeper, latest_opener, node.locus.split("/")[0], slot.name
            )
            if latest is not None and latest[0] > opened:
                opened, fragments = latest[0], load(latest[1])
                tables.enter(release_of(latest[1].number))
        resident = self._reload(slot, fragments, origin)
        resident.opened = opened
        return resident

    @calls_user_code
    def _for_rebuilt(
        self, call: IncomingRemote, key: str, built: Built, method: str | None, *known: Any
    ) -> Callable[..., Any]:
        if method == CATCH_UP:
            value = built.value(0, None)
            call.as_result = partial(_as_result, key, value, method, self.node.endpoint.opaque)
            return built.catch_up
        version, token = known
        value = built.value(version, None if method == OPEN else token)
        function = self._function_for(call, key, value, method)
        if method in (OPEN, POINT):
            return function
        return built.watched(method or "__call__", function, token)

    def _cut_off(self, name: str) -> NodeLostError:
        return NodeLostError(
            self.node.locus,
            f"its node ended during this call, which has left no trace in `{name}` since its "
            "last checkpoint. With `retries` on the mark, the call would have been run again",
        )

    def _function_for(
        self, call: IncomingRemote, key: str, value: Any, method: str | None
    ) -> Callable[..., Any]:
        if method == OPEN:
            return partial(_info_of, value)
        if method != POINT and method not in operations.OPERATIONS:
            self.node.code_cache.tables.require_following(call, value)
        if method is None:
            return value  # type: ignore[no-any-return]
        if method == POINT:
            return lambda: value if is_function(value) else keep(value)
        call.as_result = partial(_as_result, key, value, method, self.node.endpoint.opaque)
        if method not in operations.OPERATIONS and isinstance(value, WAITABLE):
            value = shared(value)
        return operations.find(value, method)

    # Loading and making

    def _storage(self) -> Storage:
        # A call can overtake the node's first roster.
        wait_until(lambda: storage_in(self.node.roster), poll=_POLL_SECONDS)
        storage = storage_in(self.node.roster)
        assert storage is not None
        return storage

    def _claim(self, name: str) -> Claim:
        node, storage = self.node, self._storage()
        settings = storage.of(node.locus)
        if not settings.path:
            raise DceshError(
                f"`{name}` could move between the devices of a pool, so it cannot be saved on "
                "their disks. Set `storage_path` to a URL, or give each device its own locus"
            )
        if not self._is_known_to_keeper:
            if settings.is_default:
                require_lasting(settings.path, f"`{name}`")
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

    @calls_user_code
    def _open(
        self, visit: Visit, fragments: Fragments, may_make: bool, /, *args: Any, **kwargs: Any
    ) -> Any:
        """Serve `durable`: find the object in memory, or else take its save over, or make it."""
        slot, given = visit.slot, kwargs.pop(arguments.KEYWORD)
        names = Names(self.node, fragments[ORIGINAL])

        def check(record: Record) -> None:
            _class_for(slot.name, record.class_name, names)
            if args or kwargs:
                arguments.check(slot.name, record.arguments, given)

        if (resident := slot.resident) is not None and self._is_current(resident, names):
            check(resident.claim.record)
        elif (resident := self._load(slot, claim := self._claim(slot.name), names, check)) is None:
            if not may_make:
                raise self._cut_off(slot.name)
            claim.record = claim.record._replace(arguments=arguments.seal(given))
            value = invoke(fragments[CALL], args, kwargs)
            value = export_of(value).value if issubclass(type(value), ByReference) else value
            resident = slot.hold(self._resident(slot, claim, value, names))
            resident.save()
        resident.opened, resident.modules = math.inf, self.node.code_cache.tables.current()
        resident.adopt(visit.census.newcomers())
        slot.warn_of_loss(visit.sender)
        return _info_of(resident.value)

    def _is_current(self, resident: Resident, names: Names) -> bool:
        """Say whether the loaded object is still this node's, and of its class as that is now."""
        if len(resident.turn.inside) > 1:
            return True
        kind = type(resident.value)
        with suppress(Superseded):
            resident.verify()
            if _class_for(resident.name, name_of(kind), names) in (kind, None):
                return True
            resident.settle()
        resident.drop(DceshError("it was opened again"))
        return False

    @calls_user_code
    def _reload(self, slot: Slot, fragments: Fragments, origin: int) -> Resident:
        """Load the object for a call through a handle, unless another program has displaced us."""
        claim, names = self._claim(slot.name), Names(self.node, fragments[ORIGINAL])
        network = self._storage().network

        def check(record: Record) -> None:
            _class_for(slot.name, record.class_name, names)
            # A handle out of a saved state opens its object at its first call, and only then.
            has_owned = origin != RESTORED or any(network == each for each, _ in record.takeovers)
            if has_owned and record.network != network:
                raise DceshError(
                    f"`{record.name}` has been opened by another program, so this call is refused. "
                    "It has one owner at a time: dc.durable(...) takes it back"
                )

        if (resident := self._load(slot, claim, names, check)) is None:
            raise DceshError(
                f"`{slot.name}` has no save in {claim.store.path}, as `{self.node.locus}` sees it. "
                "It has been deleted, or the locus has moved to a machine that cannot see that "
                "folder: set `storage_path` in the topology to a shared folder or a URL"
            )
        return resident

    @calls_user_code
    def _load(
        self, slot: Slot, claim: Claim, names: Names, check: Callable[[Record], None]
    ) -> Resident | None:
        """Take the save over and load it, if there is one. `check` may refuse that."""

        def prepare(record: Record) -> None:
            check(record)
            self._ask_to_hand_over(record)

        if (found := claim.take(prepare)) is None:
            return None
        if found.at_risk:
            slot.note_loss(found)
        value = load_state(slot.name, claim.open_state(), names, found.manifest)
        return slot.hold(self._resident(slot, claim, value, names))

    def _ask_to_hand_over(self, record: Record) -> None:
        """If another node of this network has the object, have it save and let go."""
        node, owner = self.node, NodeId(record.owner)
        if record.network == self._storage().network and owner and owner != node.node_id:
            with suppress(NodeLostError):
                node.ask(owner, _hand_over, record.name)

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

    def _resident(self, slot: Slot, claim: Claim, value: Any, names: Names) -> Resident:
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

    def _unload(self, slot: Slot, why: str) -> None:
        slot.turn.enter(caller := current_caller())
        try:
            with suppress(DceshError):  # An object that cannot be saved now stays loaded.
                if (resident := slot.resident) is not None:
                    resident.settle()
                    resident.drop(DceshError(why))
                    resident.claim.release()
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
        self._save_last(self._residents(), most_seconds)

    def on_ending(self, most_seconds: float) -> None:
        """Save what threads have changed in durable objects, now that the node has joined them."""
        self._save_last([each for each in self._residents() if each.outsiders], most_seconds)

    def _residents(self) -> list[Resident]:
        with self.node.lock:
            return [each for slot in self._slots.values() if (each := slot.resident)]

    def _save_last(self, residents: list[Resident], most_seconds: float) -> None:
        for resident in residents:
            resident.end_interval()
        wait = partial(wait_until, obeys_timeout=False, poll=_POLL_SECONDS)
        start = monotonic()
        while not wait(lambda: all(r.is_settled for r in residents), CHECKPOINT_SECONDS):
            is_late = monotonic() - start + CHECKPOINT_SECONDS > most_seconds
            if is_late or not any(each.is_saving for each in residents):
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
    if task is not None and (visit := visit_of(task.owner)) is not None:
        visit.checkpoint()


def subjects_of(node: Node) -> Subjects:
    return node.steps.find(Subjects)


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
