"""The surroundings of a node that shares the user's process with all the other nodes.

Nothing is taken over or forwarded: prints, logs, warnings and imported modules are simply the
process's. A locus still has its own copy of the script's globals, and of each class that crosses
by value.
"""

from __future__ import annotations

import os
import sys
import weakref
from collections.abc import MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

from dcesh_ray._cpython import imports_under_way, share_own_imports
from dcesh_ray.handles import find_node, set_process_node
from dcesh_ray.loans.namespaces import Namespaces
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.steps import Step
from dcesh_ray.process import ending
from dcesh_ray.process.takeover import leave_the_task
from dcesh_ray.scheduler import current_task
from dcesh_ray.scheduler.coroutines import stop_event_loops
from dcesh_ray.serialize import internals
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.shipping.pinned import load_travelling_code


class SharedProcess(Step):
    def __init__(self, node: Node) -> None:
        self._node = node
        self._folders: list[str] = []
        #: On a locus: its own copy of each class that has come by value, by tracking id.
        self.classes: MutableMapping[str, Any] | None = None

    def open(self) -> None:
        node = self._node
        Namespaces.of(node).shares_process = True
        if not is_driver(node.node_id):
            node.scheduler.hands_down_owner = True
            self.classes = weakref.WeakValueDictionary()

    def before_request(self) -> None:
        if imports_under_way:  # The callee may need a module that makes this call as it loads.
            share_own_imports()

    def own_classes(self) -> list[type]:
        return [] if self.classes is None else list(self.classes.values())

    def add_folder(self, folder: Path) -> None:
        """Let programs import the modules in `folder`, until the network closes."""
        if (entry := str(folder.absolute())) not in sys.path:
            self._folders.append(entry)
            sys.path.insert(0, entry)

    def close(self) -> None:
        for entry in self._folders:
            with suppress(ValueError):
                sys.path.remove(entry)

    @staticmethod
    def finish_all(keeper: Node, node_ids: list[NodeId]) -> list[str]:
        """End nodes that have unwound, and return the loci that did not finish in time."""
        done = housekeeping.ask_all(keeper, node_ids, _finish, ending.ENDING_SECONDS)
        return [locus_in(node_id) for node_id in node_ids if node_id not in done]


def _finish(node: Node) -> None:
    """Drop what the node holds, on its own thread. Exit hooks are left to the process."""

    def drop_all() -> None:
        stop_event_loops(node.scheduler)
        mirrors = Namespaces.of(node).own_mirrors()
        with node.lock:
            held = [cell.value for cell in node.closures.cells.values()]
        held += cast(SharedProcess, node.surroundings).own_classes()
        held += (value for space in mirrors for value in space.values())
        with ending.collecting_afterwards(held):
            ending.drop_heap_and_code(node)
            ending.unbind(mirrors)

    ending.run_on_home_thread(node, None, drop_all)


def use_class_tables() -> None:
    """Have classes looked up for the calling code's node from now on, and not for the process."""
    internals.find_own_classes = _classes_of_this_node


def _calling_locus() -> Node | None:
    """Return the calling code's node, if that is a locus in the user's process."""
    node = find_node()
    if node is None or type(node.surroundings) is not SharedProcess or is_driver(node.node_id):
        return None
    return node


def _classes_of_this_node() -> MutableMapping[str, Any] | None:
    node = _calling_locus()
    return None if node is None else cast(SharedProcess, node.surroundings).classes


def _before_fork() -> None:
    if current_task() is not None and (node := _calling_locus()) is not None:
        load_travelling_code(node)


def _after_fork() -> None:
    """Make the child that a locus has forked that locus's alone, as it would be on Ray."""
    if (node := _calling_locus()) is not None:
        set_process_node(node)
        node.disown()
        leave_the_task()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
