"""What stands for a closure or an object on the nodes where it does not live."""

from __future__ import annotations

import functools
import inspect
import weakref
from collections.abc import Callable
from types import FunctionType
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar, cast

from dcesh_ray._errors import TransferError, did_you_mean
from dcesh_ray.node.context import here
from dcesh_ray.node.frames import hiding_our_frames
from dcesh_ray.node.messages import Chain, locus_in
from dcesh_ray.node.targets import Target

if TYPE_CHECKING:
    from dcesh_ray.node.continuations import Continuation
    from dcesh_ray.node.node import Node

T = TypeVar("T")

#: (FUNCTION, name, qualified name, docstring, is async), (OBJECT, type name, methods, those that
#: are async), or (CODE, id).
Info = tuple[Any, ...]
FUNCTION, OBJECT, CODE = range(3)

_PROTOCOLS = (
    *("__call__", "__bool__", "__len__", "__iter__", "__next__", "__reversed__", "__contains__"),
    *("__getitem__", "__setitem__", "__delitem__", "__enter__", "__exit__"),
)


class Homebound:
    """Instances of subclasses never leave their node: they cross as if given to `ref`."""

    __slots__ = ()


#: Classes of the user's with the same effect: those pinned with `at`.
homebound_classes: weakref.WeakSet[type] = weakref.WeakSet()


class Export:
    """A value of this node's that is about to leave as a pointer."""

    __slots__ = ("info", "value")

    def __init__(self, value: Any, info: Info) -> None:
        self.value = value
        self.info = info


class Proxy:
    """A remote pointer: (pointer, actor id)."""

    __slots__ = ("__weakref__", "_chain", "_info", "_life", "_node", "_ptr")

    def __init__(self, node: Node, life: str, ptr: int, info: Info) -> None:
        self._node = node
        self._life = life
        self._ptr = ptr
        #: That of the last call that brought it here.
        self._chain: Chain = ()
        self._info = info

    def __copy__(self) -> Proxy:
        return self

    def __deepcopy__(self, memo: object) -> Proxy:
        return self

    def __reduce__(self) -> NoReturn:
        raise TransferError(f"{self!r} is a pointer: only a call in its own network can carry it")


class Pointer(Proxy, Target):
    """A function that lives on another node."""

    def __init__(self, node: Node, life: str, ptr: int, info: Info) -> None:
        super().__init__(node, life, ptr, info)
        _, self.__name__, self.__qualname__, self.__doc__, self._is_async = info

    def _sender(self) -> Node:
        return self._node

    def _send(self, call: Continuation, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        call.apply(self, None, self.__name__, args, kwargs)

    @functools.cached_property
    def __signature__(self) -> inspect.Signature | None:
        signature: inspect.Signature | None = self._node.ask(self._life, "signature", self)
        return signature

    def __repr__(self) -> str:
        return f"<function {self.__name__} at {locus_in(self._life)}>"


class Method(Target):
    # A public method of an object that lives on another node. A docstring would pass for its own.

    def __init__(self, owner: Proxy, name: str) -> None:
        self.__self__ = owner
        self.__name__ = name
        self._is_async = name in owner._info[3]

    def _sender(self) -> Node:
        return self.__self__._node

    def _send(self, call: Continuation, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        owner = self.__self__
        call.apply(owner, self.__name__, f"{owner._info[1]}.{self.__name__}", args, kwargs)

    @property
    def __signature__(self) -> Any:
        return self._sender().ask(self.__self__._life, "signature", self)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Method) and other.__name__ == self.__name__
        return is_alike and cast(Method, other).__self__ is self.__self__

    def __hash__(self) -> int:
        return hash((id(self.__self__), self.__name__))

    def __repr__(self) -> str:
        return f"<method {self.__name__} of {self.__self__!r}>"

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        return getattr, (self.__self__, self.__name__)


class _Face:
    """The public methods of an object, and nothing else of it."""

    __slots__ = ()
    _info: Info

    def _method(self, name: str) -> Callable[..., Any]:
        raise NotImplementedError

    @hiding_our_frames
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(f"a ref has no `{name}`: it reaches public methods only")
        if name not in self._info[2]:
            hint = did_you_mean(name, self._info[2]) or "; a ref reaches public methods only"
            raise AttributeError(f"{self!r} has no public method `{name}`{hint}")
        return self._method(name)

    def __dir__(self) -> list[str]:
        return list(self._info[2])


class Ref(_Face, Proxy):
    """An object that lives on another node."""

    __slots__ = ()

    def _method(self, name: str) -> Callable[..., Any]:
        return Method(self, name)

    def __repr__(self) -> str:
        return f"<ref to {self._info[1]} at {locus_in(self._life)}>"


class Kept(_Face):
    """What `ref` gives at home: the same face as elsewhere, with no message behind it."""

    __slots__ = ("_info", "_value")

    def __init__(self, value: Any, info: Info) -> None:
        self._value = value
        self._info = info

    def _method(self, name: str) -> Callable[..., Any]:
        method: Callable[..., Any] = getattr(self._value, name)
        return method

    def __repr__(self) -> str:
        return f"<ref to {self._info[1]} at {here()}>"


@functools.lru_cache(maxsize=1024)
def _class_with(base: type, methods: tuple[str, ...]) -> type:
    # Python looks protocols up on the type, and `collections.abc` looks there for the others.
    bound = [name for name in methods if name in (*_PROTOCOLS, "send", "throw", "close")]
    members = {name: property(functools.partial(_bind, name)) for name in bound}
    return type(base.__name__, (base,), {"__slots__": (), **members})


def _bind(name: str, face: _Face) -> Callable[..., Any]:
    return face._method(name)


def make_proxy(node: Node, life: str, ptr: int, info: Info) -> Proxy:
    if info[0] == OBJECT:
        return cast(Proxy, _class_with(Ref, info[2])(node, life, ptr, info))
    return (Pointer if info[0] == FUNCTION else Proxy)(node, life, ptr, info)


def remember_chain(arrived: list[Any], chain: Chain) -> None:
    for item in arrived:
        if issubclass(type(item), Proxy):
            item._chain = chain


def ref(obj: T) -> T:
    """Keep `obj` on this node. Elsewhere its public methods can be called, and they run here."""
    if isinstance(obj, Proxy | Kept):
        return obj
    info = object_info(obj)
    return cast(T, _class_with(Kept, info[2])(obj, info))


def is_public(method: str) -> bool:
    return method in _PROTOCOLS or not method.startswith("_")


def function_info(function: Any) -> Info:
    named = function.func if isinstance(function, functools.partial) else function
    name = str(getattr(named, "__name__", type(named).__name__))
    doc = getattr(named, "__doc__", None)
    qualified = str(getattr(named, "__qualname__", name))
    return FUNCTION, name, qualified, doc if type(doc) is str else None, is_async(function)


def is_async(function: Any) -> bool:
    """Whether it is an `async def`, perhaps under decorators that pass its coroutine on."""
    if type(function) is FunctionType and not vars(function):  # five calls fewer than `inspect`
        return bool(function.__code__.co_flags & inspect.CO_COROUTINE)
    if isinstance(function, Target):
        return function._is_async
    if isinstance(function, functools.partial):
        return is_async(function.func)
    says_so = inspect.iscoroutinefunction
    return says_so(
        inspect.unwrap(function, stop=says_so) if inspect.isroutine(function) else function
    )


_class_infos: weakref.WeakKeyDictionary[type, Info] = weakref.WeakKeyDictionary()


def object_info(obj: Any) -> Info:
    cls = type(obj)
    info = _class_infos.get(cls)
    if info is None:
        members = {name: m for base in reversed(cls.__mro__) for name, m in vars(base).items()}
        info = _class_infos[cls] = (OBJECT, cls.__name__, *_methods_among(members))
    # A module's functions are its own attributes, and so are an instance's stored callbacks.
    methods, awaited = _methods_among(getattr(obj, "__dict__", {}))
    return (OBJECT, info[1], info[2] + methods, info[3] + awaited) if methods else info


def _methods_among(members: Any) -> tuple[tuple[str, ...], ...]:
    methods = {
        name: getattr(member, "__func__", member)
        for name, member in list(members.items())
        if is_public(name)
        and (callable(member) or isinstance(member, classmethod | functools.partialmethod))
    }
    awaited = tuple(name for name, m in methods.items() if is_async(m))
    return tuple(methods), awaited


def locus_of(function: object) -> str:
    """Where a function runs when it is called from here."""
    owner = function.__self__ if isinstance(function, Method) else function
    if isinstance(owner, Proxy):
        return locus_in(owner._life)
    return owner._locus if isinstance(owner, Target) and owner._locus else here()
