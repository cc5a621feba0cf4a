"""Lends a module to a call that imports it by a computed name, which its code cannot show."""

from __future__ import annotations

import functools
import importlib
import sys
from types import ModuleType
from typing import cast

from dcesh_ray.loans.lending import Lending
from dcesh_ray.loans.mentions import EVERY
from dcesh_ray.loans.tables import tables_of
from dcesh_ray.loans.variables import is_users, is_users_space
from dcesh_ray.loans.wants import Wants
from dcesh_ray.node import Node


def follow_computed_imports(node: Node) -> None:
    """Replace `importlib.import_module`, on a locus that owns its process."""
    plain = importlib.import_module

    @functools.wraps(plain)
    def import_module(name: str, package: str | None = None) -> ModuleType:
        module, caller = plain(name, package), sys._getframe(1)
        # Nothing may wait for the driver while the importing module is only half made.
        is_called = caller.f_code.co_name != "<module>"
        if is_users(module) and is_called and is_users_space(caller.f_globals):
            frame = cast(Lending, tables_of(node)).current_frame(False)
            if frame is not None:
                frame.need(Wants(frozenset([(module.__name__, (EVERY,), True)]), is_lenient=True))
        return module

    importlib.import_module = import_module
