"""On the keeper: the code and the modules that must outlast the driver which sent them.

A *release* has what one job or one shared value needs: its driver's modules as they were then, and
*pieces* of code with copies of their globals. It is freed with its last pointer. A piece names its
siblings by number and holds no pointer, or the nodes that have loaded it would keep it for ever.

A driver's *will* has the code that its objects may still call once it has gone. It lasts as long
as any of that driver's releases.
"""

from __future__ import annotations

import secrets
import weakref
from collections.abc import Callable
from typing import Any

from dcesh_ray._errors import NodeLostError
from dcesh_ray.node.code import ANY_LOCUS
from dcesh_ray.node.membership import Membership
from dcesh_ray.node.transport import Keeper
from dcesh_ray.serialize.endpoint import Endpoint, NodeId
from dcesh_ray.serialize.parcels import Parcel, restashed
from dcesh_ray.serialize.pointers import Code

#: A piece's number is its release's plus an index, which is below this.
PIECES = 2**24


def release_of(number: int) -> int | None:
    """Return the number of the release that has this code of the keeper's, if any has."""
    return number - number % PIECES if number >= PIECES**3 else None


class Record:
    """Keeps the entries where a later keeper finds them. Only a named network overrides these.

    Each method returns once its change would outlast the keeper, or raises.
    """

    #: Whether this keeper is making way for the next, and so must tell nobody how a job has ended.
    is_paused = False

    def write(self, name: str, entry: Any) -> None:
        """Add or replace an entry, with all that it leads to."""

    def remove(self, name: str) -> None:
        pass

    def note_change(self, thing: Any) -> None:
        """Write an object again, if an entry has led to it."""


class Packed(Code):
    """Code that the keeper holds unopened, or the error with which packing it failed."""

    is_one_part = True

    def __init__(self, content: Parcel | Exception, number: int = 0) -> None:
        self.content, self.number = content, number

    def part(self, locus: str) -> Parcel:
        if isinstance(self.content, Exception):
            raise type(self.content)(*self.content.args)
        return self.content


class Will:
    def __init__(self, driver: NodeId) -> None:
        self.driver = driver
        #: The code by its number in the driver, and then by locus.
        self.code: dict[int, dict[str, Parcel]] = {}
        self.modules: Packed | None = None


class Release(Code):
    """As a piece of code, it is its modules."""

    is_one_part = True

    def __init__(self, number: int) -> None:
        self.number = number
        self.pieces: list[Packed] = []
        self.modules: Packed | None = None
        #: Its driver's will, and the releases that had the code of that when this one was made.
        self.will: Will | None = None
        self.others: list[Release] = []
        #: For each named object that it has a handle to: when that was opened, and by which piece.
        self.openers: dict[Any, tuple[int, int]] = {}
        #: The lines of its notebook cells by their files, for whoever is shown a traceback.
        self.cells: dict[str, list[str]] = {}

    @property
    def contents(self) -> list[Parcel | Exception]:
        return [each.content for each in self.pieces]

    @contents.setter
    def contents(self, contents: list[Parcel | Exception]) -> None:
        self.pieces = [Packed(each, self.number + n) for n, each in enumerate(contents, 1)]

    def part(self, locus: str) -> Parcel:
        assert self.modules is not None
        return self.modules.part(locus)


class Releases:
    """Its methods run on the keeper's housekeeping thread."""

    def __init__(
        self,
        membership: Membership,
        endpoint: Endpoint,
        keeper: Keeper,
        in_background: Callable[[Callable[[], object]], None],
    ) -> None:
        self._membership, self._endpoint, self._keeper = membership, endpoint, keeper
        self._in_background = in_background
        self.by_number: weakref.WeakValueDictionary[int, Release] = weakref.WeakValueDictionary()
        self.wills: weakref.WeakValueDictionary[NodeId, Will] = weakref.WeakValueDictionary()
        self.openers: weakref.WeakValueDictionary[Any, Release] = weakref.WeakValueDictionary()
        self._of_the_living: dict[NodeId, Will] = {}
        self.record = Record()

    def begin(self) -> Release:
        # A number is written into pickles, so it must stay free when the network is restarted.
        return self.add(Release((PIECES**2 + secrets.randbits(72)) * PIECES))

    def add(self, release: Release) -> Release:
        self.by_number[release.number] = release
        for code in (release, *release.pieces):
            self._endpoint.number_of(code)
        for name, opener in release.openers.items():
            if (latest := self.openers.get(name)) is None or latest.openers[name] <= opener:
                self.openers[name] = release
        return release

    def hold(self, content: Parcel) -> Packed:
        return Packed(restashed(self._endpoint, content))

    def fill(
        self,
        release: Release,
        pieces: list[Parcel | Exception],
        modules: Packed | None,
        driver: NodeId | None,
        others: list[Release],
        openers: dict[Any, tuple[int, int]],
        cells: dict[str, list[str]],
    ) -> None:
        """Complete a release. It holds the will of `driver`, unless it is itself part of a will."""
        release.contents = [restashed(self._endpoint, each) for each in pieces]
        release.modules, release.others, release.openers = modules, others, openers
        release.will, release.cells = self.will_of(driver) if driver else None, cells
        self.add(release)

    def find(self, number: int) -> Release:
        if (release := self.by_number.get(number)) is None:
            raise ReferenceError(
                "this code belongs to a job or a value that is no longer in `shared`, and that "
                "nobody holds. Read its name from `shared` again"
            )
        return release

    def held_by(self, name: Any) -> Release | None:
        """Return the release that a driver has sent, or that a locus has named by its table."""
        return name if isinstance(name, Release) else self.by_number.get(name)

    # Wills

    def will_of(self, driver: NodeId) -> Will:
        if (will := self.wills.get(driver)) is None:
            will = self._of_the_living[driver] = self.add_will(Will(driver))
            self.tidy()
        return will

    def add_will(self, will: Will) -> Will:
        self.wills[will.driver] = will
        weakref.finalize(will, self._in_background, self.tidy).atexit = False
        return will

    def bequeath(
        self, driver: NodeId, code: dict[int, dict[str, Parcel]], modules: Packed | None
    ) -> None:
        will, endpoint = self.will_of(driver), self._endpoint
        for number, parts in code.items():
            will.code[number] = {locus: restashed(endpoint, it) for locus, it in parts.items()}
        if code or will.modules is not modules:
            will.modules = modules
            self.record.note_change(will)

    def forget_code(self, driver: NodeId, number: int) -> Any:
        """Remove a piece of a will, and return it. Any thread may call it."""
        will = self.wills.get(driver)
        return will and will.code.pop(number, None)

    def code_of(self, driver: NodeId, number: int, locus: str) -> Parcel:
        will = self.wills.get(driver)
        parts = will.code.get(number, {}) if will else {}
        if (part := parts.get(locus) or parts.get(ANY_LOCUS)) is None:
            dead = self._membership.roster.dead
            why = dead[driver] if driver in dead else "it does not answer"  # noqa: SIM401
            raise NodeLostError("driver", f"{why}, and this code was not left with the network")
        return part

    def tidy(self) -> None:
        """Tell the nodes whose code is to outlast its driver."""
        roster = self._membership.roster
        for driver in [each for each in self._of_the_living if each in roster.dead]:
            del self._of_the_living[driver]
        if (drivers := frozenset(self.wills)) != roster.drivers_with_wills:
            self._keeper.publish(drivers_with_wills=drivers)
