"""RPyC and Pyro5, which have sockets of their own. Each server is a process on loopback."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from threading import Thread
from types import SimpleNamespace
from typing import Any

import Pyro5.api
import rpyc
from rpyc.utils.server import OneShotServer

# Each level of nesting costs both peers Python frames, or a thread.
DEPTH = 40


class RpycService(rpyc.Service):
    exposed_size = 1

    def exposed_successor(self, n: int) -> int:
        return n + 1

    def exposed_bounce(self, n: int, back: Any) -> int:
        return 0 if n == 0 else 1 + back(n - 1, self.exposed_bounce)


@Pyro5.api.expose
class PyroService:
    def __init__(self) -> None:
        self.proxies: dict[int, Any] = {}

    def successor(self, n: int) -> int:
        return n + 1

    def bounce(self, n: int, other: str, me: str) -> int:
        if n == 0:
            return 0
        # A proxy carries one call at a time, so each level keeps a connection of its own.
        proxy = self.proxies.setdefault(n, Pyro5.api.Proxy(other))
        proxy._pyroClaimOwnership()
        return 1 + proxy.bounce(n - 1, me, other)


def _pyro_daemon() -> tuple[Any, str]:
    daemon = Pyro5.api.Daemon("127.0.0.1")
    return daemon, str(daemon.register(PyroService()))


@contextmanager
def _server(kind: str) -> Iterator[str]:
    command = [sys.executable, "-m", __name__, kind]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout is not None
            yield process.stdout.readline().strip()
        finally:
            process.kill()


def rows(net: Any, is_direct: bool = False) -> Iterator[Any]:
    import dcesh_ray as dc
    from benchmarks.calls import CALLS, TURNS, bouncer, count_up, successor_on_b
    from benchmarks.harness import Row

    def row(name: str, ours: Any, peer: Any, count: int, target: float | None = None) -> Row:
        if is_direct:
            return Row(f"direct links: {name}", ours, peer, target, count, TURNS)
        return Row(name, ours, peer, None, count)

    def read(owner: Any) -> int:
        return count_up(lambda n: n + owner.size)

    one_call = partial(count_up, successor_on_b)
    nested = partial(dc.at("A")(bouncer)(), DEPTH, bouncer())
    thing = dc.at("B")(lambda: dc.ref(SimpleNamespace(size=1)))()
    with _server("rpyc") as port, rpyc.connect("127.0.0.1", int(port)) as connection:
        root = connection.root
        yield row("one call, beside RPyC", one_call, partial(count_up, root.successor), CALLS, 1.0)
        yield row(
            "an attribute, beside RPyC", partial(read, thing), partial(read, root), CALLS, 1.0
        )
        peer = partial(root.bounce, DEPTH, bouncer())
        yield row(f"callbacks {DEPTH} deep, beside RPyC", nested, peer, DEPTH)
    daemon, here = _pyro_daemon()
    Thread(target=daemon.requestLoop, daemon=True).start()
    with _server("pyro") as there, Pyro5.api.Proxy(there) as root:
        yield row("one call, beside Pyro5", one_call, partial(count_up, root.successor), CALLS)
        peer = partial(root.bounce, DEPTH, here, there)
        yield row(f"callbacks {DEPTH} deep, beside Pyro5", nested, peer, DEPTH, 0.9)
    daemon.shutdown()


if __name__ == "__main__":
    if sys.argv[1] == "rpyc":
        server = OneShotServer(RpycService, hostname="127.0.0.1", port=0)
        server._listen()
        print(server.port, flush=True)
        server.start()
    else:
        pyro, uri = _pyro_daemon()
        print(uri, flush=True)
        pyro.requestLoop()
