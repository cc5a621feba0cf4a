"""The driver's watch on the user's modules: what each was when imported, and what changes."""

from __future__ import annotations

import _thread
import contextlib
import linecache
import operator
import sys
import warnings
from collections.abc import Iterator
from importlib.machinery import PathFinder
from math import inf
from types import FrameType, ModuleType
from typing import Any

from dcesh_ray._frames import is_autoreloading, is_installed, warn_at_call_site
from dcesh_ray.node import Node
from dcesh_ray.node.code import UserModules
from dcesh_ray.node.steps import Step
from dcesh_ray.node.updates import MODULES
from dcesh_ray.shipping import assignments
from dcesh_ray.shipping.folders import SENT_APART, Source, UserFolders, read_source
from dcesh_ray.shipping.namespaces import Namespaces
from dcesh_ray.shipping.observer import Text, observer_of
from dcesh_ray.shipping.patching import codes_in
from dcesh_ray.shipping.rebinding import RebindingWatch
from dcesh_ray.shipping.unfinished import is_unfinished, share_unfinished

_GONE = object()
#: How much of the modules that a driver has not imported is left with a named network.
MOST_MODULE_BYTES = 16 * 2**20


def ipython() -> Any:
    """The shell that this process runs, if any."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return None if get_ipython is None else get_ipython()


class Edits(Step, UserModules):
    """It is also a finder that finds nothing, and so hears of each import and reload."""

    def __init__(self, node: Node) -> None:
        self._node, self.folders = node, UserFolders()
        self._rebindings = RebindingWatch(node)
        self._lock = _thread.RLock()
        self._is_scanning = False
        self._names: frozenset[str] = frozenset()
        self._sources: dict[str, Source] = {}
        self._modules: dict[str, ModuleType] = {}
        self._specs: dict[str, object] = {}
        self._codes: dict[str, object] = {}
        #: The modules' globals, and copies of them from the last look, in the same order.
        self._spaces: list[dict[str, Any]] = []
        self._copies: list[dict[str, Any]] = []
        #: Of the globals whose values have equals, as 1 has 1.0: their globals, names and values.
        #: None until the next look.
        self._comparable: tuple[tuple[Any, ...], ...] | None = None
        #: Imports that have begun: each one's text, and whether `%autoreload` began it.
        self._begun: dict[str, tuple[Source, bool]] = {}
        self._judged: set[str] = set()
        self._count = 0
        self._last_cell: object = None
        #: Whether there is code that the observer has not read, and how many cells it has.
        self._has_new_code, self._cells_read = False, 0

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> None:
        if path is None or not all(map(is_installed, path)):
            with contextlib.suppress(Exception):  # whatever is wrong, the real finders will say
                if _is_users(name, file := getattr(PathFinder.find_spec(name, path), "origin", "")):
                    self._begun[name] = read_source(file), is_autoreloading()

    def read(self, name: str) -> Source | None:
        """The text that nodes import. None for what is no module of the user's here."""
        if name in self._modules:
            return self._sources[name]
        file = getattr(sys.modules.get(name), "__file__", None)
        if file is not None and not _is_users(name, file):
            return None
        found, known = self.folders.find(name), self._sources.get(name)
        if found is not None and (known is None or known.file != found.file):
            self._sources[name] = found
        return found and self._sources[name]

    def read_all(self) -> dict[str, Source]:
        found = {name: self._sources[name] for name in self._modules}
        size = sum(len(source.text) for source in found.values())
        for name in self.folders.walk():
            with contextlib.suppress(OSError):
                if name not in found and (source := self.read(name)) is not None:
                    size += len(source.text)
                    if size > MOST_MODULE_BYTES:
                        break
                    found[name] = source
        if size > MOST_MODULE_BYTES:
            warnings.warn(
                f"your folders have more than {MOST_MODULE_BYTES >> 20} MiB of Python, so the "
                "network keeps only a part. Import what a job needs before you start it",
                stacklevel=1,
            )
        return found

    def announce_names(self) -> None:
        if (names := self.folders.names()) != self._names:
            self._names = names
            self._node.updates.announce(MODULES, tuple(names))

    def open(self) -> None:
        sys.meta_path.insert(0, self)
        self._node.lender.modules = self
        self._node.steps.add(self)
        self.announce_names()
        self.before_request()

    def close(self) -> None:
        with contextlib.suppress(ValueError):
            sys.meta_path.remove(self)

    def before_request(self) -> None:
        with self._lock:
            if self._is_scanning:  # Comparing or packing a value has made a call.
                return
            self._is_scanning = True
            try:
                self.look()
                self._rebindings.look()
            finally:
                self._is_scanning = False

    def look(self) -> None:
        if self._begun or len(sys.modules) != self._count:
            self._find_imports()
            if not self._count:
                share_unfinished()
        if "IPython" in sys.modules and (shell := ipython()) is not None:
            last, self._last_cell = self._last_cell, shell.last_execution_result
            if last is not self._last_cell:
                self._find_patches()
                self._has_new_code = True
        if not self._is_as_last_seen():
            self._find_assignments()
            self._list_comparable()
        if self._has_new_code and self._modules:
            self._has_new_code = False
            observer_of(self._node).on_new_code(self._modules, self._new_code())

    def _is_as_last_seen(self) -> bool:
        try:
            # By identity, but for what has changed.
            if self._comparable is None or self._spaces != self._copies:
                return False
        except Exception:
            return False
        spaces, names, values = self._comparable or ((), (), ())
        return all(map(operator.is_, map(dict.get, spaces, names), values))

    def _list_comparable(self) -> None:
        rows = [
            (space, name, value)
            for space, copy in zip(self._spaces, self._copies, strict=True)
            for name, value in list(copy.items())
            if _has_equals(value) and assignments.is_setting(name, value)
        ]
        self._comparable = tuple(zip(*rows, strict=True))

    def _find_imports(self) -> None:
        self._count = len(sys.modules)
        for name in (sys.modules.keys() - self._judged) | self._begun.keys():
            module = sys.modules.get(name)
            space = vars(module) if type(module) is ModuleType else {}
            if is_unfinished(space):
                self._count = 0
                continue
            self._judged.add(name)
            source, is_patched = self._begun.pop(name, (None, False))
            is_new = self._specs.get(name, _GONE) is not space.get("__spec__")
            if module is not None and is_new and _is_users(name, space.get("__file__")):
                with contextlib.suppress(OSError):
                    self._note(name, module, source or read_source(space["__file__"]), is_patched)

    def _note(self, name: str, module: ModuleType, source: Source, is_patched: bool) -> None:
        self._specs[name] = module.__spec__
        if name in self._modules and not _compiles(source):
            return  # the reload has failed, and the old code stands
        if name in self._modules or self._sources.get(name, source).text != source.text:
            self._node.updates.announce(
                ("reload", name), (source, "both" if is_patched else "reload")
            )
            Namespaces.of(self._node).note_edit(name if is_patched else None)
        self._remember(name, module, source)
        by_others = assignments.assigned_by(module, self._texts())
        for global_name in assignments.assigned_so_far(module, source.text, by_others):
            self._announce(name, global_name, vars(module)[global_name])

    def _remember(self, name: str, module: ModuleType, source: Source) -> None:
        copies = dict(zip(self._modules, self._copies, strict=True)) | {name: dict(vars(module))}
        self._sources[name], self._modules[name] = source, module
        self._codes[name] = codes_in(vars(module))
        self._spaces = [vars(each) for each in self._modules.values()]
        self._copies = [copies[each] for each in self._modules]
        self._comparable, self._has_new_code = None, True
        observer_of(self._node).on_loaded(name)

    def _find_patches(self) -> None:
        """`%autoreload` may change a module's functions in place, with no import."""
        for name, module in list(self._modules.items()):
            if self._codes[name] != (codes := codes_in(vars(module))):
                self._codes[name] = codes
                with contextlib.suppress(OSError):
                    source = read_source(self._sources[name].file)
                    if source.text != self._sources[name].text and _compiles(source):
                        self._node.updates.announce(("patch", name), (source, "patch"))
                        Namespaces.of(self._node).note_edit(name)
                        self._remember(name, module, source)

    def _find_assignments(self) -> None:
        for (name, module), copy in zip(self._modules.items(), self._copies, strict=True):
            now = dict(vars(module))
            changed = [n for n in now.keys() | copy if now.get(n, _GONE) is not copy.get(n, _GONE)]
            copy.clear()
            copy.update(now)
            if not (changed := [n for n in changed if assignments.is_setting(n, now.get(n))]):
                continue
            facts = assignments.facts_about(self._sources[name].text)
            own = facts.own.intersection(changed)
            own = own and own - assignments.assigned_by(module, self._texts())
            for global_name in set(changed) - own:
                self._announce(name, global_name, now.get(global_name, _GONE))

    def _announce(self, module: str, name: str, value: Any) -> None:
        observer_of(self._node).on_assigned(module, name)
        try:
            self._node.updates.announce(
                ("global", module, name), () if value is _GONE else (value,)
            )
        except Exception as error:
            warn_at_call_site(
                f"`{module}.{name}` was assigned here, but cannot be copied ({error}), so the loci "
                "keep their own. Assign dc.ref(...), or assign it in a function that runs there"
            )

    def _texts(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The user's code that has run, or may have, each piece with its globals."""
        for name, module in self._modules.items():
            yield self._sources[name].text.decode(errors="replace"), vars(module)
        if (shell := ipython()) is not None:
            yield from ((cell, shell.user_ns) for cell in shell.user_ns.get("_ih", ()))
        spaces = {getattr(main := sys.modules["__main__"], "__file__", ""): vars(main)}
        spaces.update((frame.f_code.co_filename, frame.f_globals) for frame in _users_frames())
        yield from ((_text_of(file), space) for file, space in spaces.items())

    def _new_code(self) -> Iterator[Text]:
        """The script, what is running, and the cells that have run since the last time."""
        main = vars(sys.modules["__main__"])
        yield Text(_text_of(main.get("__file__") or ""), main, "<module>", 0)
        for frame in _users_frames():
            code, line = frame.f_code, frame.f_lineno or 0
            yield Text(_text_of(code.co_filename), frame.f_globals, code.co_name, line)
        if (shell := ipython()) is not None:
            cells = shell.user_ns.get("_ih", [])[self._cells_read : -1]
            self._cells_read += len(cells)
            yield from (Text(cell, shell.user_ns, "<module>", inf) for cell in cells)


def _users_frames() -> Iterator[FrameType]:
    frame: Any = sys._getframe()
    while (frame := frame.f_back) is not None:
        if _is_users(str(frame.f_globals.get("__package__")), frame.f_code.co_filename + ".py"):
            yield frame


def _text_of(file: str) -> str:
    return "".join(linecache.getlines(file))


def _is_users(name: str, file: object) -> bool:
    if not isinstance(file, str) or not file.endswith(".py"):
        return False
    return name.partition(".")[0] not in SENT_APART and not is_installed(file)


def _compiles(source: Source) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            compile(source.text, source.file, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return False
    return True


def _has_equals(value: object) -> bool:
    kind: Any = type(value)
    return kind.__eq__ is not object.__eq__
