"""Packs a value. `Packer.reducer_override` decides what becomes a pointer and what a copy."""

from __future__ import annotations

import contextlib
import copyreg
import functools
import io
import marshal
import pickle
import weakref
from collections.abc import Callable, Sequence
from types import (
    AsyncGeneratorType,
    CodeType,
    FunctionType,
    GeneratorType,
    ModuleType,
    TracebackType,
)
from typing import Any

import cloudpickle

from dcesh_ray._cpython import LruCacheWrapper
from dcesh_ray._errors import TransferError
from dcesh_ray._frames import is_within
from dcesh_ray.integrations import Unlent, loaded_integrations
from dcesh_ray.serialize import (
    classes,
    hints,
    identities,
    internals,
    on_demand,
    parcels,
)
from dcesh_ray.serialize.endpoint import Endpoint, NodeId
from dcesh_ray.serialize.exceptions import (
    StayedBehind,
    Thrown,
    Variables,
    flatten_traceback,
    rebuild_traceback,
    reduce_exception,
    revive,
    summarise,
    take_variables,
)
from dcesh_ray.serialize.gradients import Inputs, Joined
from dcesh_ray.serialize.kinds import FUNCTIONS, inside, is_data, is_plain, travels
from dcesh_ray.serialize.parcels import Parcel, entries_of
from dcesh_ray.serialize.pointers import (
    INNER,
    ByReference,
    Code,
    CodeInfo,
    Export,
    Proxy,
    address_of,
    export_of,
    function_info,
    homebound_objects,
    is_homebound,
    object_info,
)
from dcesh_ray.serialize.segments import leases, reduce_shared

#: From this size a buffer goes through the transport's shared memory, not through the batch.
_LARGE = 256 * 1024
_MOST_CAUSES = 20

#: This key marks a node's copy of a module's globals. Its value's `home` is the original's node.
MIRROR = "__dcesh_mirror__"

_REBUILDING_MODULES = ("dcesh_ray.serialize", "dcesh_ray.integrations", "dcesh_ray.loans")
#: By id, the functions and classes of those modules that pickles have named so far.
_REBUILDERS: dict[int, Any] = {}
_CYTHON_FUNCTIONS = frozenset({"cython_function_or_method", "fused_cython_function"})
#: Types of the standard library that pickle cannot copy, or copies wrongly.
_REDUCERS: dict[type, Callable[[Any], Any]] = {
    # cloudpickle drops the file's name, which tracebacks need.
    CodeType: lambda code: (marshal.loads, (marshal.dumps(code),)),
    # A cached property holds a lock in Python 3.11.
    functools.cached_property: lambda p: (type(p), (p.func,), {"attrname": p.attrname}),
    # `singledispatch` keeps its cache in such a dictionary.
    weakref.WeakKeyDictionary: lambda table: (type(table), (dict(table),)),
    ModuleType: identities.reduce_module,
    **hints.REDUCERS,
    **dict.fromkeys(identities.NAMED_TYPES, identities.reduce_named_type),
}


def has_own_way(kind: type) -> bool:
    """Tell whether instances cross by a rule of ours or cloudpickle's, not by their state."""
    libraries = loaded_integrations()
    return (
        hasattr(kind, "__dcesh_reduce__")
        or kind in (object, TracebackType, GeneratorType, AsyncGeneratorType, *_REDUCERS)
        or (kind in cloudpickle.Pickler.dispatch_table and kind not in copyreg.dispatch_table)
        or kind.__name__ in _CYTHON_FUNCTIONS | libraries.function_types
        or issubclass(kind, libraries.uncopyable_types)
        or str(kind.__module__).partition(".")[0] in ("typing", "typing_extensions", "ray")
    )


class TooLarge(Exception):
    pass


class _SmallFile(io.BytesIO):
    def __init__(self, most: int) -> None:
        self._most = most

    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > self._most:
            raise TooLarge
        return super().write(data)


def pack_simple(endpoint: Endpoint, args: tuple[Any, ...]) -> tuple[Any, ...] | Parcel | None:
    """Pack plain values and callbacks, which need no pickler. Return None for anything else."""
    objects: list[Any] = []
    data = []
    for arg in args:
        kind = type(arg)
        if is_plain(arg):
            data.append(arg)
            continue
        if issubclass(kind, Proxy) and address_of(arg).holder is endpoint:
            objects.append(arg)
        elif kind is FunctionType and not (travels(arg) or _may_be_pure(arg)):
            objects.append(Export(arg, function_info(arg)))
        else:
            return None
        data.append(...)
    return Parcel(tuple(data), objects, 0) if objects else args


def _may_be_pure(function: FunctionType) -> bool:
    return is_within(function.__module__, identities.PURE_LIBRARIES)


def _rebuilds_values(named: Any) -> bool:
    """Tell whether `named` is one of our functions or classes that every node can import."""
    module = named.__module__
    if type(module) is not str or not module.startswith(_REBUILDING_MODULES):
        return named is list
    return identities.is_importable(named)


class Packer(cloudpickle.Pickler):  # type: ignore[misc]
    """Packs one value.

    Pickle calls `reducer_override` for every object but numbers, strings and built-in containers.
    """

    #: The rank with which classes are filled where they arrive. With None, a class's members are
    #: pickled apart, and loaded only if that node does not have them yet.
    class_filling: int | None = None
    #: Whether the pickle goes inside another one, and so must hold its own buffers.
    is_nested = False
    #: For a `live` call: all that its arguments hold, by id. Only the data among them is copied.
    by_reference: dict[int, Any] | None = None
    #: An object that is copied although its class keeps it home.
    fetched: Any = None
    #: Whether the value is the result of a `.dcesh` function.
    is_of_the_language = False
    #: If this is a list, it gets the tensors that need gradients, as they are met.
    inputs: list[Any] | None = None
    #: Large buffers ride in the batch up to this size, which spares an object in Ray's store.
    most_carried = 0

    def __init__(
        self,
        endpoint: Endpoint,
        root: Any,
        *,
        to: NodeId | None = None,
        pointers: dict[int, Any] | None = None,
        lenient: bool | None = None,
        most: int | None = None,
    ) -> None:
        """Prepare to pack `root` for the node `to`, if that node is known.

        `pointers` has the functions that stay home, by id. By default they are `inside(root)`.

        `lenient` is given when `root` is the exception that a call ended in. If it is true, the
        parts that cannot cross are replaced by their text.

        Packing raises `TooLarge` past `most` bytes.
        """
        self.file = io.BytesIO() if most is None else _SmallFile(most)
        self.buffers: list[pickle.PickleBuffer] = []
        self.dispatch_table = _dispatch_table(len(copyreg.dispatch_table))
        is_whole = self.is_nested or most is not None
        apart = None if is_whole else functools.partial(_keep_in_band, self.buffers)
        super().__init__(self.file, 5, apart)
        self.endpoint = endpoint
        self.root = root
        self._to = to
        self.objects: list[Any] = []
        self._lenient = lenient
        self._is_report = lenient is not None
        self._inside = pointers
        self._integrations = loaded_integrations()
        self._data_types: set[type] = set()
        self._cause_depth: dict[int, int] = {}

    def name(self, objects: Sequence[Any]) -> None:
        """Have these objects cross as their indexes, which `Parcel.named` gives a meaning.

        They go into pickle's memo at both ends, so other objects pay nothing for this.
        """
        self.memo = {id(obj): (index, obj) for index, obj in enumerate(objects)}
        keep = pickle.BINPERSID + pickle.MEMOIZE + pickle.POP
        indexes = (index.to_bytes(4, "little") for index in range(len(objects)))
        self.file.write(b"".join(pickle.BININT + index + keep for index in indexes))

    def pack(self) -> Parcel:
        self.dump(self.root)
        if not self.buffers and self.file.tell() < _LARGE:
            data = self.file.getvalue()
            return Parcel(data, self.objects, len(data))
        buffers = [pickle.PickleBuffer(self.file.getbuffer()), *self.buffers]
        size = sum(buffer.raw().nbytes for buffer in buffers)
        if size <= self.most_carried:
            return Parcel(None, [*self.objects, [bytes(buffer.raw()) for buffer in buffers]], size)
        return Parcel(None, [*self.objects, self.endpoint.stash(buffers)], size)

    def pack_whole(self) -> Parcel:
        """Pack with nothing stashed, so that the parcel outlasts this node."""
        super().__init__(self.file, 5, None)
        self.dump(self.root)
        data = self.file.getvalue()
        return Parcel(data, self.objects, len(data))

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if id(obj) in _REBUILDERS:
            return NotImplemented
        if id(obj) not in homebound_objects:
            if leases and (shared := self._reduce_shared(obj)) is not None:
                return shared
            if kind in self._data_types:
                return NotImplemented
            if reduce := self._integrations.reducers.get(kind):
                if self.inputs is not None:
                    self._note_input(obj, self.inputs)
                return reduce(obj)
        if kind is ByReference:
            return self._carry(export_of(obj))
        if kind is Inputs or kind is Unlent:
            return obj.__reduce__()
        if kind is Joined:
            return Joined, tuple(obj)
        if (kind is FunctionType or kind is type) and _rebuilds_values(obj):
            _REBUILDERS[id(obj)] = obj
            return NotImplemented
        if issubclass(kind, Proxy):
            if address_of(obj).holder is not self.endpoint:
                raise TransferError(f"{obj!r} is a pointer from a network that is closed")
            return self._carry(obj)
        if travels(obj) if kind is FunctionType else hasattr(kind, "__dcesh_reduce__"):
            return obj.__dcesh_reduce__(obj)
        if issubclass(kind, FUNCTIONS) or self._is_compiled_function(kind.__name__):
            if self.stays_home(obj):
                return self._point_to(obj)
            return self.copy_function(obj)
        if issubclass(kind, type):
            return self.copy_class(obj)
        if issubclass(kind, ByReference):
            return self._carry(export_of(obj))
        if kind in (GeneratorType, AsyncGeneratorType) or is_homebound(obj):
            if obj is self.fetched:
                return NotImplemented
            return self._carry(Export(obj, object_info(obj)))
        if issubclass(kind, Code):
            if obj.release is not None:
                return self.reducer_override(obj.release.name(obj))
            return self._carry(Export(obj, CodeInfo(self.endpoint.number_of(obj))))
        if issubclass(kind, self.endpoint.opaque):
            return self._carry(obj)
        if issubclass(kind, BaseException):
            return self._copy_exception(obj)
        if kind is object:
            return identities.reduce_sentinel(obj)
        if kind is Thrown:
            return self._copy_thrown(obj.error)
        if kind is TracebackType:
            return rebuild_traceback, (flatten_traceback(obj, self.endpoint.locus),)
        if kind is Parcel:  # a value that is passed on unopened
            items = obj.onward()
            kept = [ByReference(item) if type(item) is Export else item for item in items]
            return Parcel, (obj.data, kept, obj.size, entries_of(items))
        if (autograd := self._integrations.gradients) and issubclass(kind, autograd.tensor):
            if self.inputs is not None:
                self._note_input(obj, self.inputs)
            return NotImplemented  # the library copies a subclass in its own way
        if reduce := _REDUCERS.get(kind):
            return reduce(obj)
        if self.by_reference is not None and id(obj) in self.by_reference and not is_data(obj):
            return self._carry(Export(obj, object_info(obj, INNER)))
        if issubclass(kind, self._integrations.uncopyable_types):
            raise TypeError("a copy would not be the one that you see")
        if names := identities.singletons_of(kind):
            return identities.reduce_singleton(obj, names)
        if hasattr(kind, "__getattr__") and classes.has_usual_state(kind):
            return classes.reduce_wrapper(obj)
        if self.by_reference is None:
            self._data_types.add(kind)
        return NotImplemented

    def _reduce_shared(self, obj: Any) -> Any:
        span_of = self._integrations.spans.get(type(obj))
        reduced = None if span_of is None else reduce_shared(span_of(obj, False))
        if reduced is not None and self.inputs is not None:
            self._note_input(obj, self.inputs)
        return reduced

    def _note_input(self, obj: Any, inputs: list[Any]) -> None:
        autograd = self._integrations.gradients
        if autograd is not None and issubclass(type(obj), autograd.tensor) and obj.requires_grad:
            inputs.append(obj)

    def _point_to(self, function: Any) -> tuple[Any, ...]:
        pointer = Export(function, function_info(function))
        recipe = None if self.is_of_the_language else identities.recipe_for(function)
        if recipe is None or identities.is_for_the_language():
            return self._carry(pointer)
        return identities.make_pure, (recipe, ByReference(pointer))

    def _is_compiled_function(self, type_name: str) -> bool:
        return type_name in _CYTHON_FUNCTIONS or type_name in self._integrations.function_types

    def stays_home(self, function: Any) -> bool:
        """Tell whether `function` crosses as a pointer.

        Pickle also meets functions that only rebuild data, or belong to a class. Those are copied.
        """
        if type(function) is FunctionType and "__dcesh__" in function.__globals__:
            return True
        if self._inside is None:
            self._inside = inside(self.root)
        return id(function) in self._inside

    def copy_function(self, function: Any) -> Any:
        if (name := identities.name_of_method(function)) is not None:
            return identities.by_name, name
        is_cached = type(function) is LruCacheWrapper
        if is_cached and not identities.is_importable(function):
            return identities.reduce_cached(function)
        twin = hints.readable(function)
        is_named = twin is not function and identities.is_importable(function)
        reduced = super().reducer_override(function if is_named else twin)
        mirror = getattr(function, "__globals__", {}).get(MIRROR)
        if reduced is NotImplemented or mirror is None or mirror.home != self._to:
            return reduced
        # The function is going home, where its real globals are. Our mirror of them stays here.
        return internals.with_globals(reduced, mirror)

    def copy_class(self, cls: type) -> Any:
        """Reduce a class to its name, or to its place in a library, or else to a copy."""
        if "<locals>" in cls.__qualname__:  # Otherwise cloudpickle would track it for the process.
            internals.tracking_id_of(cls)
        reduced = super().reducer_override(cls)
        parts, place = internals.class_parts(reduced), on_demand.stated_place(cls)
        # A library may have given such a class a name in this process alone.
        if place is not None and (parts is None or not place.needs()):
            return on_demand.class_at, (place,)
        if parts is None:
            return reduced
        skeleton = classes.skeleton_of(cls, parts)
        if (place := place or on_demand.found_place(cls)) is not None:
            skeleton = classes.with_place(cls, skeleton, place)
        make, args, state = skeleton
        is_at_home = classes.is_at_home(cls)
        if self.class_filling is not None:
            return make, args, (state, self.class_filling), None, None, classes.fill
        apart = _ClassPacker(self.endpoint, cls, to=self._to, pointers={})
        apart.objects = self.objects
        apart.dump(cls)
        members = (parcels.loads, apart.file.getvalue(), is_at_home)
        return make, args, members, None, None, classes.fill_from_pickle

    def _carry(self, item: Any) -> tuple[Any, ...]:
        self.objects.append(item)
        return parcels.beside, (len(self.objects) - 1,)

    def _copy_exception(self, error: BaseException) -> tuple[Any, ...]:
        depth = self._cause_depth.get(id(error), 0)
        causes = (error.__cause__, error.__context__) if depth < _MOST_CAUSES else (None, None)
        self._cause_depth.update((id(cause), depth + 1) for cause in causes)
        history = (self._traceback_of(error), *causes)
        return reduce_exception(error, history, self._or_its_text if self._lenient else None)

    def _traceback_of(self, error: BaseException) -> tuple[Any, ...]:
        """Return the arguments with which `rebuild_traceback` makes the traceback of `error`."""
        traceback, locus = error.__traceback__, self.endpoint.locus
        if self._is_report and Variables in self.endpoint.opaque:
            variables = take_variables(traceback, self._is_own_pointer)
            return flatten_traceback(traceback, locus), *variables
        # A RET carries the frames of the exception that it reports.
        is_reported = error is self.root and self._is_report
        return ([] if is_reported else flatten_traceback(traceback, locus),)

    def _is_own_pointer(self, obj: Any) -> bool:
        return issubclass(type(obj), Proxy) and address_of(obj).holder is self.endpoint

    def _copy_thrown(self, error: BaseException) -> tuple[Any, ...]:
        """Pickle `error` apart, so that the call goes ahead whatever is wrong with it."""
        failure, pickled = summarise(error, self.endpoint.locus), None
        for lenient in (False, True):
            apart = _NestedPacker(self.endpoint, error, to=self._to, lenient=lenient)
            apart.objects = self.objects
            with contextlib.suppress(Exception):
                apart.dump(error)
                pickled = apart.file.getvalue()
                break
        return revive, (parcels.loads, pickled, failure)

    def _or_its_text(self, value: Any) -> Any:
        try:
            Packer(self.endpoint, value).dump(value)
        except Exception:
            return StayedBehind(repr(value))
        return value


class _NestedPacker(Packer):
    is_nested = True


class _ClassPacker(_NestedPacker):
    """Packs a class by itself, as a method is a pointer among arguments but a copy in its class."""

    class_filling = classes.AS_DATA


def _keep_in_band(large: list[pickle.PickleBuffer], buffer: pickle.PickleBuffer) -> bool:
    if buffer.raw().nbytes < _LARGE:
        return True
    large.append(buffer)
    return False


@functools.lru_cache(maxsize=1)
def _dispatch_table(_registered: int) -> dict[type, Any]:
    # cloudpickle's own is a ChainMap, which costs a Python call for each object.
    return dict(cloudpickle.Pickler.dispatch_table)
