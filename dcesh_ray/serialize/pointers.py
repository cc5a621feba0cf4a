"""What stays on its node, and what other nodes are told about it. `calls/` adds how it is used."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple, NoReturn

from dcesh_ray._errors import TransferError
from dcesh_ray.serialize.shapes import GIVEN, Info, object_info


class Code:
    """Code that lives where it was made, and that other nodes load once, when they first need it.

    It crosses as a pointer, and is unloaded everywhere when nobody holds it.
    """

    #: Its number on its home node, given when it is first used.
    number = 0
    has_lost_changes = False
    #: The lives and pools that it has been sent to ahead of a call, or was too large for.
    offered: frozenset[str] = frozenset()
    #: Whether the keeper of a named network has said that it holds this code.
    is_deposited = False
    #: Whether `part` gives the same for every locus.
    is_one_part = False

    def part(self, locus: str, have: Any) -> Any:
        """What `locus` loads: a function, called there, that gives fragment number -> function.

        `have` is what that node has already. What the part brings is added to it.
        """
        raise NotImplementedError

    def small_part(self, locus: str, have: Any, most: int) -> tuple[Any, dict[Any, int]]:
        """`part`, and the entries of `have` that it counts on. It may raise `TooLarge`."""
        return self.part(locus, have), {}

    def describe(self, fragment: int) -> str:
        return "block"


class Export:
    """A value of this node's that is about to leave as a pointer."""

    __slots__ = ("info", "value")

    def __init__(self, value: Any, info: Info) -> None:
        self.value = value
        self.info = info


class ByReference:
    """Wraps a value of this node's, so that it crosses as a pointer."""

    __slots__ = ("_export",)

    def __init__(self, export: Export) -> None:
        self._export = export


class Address(NamedTuple):
    """A remote pointer is (`ptr`, `node_id`)."""

    #: The endpoint of the node that holds this copy. It means nothing in another network.
    holder: object
    node_id: str
    ptr: int
    info: Any


class Proxy:
    """Stands for a value of another node's. Its public names are left to that value."""

    __slots__ = ("__weakref__", "_address", "_trail")

    def __init__(self, address: Address) -> None:
        self._address = address
        #: The trail of the last call that had this proxy among its arguments.
        self._trail: Any = ()

    def __copy__(self) -> Proxy:
        return self

    def __deepcopy__(self, memo: object) -> Proxy:
        return self

    def __reduce__(self) -> NoReturn:
        raise TransferError(
            f"{self!r} is a pointer: only a call in its own network can carry it. "
            "To use a function in another process, make it dc.anywhere(...)"
        )


export_of: Callable[[ByReference], Export] = attrgetter("_export")
address_of: Callable[[Proxy], Address] = attrgetter("_address")
trail_of: Callable[[Proxy], Any] = attrgetter("_trail")


def remember_trail(arrived: list[Any], trail: Any) -> None:
    for item in arrived:
        if issubclass(type(item), Proxy):
            item._trail = trail


def keep(value: Any, ref_mode: int = GIVEN) -> Any:
    """`value`, such that it crosses as a pointer."""
    is_pointer = issubclass(type(value), Proxy | ByReference)
    return value if is_pointer else ByReference(Export(value, object_info(value, ref_mode)))
