"""Globals and class attributes as objects, so that they are compared and edited as data is."""

from __future__ import annotations

import abc
import enum
import functools
import importlib
import sys
from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from dcesh_ray._cpython import LruCacheWrapper, dict_of
from dcesh_ray._errors import TransferError
from dcesh_ray._frames import is_installed
from dcesh_ray.loans.forms import MISSING, Edit, Form, Look, Same, same
from dcesh_ray.loans.mentions import EVERY
from dcesh_ray.loans.namespaces import Module, Namespaces, is_of_a_module
from dcesh_ray.loans.standard import Cell
from dcesh_ray.serialize.identities import is_importable
from dcesh_ray.serialize.kinds import is_immutable, is_plain

#: The driver sends these itself, as each node starts.
SENT_APART = ("dcesh_ray", "cloudpickle", "__main__", "__mp_main__")
_OF_A_SHELL = ("In", "Out", "exit", "quit", "get_ipython", "open")

#: A number names an object. A variable is named by its namespace's key, and its own name.
Key = int | tuple[Any, str]


def is_users_module(name: str, file: object) -> bool:
    if not isinstance(file, str) or not file.endswith(".py"):
        return False
    return _is_users(name, file)


@functools.lru_cache(maxsize=4096)
def _is_users(name: str, file: str) -> bool:
    return name.partition(".")[0] not in SENT_APART and not is_installed(file)


def is_users_space(space: dict[str, Any]) -> bool:
    """Tell whether these are the globals of a script, or of one of the user's modules."""
    return not is_of_a_module(space) or is_users_module(space["__name__"], space.get("__file__"))


def is_users_class(cls: type) -> bool:
    module = sys.modules.get(name := str(cls.__module__))
    if name == "__main__" or module is None:
        return name not in ("builtins", "types") and not _is_of_a_library(name)
    return is_users_module(name, getattr(module, "__file__", None))


def _is_of_a_library(name: str) -> bool:
    """Tell whether a module that is not imported is a part of a library, as C code may claim."""
    package = sys.modules.get(name.partition(".")[0]) if "." in name else None
    return package is not None and not is_users(package)


class Variable:
    """A global, or an attribute of a class. With `EVERY` as its name, it is the list of names."""

    __slots__ = ("home", "is_imported", "key", "name", "owner", "space")

    def __init__(
        self, key: Key, name: str, owner: Module | type | None, space: dict[str, Any]
    ) -> None:
        """One with no `owner` holds a pinned class or function, and has no name in Python."""
        self.key, self.name, self.owner = key, name, owner
        #: The two differ while another variable has its place: see `tenancy.py`.
        self.space = self.home = space
        #: Whether a node that imports its module gets a value of its own for it.
        self.is_imported = (
            is_importable(owner) if isinstance(owner, type) else bool(owner and not owner.identity)
        )

    @property
    def value(self) -> Any:
        return self.space.get(self.name, MISSING)

    @property
    def title(self) -> str:
        if isinstance(self.owner, type):
            return f"{self.owner.__name__}.{self.name}"
        if self.owner is None:
            return str(getattr(self.value, "__name__", "the pinned function"))
        return self.name if self.owner.identity else f"{self.owner.name}.{self.name}"

    @property
    def place(self) -> tuple[Any, str]:
        """Return what names it in this process, whichever driver has lent it."""
        return self.owner if isinstance(self.owner, type) else id(self.home), self.name

    def bind(self, value: Any) -> None:
        if value is self.value:
            return
        if self.space is not self.home or not isinstance(self.owner, type):
            if value is MISSING:
                del self.space[self.name]
            else:
                self.space[self.name] = value
        elif value is MISSING:
            type.__delattr__(self.owner, self.name)
        else:
            type.__setattr__(self.owner, self.name, value)

    def sibling(self, name: str) -> Variable:
        assert not isinstance(self.key, int)
        return Variable((self.key[0], name), name, self.owner, self.home)

    def names(self, look: Look) -> list[str]:
        """For a list of names: select those whose values are the user's data or code."""
        if isinstance(self.owner, type):
            return [name for name in look if _is_users_member(self.owner, name)]
        names = [name for name in look if type(name) is str and not name.startswith("__")]
        if "get_ipython" in self.space:
            return [name for name in names if name[0] != "_" and name not in _OF_A_SHELL]
        return [name for name in names if name.isidentifier()]


def members_of(cls: type, number: int) -> Variable:
    return variable((number, EVERY), cls, dict_of(cls))


def _is_users_member(cls: type, name: str) -> bool:
    """Tell a member that the user may change from one that Python or a library keeps there."""
    value = vars(cls).get(name)
    if functions_of(value):
        return not name.startswith("__annotate") and name != "__new_member__"
    if name.startswith("__") and name.endswith("__"):
        return callable(value) and not hasattr(type(value), "__get__") and name != "__wrapped__"
    if name == "_abc_impl" or hasattr(type(value), "__get__"):
        return False
    if issubclass(cls, enum.Enum):
        return not (name.startswith("_") or name in cls.__members__)
    if type(cls) in (type, abc.ABCMeta) or is_users_class(type(cls)):
        return not (issubclass(cls, tuple) and name.startswith("_field"))
    # A library's metaclass keeps its own objects in the class, and each node's import makes those.
    is_data = is_immutable(value) or type(value) in (list, dict, set) or callable(value)
    return is_data and not name.startswith("_")


def functions_of(member: Any) -> list[FunctionType]:
    """List the functions that a member is, or that one of Python's own wrappers holds."""
    kind = type(member)
    if kind is FunctionType:
        return [member]
    inner: Iterable[Any] = ()
    if kind is property:
        inner = member.fget, member.fset, member.fdel
    elif kind is staticmethod or kind is classmethod:
        inner = (member.__func__,)
    elif kind is LruCacheWrapper:
        inner = (member.__wrapped__,)
    elif kind in (
        functools.cached_property,
        functools.partialmethod,
        functools.singledispatchmethod,
    ):
        inner = (member.func,)
    return [function for each in inner for function in functions_of(each)]


def outline_of(value: Any) -> str:
    """Describe a value by what is alike in every process that has imported its module."""
    functions = functions_of(value)
    if functions:
        return f"the function {functions[0].__code__.co_qualname}"
    return f"the class {value.__qualname__}" if isinstance(value, type) else type(value).__name__


class Own(NamedTuple):
    """Stands for the value that a node's own import gives a variable."""

    outline: str

    def value_for(self, variable: Variable, spaces: Namespaces) -> Any:
        if isinstance(variable.owner, Module):
            importlib.import_module(variable.owner.name)
        value = spaces.originals.get(variable.place, variable.value)
        is_fixed = functions_of(value) or isinstance(value, type) or is_plain(value)
        if (
            value is not None
            and (is_fixed or value is MISSING)
            and outline_of(value) != self.outline
        ):
            raise TransferError(
                f"`{variable.title}` has been given a {self.outline.removeprefix('the ')} that "
                "cannot be copied, and a locus would go on with the value from its own import. "
                "Assign dc.ref(...) of it, or make it in a function that runs on the locus"
            )
        return value


class Stays(NamedTuple):
    """Stands for a value that stays on the locus which bound it. It may bring a pointer to that."""

    pointer: Any


class OfVariable(Cell):
    is_code = True

    def read(self, obj: Any) -> Look:
        value = obj.space.get(obj.name, MISSING)
        return {} if value is MISSING else {None: value}

    def write(self, obj: Any, edit: Edit) -> None:
        obj.bind(dict(edit.pairs).get(None, MISSING))


class Names(Variable):
    __slots__ = ("followed",)

    def __init__(
        self, key: Key, name: str, owner: Module | type | None, space: dict[str, Any]
    ) -> None:
        super().__init__(key, name, owner, space)
        #: The names that it has had. One that has gone must be deleted on the loci too.
        self.followed: dict[str, None] = {}


class OfNames(Form):
    """New names show which variables to look at. The variables' own edits do the rest."""

    is_code = True

    def read(self, obj: Any) -> Look:
        return list(obj.space)

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        return None if old is not None and set(old) == set(new) else ()

    def has_changed(self, obj: Any, look: Look) -> bool:
        # Python adds names of its own, as pickle does `__slotnames__`. Those are no call's change.
        return bool(obj.names(set(obj.space).symmetric_difference(look or ())))


def variable(key: Key, owner: Module | type | None, space: dict[str, Any]) -> Variable:
    assert not isinstance(key, int)
    return (Names if key[1] == EVERY else Variable)(key, key[1], owner, space)


def is_users(module: ModuleType) -> bool:
    own = vars(module)
    name = own.get("__name__", "")
    if "__path__" in own and own.get("__file__") is None:  # It is a namespace package.
        return not any(map(is_installed, own["__path__"]))
    return is_users_module(name, own.get("__file__"))


VARIABLE, NAMES = OfVariable(), OfNames()
