"""SciPy: its compiled solvers keep the function that they call back in their thread."""

from __future__ import annotations

from importlib.machinery import ExtensionFileLoader
from types import CodeType, ModuleType
from typing import Any

from dcesh_ray.integrations import Integration

#: The packages whose compiled code calls Python, and the modules where LAPACK does.
_PACKAGES = ("scipy.integrate", "scipy.optimize", "scipy.odr", "scipy.ndimage", "scipy.stats")
_SORTING = ("scipy.linalg._decomp_schur", "scipy.linalg._decomp_qz")


def _is_solver(code: CodeType, space: dict[str, Any]) -> bool:
    module = str(space.get("__name__"))
    if not module.startswith(_PACKAGES):
        return module in _SORTING
    # Some reach their compiled part through an attribute, so the whole module counts.
    return any(map(_is_compiled_module, list(space.values())))


def _is_compiled_module(value: object) -> bool:
    if type(value) is not ModuleType or not value.__name__.startswith("scipy."):
        return False
    return isinstance(getattr(value, "__loader__", None), ExtensionFileLoader)


INTEGRATION = Integration(
    is_solver=_is_solver,
    pure_modules=(r"scipy\.(?!io\b|datasets\b|_lib\b).*",),
    effects=r"(?i)plot|dendrogram|rand(om)?(_\w+)?$|rvs|\.(save|load|set_|show_|print|seterr)\w*$|backend",
)
