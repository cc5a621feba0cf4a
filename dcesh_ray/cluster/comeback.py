"""On a named network's keeper: start the network, afresh or from its record, and keep that record.

A network that comes back has new nodes, with numbers that no earlier node has had. So every
pointer from before can only fail, and sturdy handles and `retries` do the rest.
"""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from dcesh_ray._clock import monotonic
from dcesh_ray._errors import DceshError
from dcesh_ray.cluster.keeper import KeeperLoop
from dcesh_ray.cluster.record import locator
from dcesh_ray.cluster.record.contents import Contents
from dcesh_ray.cluster.record.files import HEAD, Files, Name
from dcesh_ray.cluster.record.head import PYTHON, Head
from dcesh_ray.cluster.topology import Topology
from dcesh_ray.cluster.topology.changes import check_fixed
from dcesh_ray.node.membership import KEEPER, Change, Deaths
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.sturdy.settings import STORAGE
from dcesh_ray.sturdy.stores import require_lasting
from dcesh_ray.transports.locus import SAVING_SECONDS
from dcesh_ray.transports.ray import named
from dcesh_ray.transports.ray.internals import upload

#: The record reserves so many numbers for nodes at a time.
_NUMBERS = 10**6
#: The calls to durable objects that one keeper may make for each of those numbers.
_RECEIPTS = 2**20
_LOCK_SECONDS, _POLL_SECONDS = 5.0, 0.1
_UPLOAD = "upload"


class NoRecord(DceshError):
    """There is no network to bring back, and no topology to make one from."""


class Life:
    """One keeper's time with a network."""

    def __init__(self, keeper: KeeperLoop, name: str, locators: str) -> None:
        self._keeper, self._name, self._locators = keeper, name, locators
        self._lock: Any = None
        self._files: Files | None = None
        self._contents: Contents | None = None
        #: The head that the record had, and the one that this keeper has started from.
        self._recorded: Head | None = None
        self._head: Head | None = None
        self._uploads: set[str] = set()
        #: No node of an earlier keeper has had a higher number.
        self.earlier_numbers = 0

    def begin(self, given: Head | None, once_read: Callable[[Topology], None]) -> None:
        """Fill the store, and start the nodes. After an error, it can be called again."""
        if self._contents is None:
            self._await_earlier_nodes()
            self._lock = self._lock or locator.take_lock(self._locators, self._name, _LOCK_SECONDS)
            self._open(*self._read(given))
        if self._head is None:
            once_read((head := self._head_for(given)).uploaded)
            self._start_nodes(head)
            self._head, self._keeper.on_change = head, self._write_head
        assert self._files is not None and self._contents is not None
        self._write_head()
        environment = self._head.uploaded.runtime_env
        bare = {key: it for key, it in environment.items() if key not in upload.UPLOADED}
        own = locator.Locator(self._files.path, self._head.is_own_machine, bare)
        self._contents.in_turn(partial(locator.write, self._locators, self._name, own))
        self._contents.open()
        self._keeper.node.ask(KEEPER, _resume_jobs)

    def _read(self, given: Head | None) -> tuple[Files, dict[Name, memoryview]]:
        """Find the record, or the place for a new one, and read its files."""
        place, name = self._locators, self._name
        if (known := locator.read(place, name)) is not None:
            files = Files(name, known.path)
        elif given is not None:
            files = Files(name, self._path_for(given))
        else:
            raise NoRecord
        try:
            if files.is_stopped():
                files.erase(partial(locator.remove, place, name))
                return self._read(given)
            bodies = files.read_all()
            if HEAD not in bodies and (known or any(each.kind != _UPLOAD for each in bodies)):
                raise files.damaged("its first file is missing")
        except DceshError:
            if known is None and given is not None:  # `dcesh stop` must be able to find it.
                locator.write(place, name, locator.Locator(files.path, given.is_own_machine, {}))
            raise
        except Exception as error:
            raise DceshError(f"the record in {files.path} cannot be read: {error}") from None
        return files, bodies

    def _await_earlier_nodes(self) -> None:
        """The nodes of a killed keeper have their last save to make."""
        deadline = monotonic() + 3 * SAVING_SECONDS
        while self._lock is None and named.wardens_of(self._name) and monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def _path_for(self, head: Head) -> str:
        settings = head.storage.loci[""]
        if settings.is_default:
            require_lasting(settings.path, f"the network `{self._name}`")
        return f"{settings.path.rstrip('/')}/{self._name}.network"

    def _open(self, files: Files, bodies: dict[Name, memoryview]) -> None:
        self._uploads = {name.name for name in bodies if name.kind == _UPLOAD}
        if HEAD in bodies:
            self._recorded = head = Head.decode(bodies[HEAD])
            if head.python != PYTHON:
                raise DceshError(
                    f"the record of `{self._name}` has code for Python {head.python}, and this is "
                    f"{PYTHON}. Bring it back with that Python, or run `dcesh stop {self._name}`"
                )
            self._follow(head.most_number)
            for uri in self._uploads:
                upload.restore(uri, bytes(bodies[Name(_UPLOAD, uri)]))
        contents = Contents(self._keeper.node, files)
        contents.restore(bodies)
        if self._recorded is not None:
            # This reserves numbers for the new nodes, and stops the writes of an earlier keeper.
            self._recorded.most_number += _NUMBERS
            contents.in_turn(partial(files.write, HEAD, self._recorded.encode()))
        self._files, self._contents = files, contents

    def _head_for(self, given: Head | None) -> Head:
        """A topology that is given is taken, as the recorded one may no longer fit the cluster."""
        if (head := self._recorded) is None:
            if given is None:
                raise NoRecord
            return given
        if given is None or given.declared == head.declared:
            return head
        check_fixed(head.declared, given.declared)
        storage = head.storage._replace(loci=given.storage.loci | head.storage.loci)
        return dataclasses.replace(given, storage=storage, most_number=head.most_number)

    def _follow(self, number: int) -> None:
        """Count every node up to this number as dead."""
        keeper, node = self._keeper, self._keeper.node
        if self.earlier_numbers:
            return
        self.earlier_numbers = keeper.last_number = number
        node.outgoing.supervisor.skip_numbers(number * _RECEIPTS)
        with node.lock:
            node.rosters.adopt(Change(settings={"dead": Deaths.up_to(number)}))
            node.rosters.adopt(Change(ended={NodeId(f"earlier#{number}"): Deaths.RESTARTED}))

    def _start_nodes(self, head: Head) -> None:
        keeper, commands = self._keeper, self._keeper.commands_for(head.uploaded)
        about = head.has_own_threads, head.is_own_machine
        keeper.start(head.uploaded, *about, storage=head.storage, commands=commands)
        keeper.declared = head.declared
        for pool, bounds in head.sizes.items():
            keeper.resize(pool, *bounds)

    # Keeping the record

    def note_number(self) -> None:
        """Reserve more numbers in good time."""
        if self._head and self._keeper.last_number + _NUMBERS // 2 > self._head.most_number:
            self._write_head()

    def _write_head(self) -> None:
        keeper, head, files, contents = self._keeper, self._head, self._files, self._contents
        assert head is not None and files is not None and contents is not None

        def write() -> None:
            head.declared, head.uploaded = keeper.declared, keeper.topology
            head.storage, head.sizes = keeper.node.roster.extras[STORAGE], dict(keeper.sizes)
            if keeper.last_number + _NUMBERS // 2 > head.most_number:
                head.most_number += _NUMBERS
            wanted = uploads_in(head.uploaded)
            for uri in wanted - self._uploads:
                files.write(Name(_UPLOAD, uri), upload.read(uri))
            files.write(HEAD, head.encode())
            for uri in self._uploads - wanted:
                files.remove(Name(_UPLOAD, uri))
            self._uploads = wanted

        contents.in_turn(write)

    def pause(self) -> None:
        """Keep the record as it is, as the network is about to unwind and then come back."""
        if self._contents is not None:
            self._contents.pause()

    def erase(self) -> None:
        """End the network for good."""
        if self._contents is None:
            erase(self._locators, self._name)
        else:
            self._contents.erase(partial(locator.remove, self._locators, self._name))


def erase(locators: str, name: str) -> None:
    """Delete the record that a locator on this machine names."""
    if (known := locator.read(locators, name)) is not None:
        Files(name, known.path).erase(partial(locator.remove, locators, name))


def uploads_in(topology: Topology) -> set[str]:
    """Return the URIs of the packages that the cluster holds for this topology."""
    own = (locus.options.get("runtime_env", {}) for locus in topology.loci.values())
    return {uri for each in (topology.runtime_env, *own) for uri in upload.uris_in(each)}


def _resume_jobs(node: Any) -> None:
    node.store.releases.tidy()
    node.store.resume_jobs(node.locate)
