"""Stopping and restarting a named network, whatever its version and whatever state it is in."""

from __future__ import annotations

import pickle
import threading
from contextlib import suppress

from dcesh_ray._errors import DceshError
from dcesh_ray.cluster import comeback, laptop
from dcesh_ray.cluster.finding import Down, find_record, session_for
from dcesh_ray.cluster.keeper_actor import Erase, NeverStarted
from dcesh_ray.cluster.named_driver import FAREWELL_SECONDS, NamedDriver
from dcesh_ray.cluster.record import locator
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.transports.ray import named


def stop(name: str, way: Topology) -> None:
    """End a network, even one of another version, with a silent keeper, or with a bad record."""
    place = locator.folder()
    try:
        session, has_own_ray = session_for(name, way, None, may_start=False)
    except (laptop.DamagedRecord, Down) as error:
        if not isinstance(error, Down):
            laptop.end_process(name)
        comeback.erase(place, name)
        return
    try:
        if (keeper := named.find_keeper(name)) is None:
            find_record(name, has_own_ray)
        has_unwound = threading.Event()
        if keeper is not None:
            arguments = name, way, has_unwound
            (polite := threading.Thread(target=_unwind, args=arguments, daemon=True)).start()
            polite.join(3 * FAREWELL_SECONDS)
        named.kill_keeper(name)
        if has_own_ray:
            comeback.erase(place, name)
        elif not has_unwound.is_set():
            _erase_on_the_head(name)
    finally:
        session.close()
    if has_own_ray:
        laptop.await_end(name)


def _unwind(name: str, way: Topology, has_unwound: threading.Event) -> None:
    with suppress(Exception):
        NamedDriver(name, way, None, may_start=False).unwind()
        has_unwound.set()


def _erase_on_the_head(name: str) -> None:
    place = locator.folder()
    if (known := locator.parse(name, named.read_locators(place).get(name))) is None:
        return
    keeper = named.start_keeper(name, known.runtime_env, place)
    try:
        answer = named.knock(name, keeper, pickle.dumps(Erase()), None)
    finally:
        named.kill_keeper(name)
    if not isinstance(answer, bytes):
        raise DceshError(f"`{name}` came back while it was being stopped; stop it again")
    if (error := pickle.loads(answer)) is not None:
        raise error.error if isinstance(error, NeverStarted) else error


def restart(name: str, way: Topology, force: bool) -> None:
    """Give a network a new keeper and new nodes, of this process's version."""
    with suppress(Down):
        session, has_own_ray = session_for(name, way, None, may_start=False)
        try:
            keeper = named.find_keeper(name)
            is_other_version = keeper is not None and named.has_other_version(keeper)
            if keeper is not None:
                named.step_down(name, keeper, force)
        finally:
            session.close()
        if has_own_ray and is_other_version:  # Its Ray may be of another version too.
            laptop.end_ray(name)
    NamedDriver(name, way, None, is_onlooker=True).close()
