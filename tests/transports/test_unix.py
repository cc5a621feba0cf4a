"""`links: direct`, on real actors."""

import os
import socket
import stat

import psutil
import pytest

import dcesh_ray as dc
from dcesh_ray.handles import current_node
from tests import processes
from tests.waiting import eventually


def routes():
    links = current_node().transport._links.values()
    return sorted(link.node_id.partition("#")[0] for link in links if link.route)


def break_sockets():
    for link in current_node().transport._links.values():
        if link.route:
            link.route.connection.shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="module")
def direct(ray_address):
    with dc.connect({"links": "direct"}) as network:
        relay = dc.at("A")(lambda: dc.at("B")(routes)())
        eventually(lambda: "A" in relay() and "A" in routes())
        yield network
        paths = [place.socket for place in network._node.roster.places.values()]
    assert len(paths) == 2 and not any(map(os.path.exists, paths))


def test_the_socket_is_private_and_admits_no_stranger(direct):
    path = direct._node.roster.places[direct._node.roster.nodes["A"]].socket
    assert [stat.S_IMODE(os.stat(p).st_mode) for p in (path, os.path.dirname(path))] == [
        0o600,
        0o700,
    ]
    with socket.socket(socket.AF_UNIX) as stranger:
        stranger.connect(path)
        stranger.sendall(bytes(64))
        assert stranger.recv(1) == b""
    assert dc.at("A")(dc.here)() == "A"


def test_no_port_is_opened_but_rays_own(direct):
    process = psutil.Process(dc.at("A")(os.getpid)())
    assert len([c for c in process.net_connections() if c.status == "LISTEN"]) == 1


def test_sockets_that_break_lose_and_repeat_nothing_and_come_back(direct):
    log = dc.at("A")(lambda: dc.ref([]))()
    jobs = []
    for n in range(3000):
        jobs.append(dc.submit(log.append, bytes(200_000) if n == 5 else n))
        if n % 700 == 0:
            break_sockets()
    assert [job.result(30) for job in jobs] == [None] * 3000
    assert dc.fetch(log)[6:] == list(range(6, 3000))
    eventually(lambda: len(log) and "A" in routes())


def test_closed_sockets_leave_no_descriptor_open():
    code = """
        import threading, psutil
        from dcesh_ray.transports.unix import Sockets

        before = psutil.Process().num_fds()
        for _ in range(5):
            Sockets("A#1", threading.RLock(), print, print).close()
        for thread in set(threading.enumerate()) - {threading.main_thread()}:
            thread.join()
        print(psutil.Process().num_fds() - before)
    """
    done = processes.run(processes.python(code))
    assert done.stdout == "0\n", done.stderr
