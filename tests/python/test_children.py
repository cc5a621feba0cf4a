"""Processes that a node's code starts."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time

import pytest

import dcesh_ray as dc
from tests.twice import twice

FORK = multiprocessing.get_context("fork")
LOCI = ["A", "threaded"]

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork.. may lead to:DeprecationWarning")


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


@pytest.mark.parametrize("locus", LOCI)
def test_the_node_itself_outlives_ctrl_c(net, locus):
    pid = dc.at(locus)(os.getpid)()
    os.kill(pid, signal.SIGINT)
    assert dc.at(locus)(lambda: time.sleep(1.5) or os.getpid())() == pid
