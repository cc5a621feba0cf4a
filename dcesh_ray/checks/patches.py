"""Noticing that a test has patched a class of the user's modules, of which a locus has its own.

Nothing in a class shows that it was patched before we first saw it. So we ask the tools that patch,
`unittest.mock` and pytest, whose objects remember what they must undo. Finding those objects takes
a pass over the heap, so it is done only for a class that is new to us or has changed.
"""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterable
from typing import Any

from dcesh_ray._errors import LostChangeWarning
from dcesh_ray._frames import warn_at_call_site

#: The modules that patch, each with its class whose instances remember patches.
TOOLS = {"unittest.mock": "_patch", "mock.mock": "_patch", "_pytest.monkeypatch": "MonkeyPatch"}
_MISSING = object()


class Patches:
    """Warns once of each patch that is in force."""

    def __init__(self) -> None:
        #: Each class's members, as they were last seen.
        self._members: dict[type, dict[str, Any]] = {}
        #: The members that have changed with no patch, such as counters.
        self._own: set[tuple[type, str]] = set()
        #: The patches that have been reported and were still in force, each with its patcher.
        self.reported: dict[tuple[type, str], object] = {}

    def warn(self, classes: Iterable[type]) -> None:
        """Warn of the patches to these classes, which a call is about to use on another node."""
        for (cls, name), patcher in list(self.reported.items()):
            if (cls, name) not in _patches_of(patcher):  # The next patch may look just the same.
                self.reported.pop((cls, name), None)
                self._members.pop(cls, None)
        suspects = {cls: names for cls in classes if (names := self._news_of(cls)) is not None}
        if not suspects:
            return
        patched = {key: patcher for patcher in _patchers() for key in _patches_of(patcher)}
        self._own |= {(cls, name) for cls in suspects for name in suspects[cls]} - patched.keys()
        for (cls, name), patcher in patched.items():
            if cls in suspects and self.reported.get((cls, name)) is not patcher:
                self.reported[cls, name] = patcher
                warn_at_call_site(
                    f"`{cls.__module__}.{cls.__qualname__}.{name}` is patched here, but a locus "
                    "imports the class itself, and uses the real one. Replace the whole class in "
                    "its module, or pass the fake as an argument",
                    LostChangeWarning,
                )

    def _news_of(self, cls: type) -> set[str] | None:
        """Name the members that may have been patched since the last time, or return None."""
        before, now = self._members.get(cls), dict(vars(cls))
        self._members[cls] = now
        if before is None:
            return set()
        pairs = {n: (before.get(n, _MISSING), now.get(n, _MISSING)) for n in before.keys() | now}
        return {
            name
            for name, (old, new) in pairs.items()
            if old is not new and not ((cls, name) in self._own and type(old) is type(new))
        } or None


def _patchers() -> list[object]:
    found = (getattr(sys.modules.get(module), name, None) for module, name in TOOLS.items())
    kinds = tuple(kind for kind in found if isinstance(kind, type))
    return [each for each in gc.get_referrers(*kinds) if type(each) in kinds]


def _patches_of(patcher: object) -> list[tuple[type, str]]:
    """List the class members that a patcher has replaced and not yet restored."""
    own = vars(patcher)
    patches = [entry[:2] for entry in own.get("_setattr", ())]
    if "temp_original" in own:
        patches.append((own.get("target"), own.get("attribute")))
    return [(target, name) for target, name in patches if issubclass(type(target), type)]
