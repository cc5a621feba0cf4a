"""What `at` and `anywhere` make of a function or a class."""

from __future__ import annotations

import functools
import inspect
import itertools
import sys
import uuid
import weakref
from collections import ChainMap, defaultdict
from collections.abc import Callable
from contextlib import suppress
from types import CellType, ClassMethodDescriptorType, FrameType, FunctionType, MethodType
from typing import Any, cast

from dcesh_ray._errors import DceshError
from dcesh_ray._frames import calls_user_code, hiding_our_frames, is_autoreloading
from dcesh_ray.handles import FarRef, RemoteCallable, context, current_node, load, locus_of
from dcesh_ray.handles.callables import new_request
from dcesh_ray.handles.context import find_node, is_here
from dcesh_ray.handles.refs import shape_of
from dcesh_ray.loans.mentions import mentions_in
from dcesh_ray.loans.namespaces import Namespaces, is_of_a_module
from dcesh_ray.loans.snapshots import ANY, current_freezer
from dcesh_ray.loans.variables import is_users_class, is_users_space
from dcesh_ray.loans.wants import Root, Wants
from dcesh_ray.node import Node
from dcesh_ray.node.membership import is_driver
from dcesh_ray.node.messages import Remote
from dcesh_ray.node.request import RemoteRequest
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.kinds import is_immutable, is_plain
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.pointers import Proxy, homebound_classes, is_async
from dcesh_ray.shipping import instances
from dcesh_ray.shipping.code_walk import content
from dcesh_ray.shipping.definitions import CALL, ORIGINAL, Definition, Source
from dcesh_ray.shipping.patching import mend_supers, patch

#: What other nodes are told about a pinned function.
_FACE = (
    "_identity",
    "_locus",
    "_is_async",
    "_is_class",
    "_parameters",
    "_retries",
    "_instead",
    "_is_sent_plainly",
)
_OWN = (
    *_FACE,
    "_original",
    "_inner",
    "_root",
    "_cells",
    "_code",
    "_wants",
    "_age",
    "_find_node",
    "_is_apart",
)
_ages = itertools.count(1)
_NAMES = ("__name__", "__qualname__", "__module__", "__doc__")


def pin(
    function: Any,
    locus: str,
    caller: FrameType,
    find_node: Callable[[], Node],
    retries: int = 0,
    instead: Callable[..., Any] | None = None,
) -> Pinned:
    """Pin a function or a class to a locus.

    `caller` is the frame that applies the mark, and `find_node` gives the node to send from.
    With `instead`, a call is `instead(pinned, *args, **kwargs)`, on the caller's own node.
    """
    if isinstance(function, Pinned) and function._original is not None:
        function = function._original
    if not callable(function):
        raise TypeError(f"only a function or a class can be pinned, and this is {function!r}")
    pinned = PinnedClass(find_node) if isinstance(function, type) else Pinned(find_node)
    pinned._is_class = isinstance(function, type)
    pinned.__name__ = pinned.__qualname__ = type(function).__name__
    functools.update_wrapper(pinned, function, updated=())
    pinned._original, pinned._locus, pinned._identity = function, locus, uuid.uuid4().hex
    pinned._parameters, pinned._retries, pinned._instead = (), retries, instead
    pinned._set_async(is_async(function))
    if pinned._is_class:
        if locus == ANY:
            raise TypeError("a class is data, and travels as it is: it needs no `anywhere`")
        if instances.is_being_decorated(function, caller):
            homebound_classes.add(function)
        mend_supers(function, caller.f_globals, _super)
    elif (inner := _under_decorators(function, caller)) is not None:
        pinned._inner, code = inner, inner.__code__
        pinned._parameters = code.co_varnames[: code.co_argcount]
    is_at_top_level = caller.f_code.co_name == "<module>" and is_of_a_module(caller.f_globals)
    if _has_state(function, pinned._inner) and _is_a_drivers(is_at_top_level):
        pinned._root = Root(function, pinned._inner)
    elif pinned._inner is not None and pinned._inner.__closure__:
        pinned._cells = pinned._inner.__closure__
        pinned._parameters = pinned._inner.__code__.co_freevars + pinned._parameters
    if is_at_top_level:
        _follow_autoreload(pinned)
    return pinned


def _has_state(function: Any, inner: Any) -> bool:
    """Tell whether a call could change it, or the user could, apart from what it captures."""
    if isinstance(function, type):
        return is_users_class(function) or not is_importable(function)
    if function is not inner:
        module = sys.modules.get(getattr(function, "__module__", None) or "")
        return not is_importable(function) or is_users_space(vars(module))
    own = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    return is_users_space(function.__globals__) and not is_immutable(
        (*own, *vars(function).values())
    )


def _is_a_drivers(is_at_top_level: bool) -> bool:
    """Tell whether what is being pinned belongs to a driver. In one process, all modules do."""
    node = context.find_node()
    return node is None or is_driver(node.node_id) or (is_at_top_level and _is_a_guest(node))


def _is_a_guest(node: Node) -> bool:
    """Say whether `node` is a locus in the user's own process."""
    return not is_driver(node.node_id) and Namespaces.of(node).shares_process


def _is_pickling(frame: FrameType) -> bool:
    name = str(frame.f_globals.get("__name__"))
    return name == "pickle" or name.startswith(("cloudpickle.", "dcesh_ray.serialize."))


def _super(*args: Any) -> Any:
    return super(*[each._itself() if type(each) is PinnedClass else each for each in args])


_at_top_level: defaultdict[tuple[str, str, str], weakref.WeakSet[Pinned]] = defaultdict(
    weakref.WeakSet
)


def _follow_autoreload(pinned: Pinned) -> None:
    """Give the new code to earlier marks of a function, as IPython does for plain functions."""
    earlier = _at_top_level[pinned.__module__, pinned.__qualname__, pinned._locus]
    if earlier and pinned.__name__ != "<lambda>" and is_autoreloading():
        for old in earlier:
            if not patch(old._original, pinned._original):
                old._original, old._inner = pinned._original, pinned._inner
                old._root, old._cells = pinned._root, pinned._cells
            old._code, old._parameters, old._retries = None, pinned._parameters, pinned._retries
    earlier.add(pinned)


class Pinned(RemoteCallable):
    """A pinned function. On other nodes it has no `_original`, only a pointer to its code."""

    __name__: str
    __qualname__: str
    _locus: str
    _identity: str
    _is_class: bool
    _retries: int
    _instead: Callable[..., Any] | None
    #: The names of the variables that it captures, and then of its positional parameters.
    _parameters: tuple[str, ...]
    #: Whether a call from another locus is simply sent and waited for.
    _is_sent_plainly = False
    #: Whether it is one of several copies that a node may have of one function.
    _is_apart = False

    def __init__(self, find_node: Callable[[], Node]) -> None:
        self._find_node = find_node
        self._is_async = False
        self._original: Any = None
        #: The function under the decorators.
        self._inner: Any = None
        self._root: Root | None = None
        #: The captured variables that cross with each call, as its first arguments.
        self._cells: tuple[CellType, ...] = ()
        self._code: Definition | Proxy | None = None
        #: On other nodes: what its code wants, and how new that code is.
        self._wants: Wants | None = None
        self._age = 0

    def _set_async(self, is_async: bool) -> None:
        self._is_async = is_async
        self._is_sent_plainly = not (is_async or self._locus == ANY or self._instead)

    def _sendable(self, node: Node) -> Definition | Proxy:
        """Return its code as it now stands."""
        code, original = self._code, self._original
        if original is None:
            assert code is not None
            return node.code_cache.tables.stand_in(code) or code
        table: Any = None
        if (freezer := current_freezer()) is not None:
            table = freezer.codes
        elif _is_a_guest(node):  # Nodes in one process all find this same object.
            table = Namespaces.of(node).definitions
        else:
            table = node.code_cache.tables.own_code()
        code = code if table is None else table.get(self)
        is_current = (
            type(code) is Definition and code.source.value is original and code.node is node
        )
        if not is_current or code.code is not (self._inner and self._inner.__code__):  # type: ignore[union-attr]
            source = Source(original, self._inner, self._root, self.__name__, self._locus)
            code = Definition(node, source, freezer)
            if table is None:
                self._code, self._age = code, next(_ages)
            else:
                table[self] = code
        return code  # type: ignore[return-value]

    def _wants_of(self, code: Any) -> Wants | None:
        if isinstance(code, Definition):
            return code.wants
        return self._wants if code is self._code else None  # A stand-in has its own globals.

    # These are for `loans/`.

    def __dcesh_look__(self) -> tuple[Any, tuple[CellType, ...]]:
        return self._root or (self._inner and self._inner.__code__), self._cells

    def __dcesh_wants__(self) -> Wants | None:
        if self._original is None:
            return self._wants
        return self._sendable(self._find_node()).wanted  # type: ignore[union-attr]

    def __dcesh_locus__(self) -> str:
        return self._locus

    def __dcesh_local__(self) -> Any:
        """Return what a call from this node runs here, if this node has that."""
        return self._original if self._runs_here(False) else None

    def _node_to_wait_on(self) -> Node | None:
        node = find_node() if self._is_sent_plainly else None
        return None if node is None or self._locus in node.own_loci else node

    def _sender(self) -> Node:
        return self._find_node()

    def _runs_here(self, is_branch: bool) -> bool:
        return self._locus == ANY or self._instead is not None or is_here(self._locus, is_branch)

    def _function(self) -> Callable[..., Any]:
        if self._instead is not None:
            return functools.partial(self._instead, self)
        return self._body()

    def _body(self) -> Callable[..., Any]:
        if self._original is not None:
            return cast(Callable[..., Any], self._original)
        function: Callable[..., Any] = load(self._sendable(current_node()))[CALL]
        return functools.partial(function, *self._cells) if self._cells else function

    def _request(self, args: Args, kwargs: Kwargs) -> RemoteRequest:
        code: Any = self._code
        if (
            type(code) is Definition
            and code.node is find_node()
            and (self._inner is None or self._inner.__code__ is code.code)
            and not code.is_shareable
        ):
            wants = code.wants
        else:
            code = self._sendable(self._find_node())
            wants = self._wants_of(code)
        return new_request(
            RemoteRequest,
            (
                self.__name__,
                code,
                self._with_captured(args, kwargs, wants) if self._cells else args,
                kwargs,
                self._locus,
                CALL,
                self._parameters,
                self._retries,
                Remote,
                None,
                None,
                None,
                wants,
            ),
        )

    def _with_captured(self, args: Args, kwargs: Kwargs, wants: Wants | None) -> Args:
        """Put its variables before the arguments, or their values if the call cannot change any."""
        values = (*map(content, self._cells), *args)
        is_alone = self._inner is not None and not (wants or kwargs) and all(map(is_plain, values))
        if is_alone and not mentions_in(self._inner.__code__).assigns_captured:
            return values
        return self._cells + args

    def __dcesh_reduce__(self, _: object) -> tuple[Any, ...]:
        node, freezer = current_node(), current_freezer()
        if self._original is not None:
            Namespaces.of(node).pinned[self._identity] = self
        face = {name: getattr(self, name, None) for name in _FACE + _NAMES}
        code = self._sendable(node)
        wants = self._wants_of(code)
        # Each copy has its own variables, or its own copies of its globals.
        is_apart = (
            self._is_apart
            or bool(self._cells)
            or (isinstance(code, Definition) and freezer is not None)
        )
        return _arrive, (face, is_apart), (code, wants, self._cells, self._age), None, None, _renew

    def __reduce__(self) -> str:
        return self.__qualname__

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None or self._is_class else MethodType(self, instance)

    def __repr__(self) -> str:
        return f"<{'class' if self._is_class else 'function'} {self.__name__} at {self._locus}>"

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._itself())

    def _itself(self) -> Any:
        if self._original is not None or self._code is None:
            return self._original
        return load(self._sendable(current_node()))[ORIGINAL]


class Mark:
    """Gives the layers above what they need of a pinned function, whose own names are private."""

    def __init__(self, pinned: Pinned) -> None:
        self.pinned = pinned

    @property
    def locus(self) -> str:
        return self.pinned._locus

    @property
    def retries(self) -> int:
        return self.pinned._retries

    @property
    def has_stand_in(self) -> bool:
        """Say whether it was pinned with an `instead`."""
        return self.pinned._instead is not None

    def find_node(self) -> Node:
        return self.pinned._find_node()

    def original(self) -> Any:
        """Return this node's copy of the function or class."""
        return self.pinned._itself()

    def body(self) -> Callable[..., Any]:
        """Return what a call runs on its locus."""
        return self.pinned._body()

    def request(self, args: Args, kwargs: Kwargs) -> RemoteRequest:
        return self.pinned._request(args, kwargs)


#: The member behind each wrapper that a pinned class has handed out, so that setting the wrapper
#: again, as `monkeypatch` does, restores the member.
_members: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class PinnedClass(Pinned):
    """A pinned class, which still serves as a class. Class and static methods run on its locus."""

    @property
    def __dict__(self) -> Any:  # type: ignore[override]
        """Show the class's members too, as `mock.patch` saves what it must restore from here."""
        own = super().__dict__
        return own if own.get("_original") is None else ChainMap(own, vars(own["_original"]))

    def _body(self) -> Callable[..., Any]:
        if self._original is None:
            return super()._body()
        return instances.constructor_of(self._itself())

    def _itself(self) -> Any:
        """Return the class. In one process, a locus has a copy of its own, with its own state."""
        if self._is_shared_here():
            return load(self._sendable(current_node()))[ORIGINAL]
        return super()._itself()

    def _is_shared_here(self) -> bool:
        """Say whether a locus has found this very object in a module that it shares."""
        node = context.find_node()
        return self._root is not None and node is not None and _is_a_guest(node)

    @hiding_our_frames
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__bases__":
            raise AttributeError(name)
        # Pickling looks members up by name, also while a locus is making its copy of the class.
        is_a_lookup = self._is_shared_here() and _is_pickling(sys._getframe(2))
        cls = self._original if is_a_lookup else self._itself()
        member, found = inspect.getattr_static(cls, name, None), getattr(cls, name)
        is_of_the_class = isinstance(member, classmethod | staticmethod | ClassMethodDescriptorType)
        if is_here(self._locus, False) and not is_a_lookup:
            shown = instances.factory_of(cls, found) if is_of_the_class else found
        elif is_of_the_class:
            caller = _method_caller(self._locus, is_async(found), self._find_node)
            shown = functools.partial(caller, self, name)
        else:
            shown = self._unbound(name, found) if type(member) is FunctionType else found
        if shown is not found:
            _members[shown] = member
        return shown

    def _unbound(self, name: str, function: FunctionType) -> Callable[..., Any]:
        @functools.wraps(function)
        @calls_user_code
        def where_the_instance_is(instance: Any, /, *args: Any, **kwargs: Any) -> Any:
            if not isinstance(instance, FarRef):
                return function(instance, *args, **kwargs)
            caller = _method_caller(locus_of(instance), False, self._find_node)
            return caller(self, name, instance, *args, **kwargs)

        return hiding_our_frames(where_the_instance_is)

    def __getitem__(self, parameters: Any) -> PinnedClass:
        self._itself()[parameters]  # This raises if the class is not generic.
        return self

    __iter__ = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("__") or name in _OWN:
            super().__setattr__(name, value)
        else:
            is_ours = type(value) in (FunctionType, functools.partial)
            member = _members.get(value, value) if is_ours else value
            setattr(self._itself(), name, member)

    def __delattr__(self, name: str) -> None:
        if name.startswith("__") or name in _OWN:
            super().__delattr__(name)
        else:
            delattr(self._itself(), name)

    def __instancecheck__(self, instance: object) -> bool:
        if isinstance(instance, FarRef):
            cls, lineage = self._itself(), shape_of(instance).lineage
            return any(instances.is_name_of(cls, name) for name in lineage)
        return isinstance(instance, self._itself())

    def __subclasscheck__(self, other: type) -> bool:
        return other is self or issubclass(other, self._itself())  # type: ignore[comparison-overlap]

    def __mro_entries__(self, bases: object) -> tuple[Any]:
        return (self._itself(),)

    def __or__(self, other: Any) -> Any:
        return self._itself() | other

    def __ror__(self, other: Any) -> Any:
        return other | self._itself()


@functools.lru_cache(maxsize=64)
def _method_caller(locus: str, is_awaited: bool, find_node: Callable[[], Node]) -> Pinned:
    caller = pin(_call_method, locus, sys._getframe(), find_node)
    caller._set_async(is_awaited)
    return caller


def _call_method(cls: Any, name: str, /, *args: Any, **kwargs: Any) -> Any:
    return getattr(cls, name)(*args, **kwargs)


def _arrive(face: dict[str, Any], is_apart: bool) -> Pinned:
    known = Namespaces.of(current_node()).pinned
    found: Pinned | None = known.get(face["_identity"])
    if found is None or (is_apart and found._original is None):
        found = (PinnedClass if face["_is_class"] else Pinned)(current_node)
        vars(found).update(face)
        known[uuid.uuid4().hex if is_apart else face["_identity"]] = found
        found._is_apart = is_apart
    return found


def _renew(pinned: Pinned, state: tuple[Any, Wants | None, tuple[CellType, ...], int]) -> None:
    # The change is made in place, so that it reaches a copy deep inside loaded code or data.
    if pinned._original is None and state[3] >= pinned._age:
        pinned._code, pinned._wants, pinned._cells, pinned._age = state


def _under_decorators(function: Any, caller: FrameType) -> FunctionType | None:
    inner = inspect.unwrap(function)
    if type(inner) is not FunctionType or "__dcesh__" in inner.__globals__:
        return None
    # A decorator without `functools.wraps` hides the function, but its first line is this one.
    waiting, seen = [inner], {inner}
    while waiting:
        found = waiting.pop()
        code = found.__code__
        is_ours = code.co_firstlineno == caller.f_lineno and code in caller.f_code.co_consts
        if is_ours and (found is inner or code.co_name != "<lambda>"):
            return found
        held = {f for f in map(content, found.__closure__ or ()) if type(f) is FunctionType}
        waiting += held - seen
        seen |= held
    return inner


def load_travelling_code(node: Node) -> None:
    """Load all `anywhere` functions before a fork, as the child cannot fetch their code."""
    for pinned in list(Namespaces.of(node).pinned.values()):
        if pinned._locus == ANY and pinned._original is None and pinned._code is not None:
            with suppress(DceshError, ReferenceError):
                load(pinned._code)[CALL]
