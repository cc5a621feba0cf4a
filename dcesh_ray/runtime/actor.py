"""A node in its actor's process."""

from __future__ import annotations

import asyncio
import sys
import threading
from collections.abc import Callable

from dcesh_ray.calls import set_process_node
from dcesh_ray.node import DRIVER, Node
from dcesh_ray.node.output import Forwarder
from dcesh_ray.runtime.links import Links
from dcesh_ray.runtime.modules import DriverModules
from dcesh_ray.runtime.ray_internals.shortcuts import wake_politely
from dcesh_ray.tasks import PausingPolicy

RECURSION_LIMIT = 1_000_000
# Recursion through C uses the thread's stack. It is only address space until it is touched.
_STACK_SIZES = (2**31, 2**29, 2**26)


class Host:
    def __init__(self, life: str) -> None:
        links = Links(life, self._report)
        self.exchange, self.listen = links.exchange, links.listen
        self._node = node = links.node
        set_process_node(node)
        sys.setrecursionlimit(RECURSION_LIMIT)
        sys.stdout = Forwarder(node.membership, node.post, "stdout", sys.stdout)
        sys.stderr = Forwarder(node.membership, node.post, "stderr", sys.stderr)
        node.scheduler.streams = sys.stdout, sys.stderr
        asyncio.set_event_loop_policy(PausingPolicy())
        sys.meta_path.append(DriverModules(node))
        _start_with_room(self._serve, "dcesh-node")
        _start_with_room(node.scheduler.housekeeper.serve, "dcesh-housekeeper")

    def _serve(self) -> None:
        wake_politely()
        self._node.scheduler.home.serve()

    def _report(self, life: str, why: str) -> None:
        # Only the driver declares a node lost, so that all agree.
        self._node.tell(DRIVER, _link_broke, life, why)


def _link_broke(driver: Node, life: str, why: str) -> None:
    assert driver.keeper is not None
    driver.keeper.link_broke(life, why)


def _start_with_room(target: Callable[[], None], name: str) -> None:
    for size in _STACK_SIZES:
        usual = threading.stack_size(size)
        try:
            threading.Thread(target=target, name=name, daemon=True).start()
            return
        except RuntimeError:
            if size == _STACK_SIZES[-1]:
                raise
        finally:
            threading.stack_size(usual)
