"""Makes the instances of a saved state, also those that pickle writes and then cannot read.

Pickle hands a subclass's constructor the arguments of its built-in base, and calls an object's own
methods before the object has its attributes. Earlier releases wrote such pickles, so this is mended
in loading. Only the unpickler that is written in Python lets those steps be replaced.
"""

from __future__ import annotations

import dataclasses
import functools
import pickle
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType, MemberDescriptorType
from typing import IO, Any, ClassVar, NamedTuple

from dcesh_ray._cpython import PythonUnpickler, slot_names
from dcesh_ray.serialize.exceptions import make_bare
from dcesh_ray.sturdy.defaults import add_defaults, has_fields

#: Each of these is pickled as a call of the object's class, with arguments that suit the base.
_CALLED_BASES = (OrderedDict, defaultdict, Counter, deque, set, frozenset)
_PIECE = 2**20


def owner_of(cls: type, *names: str) -> Any:
    """Return the nearest class that defines any of these names, or None."""
    return next((base for base in cls.__mro__ if not vars(base).keys().isdisjoint(names)), None)


def called_base(cls: type) -> Any:
    """Return the exception or collection whose `__reduce__` a subclass inherits, or None."""
    owner = owner_of(cls, "__reduce__", "__reduce_ex__")
    if issubclass(cls, BaseException):
        builtin = next(base for base in cls.__mro__ if base.__module__ == "builtins")
        is_inherited = owner.__module__ == "builtins" and not issubclass(cls, BaseExceptionGroup)
        return builtin if is_inherited and builtin is not cls else None
    return owner if owner in _CALLED_BASES and owner is not cls else None


def has_state_hooks(cls: type) -> bool:
    return owner_of(cls, "__getstate__", "__setstate__") not in (object, BaseException)


def pickle_omits_state(cls: type) -> bool:
    """Tell whether the `__reduce__` of a `called_base` leaves some attributes out."""
    if issubclass(cls, BaseException):
        return bool(slot_names(cls))
    return issubclass(cls, defaultdict | Counter)


def is_positional(cls: type) -> bool:
    """Tell whether it is a frozen dataclass with slots, whose state is its values with no names."""
    if (setstate := getattr(cls, "__setstate__", None)) is None:
        return False
    hooks = setstate, cls.__getstate__
    return all(getattr(hook, "__module__", None) == "dataclasses" for hook in hooks)


def bare(cls: type, args: tuple[Any, ...]) -> Any:
    """Make an object as its `called_base` would. Saves name this function, so it stays."""
    if (base := called_base(cls)) is None:  # The class has changed since the save.
        return cls(*args)
    return make_bare(cls, dict if base is Counter else base, args)


class _Traits(NamedTuple):
    """What the loader needs to know of a class."""

    called_base: Any
    has_fields: bool
    has_own_setstate: bool
    #: The built-in collection whose methods can put the saved items back, or None.
    item_base: Any


def _traits_of(cls: type) -> _Traits:
    # An instance is not asked, as its `__getattr__` may need attributes that it has yet to get.
    is_own = owner_of(cls, "__setstate__") not in (None, BaseException) and not is_positional(cls)
    base = next((each for each in (OrderedDict, dict, deque, list) if issubclass(cls, each)), None)
    hooks = "__reduce__", "__reduce_ex__", "__getstate__", "__setstate__", "items", "__iter__"
    is_stock = base is not None and owner_of(cls, *hooks) in (dict, list, *_CALLED_BASES)
    return _Traits(called_base(cls), has_fields(cls), is_own, base if is_stock else None)


def _new(cls: Any, args: tuple[Any, ...]) -> Any:
    """Call `__new__`. If a class's own does not give back what was saved, call its base's."""
    if type(cls.__new__) is not FunctionType:
        return cls.__new__(cls, *args)
    base = owner_of(cls, "__getnewargs__", "__getnewargs_ex__")
    if base is None and not args:
        with suppress(TypeError):
            return cls.__new__(cls)
        base = next(each for each in cls.__mro__ if type(each.__new__) is not FunctionType)
    elif base is not None and (base.__module__ == "builtins" or "_fields" in vars(base)):
        with suppress(Exception):
            # A named tuple may have gained fields.
            if base.__getnewargs__(made := cls.__new__(cls, *args))[: len(args)] == args:
                return made
    else:
        base = cls
    return base.__new__(cls, *args)


def _set_attributes(obj: Any, state: Any) -> None:
    """Do as pickle does, also for a class that is frozen, or has gained or lost its slots."""
    cls = type(obj)
    if type(state) is list and dataclasses.is_dataclass(cls):
        # An earlier release saved a class that `is_positional` in its own way.
        state = dict(zip((field.name for field in dataclasses.fields(cls)), state, strict=False))
    attributes, slots = state if isinstance(state, tuple) and len(state) == 2 else (state, None)
    if attributes and not (slot_names(cls) or isinstance(obj, BaseException)):
        own = object.__getattribute__(obj, "__dict__")
        for name, value in dict.items(attributes):
            own[sys.intern(name) if type(name) is str else name] = value
        attributes = None
    for name, value in (*(attributes or {}).items(), *(slots or {}).items()):
        if type(member := getattr(cls, name, None)) is MemberDescriptorType:
            member.__set__(obj, value)
        elif dataclasses.is_dataclass(cls):
            object.__setattr__(obj, name, value)
        elif isinstance(obj, BaseException):
            BaseException.__setattr__(obj, name, value)
        elif slots and name in slots:
            setattr(obj, name, value)
        else:
            vars(obj)[name] = value


class InstanceLoader(PythonUnpickler):
    dispatch: ClassVar[dict[int, Any]] = dict(PythonUnpickler.dispatch)
    stack: list[Any]
    pop_mark: Callable[[], list[Any]]
    read: Callable[[int], bytes]
    readinto: Callable[[memoryview], int]

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self._traits: Callable[[type], _Traits] = functools.cache(_traits_of)
        #: By id: the objects with fields that have had no state yet, and may have none to come.
        self._stateless: dict[int, Any] = {}
        #: By id: the collections that their own constructors have made.
        self._constructed: dict[int, Any] = {}
        #: By id: the sets and dicts whose keys are in a cycle, and cannot be hashed yet.
        self._postponed: dict[int, tuple[Any, list[Any]]] = {}

    def load(self) -> Any:
        value = super().load()
        for obj in self._stateless.values():
            add_defaults(obj)
        self._insert_postponed()
        return value

    def _load_reduce(self) -> None:
        args, make = self.stack.pop(), self.stack.pop()
        if not isinstance(make, type) or self._traits(make).called_base is None:
            made = make(*args)
        elif has_state_hooks(make) or pickle_omits_state(make):
            # The constructor may make what the save lacks, so it runs if it can.
            try:
                made = make(*args)
                self._constructed[id(made)] = made
            except TypeError:
                made = bare(make, args)
        else:
            made = bare(make, args)
        self.stack.append(made)

    def _load_newobj(self) -> None:
        args, cls = self.stack.pop(), self.stack.pop()
        self.stack.append(made := _new(cls, args))
        if self._traits(cls).has_fields:
            self._stateless[id(made)] = made

    def _load_build(self) -> None:
        state, obj = self.stack.pop(), self.stack[-1]
        traits = self._traits(type(obj))
        if not traits.has_own_setstate:
            _set_attributes(obj, state)
        else:
            if self._postponed:
                with suppress(Exception):  # The rest are in a cycle through an outer object.
                    self._insert_postponed()
            obj.__setstate__(state)
        if traits.has_fields:
            self._stateless.pop(id(obj), None)
            add_defaults(obj)

    def _methods_for(self, target: Any) -> Any:
        """Return the class whose methods are to put a collection's items back.

        The items have been through a subclass's own methods once, and its attributes come later.
        """
        base = None if id(target) in self._constructed else self._traits(type(target)).item_base
        return base or type(target)

    def _load_appends(self) -> None:
        items = self.pop_mark()
        methods = self._methods_for(target := self.stack[-1])
        if hasattr(methods, "extend"):
            methods.extend(target, items)
        else:
            for item in items:
                target.append(item)

    def _load_append(self) -> None:
        item = self.stack.pop()
        self._methods_for(self.stack[-1]).append(self.stack[-1], item)

    def _load_setitem(self) -> None:
        value, key = self.stack.pop(), self.stack.pop()
        self._insert_or_postpone([key, value])

    def _load_items(self) -> None:
        self._insert_or_postpone(self.pop_mark())

    def _insert_or_postpone(self, items: list[Any]) -> None:
        if id(target := self.stack[-1]) not in self._postponed:
            # An error that has another cause comes again at the end.
            with suppress(AttributeError):
                return self._insert(target, items)
        self._postponed.setdefault(id(target), (target, []))[1].extend(items)

    def _insert(self, target: Any, items: list[Any]) -> None:
        if type(target) is set:
            target.update(items)
        else:
            set_item = self._methods_for(target).__setitem__
            for index in range(0, len(items), 2):
                set_item(target, items[index], items[index + 1])

    def _insert_postponed(self) -> None:
        while self._postponed:
            self._insert(*next(reversed(self._postponed.values())))
            self._postponed.popitem()

    def _load_bytearray8(self) -> None:
        """Read an array's memory in pieces. The inherited method would hold all of it twice."""
        self.stack.append(array := bytearray(int.from_bytes(self.read(8), "little")))
        with memoryview(array) as view:
            for start in range(0, len(array), _PIECE):
                self.readinto(view[start : start + _PIECE])

    dispatch[pickle.REDUCE[0]] = _load_reduce
    dispatch[pickle.NEWOBJ[0]] = _load_newobj
    dispatch[pickle.BUILD[0]] = _load_build
    dispatch[pickle.APPEND[0]] = _load_append
    dispatch[pickle.APPENDS[0]] = _load_appends
    dispatch[pickle.SETITEM[0]] = _load_setitem
    dispatch[pickle.SETITEMS[0]] = dispatch[pickle.ADDITEMS[0]] = _load_items
    dispatch[pickle.BYTEARRAY8[0]] = _load_bytearray8
