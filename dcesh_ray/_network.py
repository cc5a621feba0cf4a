"""`connect`, and the `Network` that it gives."""

from __future__ import annotations

import atexit
import contextlib
import dataclasses
import functools
import itertools
import logging
import os
import random
import sys
import threading
import warnings
from collections.abc import Callable, Coroutine, Iterator, Mapping, MutableMapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, ParamSpec, Self, TypeVar, overload

from dcesh_ray._cpython import before_threads_are_joined
from dcesh_ray._errors import DceshError, SourceError
from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.cluster.status import as_html, status_of
from dcesh_ray.handles import Job, find_node, set_process_node, sharing, unattended
from dcesh_ray.node import Node, closed, housekeeping
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.recorder import MOST_EVENTS
from dcesh_ray.node.request import Question
from dcesh_ray.scheduler import current_task
from dcesh_ray.scheduler.waiting import Deadline
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.sturdy.durable import Saved

if TYPE_CHECKING:
    from dcesh_ray.cluster.driver import Driver
    from dcesh_ray.cluster.in_process import InProcessDriver
    from dcesh_ray.cluster.named_driver import NamedDriver
    from dcesh_ray.cluster.topology import Topology
    from dcesh_ray.language.compiler import Program
    from dcesh_ray.trace import Trace

    AnyDriver = Driver | NamedDriver | InProcessDriver

# Every node imports this package as it starts, so what only the driver needs is imported late.

_connecting = threading.RLock()
_current: Network | None = None
# A node that is stuck in C must not keep a trace, or the error that ended it, from the user.
_LOG_SECONDS = 10
_STATS_SECONDS = 3
_LEAVING_SECONDS = 30
P = ParamSpec("P")
T = TypeVar("T")
_unnamed = itertools.count(1)


@hiding_our_frames
def connect(
    topology: str | os.PathLike[str] | Mapping[str, Any] | Sequence[str] | None = None,
    *,
    address: str | None = None,
    local: bool = False,
    name: str | None = None,
    in_process: bool = False,
) -> Network:
    """Start the nodes of `topology`, and give the network that is current from then on.

    `topology` is a path, a dict, or a list of names; with none, loci are made as they are named.
    If it is the current one already, that same network is given, state and all.

    With a `name`, the network lives until it is stopped. It is made, or joined if it is there.
    With `in_process`, every node runs in this process, and Ray is not used.
    """
    return open_network(topology, address, local, name, in_process)


def open_network(
    topology: Any,
    address: str | None,
    local: bool,
    name: str | None,
    in_process: bool = False,
    is_onlooker: bool = False,
) -> Network:
    """Do as `connect` says. An onlooker can only ask the keeper, and leaves the loci untouched."""
    from dcesh_ray.cluster.topology import read_topology

    global _current
    if (node := find_node()) is not None and not is_driver(node.node_id):
        raise DceshError(
            f"connect was called on locus `{node.locus}`, which is in a network already; "
            'if a module calls it on import, put that call under `if __name__ == "__main__":`'
        )
    # An onlooker runs none of the user's code, so the variable is not meant for it.
    is_asked_for = not is_onlooker and os.environ.get("DCESH_IN_PROCESS", "0") not in ("", "0")
    if in_process := in_process or is_asked_for:
        _refuse_in_one_process(name)
    wanted = read_topology(topology, address=address, local=local or in_process)
    with _connecting:
        if _current is not None:
            is_alike = in_process == _current._driver.is_in_process
            if is_alike and _is_wanted(_current._driver, name, wanted, topology is not None):
                return _current
            _current.close()
        if in_process:
            from dcesh_ray.cluster.in_process import InProcessDriver

            _current = Network(InProcessDriver(wanted))
        else:
            made = None if topology is None else wanted
            _current = Network(_driver_on_ray(name, wanted, made, is_onlooker))
        set_process_node(_current._node)
        # Ray has registered its own hook by now, so ours runs first.
        atexit.register(_current._close_at_exit)
        _wait_for_jobs_at_exit()
        return _current


def _refuse_in_one_process(name: str | None) -> None:
    if name is not None:
        raise DceshError(
            f"a network in one process ends with that process, so it cannot have the name "
            f"`{name}`. Leave out `name`, or run it without in_process=True and DCESH_IN_PROCESS"
        )


def _driver_on_ray(
    name: str | None, wanted: Topology, made: Topology | None, is_onlooker: bool
) -> AnyDriver:
    with _keeping_the_seed():
        with _no_talk_of_widgets():
            from dcesh_ray.transports.ray.internals.loading import import_ray

            import_ray(wanted.address, wanted.local)
            from dcesh_ray.cluster.driver import Driver
            from dcesh_ray.cluster.named_driver import NamedDriver

        if name is None:
            return Driver(wanted)
        return NamedDriver(name, wanted, made, is_onlooker, may_start=not is_onlooker)


def _is_wanted(driver: AnyDriver, name: str | None, wanted: Topology, is_given: bool) -> bool:
    if driver.name != name or driver.node.is_closed or not driver.is_usable():
        return False
    if name is not None and is_given:
        from dcesh_ray.cluster.applying import declared
        from dcesh_ray.cluster.keeper_actor import check_same

        if driver.topology != wanted:  # Another driver may have applied this one.
            driver.topology = driver.node.ask(driver.node.roster.keeper, declared)
        check_same(name, driver.topology, wanted)
    return name is not None or driver.topology == wanted


@contextlib.contextmanager
def _keeping_the_seed() -> Iterator[None]:
    """Restore the random state afterwards, as Ray draws ports from a generator that users seed."""
    state = random.getstate()
    random.seed()  # Otherwise two scripts with one seed would draw the same ports.
    try:
        yield
    finally:
        random.setstate(state)


@contextlib.contextmanager
def _no_talk_of_widgets() -> Iterator[None]:
    """Silence Ray and its tqdm, which ask for widgets when imported in a notebook that has none."""
    logger, nothing = logging.getLogger("ray.widgets.util"), logging.Filter("nothing")
    logger.addFilter(nothing)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")
            yield
    finally:
        logger.removeFilter(nothing)


def current_network() -> Network:
    with _connecting:
        return _current or connect()


def connected_node() -> Node:
    """Return the node that the calling code is on. With no network, connect first."""
    return find_node() or current_network()._node


def run_text(
    network: Network, text: str, filename: str, names: Mapping[str, Any], folder: Path | None
) -> Any:
    from dcesh_ray.language.compiler import compile_program

    network._check_open()
    topology = network._driver.topology
    program = compile_program(
        text,
        filename,
        root=topology.root,
        loci=None if topology.open else list(topology.loci),
        pools=list(network._node.roster.pools),
        names=list(names),
    )
    prepare(network, program, folder)
    return run_program(program, names)


def prepare(network: Network, program: Program, folder: Path | None) -> None:
    """Start the program's loci, and let them import the modules in `folder`."""
    if folder is not None:
        network._driver.surroundings.add_folder(folder)
    if missing := [locus for locus in program.loci if not network._node.roster.has(locus)]:
        network._ask_keeper(
            housekeeping.locate_all, *(name for name in missing if name != "driver")
        )


def run_program(program: Program, names: Mapping[str, Any]) -> Any:
    from dcesh_ray.language import builtins

    return builtins.run(program, [names[name] for name in program.names])


@functools.cache
def _wait_for_jobs_at_exit() -> None:
    """Wait where `concurrent.futures` does: before any `atexit` hook, while threads can start."""
    with contextlib.suppress(RuntimeError):  # Python is exiting already.
        before_threads_are_joined(_wait_before_threads_end)


def _wait_before_threads_end() -> None:
    if _current is not None:
        _current._wait_at_exit()


def _is_exit_forced() -> bool:
    """Say whether Ctrl-C has ended the script, or a notebook's kernel is being shut down."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    is_interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    # At Python's prompt, the last exception may be from any earlier statement.
    return hasattr(shell, "kernel") or (is_interrupted and not hasattr(sys, "ps1"))


class Network:
    """The nodes that one `connect` started.

    At the end of a `with` block, as at the end of the script, it waits for its jobs and closes.
    """

    __module__ = "dcesh_ray"

    def __init__(self, driver: AnyDriver) -> None:
        self._driver = driver
        self._node = driver.node
        self._process = os.getpid()
        self._tracing = threading.Lock()
        self._shared = sharing.Shared(self._node)
        self._was_interrupted = False
        #: The drivers that it had before its keeper came back. Their handles say what has happened.
        self._earlier: list[AnyDriver] = []
        if driver.name is not None:
            driver.on_return = self._take_driver

    def _take_driver(self, driver: NamedDriver) -> bool:
        """Go on as a driver of the network that has come back, unless this one has been closed."""
        with _connecting:
            if _current is not self:
                return False
            self._earlier.append(self._driver)
            self._driver, self._node, driver.on_return = driver, driver.node, self._take_driver
            sharing.move(self._shared, driver.node)
            set_process_node(driver.node)
        return True

    @hiding_our_frames
    def run(self, source: str | os.PathLike[str], /, **names: Any) -> Any:
        """Run `.dcesh` text, or the file at a `Path`, with `names` bound, and give its value."""
        from dcesh_ray._files import read_text

        if isinstance(source, str):
            return run_text(self, source, f"<dcesh-{next(_unnamed)}>", names, None)
        if not isinstance(source, os.PathLike):
            raise TypeError(f"run takes a program's text or a Path, not {type(source).__name__}")
        path = Path(source)
        return run_text(self, read_text(path, SourceError), str(path), names, path.parent)

    @hiding_our_frames
    def stats(self) -> dict[str, dict[str, int]]:
        """For each node that answers: `"messages"` sent so far, and the `"closures"` and
        `"continuations"` that it holds for other nodes now."""
        self._check_open()
        # The first round only has everyone send the releases that were waiting for a batch.
        node_ids = self._ask_all(housekeeping.stats, _STATS_SECONDS)
        answers = self._ask_all(housekeeping.stats, _STATS_SECONDS, list(node_ids))
        return {locus_in(node_id): found for node_id, found in answers.items()}

    @hiding_our_frames
    def status(self) -> dict[str, dict[str, Any]]:
        """For each locus: its `"state"`, `"host"`, `"pid"`, `"memory"` and running `"calls"`,
        how many calls are `"queued"`, its `"restarts"`, and perhaps a `"note"`."""
        self._check_open()
        return status_of(self._node)

    @hiding_our_frames
    def resize(self, locus: str, min_replicas: int, max_replicas: int | None = None) -> None:
        """Give a pool new bounds, or with one number its size. It also brings back a lost locus.

        It returns at once. `status` shows the replicas that are starting or retiring.
        """
        from dcesh_ray.cluster import keeper, scaling

        self._check_open()
        if not isinstance(locus, str):
            raise TypeError(f"resize takes the name of a pool first, not {locus!r:.60}")
        bounds = scaling.check_bounds(min_replicas, max_replicas)
        self._ask_keeper(keeper.resize, str.__str__(locus), *bounds)

    @hiding_our_frames
    def apply(
        self,
        topology: str | os.PathLike[str] | Mapping[str, Any] | Sequence[str],
        *,
        force: bool = False,
        dry_run: bool = False,
    ) -> list[str]:
        """Give the network this topology, and list the changes. With `dry_run`, only list them.

        A node that has a running job or a plain ref is not ended without `force`.
        """
        from dcesh_ray.cluster import applying
        from dcesh_ray.cluster.topology import read_topology

        self._check_open()
        driver = self._driver
        wanted = read_topology(topology, local=driver.topology.local)
        wanted = dataclasses.replace(wanted, address=driver.topology.address)
        self._node.collector.tidy()  # A ref that has just been dropped must not count.
        try:
            action = applying.plan if dry_run else applying.apply
            changes: list[str] = self._ask_keeper(action, driver.propose(wanted), force)
        except DceshError:
            with contextlib.suppress(DceshError):  # Some of the changes may have been made.
                driver.topology = self._ask_keeper(applying.declared)
            raise
        if not dry_run:
            driver.topology = wanted
        return changes

    @property
    def shared(self) -> MutableMapping[str, Any]:
        """A mapping that the network holds for its drivers. Values cross by the usual rules."""
        return self._shared

    @property
    def saved(self) -> Saved:
        """Each durable object's `"class"`, `"bytes"` and `"time"`, by name. `del` deletes one."""
        return Saved(self._node)

    @overload
    def start(
        self,
        name: str,
        f: Callable[P, Coroutine[Any, Any, T]],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> Job[T]: ...
    @overload
    def start(
        self, name: str, f: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> Job[T]: ...
    @hiding_our_frames
    def start(self, name: str, f: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Job[Any]:
        """As `submit`, but the job is the network's, and is `shared[name]`."""
        self._check_open()
        return sharing.start(self._shared, name, f, args, kwargs)

    @contextlib.contextmanager
    def trace(self) -> Iterator[Trace]:
        """Record every REMOTE, APPL and RET inside the block. Show the value, or `save` it."""
        from dcesh_ray.trace import Trace, finish

        self._check_open()
        if not self._tracing.acquire(blocking=False):
            raise DceshError("this network is being traced already, and traces do not nest")
        trace = Trace()
        try:
            self._ask_keeper(housekeeping.set_tracing, True)
            self._ask_all(
                housekeeping.stats, _STATS_SECONDS
            )  # Each node's answer shows that it has the new roster.
            yield trace
        finally:
            try:
                with contextlib.suppress(DceshError):
                    self._ask_keeper(housekeeping.set_tracing, False)
                logs = self._ask_all(housekeeping.trace_events, _LOG_SECONDS)
                is_cut = any(is_cut for _, is_cut in logs.values())
                events: dict[str, Any] = {node_id: log[0] for node_id, log in logs.items()}
                finish(trace, events, MOST_EVENTS if is_cut else None)
            finally:
                self._tracing.release()

    def _ask_keeper(self, request: Question, *args: Any) -> Any:
        node = self._node
        return request(node, *args) if node.keeper else node.ask(node.roster.keeper, request, *args)

    def _ask_all(
        self, request: Question, seconds: float, node_ids: list[NodeId] | None = None
    ) -> dict[NodeId, Any]:
        node = self._node
        node.collector.tidy()
        loci = [
            node_id for node_id in node.roster.loci() if node_ids is None or node_id in node_ids
        ]
        answers = {} if node.is_closed else housekeeping.ask_all(node, loci, request, seconds, True)
        return {node.node_id: request(node), **answers}

    def close(self) -> None:
        """Free the actors, or only leave if the network has a name.

        Unfinished jobs are cancelled. Ray is stopped only if `connect` started it.
        """
        try:
            if not self._node.is_closed and self._driver.is_usable():
                with contextlib.suppress(DceshError, TimeoutError), Deadline(_LEAVING_SECONDS):
                    sharing.before_leaving(self._shared)
                if os.getpid() == self._process:
                    unattended.report_cancelled(self._node)
        finally:
            self._end(self._driver.close)

    def _wait_for_jobs(self) -> None:
        # A job that closes its network would wait for itself.
        if os.getpid() == self._process and current_task() is None and self._driver.is_usable():
            unattended.wait_for_jobs(self._node)

    def _wait_at_exit(self) -> None:
        try:
            if not (self._was_interrupted or _is_exit_forced()):
                self._wait_for_jobs()
        except (KeyboardInterrupt, SystemExit):  # A handler of SIGTERM may raise the second.
            self._was_interrupted = True

    def _close_at_exit(self) -> None:
        try:
            self._wait_at_exit()  # Threads and exit hooks may have submitted more jobs.
        finally:
            unattended.show_unread_errors()
            self.close()

    def stop(self) -> None:
        """End the network, for all its drivers."""
        if self._driver.name is None:
            self._end(self._driver.stop)
            return
        from dcesh_ray.cluster import by_name, finding

        self._check_open()
        with _connecting:
            self._end((driver := self._driver).stop)
        if not driver.is_stopped and os.getpid() == self._process:  # It has lost its keeper.
            with contextlib.suppress(finding.Unknown):
                by_name.stop(driver.name, driver.way)

    def _end(self, end: Callable[[], None]) -> None:
        global _current
        if os.getpid() != self._process:
            return  # A forked child has this object, but not the network.
        with _connecting:
            try:
                while self._earlier:
                    self._earlier.pop().close()
                end()
            finally:
                atexit.unregister(self._close_at_exit)
                if _current is self:
                    _current = None
                    set_process_node(None)

    def _check_open(self) -> None:
        if self._node.is_closed:
            raise closed()

    def __enter__(self) -> Self:
        self._check_open()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            # Any other exception, such as Ctrl-C's, asks for the work to stop.
            if kind is None or issubclass(kind, Exception | SystemExit):
                self._wait_for_jobs()
        finally:
            self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Network stays in the driver")

    def __repr__(self) -> str:
        names = ", ".join(row[0] for row in self._rows()) or "no loci yet"
        title = "Network" if self._driver.name is None else f"Network {self._driver.name}"
        return f"<{title}{' (closed)' if self._node.is_closed else ''}: {names}>"

    def _repr_html_(self) -> str:
        return as_html([("locus", "state", "asks for"), *self._rows()])

    def _rows(self) -> Iterator[tuple[str, str, str]]:
        roster = self._node.roster
        for name, node_id in roster.listed().items():
            state = "lost" if node_id in roster.dead else "running"
            state = "restarting" if node_id in roster.starting else state
            # A runtime_env may hold secrets, and notebooks get shared.
            locus = self._driver.topology.loci.get(name.partition("/")[0])
            options = locus.options.items() if locus else ()
            asked = (f"{key}: {value}" for key, value in options if value and key != "runtime_env")
            yield name, "closed" if self._node.is_closed else state, ", ".join(asked)


def ask_keeper(network: Network, question: Question, *args: Any) -> Any:
    return network._ask_keeper(question, *args)


def node_of(network: Network) -> Node:
    return network._node
