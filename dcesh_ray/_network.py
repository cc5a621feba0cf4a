"""`connect`, and the `Network` that it gives."""

from __future__ import annotations

import atexit
import contextlib
import html
import itertools
import logging
import os
import random
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self

from dcesh_ray._errors import DceshError, SourceError
from dcesh_ray._frames import hiding_our_frames
from dcesh_ray.calls import find_node, set_process_node
from dcesh_ray.node import DRIVER, Node, closed, requests
from dcesh_ray.node.node import Request
from dcesh_ray.node.recorder import MOST_EVENTS
from dcesh_ray.values.endpoint import locus_in

if TYPE_CHECKING:
    from dcesh_ray.compiler import Program
    from dcesh_ray.runtime.driver import Driver
    from dcesh_ray.trace import Trace

# Every node imports this package as it starts, so what only the driver needs is imported late.

_connecting = threading.RLock()
_current: Network | None = None
# A node that is stuck in C must not keep a trace, or the error that ended it, from the user.
_LOG_SECONDS = 10
_unnamed = itertools.count(1)


@hiding_our_frames
def connect(
    topology: str | os.PathLike[str] | Mapping[str, Any] | Sequence[str] | None = None,
    *,
    address: str | None = None,
    local: bool = False,
) -> Network:
    """Start the nodes of `topology`, and give the network that is current from then on.

    `topology` is a path, a dict, or a list of names; with none, loci are made as they are named.
    If it is the current one already, that same network is given, state and all.
    """
    from dcesh_ray.topology import read_topology

    global _current
    if (node := find_node()) is not None and node.life != DRIVER:
        raise DceshError(
            f"connect was called on locus `{node.locus}`, which is in a network already; "
            'if a module calls it on import, put that call under `if __name__ == "__main__":`'
        )
    wanted = read_topology(topology, address=address, local=local)
    with _connecting:
        if _current is not None:
            if _current._driver.topology == wanted and _current._driver.has_ray():
                return _current
            _current.close()
        with _keeping_the_seed():
            with _no_talk_of_widgets():
                from dcesh_ray.runtime.driver import Driver

            _current = Network(Driver(wanted))
        set_process_node(_current._node)
        # After Ray has registered its own, so that ours runs first.
        atexit.register(_current._close_at_exit)
        return _current


@contextlib.contextmanager
def _keeping_the_seed() -> Iterator[None]:
    """Ray draws its ports from the generator that the user may have seeded."""
    state = random.getstate()
    random.seed()  # or two scripts with one seed would draw the same ports
    try:
        yield
    finally:
        random.setstate(state)


@contextlib.contextmanager
def _no_talk_of_widgets() -> Iterator[None]:
    """Imported in a notebook that has no widgets, Ray and its tqdm each ask for them."""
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
    """The node that the calling code is on. With no network, one is made."""
    return find_node() or current_network()._node


def run_text(
    network: Network, text: str, filename: str, names: Mapping[str, Any], folder: Path | None
) -> Any:
    from dcesh_ray.compiler import compile_program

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
        network._driver.folders.add(folder)
    network._driver.locate(*program.loci)


def run_program(program: Program, names: Mapping[str, Any]) -> Any:
    from dcesh_ray import library

    return library.run(program, [names[name] for name in program.names])


class Network:
    """The nodes that one `connect` started. As a context manager, it closes at the end."""

    __module__ = "dcesh_ray"

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._node = driver.node
        self._process = os.getpid()
        self._tracing = threading.Lock()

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
        """For each living node: `"messages"` sent so far, and the `"closures"` and
        `"continuations"` that it holds for other nodes now."""
        self._check_open()
        # The first round only has everyone send the releases that were waiting for a batch.
        self._ask_all(requests.stats)
        return {locus_in(life): found for life, found in self._ask_all(requests.stats).items()}

    @contextlib.contextmanager
    def trace(self) -> Iterator[Trace]:
        """Record every REMOTE, APPL and RET inside the block. Show the value, or `save` it."""
        from dcesh_ray.trace import Trace, finish

        self._check_open()
        if not self._tracing.acquire(blocking=False):
            raise DceshError("this network is being traced already, and traces do not nest")
        trace = Trace()
        try:
            self._driver.publish(is_tracing=True)
            self._ask_all(requests.stats)  # its answers come after the new roster
            yield trace
        finally:
            try:
                self._driver.publish(is_tracing=False)
                logs = self._ask_all(requests.trace_events, seconds=_LOG_SECONDS)
                is_cut = any(is_cut for _, is_cut in logs.values())
                events = {life: log[0] for life, log in logs.items()}
                finish(trace, events, MOST_EVENTS if is_cut else None)
            finally:
                self._tracing.release()

    def _ask_all(self, request: Request, seconds: float | None = None) -> dict[str, Any]:
        self._node.collector.tidy()
        answers = self._driver.ask_all(request, seconds)
        return {DRIVER: request(self._node), **answers}

    def close(self) -> None:
        """Free the actors. Ray is stopped only if `connect` started it."""
        global _current
        with _connecting:
            try:
                self._driver.close()
            finally:
                atexit.unregister(self._close_at_exit)
                if _current is self:
                    _current = None
                    set_process_node(None)

    def _close_at_exit(self) -> None:
        if os.getpid() == self._process:  # a forked child has the hook, but not the network
            self.close()

    def _check_open(self) -> None:
        if self._node.is_closed:
            raise closed()

    def __enter__(self) -> Self:
        self._check_open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Network stays in the driver")

    def __repr__(self) -> str:
        names = ", ".join(row[0] for row in self._rows()) or "no loci yet"
        return f"<Network{' (closed)' if self._node.is_closed else ''}: {names}>"

    def _repr_html_(self) -> str:
        def cells(tag: str, texts: Sequence[str]) -> str:
            style = 'style="text-align:left"'
            return "".join(f"<{tag} {style}>{html.escape(text)}</{tag}>" for text in texts)

        rows = [cells("th", ("locus", "state", "asks for"))]
        rows += [cells("td", row) for row in self._rows()]
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"

    def _rows(self) -> Iterator[tuple[str, str, str]]:
        roster = self._node.roster
        for name, life in roster.lives.items():
            if life == DRIVER:
                continue
            state = "lost" if life in roster.dead else "running"
            state = "restarting" if life in roster.starting else state
            # A runtime_env may hold secrets, and notebooks get shared.
            options = self._driver.loci[name].options.items()
            asked = (f"{key}: {value}" for key, value in options if value and key != "runtime_env")
            yield name, "closed" if self._node.is_closed else state, ", ".join(asked)
