"""A `Parcel` is a value that has been packed. This file also opens one."""

from __future__ import annotations

import functools
import io
import pickle
import sys
from collections.abc import Sequence
from typing import Any

from dcesh_ray._errors import TransferError
from dcesh_ray.serialize.endpoint import Endpoint
from dcesh_ray.serialize.pointers import Address, Export, Proxy, address_of


class Parcel:
    """Holds a packed value: its pickle, and the pointers and buffers that travel beside it."""

    #: Once it has arrived: the lent objects that its pickle names, and whether any is not code.
    named: Sequence[Any] = ()
    has_lent_data = False
    #: For a result: how many references to the value its sender had, beside the call's own.
    holders = 0
    #: If this is a dict, it gets each large buffer as it came, by the address of its copy.
    originals: dict[int, Any] | None = None

    def __init__(self, data: Any, objects: list[Any], size: int, entries: Any = None) -> None:
        """Make a parcel. For one that has arrived, `entries` has each object as it travelled.

        The entry of a pointer is a tuple that ends in the pointer's info.
        """
        #: The pickle. It is None if the value is large: the last object then has the pickle and its
        #: buffers, and may be stashed. `pack_simple` puts no pickle here, but the arguments
        #: themselves, with `...` in the place of each object.
        self.data = data
        self.objects = objects
        self.size = size
        self._entries = entries

    def onward(self) -> list[Any]:
        """List the objects as they must be to travel on.

        A pointer that has come home has become the value itself, and so is exported again.
        """
        if self._entries is None:
            return self.objects
        return [
            Export(item, entry[-1])
            if type(entry) is tuple and not issubclass(type(item), Proxy)
            else item
            for item, entry in zip(self.objects, self._entries, strict=True)
        ]

    def come_home(self) -> list[Any]:
        """List the values on this node that the parcel's pointers stand for."""
        return [item.value for item in self.onward() if type(item) is Export]

    @property
    def is_stashed(self) -> bool:
        return self.data is None and type(self.objects[-1]) is not list

    @property
    def has_pointers(self) -> bool:
        """Tell whether anything travels beside the pickle and its buffers, as a pointer does."""
        return len(self.objects) > (self.data is None)

    def with_stash(self, stashed: Any) -> Parcel:
        return Parcel(None, [*self.objects[:-1], stashed], self.size, self._entries)


def entries_of(items: list[Any]) -> list[Any]:
    """Make the `entries` of a parcel that travels inside another parcel, or in no batch."""
    pointers = (address_of(item) if issubclass(type(item), Proxy) else item for item in items)
    return [(it.info,) if type(it) in (Export, Address) else None for it in pointers]


def beside(index: int) -> Any:
    """Stand in a pickle for the object at `index` beside it. `_Unpacker` replaces this function."""
    raise TransferError("this pickle holds pointers, and only a node can load it")


class _Unpacker(pickle.Unpickler):
    objects: list[Any]
    named: Sequence[Any]

    def find_class(self, module: str, name: str) -> Any:
        if module == __name__ and name == "beside":
            return self.objects.__getitem__
        if module == __name__ and name == "loads":
            return functools.partial(loads, objects=self.objects)
        return super().find_class(module, name)

    def persistent_load(self, found: Any) -> Any:
        return self.named[found] if type(found) is int else found


def loads(data: Any, buffers: Any = (), objects: Any = (), named: Sequence[Any] = ()) -> Any:
    unpacker = _Unpacker(io.BytesIO(data), buffers=buffers)
    unpacker.objects, unpacker.named = objects, named
    return unpacker.load()


def unpack(endpoint: Endpoint, parcel: Parcel, *, is_code: bool = False) -> Any:
    data, buffers = parcel.data, []
    if type(data) is tuple:
        objects = iter(parcel.objects)
        return [next(objects) if item is ... else item for item in data], {}
    if data is None:
        last = parcel.objects[-1]
        data, *buffers = last if type(last) is list else endpoint.unstash(last)
        buffers = [_writable(buffer, parcel.originals) for buffer in buffers]
    if not (is_code or parcel.has_pointers or parcel.named):
        return pickle.loads(data, buffers=buffers)
    return loads(data, buffers, parcel.objects, parcel.named)


def _writable(buffer: Any, originals: dict[int, Any] | None) -> Any:
    view = pickle.PickleBuffer(buffer).raw()
    numpy = sys.modules.get("numpy")
    if numpy is None:
        return bytearray(view)
    # NumPy asks for huge pages, which makes a large copy several times faster.
    copy = numpy.frombuffer(view, "uint8").copy()
    if originals is not None:
        originals[copy.__array_interface__["data"][0]] = view
    return copy.data


def restashed(endpoint: Endpoint, payload: Any) -> Any:
    """Return the same payload, stashed on this node so that it outlasts the node that packed it."""
    if type(payload) is not Parcel or not payload.is_stashed:
        return payload
    buffers = list(map(pickle.PickleBuffer, endpoint.unstash(payload.objects[-1])))
    return payload.with_stash(endpoint.stash(buffers))
