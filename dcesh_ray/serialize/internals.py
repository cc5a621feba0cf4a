"""All that we use of cloudpickle's private parts, so that a new version breaks one file at most.

cloudpickle gives each class that it copies a *tracking id*, which is the same in every process.
A class that arrives is first made empty, as a *skeleton*, and is then filled with its members.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from cloudpickle import cloudpickle

#: Tell whether a class has a tracking id.
is_tracked: Callable[[type], bool] = cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS.__contains__
#: Return the class that has this id in cloudpickle's own table, or None.
tracked_by_the_process: Callable[[str], Any] = cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.get
#: Fill a skeleton with the `state` of a `ClassParts`.
fill_skeleton: Callable[[type, Any], Any] = cloudpickle._class_setstate


def _no_table() -> None:
    return None


#: Returns the classes of the calling code's node by tracking id, or None if they are the process's.
#: Only loci that share a process, and those of a named network, have tables of their own.
find_own_classes: Callable[[], Any] = _no_table


def tracking_id_of(cls: type) -> str:
    """Return the tracking id of a class, which gets one now if it has none."""
    is_new, own = not is_tracked(cls), find_own_classes()
    tracking_id: str = cloudpickle._get_or_create_tracker_id(cls)
    # A class at the top of a module is the whole process's, whichever node sends it first.
    if is_new and own is not None and "<locals>" in cls.__qualname__:
        own[tracking_id] = cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.pop(tracking_id, cls)
    return tracking_id


def tracked_class(tracking_id: str) -> Any:
    """Return the class that has this tracking id on the calling code's node, or None."""
    own = find_own_classes()
    return (cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID if own is None else own).get(tracking_id)


def track(tracking_id: str, cls: type) -> Any:
    """Give a tracking id to a class, and return the class that has it: another may be first."""
    if (own := find_own_classes()) is None:
        return cloudpickle._lookup_class_or_track(tracking_id, cls)
    cls = own.setdefault(tracking_id, cls)
    cloudpickle._DYNAMIC_CLASS_TRACKER_BY_CLASS[cls] = tracking_id
    return cls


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
    return track(
        tracking_id, cloudpickle._make_skeleton_class(kind, name, bases, namespace, None, None)
    )


def make_empty_enum(bases: Any, name: str, qualified: str, module: str, tracking_id: str) -> Any:
    made = cloudpickle._make_skeleton_enum(bases, name, qualified, {}, module, None, None)
    return track(tracking_id, made)


def with_globals(reduced: tuple[Any, ...], space: Any) -> tuple[Any, ...]:
    """Change cloudpickle's reduction of a function: it is to use `space`, and copy no globals."""
    make, (code, _, *rest), state, *others = reduced
    state[1]["__globals__"] = {}
    return make, (code, space, *rest), state, *others
