"""Turns the keeper's objects into the bodies of a record's files, and back."""

from __future__ import annotations

import io
import pickle
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from dcesh_ray.cluster.record.files import Files, Name
from dcesh_ray.cluster.record.things import BY_CLASS, BY_NAME
from dcesh_ray.node import Node
from dcesh_ray.serialize.endpoint import AbsentRayObject
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.pointers import CodeInfo, Export, Proxy, address_of

PARCEL = "parcel"
#: In an object that changes, a parcel of this size is written once, to a file of its own.
_APART = 4096

Writes = list[tuple[Name, bytes]]


class Mark(NamedTuple):
    """What an object has once it is in the record: its file, and the objects that this names."""

    name: Name
    named: list[Any]


class _Thing(NamedTuple):
    """An object's file has these two pickles, so that the first can be loaded alone."""

    seed: Any
    attributes: dict[str, Any]


def describe(thing: Any) -> _Thing:
    kind = BY_CLASS[type(thing)]
    return _Thing(kind.seed_of(thing), {name: getattr(thing, name) for name in kind.attributes})


class Writer:
    """Pickles one file, and before it those of the new objects that it leads to."""

    def __init__(self, node: Node) -> None:
        self.endpoint = node.endpoint
        self.writes: Writes = []
        self.new: dict[Any, Mark] = {}

    def add(
        self, name: Name, body: Any, changes: bool, named: list[Any] | None = None
    ) -> list[Any]:
        pickler = _Pickler(file := io.BytesIO(), 5)
        pickler.writer, pickler.changes, pickler.named = (
            self,
            changes,
            [] if named is None else named,
        )
        for part in body if type(body) is _Thing else (body,):
            pickler.clear_memo()
            pickler.dump(part)
        self.writes.append((name, file.getvalue()))
        return pickler.named

    def name_of(self, thing: Any) -> Name:
        if (mark := vars(thing).get("mark") or self.new.get(thing)) is None:
            kind = BY_CLASS.get(type(thing))
            name = Name(kind.name if kind else PARCEL, uuid.uuid4().hex)
            mark = self.new[thing] = Mark(name, [])
            body = describe(thing) if kind else thing
            self.add(name, body, bool(kind and kind.changes), mark.named)
        return mark.name


class _Pickler(pickle.Pickler):
    writer: Writer
    changes: bool
    named: list[Any]

    def persistent_id(self, obj: Any) -> Any:
        kind = type(obj)
        if kind in BY_CLASS or (kind is Parcel and self.changes and obj.size >= _APART):
            self.named.append(obj)
            return "thing", *self.writer.name_of(obj)
        if kind is Parcel:
            objects = list(obj.onward())
            if obj.data is None:
                whole = self.writer.endpoint.unstash(objects[-1]) if obj.is_stashed else objects[-1]
                objects[-1] = list(map(bytes, whole))
            return "parcel", obj.data, objects, obj.size
        if kind is Export:
            return "export", obj.value, None if type(obj.info) is CodeInfo else obj.info
        if issubclass(kind, Proxy):
            return "pointer", *address_of(obj)[1:]
        return (
            ("absent",)
            if issubclass(kind, (*self.writer.endpoint.opaque, AbsentRayObject))
            else None
        )


class _Absent(AbsentRayObject):
    """Stands for one of Ray's references, which ended with its owner. It raises when it is used."""

    def __reduce__(self) -> Any:
        return AbsentRayObject, ()


class Reader:
    def __init__(self, node: Node, files: Files, bodies: dict[Name, memoryview]) -> None:
        self._node, self._files, self._bodies = node, files, bodies
        #: Each object that has been read, with those that its file names.
        self.things: dict[Name, tuple[Any, list[Any]]] = {}
        self._unfilled: list[tuple[Any, Callable[[], Any]]] = []

    def _parts_of(self, name: Name, named: list[Any]) -> Callable[[], Any]:
        if name not in self._bodies:
            raise self._files.damaged(f"{name.key}, which has a {name.kind}, is missing")
        file = io.BytesIO(self._bodies[name])

        def load() -> Any:
            unpickler = _Unpickler(file)
            unpickler.find = partial(self._find, named)
            return unpickler.load()

        return load

    def load(self, name: Name) -> tuple[Any, list[Any]]:
        named: list[Any] = []
        return self._parts_of(name, named)(), named

    def _thing(self, name: Name) -> Any:
        if name.kind == PARCEL and name not in self.things:
            self.things[name] = self.load(name)
        elif name not in self.things:
            named: list[Any] = []
            load = self._parts_of(name, named)
            self.things[name] = (thing := BY_NAME[name.kind].make(self._node, load())), named
            self._unfilled.append((thing, load))
        return self.things[name][0]

    def _find(self, named: list[Any], what: str, *fields: Any) -> Any:
        node = self._node
        if what == "thing":
            named.append(thing := self._thing(Name(*fields)))
            return thing
        if what == "parcel":
            data, objects, size = fields
            if data is None:
                objects[-1] = node.endpoint.stash(list(map(pickle.PickleBuffer, objects[-1])))
            return Parcel(data, objects, size)
        if what == "export":
            value, info = fields
            return Export(value, info or CodeInfo(node.endpoint.number_of(value)))
        if what == "pointer":
            with node.lock:
                return node.closures.accept(fields, fields[0])
        return _Absent()

    def finish(self) -> None:
        """Fill the objects. That is not done as they are met, as a chain of them may be long."""
        for thing, load in self._unfilled:
            for attribute, value in load().items():
                setattr(thing, attribute, value)
        for name, (thing, _) in self.things.items():
            if name.kind != PARCEL:
                BY_NAME[name.kind].finish(self._node, thing)


class _Unpickler(pickle.Unpickler):
    find: Callable[..., Any]

    def persistent_load(self, fields: Any) -> Any:
        return self.find(*fields)
