"""What shipping tells the layers above it, which warn of changes that never reach a locus."""

from __future__ import annotations

from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

from dcesh_ray.node import Node
from dcesh_ray.serialize.endpoint import NodeId


class Text(NamedTuple):
    """A piece of the user's code in the driver, and how far it has run."""

    source: str
    space: dict[str, Any]
    #: The name of a function that is running, or "<module>", and the line that it has reached.
    scope: str
    line: float


class Observer:
    """Hears what shipping does on one node. This one does nothing, and a subclass replaces it."""

    def on_sent(self, definition: Any, bindings: list[Any]) -> None:
        """Run when a `Definition` has been packed, with the `Binding`s whose values it took."""

    def on_passed(self, definition: Any) -> None:
        """Run when the function of a `Definition` is packed as a value, such as an argument."""

    def on_class_resent(self, piece: Any) -> None:
        """Run when a class that a `Piece` uses is sent again, for a new subclass or a patch."""

    def on_assigned(self, module: str, name: str) -> None:
        """Run when the driver announces a new value for a global of one of the user's modules."""

    def on_loaded(self, module: str) -> None:
        """Run when the driver finds one of the user's modules imported or reloaded."""

    def on_new_code(self, modules: dict[str, ModuleType], texts: Iterable[Text]) -> None:
        """Run when the driver has new modules or cells. `modules` stays up to date."""

    def forget(self, node_ids: set[NodeId]) -> None:
        """Run when nodes have gone, as for all that a node's `CodeCache` keeps."""


_NOBODY = Observer()


def observer_of(node: Node) -> Observer:
    found: Observer = node.code_cache.state.get(__name__, _NOBODY)
    return found


def observe(node: Node, observer: Observer) -> None:
    node.code_cache.state[__name__] = observer
