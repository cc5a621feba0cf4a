"""A node in its actor's process."""

from __future__ import annotations

import threading
from functools import partial
from typing import Any, cast

import ray

from dcesh_ray.calls import set_process_node
from dcesh_ray.node.membership import DRIVER
from dcesh_ray.runtime.journals import open_journal
from dcesh_ray.runtime.links import Links
from dcesh_ray.runtime.ray_internals.identity import place
from dcesh_ray.runtime.ray_internals.shortcuts import trim_actor_calls, wake_politely
from dcesh_ray.surroundings.of_locus import LocusSurroundings
from dcesh_ray.tasks.process import take_over_process
from dcesh_ray.tasks.signals import unblock_ctrl_c


class Host:
    def __init__(
        self,
        life: str,
        keeper: str = DRIVER,
        max_concurrency: int | None = None,
        cpus: float | None = None,
        is_direct: bool = False,
    ) -> None:
        self._links = links = Links(life, partial(LocusSurroundings, cpus))
        self.exchange, self.listen = links.exchange, links.listen
        self._node = node = links.node
        node.belong_to(keeper)
        if is_direct and (sockets := links.open_sockets()) is not None:
            sockets.listen()
            node.scheduler.home.reader = links.reader
        self._journal: str | None = None
        if (opened := open_journal()) is not None:
            node.server.journal, self._journal = opened
        trim_actor_calls()
        set_process_node(node)
        cast(LocusSurroundings, node.surroundings).open()
        take_over_process(node.scheduler, max_concurrency)
        housekeeper = node.scheduler.housekeeper
        threading.Thread(target=self._serve, name="dcesh-node", daemon=True).start()
        threading.Thread(target=housekeeper.serve, name="dcesh-housekeeper", daemon=True).start()

    def place(self) -> tuple[Any, ...]:
        socket = self._links.sockets and self._links.sockets.path
        return *place(), socket, self._journal, ray.get_runtime_context().get_node_id()

    def _serve(self) -> None:
        wake_politely()
        unblock_ctrl_c()
        self._node.scheduler.home.serve()
