"""Starting and ending a node that has a process of its own: a Ray actor's, or a device's."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import cast

from dcesh_ray.handles import set_process_node
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.messages import Appl, Remote, Start
from dcesh_ray.process import ending
from dcesh_ray.process.surroundings import LocusSurroundings
from dcesh_ray.process.takeover import act_as_main_thread, take_over_process
from dcesh_ray.sturdy.subjects import save_before_ending

#: After SIGTERM, durable objects have this long to be saved. An actor's process has 15 s in all.
SAVING_SECONDS = 7.0
LEAVING_SECONDS = SAVING_SECONDS + 2 * ending.UNWIND_SECONDS + ending.ENDING_SECONDS


def start_locus(
    node: Node, max_concurrency: int | None, prepare: Callable[[], object] = int
) -> None:
    """Give this process to the node. Its own thread starts with `prepare`."""

    def serve() -> None:
        act_as_main_thread()
        prepare()
        node.scheduler.home.serve()

    set_process_node(node)
    cast(LocusSurroundings, node.surroundings).open()
    take_over_process(node.scheduler, max_concurrency)
    housekeeper = node.scheduler.housekeeper
    threading.Thread(target=serve, name="dcesh-node", daemon=True).start()
    threading.Thread(target=housekeeper.serve, name="dcesh-housekeeper", daemon=True).start()


def wind_up(node: Node) -> None:
    """End the node's work as at the network's close, though the network goes on."""
    node.incoming.refused = (Remote, Start, Appl)
    save_before_ending(node, [node.node_id], SAVING_SECONDS)
    if housekeeping.ask_all(node, [node.node_id], ending.unwind, ending.UNWIND_SECONDS):
        ending.end_all(node, [node.node_id], None)
