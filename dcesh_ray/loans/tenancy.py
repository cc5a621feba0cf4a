"""Which variable has each place on a locus.

Two drivers may lend one module's global, and a job of the network's has copies of its own. They
take turns. One that has stepped aside keeps its value in a dict of its own, where it is still
compared and edited.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, Protocol

from dcesh_ray._errors import DceshError
from dcesh_ray.loans.forms import MISSING
from dcesh_ray.loans.namespaces import Module, Namespaces, is_of_a_module
from dcesh_ray.loans.variables import Variable, functions_of
from dcesh_ray.serialize.kinds import is_immutable


class Landlord(Protocol):
    """A shelf of globals."""

    #: Its variables that have stepped aside.
    aside: set[Variable]

    def is_in_use(self) -> bool:
        """Say whether a call that uses it is running on another thread now."""


class Tenancy:
    def __init__(self, spaces: Namespaces) -> None:
        self._spaces = spaces
        self._tenants: dict[Any, tuple[weakref.ref[Landlord], Variable]] = {}
        #: By place: what this node has loaded for a global that was None. Every driver may use it.
        self.loaded: dict[Any, Any] = {}

    def is_taken(self, place: Any) -> bool:
        return place in self._tenants

    def admit(self, shelf: Landlord, variable: Variable, value: Any) -> None:
        """Bind a variable that has just arrived."""
        if variable.is_imported and variable.place not in self._tenants and _has_run(variable):
            self._spaces.originals.setdefault(variable.place, variable.value)
        variable.space = {} if value is MISSING else {variable.name: value}
        shelf.aside.add(variable)
        self.claim(shelf, [variable])

    def claim(self, shelf: Landlord, variables: Collection[Variable]) -> None:
        """Put these variables in their places. Calls on two threads at once must share one."""
        for variable in variables:
            landlord, tenant = self._tenants.get(variable.place, (None, None))
            if landlord is not None and tenant is not None and tenant is not variable:
                other = None if landlord() is shelf else landlord()
                if other is not None and other.is_in_use():
                    if self._spaces.tables.are_rivals(tenant.value, variable.value):
                        raise DceshError(
                            f"the script's `{variable.title}` would be two versions at once, on "
                            "two threads of this locus. Wait for the other job or call to end, or "
                            "import it inside the function"
                        )
                    continue
                _step_aside(tenant)
                if other is not None:
                    other.aside.add(tenant)
            _step_in(variable)
            shelf.aside.discard(variable)
            self._tenants[variable.place] = weakref.ref(shelf), variable

    def leave(self, shelf: Landlord, variables: Collection[Variable]) -> None:
        """Give up these places. Their values stay, as the node's own threads may use them."""
        shelf.aside.difference_update(variables)
        self.vacate(variables)

    def vacate(self, variables: Collection[Variable]) -> None:
        for variable in variables:
            if self._tenants.get(variable.place, (None, None))[1] is variable:
                self._tenants.pop(variable.place, None)

    def forget_modules(self, spaces: list[dict[str, Any]]) -> None:
        """Let go of what belongs to these globals, and to the classes that were defined in them."""
        ids = set(map(id, spaces))
        named = {
            id(each)
            for space in spaces
            for each in list(space.values())
            if issubclass(type(each), type) and each.__module__ == space.get("__name__")
        }

        @functools.cache
        def is_gone(owner: Any) -> bool:
            if not isinstance(owner, type):
                return owner in ids
            methods = (f for member in list(vars(owner).values()) for f in functions_of(member))
            return id(owner) in named or any(id(each.__globals__) in ids for each in methods)

        for table in (self._tenants, self.loaded, self._spaces.originals):
            for place in [place for place in list(table) if is_gone(place[0])]:
                table.pop(place, None)
        self._spaces.forget_spaces(spaces)

    @contextmanager
    def reloading(self, space: dict[str, Any]) -> Iterator[None]:
        """Keep the lent values of a module's variables while its top level runs again."""
        own = [each for _, each in list(self._tenants.values()) if each.home is space]
        values = [each.value for each in own]
        originals = self._spaces.originals
        for place in [place for place in originals if place[0] == id(space)]:
            del originals[place]
        try:
            with self.as_imported({}, True):
                yield
                fresh = [each.value for each in own]
                originals.update(zip((each.place for each in own), fresh, strict=True))
        finally:
            for each, value in zip(own, values, strict=True):
                each.bind(value)
            space.update(
                (name, v) for (place, name), v in self.loaded.items() if place == id(space)
            )

    @contextmanager
    def as_imported(self, settings: dict[tuple[str, str], Any], has_run: bool) -> Iterator[None]:
        """Show the driver's `settings`, which are immutable, to a module's top level.

        If that `has_run` in the driver, the lent data has had its effects, and is hidden from it.
        """
        originals = self._spaces.originals
        hidden = {
            variable: variable.value
            for place, (_, variable) in list(self._tenants.items())
            if has_run and originals.get(place, MISSING) is not MISSING and _is_data(variable.value)
        }
        for variable in hidden:
            variable.bind(originals[variable.place])
        for (module, name), value in settings.items():
            space = self._spaces.shared_space(module)
            if (tenant := self._tenants.get((id(space), name))) is not None:
                hidden.setdefault(tenant[1], tenant[1].value)
            space[name] = value
        try:
            yield
        finally:
            for variable, value in hidden.items():
                variable.bind(value)


def _is_data(value: Any) -> bool:
    return not (callable(value) or isinstance(value, ModuleType) or is_immutable(value))


def _has_run(variable: Variable) -> bool:
    return not isinstance(variable.owner, Module) or is_of_a_module(variable.home)


def _step_aside(variable: Variable) -> None:
    value = variable.value
    variable.space = {} if value is MISSING else {variable.name: value}


def _step_in(variable: Variable) -> None:
    value, variable.space = variable.value, variable.home
    variable.bind(value)
