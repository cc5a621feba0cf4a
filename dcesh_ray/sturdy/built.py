"""One node's own copy of a rebuilt object. It never answers with less than it was told."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import partial
from types import CoroutineType
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError
from dcesh_ray._frames import calls_user_code
from dcesh_ray.handles import RemoteCallable, current_node
from dcesh_ray.handles.releasing import binder
from dcesh_ray.node import Node
from dcesh_ray.scheduler import current_caller, invoke
from dcesh_ray.scheduler.task import for_all_callers
from dcesh_ray.serialize import operations, protocols
from dcesh_ray.serialize.kinds import FUNCTIONS
from dcesh_ray.serialize.payloads import Args, Kwargs, name_of
from dcesh_ray.serialize.pointers import ByReference, export_of, is_homebound
from dcesh_ray.shipping.definitions import CALL, ORIGINAL
from dcesh_ray.shipping.pinned import Mark, Pinned
from dcesh_ray.sturdy.effects import Before, may_be_a_procedure
from dcesh_ray.sturdy.kept import ASSIGNMENTS, Follower, slot_of
from dcesh_ray.sturdy.turns import Turn

#: The handle's own method that makes the kept calls, and gives the outcome of one of them.
CATCH_UP = ".catch up"
#: After a constructor has failed, calls get its error for this long before it is tried again.
_FAILURE_SECONDS = 5.0


class Installer(tuple[Any, str, Pinned, Args, Kwargs]):
    """Loads as a recipe's fragments. It is a tuple, so that functions in it cross as pointers."""

    def __call__(self) -> dict[int, Any]:
        node, key = current_node(), self[1]
        # A handle that was loaded from a save has a new recipe, but still names the same object.
        built = _built.get((node, key)) or _built.setdefault(
            (node, key), Built(node, key, self[2:])
        )
        return {CALL: built, ORIGINAL: self[2]}


class Reinstaller(tuple[str, Pinned, Any]):
    """Does the same for a recipe in a release, given the first recipe."""

    def __call__(self) -> dict[int, Any]:
        node, (key, make, first) = current_node(), self
        if (built := _built.get((node, key))) is None or built.is_untouched:
            _, _, _, args, kwargs = read_recipe(node, first)
            built = built or _built.setdefault((node, key), Built(node, key, (make, args, kwargs)))
            built.recipe, built.modules = (make, args, kwargs), node.code_cache.tables.current()
        return {CALL: built, ORIGINAL: None}


def read_recipe(node: Node, recipe: Any) -> Any:
    """Open a recipe with the calling code's modules, in the place of those that it names."""
    with node.code_cache.tables.holding():
        return node.lender.fetch(*node.outgoing.name_code(recipe))


def bind_built(node: Node, key: str, *terms: Any) -> None:
    """Have an object that a driver has made keep the modules of a release."""
    if (built := _built.get((node, key))) is not None:
        built.modules = binder(node, *terms)(built.modules)


_built: weakref.WeakValueDictionary[tuple[Node, str], Built] = weakref.WeakValueDictionary()


def is_building(node: Node) -> bool:
    """Say whether the node is making a rebuilt object now."""
    return any(each.is_building for (own, _), each in list(_built.items()) if own is node)


class Built:
    """The object is made when it is first needed."""

    def __init__(self, node: Node, key: str, recipe: tuple[Pinned, Args, Kwargs]) -> None:
        self.recipe, self._locus = recipe, node.locus
        self._tables = node.code_cache.tables
        self.modules = self._tables.current()
        self._turn, self._follower = Turn(node.lock), Follower(node, key)
        self._made: list[Any] = []
        #: The constructor's last error, its traceback, and the time at which to try again.
        self._failure: tuple[Exception, Any, float] | None = None
        #: For each method that has been called: whether it is taken to return None.
        self._procedures: dict[str, bool] = {}
        self._queries: set[str] = set()
        #: The object as each of the calls that are under way has found it.
        self._watches: set[Any] = set()

    @property
    def is_untouched(self) -> bool:
        return not (self._made or self._turn.is_wanted)

    @property
    def is_building(self) -> bool:
        return self._turn.is_wanted and not self._made

    @calls_user_code
    def value(self, version: int = 0, token: str | None = "") -> Any:
        """Return the object, with the kept calls up to `version` made.

        Raise if it lacks anything, unless `token` is None: see `Follower.check`.
        """
        follower = self._follower
        if version > follower.known:
            follower.known = version
        if self._made and not self._turn.is_wanted and follower.is_whole:
            return self._made[0]
        caller = current_caller()
        is_nested = self._turn.enter(caller)
        try:
            if not self._made:
                follower.begin()
                self._made.append(self._build())
            if not is_nested:
                self._catch_up()
                if token is not None:
                    follower.check(token)
        finally:
            self._turn.leave(caller)
        return self._made[0]

    @calls_user_code
    def _catch_up(self) -> None:
        """Make the kept calls. What they change is not put down to a call that is waiting."""
        is_due = self._follower.applied < self._follower.known
        watches = list(self._watches) if is_due else []
        for before in watches:
            before.pause()
        try:
            self._follower.catch_up(self._made[0])
        finally:
            for before in watches:
                before.go_on()

    @calls_user_code
    def catch_up(self, version: int) -> Any:
        self.value(version, None)
        return self._follower.outcome_of(version)

    @calls_user_code
    def _build(self) -> Any:
        if self._failure is not None and monotonic() < self._failure[2]:
            raise self._failure[0].with_traceback(self._failure[1])
        make, args, kwargs = self.recipe
        try:
            with for_all_callers(), self._tables.using(self.modules):
                self._failure, made = None, invoke(Mark(make).body(), args, kwargs)
        except Exception as error:
            self._failure = error, error.__traceback__, monotonic() + _FAILURE_SECONDS
            raise
        if issubclass(type(made), ByReference):
            return export_of(made).value
        if is_function(made) or is_homebound(made):
            return made
        raise TypeError(
            f"`{name_of(make)}` has rebuild=True, so it must give a function or a ref, and it gave "
            f"a {type(made).__name__}. Return dc.ref(...) of that"
        )

    def watched(
        self, method: str, function: Callable[..., Any], token: str, is_local: bool = False
    ) -> Callable[..., Any]:
        """Wrap a method so that a change which is all its call does cannot be lost in silence.

        A call that `is_local` gives its coroutine to its caller, and so cannot be followed.
        """
        if method in ASSIGNMENTS:
            return partial(self._assign_unkept, method, function)
        is_in_place = method in protocols.IN_PLACE
        is_alone = "/" in self._locus and not token
        if method in self._queries or (method in operations.OPERATIONS and not is_in_place):
            return function
        if (method in self._follower.noted and not is_alone) or not self._made:
            return function
        obj = self._made[0]

        @calls_user_code
        def call(*args: Any, **kwargs: Any) -> Any:
            if method not in self._procedures:
                self._procedures[method] = is_in_place or may_be_a_procedure(obj, function)
            if before := Before(obj) if self._procedures[method] else None:
                self._watches.add(before)
            try:
                result = function(*args, **kwargs) if is_local else invoke(function, args, kwargs)
            except Exception:
                if before is not None and before.has_changed():
                    self._account_for(method, before, is_alone, token)
                raise
            finally:
                self._watches.discard(before)
            if type(result) is CoroutineType:
                return result
            if result is not None and not is_in_place:
                self._queries.add(method)
            elif before is None:
                self._procedures[method] = True
            elif before.has_changed():
                self._account_for(method, before, is_alone, token)
                if is_alone:
                    raise DceshError(
                        f"`{method}` has changed the object on `{self._locus}` alone, so that has "
                        "been undone. To change every replica, call "
                        f"dc.each(handle.{method}, keep=True)(...)"
                    )
            return result

        call.__name__ = getattr(function, "__name__", method)
        return call

    @calls_user_code
    def _assign_unkept(self, method: str, function: Callable[..., Any], *args: Any) -> Any:
        self._follower.note_unkept(slot_of(method, args), "")
        return function(*args)

    def _account_for(self, method: str, before: Before, is_alone: bool, token: str) -> None:
        """Undo a change that the other replicas lack, or else note that it is not kept."""
        if not is_alone:
            self._follower.note_unkept(method, token)
        elif not before.restore():
            self._made.clear()


def is_function(value: Any) -> bool:
    return issubclass(type(value), (*FUNCTIONS, RemoteCallable))
