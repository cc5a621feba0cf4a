"""`__main__` on a locus is the driver's script, for pickle, `typing` and `multiprocessing`."""

from __future__ import annotations

import os
from types import ModuleType
from typing import Any

from dcesh_ray.node import Node
from dcesh_ray.node.messages import drivers_on
from dcesh_ray.scheduler import current_task
from dcesh_ray.serialize.classes import copied_classes
from dcesh_ray.shipping.definitions import load_global
from dcesh_ray.shipping.namespaces import Namespaces


def make_main(node: Node) -> ModuleType:
    def home() -> str | None:
        task = current_task()
        trail = () if task is None else task.owner.trail
        return next(reversed(drivers_on(trail)), None)

    def space() -> dict[str, Any]:
        return Namespaces.of(node).main_space(home())

    loading: set[tuple[object, str]] = set()

    def load(driver: str, name: str) -> None:
        # What pickles as its own name asks for itself while it is being loaded.
        if (key := (current_task(), name)) not in loading:
            loading.add(key)
            try:
                load_global(node, driver, name)
            finally:
                loading.discard(key)

    class Main(ModuleType):
        @property
        def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
            return space()

        def __getattr__(self, name: str) -> Any:
            if name == "__file__" and os.path.exists(file := space().get(name) or ""):
                return file  # where `multiprocessing` spawns, it runs the script again
            if not name.startswith("__"):
                copies = [cls for cls in copied_classes("__main__") if cls.__qualname__ == name]
                if name not in space() and copies:
                    return copies[-1]
                if name not in space() and (driver := home()) and not node.is_closed:
                    load(driver, name)
                if name in space():
                    return space()[name]
            raise AttributeError(f"the driver's script has no `{name}` on locus `{node.locus}`")

        def __setattr__(self, name: str, value: Any) -> None:
            space()[name] = value

    return Main("__main__")
