"""Processes that a node's code starts."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time

import pytest

import dcesh_ray as dc
from tests.processes import python, run
from tests.twice import environment_for, twice

FORK = multiprocessing.get_context("fork")
LOCI = ["A", "threaded"]
FORWARDED = pytest.mark.needs_processes("output")

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork.. may lead to:DeprecationWarning")


@pytest.fixture(autouse=True)
def without_rays_handler():
    """A user's own `ray.init` handles SIGTERM here, which would spoil the run with no network."""
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def ended(process):
    process.join(20)
    code = process.exitcode
    process.kill()
    return code


@twice({-signal.SIGTERM}, locus=LOCI)
def test_a_child_that_is_terminated_as_it_starts_ends(dc, locus):
    def start_and_terminate():
        process = FORK.Process(target=time.sleep, args=[60])
        process.start()
        process.terminate()
        return ended(process)

    return {dc.at(locus)(start_and_terminate)() for _ in range(20)}


@twice(-signal.SIGINT, locus=LOCI)
def test_ctrl_c_ends_a_subprocess(dc, locus):
    @dc.at(locus)
    def interrupt():
        process = subprocess.Popen(["sleep", "20"])
        process.send_signal(signal.SIGINT)
        return process.wait()

    return interrupt()


@pytest.mark.needs_processes("signals")
@twice(7, locus=LOCI)
def test_ctrl_c_is_an_exception_in_a_forked_child(dc, locus):
    def child():
        try:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(10)
        except KeyboardInterrupt:
            sys.exit(7)

    @dc.at(locus)
    def fork(child):
        (process := FORK.Process(target=child)).start()
        return ended(process)

    return fork(dc.anywhere(child))


@twice(9)
def test_a_handler_that_a_child_sets_is_also_its_childrens(dc):
    @dc.at("A")
    def fork():
        def child():
            signal.signal(signal.SIGTERM, lambda *_: os._exit(9))
            (inner := FORK.Process(target=signal.raise_signal, args=[signal.SIGTERM])).start()
            os._exit(ended(inner))

        (process := FORK.Process(target=child)).start()
        return ended(process)

    return fork()


@twice((b"hi", True))
def test_a_forked_child_keeps_the_sockets_that_the_code_has_opened(dc):
    @dc.at("A")
    def serve():
        with socket.create_server(("127.0.0.1", 0)) as server:
            (process := FORK.Process(target=lambda: server.accept()[0].sendall(b"hi"))).start()
            with socket.create_connection(server.getsockname(), timeout=20) as client:
                heard = client.recv(2)
            ended(process)
            return heard, os.get_blocking(server.fileno())

    return serve()


@twice(b"late")
def test_a_forked_child_waits_for_its_threads(dc):
    @dc.at("A")
    def fork():
        ours, theirs = FORK.Pipe()

        def child():
            threading.Timer(0.2, theirs.send_bytes, [b"late"]).start()

        (process := FORK.Process(target=child)).start()
        ended(process)
        return ours.poll() and ours.recv_bytes()

    return fork()


@pytest.mark.parametrize(
    ("last", "status", "says"),
    [
        ("sys.exit(3)", 3, ""),
        ("sys.exit()", 0, ""),
        pytest.param("sys.exit('why')", 1, "why", marks=FORWARDED),
        pytest.param("1 / 0", 1, "ZeroDivisionError", marks=FORWARDED),
        pytest.param("None", 1, "cannot return from a remote call", marks=FORWARDED),
    ],
)
def test_a_forked_child_that_leaves_its_call_ends(net, capsys, last, status, says):
    @dc.at("A")
    def fork():
        if child := os.fork():
            return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        signal.alarm(20)
        return eval(last, {"sys": sys})

    assert fork() == status
    assert says in capsys.readouterr().err


@pytest.mark.needs_processes("signals")
def test_a_drivers_forked_child_that_exits_says_so_and_leaves_the_network_alone(address):
    code = """
        import os, signal, sys, dcesh_ray as dc
        with dc.connect(["A"]):
            if not (child := os.fork()):
                signal.alarm(20)
                sys.exit(3)
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), dc.at("A")(lambda: 2)())
    """
    done = run(python(code), env=environment_for(address))
    assert done.stdout == "1 2\n", done.stderr
    assert "End it with os._exit" in done.stderr


@pytest.mark.needs_processes("signals")
@pytest.mark.parametrize("locus", LOCI)
def test_the_node_itself_outlives_ctrl_c(net, locus):
    pid = dc.at(locus)(os.getpid)()
    os.kill(pid, signal.SIGINT)
    assert dc.at(locus)(lambda: time.sleep(1.5) or os.getpid())() == pid
