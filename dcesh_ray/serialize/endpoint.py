"""All that packing needs to know about the node on which it runs, and the parts of a node's id."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pickle import PickleBuffer
from typing import Any, NewType, NoReturn

from dcesh_ray._errors import TransferError

#: Names one node for ever, as `workers/0#7` does: its locus, and a number that is never used again.
#: So a stale pointer can only fail. `is_driver` and `Roster.has_address` say what kind it is.
NodeId = NewType("NodeId", str)


def locus_in(node_id: NodeId) -> str:
    """Return the locus that a node serves: the node `workers/0#7` serves `workers/0`."""
    return node_id.rpartition("#")[0]


def number_in(node_id: NodeId) -> int:
    """Return the number that the keeper gave to a node. Only the keeper's own number is 0."""
    return int(node_id.rpartition("#")[2] or 0)


class StashLost(Exception):
    """Raised by `unstash` when the node that stashed the buffers is gone."""


class AbsentRayObject:
    """Arrives in place of one of Ray's references or handles that could not be carried."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self.__reduce__()

    def __reduce__(self) -> NoReturn:
        raise TransferError(
            "Ray's references and handles cannot reach a device, and do not outlast the Ray Client "
            "session that made them: pass the value"
        )


def with_absent_objects(beside: list[Any]) -> list[Any]:
    """Return the objects that came beside a batch. A sender puts None for one that is absent."""
    return [AbsentRayObject() if each is None else each for each in beside]


@dataclass(frozen=True, eq=False)
class Endpoint:
    node_id: NodeId
    #: The transport carries instances of these types itself, beside the pickled bytes.
    opaque: tuple[type, ...]
    #: Copies large buffers into one opaque object.
    stash: Callable[[list[PickleBuffer]], Any]
    #: Returns the buffers of such an object, which may be read-only.
    unstash: Callable[[Any], list[Any]]
    #: Returns the number by which other nodes ask for a piece of this node's `Code`.
    number_of: Callable[[Any], int]

    @cached_property
    def locus(self) -> str:
        return locus_in(self.node_id)
