"""Functions that only compute, such as `math.sqrt` or `torch.relu`, travel by name."""

from __future__ import annotations

import functools
import os
import pickle
import sys
from types import ModuleType
from typing import Any

from dcesh_ray._frames import PACKAGE
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.identities import Name, by_name
from dcesh_ray.serialize.kinds import is_immutable

LIBRARIES = ("math", "cmath", "numpy", "scipy", "torch")
#: Where to look for a compiled function that does not know its module.
_HOMES = ("numpy", "scipy.special", "torch", "torch.nn.functional")
_PACKING = ("dcesh_ray", "cloudpickle")
_LANGUAGE = (
    os.path.join(PACKAGE, "language", "builtins", ""),
    os.path.join(PACKAGE, "handles", "fragments.py"),
)


def _name_of(function: Any) -> Name | None:
    owner = getattr(function, "__self__", None)
    if not (owner is None or isinstance(owner, ModuleType)):
        return None
    module, name = getattr(function, "__module__", None), getattr(function, "__name__", "")
    if module is not None and not str(module).startswith(LIBRARIES):
        return None
    for home in (str(module), *_HOMES):
        if getattr(sys.modules.get(home), "__dict__", {}).get(name) is function:
            return (home, name) if loaded_integrations().only_computes(home, name) else None
    return None


def recipe_for(function: Any) -> bytes | None:
    """How to make it on any node that has its library. None if it must stay home."""
    if type(function) is not functools.partial:
        name = _name_of(function)
        return name and pickle.dumps((name, None))
    name, bound = _name_of(function.func), (function.args, function.keywords)
    if name is None or not is_immutable((*function.args, *function.keywords.values())):
        return None
    if isinstance(function.func, type) and not name[0].startswith("torch"):
        return None
    try:
        return pickle.dumps((name, bound))
    except Exception:
        return None


def make(recipe: bytes, pointer: Any) -> Any:
    """A node that lacks the library calls the function at its home."""
    try:
        name, bound = pickle.loads(recipe)
        function = by_name(*name)
    except (ImportError, AttributeError):
        return pointer
    return function if bound is None else functools.partial(function, *bound[0], **bound[1])


def is_for_the_language() -> bool:
    """Whether a `.dcesh` program is making the call. There every function stays where it is."""
    frame: Any = sys._getframe()
    while frame is not None and str(frame.f_globals.get("__package__")).startswith(_PACKING):
        if frame.f_code.co_filename.startswith(_LANGUAGE):
            return True
        frame = frame.f_back
    return frame is not None and "__dcesh__" in frame.f_globals
