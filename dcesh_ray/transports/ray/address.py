"""Finds the cluster that an address means, and makes sure that it answers.

`ray.init` retries a wrong address for minutes and cannot be stopped, so it only gets a good one.
"""

from __future__ import annotations

import ipaddress
import os
import re
import socket
import threading
from concurrent.futures import Future
from contextlib import suppress

from dcesh_ray._errors import PlacementError
from dcesh_ray.transports.ray.internals import loading
from dcesh_ray.transports.ray.internals.loading import Verdict

_PATIENCE = 8
_CLIENT_PORT = 10001
_ADDRESS = re.compile(r"(ray://)?(?:\[([^\s\]]+)\]|([^\s:/]+))(?::([0-9]{1,5}))?")
_GRPC_HELLO = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\0\0\0\4\0\0\0\0\0"
_SETTINGS_FRAME = b"\4"
_FORMS = "an address is auto, HOST:PORT (often port 6379) or ray://HOST:PORT (often port 10001)"
_NO_CLIENT = "Ray Client is not installed; run `pip install 'ray[client]'`"
SERVER_FULL = "server is full"
_OTHER_VERSIONS = "Use the cluster's versions here"
_BAD_TOKEN = (
    "the cluster refused this machine's token, or it has none. Copy the output of "
    "`ray get-auth-token` on its head to ~/.ray/auth_token. If the cluster has tokens off, set "
    "RAY_AUTH_MODE=disabled here"
)


def find_cluster(address: str | None) -> str | None:
    """Return the address to give `ray.init`, or None for a new local Ray.

    It prefers what Ray itself would.
    """
    inherited = os.environ.get("RAY_ADDRESS") if address in (None, "auto") else None
    address = inherited or address
    if address == "local":
        return None
    if address not in (None, "auto"):
        assert address is not None
        if reason := fault_of(address):
            raise cannot_connect(address + " (from RAY_ADDRESS)" * bool(inherited), reason)
        return address
    candidates = [loading.recorded_address()]
    if address == "auto":
        candidates += loading.running_addresses()
    faults = []
    for candidate in dict.fromkeys(filter(None, candidates)):
        if (reason := fault_of(candidate)) is None:
            return str(candidate)
        # That cluster is alive, so it must not be passed over in silence.
        if reason == _BAD_TOKEN and address is None:
            raise cannot_connect(candidate, reason)
        faults.append(f"\n  tried {candidate}: {reason}")
    if address == "auto":
        raise cannot_connect("auto", "found no Ray cluster on this machine" + "".join(faults))
    return None


def cannot_connect(address: str, reason: str) -> PlacementError:
    fix = _OTHER_VERSIONS if "mismatch" in reason.lower() else "Check the address"
    fix = "Do that" if reason == _BAD_TOKEN or SERVER_FULL in reason else fix
    return PlacementError(
        f"cannot connect to Ray at {address}: {reason}\n"
        f"{fix}, or run on this machine with --local (local=True in Python)."
    )


def is_loopback(address: str) -> bool:
    match = _ADDRESS.fullmatch(address)
    host = (match[2] or match[3]) if match else ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def client_servers(address: str | None) -> set[tuple[str, int]]:
    """Return the IP addresses and the port that a `ray://` address stands for at present."""
    if (match := _ADDRESS.fullmatch(address or "")) and match[1]:
        with suppress(OSError):
            found = socket.getaddrinfo(match[2] or match[3], int(match[4] or _CLIENT_PORT))
            return {(str(place[0]), int(place[1])) for *_, place in found}
    return set()


def fault_of(address: str) -> str | None:
    """Return why no Ray can be reached at `address`, or None if one can."""
    match = _ADDRESS.fullmatch(address)
    if not match or not (match[1] or match[4]) or int(match[4] or 0) > 65535:
        return _FORMS
    host, port = match[2] or match[3], int(match[4] or _CLIENT_PORT)
    # A name lookup takes no timeout, so the whole probe runs on a thread that can be left behind.
    answer: Future[str | None] = Future()

    def probe() -> None:
        try:
            answer.set_result(_knock(host, port) or _ask(host, port, client=bool(match[1])))
        except Exception as error:
            answer.set_result((getattr(error, "strerror", None) or "").lower() or str(error))

    threading.Thread(target=probe, name="dcesh-probe", daemon=True).start()
    try:
        return answer.result(_PATIENCE)
    except TimeoutError:
        return f"no answer in {_PATIENCE} s"


def is_lasting(fault: str, has_worked: bool) -> bool:
    """Say whether a fault is one that no later try can mend, unlike a link that is down.

    If the address `has_worked`, a stranger that answers there is a proxy or a login page.
    """
    is_wrong_address = _FORMS in fault and not has_worked
    return is_wrong_address or any(s in fault for s in (_BAD_TOKEN, _NO_CLIENT, _OTHER_VERSIONS))


def _knock(host: str, port: int) -> str | None:
    if os.environ.get("RAY_grpc_enable_http_proxy", "").lower() in ("1", "true"):  # noqa: SIM112
        return None
    with socket.create_connection((host, port), _PATIENCE + 1) as connection:
        if os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true"):
            return None
        connection.sendall(_GRPC_HELLO)
        with connection.makefile("rb") as replies:
            header = replies.read(4)
        if header[3:] != _SETTINGS_FRAME:
            return f"what answers there is not Ray's head; {_FORMS}"
    return None


def _ask(host: str, port: int, *, client: bool) -> str | None:
    target = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    verdict = loading.examine(target, client, _PATIENCE + 1)
    if verdict is Verdict.BAD_TOKEN and loading.turn_tokens_on():
        verdict = loading.examine(target, client, _PATIENCE + 1)
    if isinstance(verdict, str):
        return verdict
    way_in = f"ray://{host}:{_CLIENT_PORT}"
    return {
        Verdict.OTHER_PORT: f"that port is not for this kind of address; {_FORMS}",
        Verdict.BAD_TOKEN: _BAD_TOKEN,
        Verdict.OUTSIDE: f"this machine is not in that cluster; from outside, use {way_in}",
        Verdict.NO_CLIENT: _NO_CLIENT,
    }.get(verdict)
