"""All that we use of cloudpickle's private parts, so that a new version breaks one file at most.

cloudpickle gives each class that it copies a *tracking id*, which is the same in every process.
A class that arrives is first made empty, as a *skeleton*, and is then filled with its members.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from cloudpickle import cloudpickle

#: Return the tracking id of a class, which gets one now if it has none.
tracking_id_of: Callable[[type], str] = cloudpickle._get_or_create_tracker_id
#: Return the class that has a tracking id in this process, or None.
tracked_class: Callable[[str], Any] = cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.get
#: Tell whether a class has a tracking id.
is_tracked: Callable[[type], bool] = cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS.__contains__
#: Give a tracking id to a class, and return the class that has it: another may have been first.
track: Callable[[str, type], Any] = cloudpickle._lookup_class_or_track
#: Fill a skeleton with the `state` of a `ClassParts`.
fill_skeleton: Callable[[type, Any], Any] = cloudpickle._class_setstate


class ClassParts(NamedTuple):
    """What cloudpickle would send of a class."""

    #: `make(*args)` makes cloudpickle's own skeleton.
    make: Callable[..., Any]
    args: tuple[Any, ...]
    #: The members by name, and the state of the slots.
    state: tuple[dict[str, Any], Any]
    bases: tuple[Any, ...]
    #: The members that the skeleton needs from the start.
    namespace: dict[str, Any]


def class_parts(reduced: Any) -> ClassParts | None:
    """Take apart cloudpickle's reduction of a class. Return None if it only names the class."""
    if reduced is NotImplemented or len(reduced) < 6:
        return None
    make, args, state = reduced[:3]
    if make is cloudpickle._make_skeleton_enum:
        return ClassParts(make, args, state, args[0], {})
    return ClassParts(make, args, state, args[2], args[3])


def make_skeleton(kind: type, name: str, bases: Any, namespace: Any, tracking_id: str) -> Any:
    return cloudpickle._make_skeleton_class(kind, name, bases, namespace, tracking_id, None)


def make_empty_enum(bases: Any, name: str, qualified: str, module: str, tracking_id: str) -> Any:
    return cloudpickle._make_skeleton_enum(bases, name, qualified, {}, module, tracking_id, None)


def with_globals(reduced: tuple[Any, ...], space: Any) -> tuple[Any, ...]:
    """Change cloudpickle's reduction of a function: it is to use `space`, and copy no globals."""
    make, (code, _, *rest), state, *others = reduced
    state[1]["__globals__"] = {}
    return make, (code, space, *rest), state, *others
