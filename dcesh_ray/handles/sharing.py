"""`Network.shared`, and the jobs that belong to a network."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, MutableMapping
from concurrent.futures import wait
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from dcesh_ray._errors import DceshError, did_you_mean
from dcesh_ray._frames import hiding_our_frames, warn_at_call_site
from dcesh_ray.handles.callables import RemoteCallable, submit, unwrapped
from dcesh_ray.handles.context import current_node
from dcesh_ray.handles.jobs import FarJob, Job
from dcesh_ray.handles.releasing import (
    NewRelease,
    Publisher,
    hold_with_pointers,
    publish_for_a_locus,
    show_in_tracebacks,
)
from dcesh_ray.node import Node, closed, drafts
from dcesh_ray.node.code import exports_in
from dcesh_ray.node.drafts import Draft
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.releases import Release
from dcesh_ray.node.store import DetachedJob, JobInfo, Store, name_taken
from dcesh_ray.serialize import identities
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import (
    Args,
    Kwargs,
    cannot_pack,
    name_of,
    open_result,
    try_packing,
)
from dcesh_ray.serialize.pointers import Code, CodeInfo, Proxy, Sturdy, address_of

T = TypeVar("T")

_MISSING: Any = object()


def _store_of(node: Node) -> Store:
    assert node.store is not None
    node.updates.apply(node.updates.arrived)  # A job takes its driver's settings along.
    return node.store


def _put(node: Node, name: str, payload: Any, release: Any, may_replace: bool = True) -> bool:
    store = _store_of(node)
    return store.put(name, payload, store.releases.held_by(release), may_replace)


def _get(node: Node, name: str) -> tuple[Any, int, Any, bool] | None:
    return _store_of(node).get(name)


def _delete(node: Node, name: str, version: int | None = None) -> bool:
    return _store_of(node).delete(name, version)


def _names(node: Node, most: int | None = None) -> list[str]:
    return list(islice(_store_of(node).entries, most))


def _count(node: Node) -> int:
    return len(_store_of(node).entries)


def _has(node: Node, name: str) -> bool:
    return name in _store_of(node).entries


def _start(node: Node, driver: NodeId, name: str, draft: Draft, release: Any) -> JobInfo:
    store = _store_of(node)
    return store.start(driver, name, draft, store.releases.held_by(release))


def _cells_of(_: Node, release: Release) -> dict[str, list[str]]:
    return release.cells


def _read_log(node: Node, job: DetachedJob, start: int, waits: bool) -> Any:
    return *job.read(start, node.lock, waits), job.cells


def describe_jobs(node: Node) -> dict[str, dict[str, Any]]:
    """Describe the network's jobs. This runs on the keeper."""
    jobs = {n: job for n, job in _store_of(node).entries.items() if isinstance(job, DetachedJob)}
    infos = {name: job.info() for name, job in jobs.items()}
    return {
        name: {
            "state": jobs[name].state,
            "function": info.function,
            "locus": info.locus,
            "seconds": round(info.seconds, 1),
            "retries": jobs[name].retries,
        }
        for name, info in infos.items()
    }


class NetworkJob(FarJob[T]):
    """A job of the network's. Once it is waited for, its prints and logs show here."""

    _log: Job[None] | None = None

    def follow(self, waits: bool = True) -> Job[None]:
        """Return a job that shows the log: to its end, or without `waits` as far as it goes."""
        if self._log is None:
            self._log = Job()
            self._log._node = self._node
            self._node.on_housekeeper(partial(self._show_log, self._log, copy_context(), waits))
        return self._log

    def _show_log(self, log: Job[None], context: Any, waits: bool) -> None:
        node, start, is_over = self._node, 0, False
        with suppress(DceshError):  # The job itself says that the network has gone.
            while not is_over:
                entries, start, is_over, cells = node.ask(
                    self._home, _read_log, self._info.source, start, waits
                )
                show_in_tracebacks(cells)
                for stream, payload in entries:
                    context.copy().run(node.printer.show, stream, payload, None, True)
        log.set_result(None)

    def _wait(self, timeout: float | None) -> BaseException | None:
        log = self.follow()
        error = super()._wait(timeout)
        log.result()
        return error

    def __await__(self) -> Generator[Any, None, T]:
        self.follow()
        return super().__await__()


class Shared(MutableMapping[str, Any], Sturdy):
    """Values that the network holds. Each read gives a copy, and pointers stay pointers."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._jobs: dict[str, NetworkJob[Any]] = {}
        #: The jobs that this driver makes itself.
        self._own_jobs: dict[str, Job[Any]] = {}
        #: For each name: the number of the release whose notebook cells this node has.
        self._with_cells: dict[str, int] = {}

    def _ask(self, request: Callable[..., Any], *args: Any) -> Any:
        if self._node.is_closed:
            raise closed()
        return self._node.ask(self._node.roster.keeper, request, *args)

    @hiding_our_frames
    def __getitem__(self, name: str) -> Any:
        if (value := self.get(name, _MISSING)) is _MISSING:
            raise self._no_entry(name)
        return value

    def _no_entry(self, name: object) -> KeyError:
        error = KeyError(name)
        if isinstance(name, str) and (hint := did_you_mean(name, self)):
            error.add_note(hint.removeprefix("; "))
        return error

    # The inherited forms of the next five would fetch every name for each entry that they touch,
    # and would race with other callers between their read and their write.

    @hiding_our_frames
    def get(self, key: str, default: Any = None) -> Any:
        found = self._ask(_get, key)
        return self._open(key, *found) if found else default

    @hiding_our_frames
    def setdefault(self, key: str, default: Any = None) -> Any:
        while (value := self.get(key, _MISSING)) is _MISSING:
            if self._assign(key, default, may_replace=False):
                return default
        return value

    @hiding_our_frames
    def pop(self, key: str, default: Any = _MISSING) -> Any:
        # The value is opened before it is deleted, so one that cannot be opened here is not lost.
        while found := self._ask(_get, key):
            self._check_free(key)
            value = self._open(key, *found)
            if self._ask(_delete, key, found[1]):
                self._jobs.pop(key, None)
                return value
        if default is _MISSING:
            raise self._no_entry(key)
        return default

    @hiding_our_frames
    def popitem(self) -> tuple[str, Any]:
        taken = object()
        while names := self._ask(_names, 1):
            if (value := self.pop(names[0], taken)) is not taken:
                return names[0], value
        raise KeyError("`shared` is empty")

    @hiding_our_frames
    def clear(self) -> None:
        for name in self:
            with suppress(KeyError):  # Another driver was quicker.
                del self[name]

    def _open(self, name: str, info: Any, _: int, release: Any, has_cells: bool) -> Any:
        if has_cells and self._with_cells.get(name) != (number := address_of(release).info.number):
            show_in_tracebacks(self._ask(_cells_of, release))
            self._with_cells[name] = number
        if type(info) is not JobInfo:
            hold_with_pointers(info, release)
            if release is not None and not info.has_pointers:
                self._node.code_cache.tables.add_missing(release)
            return open_result(self._node.endpoint, info, f"shared[{name!r}]", self._node.node_id)
        if (job := self._jobs.get(name)) is None or job._info.source is not info.source:
            job = self._jobs[name] = NetworkJob(self._node, info)
        if info.is_over:
            wait([job])
        return job

    @hiding_our_frames
    def __setitem__(self, name: str, value: Any) -> None:
        self._check_free(name)
        self._assign(name, value, may_replace=True)

    def _assign(self, name: str, value: Any, may_replace: bool) -> bool:
        _check_name(name)
        endpoint, release = self._node.endpoint, self._new_release()
        self._node.outgoing.begin_burst()
        try:
            with self._node.outgoing.loans.detaching(release):
                parcel = (packer := Packer(endpoint, value)).pack()
        except Exception as error:
            part = (f"shared[{name!r}]", "value", value)
            raise cannot_pack([part], partial(try_packing, endpoint), error) from None
        if parcel.has_pointers:
            held = self._outlast(f"shared[{name!r}]", release, parcel, None)
        else:
            held = release and Publisher.of(self._node).release_for(packer.file.getbuffer())
        if is_stored := self._ask(_put, name, parcel, held, may_replace):
            self._jobs.pop(name, None)
        return bool(is_stored)

    @hiding_our_frames
    def __delitem__(self, name: str) -> None:
        self._check_free(name)
        if not self._ask(_delete, name):
            raise KeyError(name)
        self._jobs.pop(name, None)

    def __iter__(self) -> Iterator[str]:
        names: list[str] = self._ask(_names)
        return iter(names)

    def __len__(self) -> int:
        return int(self._ask(_count))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(self._ask(_has, name))

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        if self._node.is_closed:
            raise closed()
        return _shared_here, ()

    def __repr__(self) -> str:
        return "<shared: closed>" if self._node.is_closed else f"<shared: {list(self)}>"

    def _check_free(self, name: str) -> None:
        _check_name(name)
        if (job := self._own_jobs.get(name)) is not None and not job.done():
            raise name_taken(name)
        self._own_jobs.pop(name, None)

    def _start(self, name: str, f: Callable[..., T], args: Args, kwargs: Kwargs) -> Job[T]:
        self._check_free(name)
        node, (function, all_args, all_kwargs) = self._node, unwrapped(f, args, kwargs)
        is_sent = isinstance(function, RemoteCallable) and not function._runs_here(True)
        if not (node.roster.is_named and isinstance(function, RemoteCallable) and is_sent):
            return self._start_here(name, f, args, kwargs)
        node.outgoing.begin_burst()
        with node.outgoing.loans.detaching(release := self._new_release()):
            request: Any = function._request(all_args, all_kwargs)
            if isinstance(request.target, Code) and request.target.release is not None:
                request = request._replace(target=request.target.release.name(request.target))
            draft = drafts.draft(node.outgoing, request)
        held = self._outlast(f"the job `{name}`", release, draft.payload, draft.target)
        with node.lock:
            node.updates.tell(node.roster.keeper)
        job: NetworkJob[T] = NetworkJob(node, self._ask(_start, node.node_id, name, draft, held))
        job.follow()
        self._jobs[name] = job
        return job

    def _start_here(self, name: str, f: Callable[..., T], args: Args, kwargs: Kwargs) -> Job[T]:
        node = self._node
        if node.roster.is_named:
            self._ask(_delete, name)  # The keeper refuses the name of a running job.
            warn_at_call_site(
                f"`{name_of(f)}` runs in this driver, so the job `{name}` ends when the driver "
                "leaves. Pin it to a locus with dc.at(...)"
            )
        job = self._own_jobs[name] = submit(lambda: node, f, args, kwargs)
        job._is_the_networks = True
        try:
            self._ask(_put, name, Packer(node.endpoint, job).pack(), None)
        except BaseException:  # Nobody gets this job, so it must not hold the name.
            self._own_jobs.pop(name, job).cancel()
            raise
        return job

    def _new_release(self) -> NewRelease | None:
        """Only a named network outlasts a driver. What a locus stores keeps the release it has."""
        node = self._node
        return NewRelease(node) if node.roster.is_named and is_driver(node.node_id) else None

    def _outlast(self, what: str, release: NewRelease | None, payload: Any, target: Any) -> Any:
        """Send the keeper all that a value or a job could lead to, and name its release."""
        if release is None:
            name = self._node.code_cache.tables.current_name()
            if isinstance(name, str) and target is None and name not in self._node.roster.dead:
                return self._node.ask(name, publish_for_a_locus, payload)
            return name
        parts = Publisher.of(self._node).publish(release, payload, target)
        tied = [name for each in (payload, *parts) for name in _tied_to_drivers(each)]
        tied += [repr(target)] if _is_a_drivers(target) else []
        if tied:
            warn_at_call_site(
                f"{what} points to {tied[0]}, which is in a driver, and raises NodeLostError once "
                "that driver has left. Pin it with dc.at(...), make it dc.anywhere(...), or pass "
                "a copy"
            )
        return release.take_pointer()

    def _before_leaving(self) -> None:
        """Add to the will once more, as an object in `shared` may have been given code since."""
        if (publisher := Publisher.of(self._node)).has_will:
            publisher.update_will([], rereads_modules=True)


def _check_name(name: object) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a name in `shared` is a string, not {name!r:.60}")


def _shared_here() -> Shared:
    return Shared(current_node())


def _is_a_drivers(item: Any) -> bool:
    if not issubclass(type(item), Proxy):
        return False
    return is_driver(address_of(item).node_id) and type(address_of(item).info) is not CodeInfo


def _tied_to_drivers(payload: Any) -> Iterator[str]:
    for export in exports_in(payload):
        if type(export.info) is not CodeInfo and identities.recipe_for(export.value) is None:
            yield f"`{getattr(export.info, 'name', type(export.value).__name__)}`"
    yield from map(repr, filter(_is_a_drivers, payload.objects if type(payload) is Parcel else ()))


def start(shared: Shared, name: str, f: Callable[..., T], args: Args, kwargs: Kwargs) -> Job[T]:
    if not callable(f):
        raise TypeError(f"start takes a name and then a function, not {type(f).__name__}")
    return shared._start(name, f, args, kwargs)


def move(shared: Shared, node: Node) -> None:
    """Have it go on with the node that its driver has in a network that has come back."""
    shared._node, shared._jobs, shared._own_jobs = node, {}, {}


def before_leaving(shared: Shared) -> None:
    shared._before_leaving()
