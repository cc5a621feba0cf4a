"""What users hold in place of an object. A ref acts alike at its home and on other nodes."""

from __future__ import annotations

import copy
import functools
import sys
from collections import abc
from collections.abc import Callable
from types import MethodType
from typing import Any, NoReturn

from dcesh_ray._errors import DceshError, NodeLostError, TransferError
from dcesh_ray._frames import (
    calls_user_code,
    hide_our_frames,
    hiding_our_frames,
    is_within,
)
from dcesh_ray.handles.context import here
from dcesh_ray.handles.methods import (
    BLOCK_METHODS,
    GENERATOR_STEPS,
    AwaitedMethod,
    FillingMethod,
    Method,
    does_nothing,
    known_function,
    method_for,
    method_request,
    step_for,
)
from dcesh_ray.node import Node
from dcesh_ray.scheduler.primitives import WAITABLE, shared
from dcesh_ray.serialize import copies, operations, protocols
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.pointers import (
    INNER,
    LIVE,
    Address,
    ByReference,
    ClassName,
    Export,
    ObjectInfo,
    Proxy,
    Shape,
    address_of,
    export_of,
    is_made_in_python,
    known_class,
    object_info,
)

#: These modules choose what to do by `__class__`, and must see that a ref is a ref.
_NOT_MISLED = ("json.encoder", "dataclasses", "IPython")
_OWN_SLOTS = frozenset(
    {
        "_address",
        "_origin",
        "_export",
        "_info",
        "_node",
        "_hash",
        "_target",
        "_source",
        "_anchor",
        "_kin",
    }
)


class RefBase:
    """The public side of an object. All its own names are underscored."""

    __slots__ = ()
    _info: ObjectInfo

    def _method(self, name: str) -> Callable[..., Any]:
        raise NotImplementedError

    def _apply(self, operation: str, *args: Any) -> Any:
        raise NotImplementedError

    def _home(self) -> str:
        raise NotImplementedError

    def _is_for(self, other: object) -> bool:
        """Say whether `other` is the same object, or a ref to it."""
        raise NotImplementedError

    def _shallow_copy(self) -> Any:
        raise NotImplementedError

    def _deep_copy(self, memo: dict[Any, Any]) -> Any:
        raise NotImplementedError

    def _has(self, *methods: str) -> bool:
        return any(name in self._info.shape.methods for name in methods)

    def _or_else(self, fallback: Any, operation: str, *args: Any) -> Any:
        """Apply an operation, or return `fallback` if the object is lost.

        Code that handles a loss must still be able to print a ref, and to find it in a list.
        """
        return self._apply(operation, *args)

    @calls_user_code
    def __getattr__(self, name: str) -> Any:
        try:
            if name in self._info.shape.methods:
                return self._method(name)
            if name == "__signature__" and self._has("__call__"):
                return getattr(self._method("__call__"), name)
            return self._apply(operations.GET, _public(name))
        except BaseException as error:
            hide_our_frames(error)
            raise

    @hiding_our_frames
    def __setattr__(self, name: str, value: Any) -> None:
        if name in _OWN_SLOTS:
            object.__setattr__(self, name, value)
            return
        self._apply(operations.SET, _public(name), value)
        if name in (shape := self._info.shape).methods:  # It is an attribute from now on.
            methods = {other: at for other, at in shape.methods.items() if other != name}
            self._info = self._info._replace(shape=shape._replace(methods=methods))

    @hiding_our_frames
    def __delattr__(self, name: str) -> None:
        self._apply(operations.DELETE, _public(name))

    def __dir__(self) -> list[str]:
        methods = list(self._info.shape.methods)
        return list({*methods, *self._or_else((), operations.DIR)})

    def __repr__(self) -> str:
        return f"<ref to {self._info.shape.type_name} at {self._home()}>"

    @hiding_our_frames
    def __str__(self) -> str:
        is_own = self._has("__str__", "__repr__")
        return str(self._or_else(repr(self), "__str__")) if is_own else repr(self)

    @hiding_our_frames
    def __format__(self, spec: str) -> str:
        found = self._or_else(None, "__format__", spec) if self._has("__format__") else None
        return object.__format__(self, spec) if found is None else str(found)

    @hiding_our_frames
    def __eq__(self, other: object) -> Any:
        same = True if self._is_for(other) else NotImplemented
        return self._or_else(same, "__eq__", other) if self._has("__eq__") else same

    @hiding_our_frames
    def __ne__(self, other: object) -> Any:
        same = False if self._is_for(other) else NotImplemented
        return self._or_else(same, "__ne__", other) if self._has("__eq__", "__ne__") else same

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TransferError(
            f"{self!r} is a pointer: only a call in its own network can carry it. "
            "dc.fetch(...) gives a copy of the object"
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        shown = self._or_else(None, "__repr__") if self._has("__repr__") else None
        printer.text(repr(self) if shown is None else f"{shown}\n{self!r}")

    def _mimicked_class(self) -> type | None:
        raise NotImplementedError

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """Make `isinstance` go by the object's class."""
        asker = sys._getframe().f_back
        if asker is not None and is_within(asker.f_globals.get("__name__"), _NOT_MISLED):
            return type(self)
        found = self._mimicked_class()
        return found if found is not None and _may_mimic(found) else type(self)


def shape_of(ref: RefBase) -> Shape:
    return ref._info.shape


def _public(name: str) -> str:
    if name.startswith("_"):
        raise AttributeError(
            f"a ref has no `{name}`: it reaches public names only. "
            "dc.fetch(...) gives a copy of the whole object"
        )
    return name


def _may_mimic(cls: type) -> bool:
    """Say whether a ref may claim to be a `cls`.

    Some compiled libraries trust `isinstance`, and would read a ref's memory as their own.
    """
    compiled = {
        str(base.__module__).partition(".")[0]
        for base in cls.__mro__
        if not is_made_in_python(base)
    }
    return compiled <= {"numpy", "pandas", *sys.stdlib_module_names}


class FarRef(RefBase):
    """A ref whose operations are messages: a plain `Ref`, or a sturdy one."""

    __slots__ = ()
    _node: Node
    _hash: int
    _is_on_every_rank = False

    def _pointer(self) -> RefBase:
        """Return a plain ref to the object as it is on one node, which may be this one."""
        raise NotImplementedError

    def _or_else(self, fallback: Any, operation: str, *args: Any) -> Any:
        try:
            return self._apply(operation, *args)
        except NodeLostError as error:
            if self._home() not in (error.locus, error.locus.partition("/")[0]):
                raise
        except DceshError as error:
            # A value that cannot even be sent to the object is not equal to it.
            if not (self._node.is_closed or (args and isinstance(error, TransferError))):
                raise
        return fallback

    @hiding_our_frames
    def __hash__(self) -> int:
        # The last hash is kept, as a set must still find the ref after its node is lost.
        if self._has("__hash__"):
            self._hash = self._or_else(self._hash, "__hash__")
        return self._hash

    def _mimicked_class(self) -> type | None:
        known = filter(None, map(known_class, self._info.shape.lineage))
        return _class_under(tuple(known))

    def __dcesh_fetch__(self) -> Any:
        return self._apply(operations.FETCH)

    @hiding_our_frames
    def __copy__(self) -> Any:
        """Copy the object at its home. A part of another object is fetched, as it is data."""
        if self._info.ref_mode == INNER:
            return self.__dcesh_fetch__()
        return self._pointer()._shallow_copy()

    @hiding_our_frames
    def __deepcopy__(self, memo: dict[Any, Any]) -> Any:
        if copies.KEEPS_REFS in memo:
            return self
        if self._info.ref_mode == INNER:
            return self.__dcesh_fetch__()
        return self._pointer()._deep_copy(memo)


class Ref(FarRef, Proxy):
    """An object that lives on another node."""

    __slots__ = ("_hash", "_info", "_node")

    def __init__(self, node: Node, address: Address) -> None:
        super().__init__(address)
        self._node = node
        self._info = address.info
        self._hash = hash((address.node_id, address.info.identity))

    def _pointer(self) -> Ref:
        return self

    def _method(self, name: str) -> Callable[..., Any]:
        shape = self._info.shape
        if self._info.ref_mode == LIVE and shape.methods[name] > 0:
            inherited = known_function(shape, name)
            if inherited is not None and does_nothing(inherited.__code__):
                return MethodType(inherited, self)
        if name in GENERATOR_STEPS.get(shape.type_name, ()):
            return step_for(self, name, shape)
        if shape.type_name == "async_generator":
            if name == "__aiter__":
                return lambda: self
            if name in protocols.AWAITED_OF_GENERATORS:
                return AwaitedMethod(self, name)
        if name in BLOCK_METHODS:
            return method_for(self, name, shape)
        if name in protocols.FILLING and name not in shape.async_methods:
            return FillingMethod(self, name)
        return (AwaitedMethod if name in protocols.AWAITED else Method)(self, name)

    def _apply(self, operation: str, *args: Any) -> Any:
        build = functools.partial(method_request, self, operation)
        return self._node.outgoing.call(build, args, {})

    def _shallow_copy(self) -> Any:
        return self._apply(operations.COPY, self._info.ref_mode)

    def _deep_copy(self, memo: dict[Any, Any]) -> Any:
        own, home = self._node.node_id, address_of(self).node_id
        given = self._info.ref_mode, home, copies.memos_from(memo, own)
        made, memos = self._apply(operations.DEEP_COPY, *given)
        copies.note_memos(memo, own, memos)
        return made

    def _home(self) -> str:
        return locus_in(address_of(self).node_id)

    def _is_for(self, other: object) -> bool:
        if not isinstance(other, Ref) or other._node is not self._node:
            return False
        is_near = address_of(other).node_id == address_of(self).node_id
        return is_near and other._info.identity == self._info.identity


@functools.lru_cache(maxsize=256)
def _class_under(known: tuple[type, ...]) -> type | None:
    """Return a class that has all the `known` classes among its bases."""
    bases = tuple(c for c in known if not any(c in other.__mro__[1:] for other in known))
    has_hooks = any("__init_subclass__" in vars(cls) for cls in known)
    if len(bases) > 1 and not has_hooks:
        try:
            return type(bases[0])(bases[0].__name__, bases, {"__module__": bases[0].__module__})
        except TypeError:
            pass
    return bases[0] if bases else None


class LocalRef(RefBase, ByReference):
    """What `ref` gives at home: the same operations as elsewhere, and nothing is copied."""

    __slots__ = ("_info", "_target")

    def __init__(self, value: Any, info: ObjectInfo) -> None:
        super().__init__(Export(value, info))
        self._info = info
        self._target = shared(value) if isinstance(value, WAITABLE) else value

    def _method(self, name: str) -> Callable[..., Any]:
        method: Callable[..., Any] = getattr(self._target, name)
        return method

    @calls_user_code
    def _apply(self, operation: str, *args: Any) -> Any:
        value = export_of(self).value
        if operation != operations.SET:
            args = tuple(export_of(a).value if issubclass(type(a), LocalRef) else a for a in args)
        result = operations.OPERATIONS[operation](value, *args)
        return self if result is value and operation in protocols.IN_PLACE else result

    def _home(self) -> str:
        return here()

    def _is_for(self, other: object) -> bool:
        return export_of(self).value is (
            export_of(other).value if isinstance(other, LocalRef) else other
        )

    def __hash__(self) -> int:
        value = export_of(self).value
        return object.__hash__(value) if type(value).__hash__ is None else hash(value)

    def _mimicked_class(self) -> type | None:
        return type(export_of(self).value)

    def _shallow_copy(self) -> Any:
        return self._to_copy(copy.copy(export_of(self).value))

    def _deep_copy(self, memo: dict[Any, Any]) -> Any:
        return self._to_copy(copy.deepcopy(export_of(self).value, memo))

    def _to_copy(self, made: Any) -> Any:
        return local_ref(copies.as_homebound(export_of(self).value, made), self._info.ref_mode)

    def __copy__(self) -> Any:
        return self._shallow_copy()

    def __deepcopy__(self, memo: dict[Any, Any]) -> Any:
        return self if copies.KEEPS_REFS in memo else self._deep_copy(memo)


def local_ref(obj: Any, ref_mode: int) -> Any:
    info = object_info(obj, ref_mode)
    return make_ref(LocalRef, info.shape, obj, info)


# Each ref has a class with the special methods that its object's class has.


def make_ref(base: type, shape: Shape, *args: Any) -> Any:
    """Make an instance of `base` that has the special methods of that shape."""
    special = tuple(n for n in shape.methods if n[0] == "_" or n in _SEEN_BY_ABCS)
    real = shape.lineage[0] if shape.lineage and not shape.is_homebound else None
    made: Any = object.__new__(_class_with(base, shape.type_name, special, shape.pattern, real))
    made.__init__(*args)
    return made


#: Python finds special methods on the type, and `collections.abc` expects these names there too.
_SEEN_BY_ABCS = ("send", "throw", "close", *protocols.AWAITED_OF_GENERATORS)


@functools.lru_cache(maxsize=1024)
def _class_with(
    base: type, type_name: str, methods: tuple[str, ...], pattern: str, real: ClassName | None
) -> type:
    members: dict[str, Any] = {
        "__slots__": (),
        "__new__": staticmethod(functools.partial(_construct, real)),
    }
    for name in methods:
        if name in (*protocols.PLAIN, *protocols.AWAITED, *_SEEN_BY_ABCS):
            members[name] = property(functools.partial(_bind, name))
        elif name not in vars(RefBase) and name not in protocols.OWN:
            members[name] = _operator(name)
    # `[1] + r` must work as `[1] + [2]` does, though a list has no `__radd__`.
    for name, (_, reflected) in protocols.ARITHMETIC.items():
        if name in methods:
            members[reflected] = _operator(reflected)
    # NumPy would otherwise read a sequence item by item.
    if "__array__" in methods or {"__len__", "__getitem__"} <= set(methods):
        members["__array__"] = _as_array
    # Compiled code that needs the real thing puts this name in its error.
    made = type(f"ref to {type_name} (dc.fetch gives a copy)", (base,), members)
    if pattern:  # `match` goes by a flag of the class, which this sets.
        getattr(abc, pattern).register(made)
    return made


@hiding_our_frames
def _construct(real: ClassName | None, cls: type, /, *args: Any, **kwargs: Any) -> Any:
    """Make an object of the real class, as libraries rebuild containers by `type(x)(items)`."""
    if real is None or (known := known_class(real)) is None:
        raise TypeError(f"type(...) of a {cls.__name__} makes no new object: name its class")
    return known(*args, **kwargs)


def _bind(name: str, ref: RefBase) -> Callable[..., Any]:
    return ref._method(name)


def _operator(name: str) -> Callable[..., Any]:
    return hiding_our_frames(lambda ref, *others: ref._apply(name, *others))


@hiding_our_frames
def _as_array(ref: RefBase, dtype: Any = None, copy: bool | None = None) -> Any:
    if copy is False and isinstance(ref, FarRef):
        raise ValueError(f"{ref!r} is on another node, so its array can only be a copy")
    array = ref._apply("__array__", dtype)
    return array.copy() if copy and isinstance(ref, LocalRef) else array
