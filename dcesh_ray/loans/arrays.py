"""The form of arrays and tensors. Their library's `Elements` do the work on the memory."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from dcesh_ray.integrations import Elements
from dcesh_ray.loans.forms import Clash, Edit, Form, Judge, Look, Same, Unwritable, same
from dcesh_ray.loans.standard import Attributes


class ArrayLook(NamedTuple):
    #: A copy of the elements. A lender of arguments takes none until it must compare them.
    elements: Any
    attributes: dict[str, Any]


class Spots(NamedTuple):
    #: The flat indexes of the elements that have changed, or None for the whole array.
    places: Any
    values: Any
    #: The digest of what was there before, which shows whether another edit has come between.
    before: bytes | None


class _OfArray(Attributes):
    def __init__(self, library: Elements) -> None:
        self.read = library.attributes  # type: ignore[assignment]


class Array(Form):
    def __init__(self, library: Elements) -> None:
        self._library, self._attributes = library, _OfArray(library)
        self.is_bare = library.is_bare

    def read(self, obj: Any) -> Look:
        return ArrayLook(self._library.copy(obj), self._library.attributes(obj))

    def read_lightly(self, obj: Any) -> Look:
        """Read all but the elements, unless those are objects."""
        if self._library.objects_in(obj):
            return self.read(obj)
        return ArrayLook(None, self._library.attributes(obj))

    def read_arrived(self, obj: Any, buffers: dict[int, Any]) -> Look:
        """Read an array that has just been copied from one of `buffers`, with no further copy."""
        elements = self._library.over(obj, buffers)
        return (
            self.read(obj) if elements is None else ArrayLook(elements, self._attributes.read(obj))
        )

    def size(self, obj: Any) -> int:
        return self._library.size(obj)

    def on_host(self, obj: Any) -> Any:
        return self._library.on_host(obj)

    def parts(self, look: Look) -> Iterable[Any]:
        inside = () if look.elements is None else self._library.objects_in(look.elements)
        # The library's own class leads nowhere, and a search would take a level to learn that.
        parts = (each for each in look.attributes.values() if each is not self._library.plain)
        return (*parts, *inside)

    def paths(self, look: Look) -> Iterable[tuple[str, Any]]:
        return (*self._attributes.paths(look.attributes), *Form.paths(self, look))

    def has_changed(self, obj: Any, look: Look) -> bool:
        if look.elements is not None and not self._library.are_same(look.elements, obj):
            return True
        return self._attributes.has_changed(obj, look.attributes)

    def diff(self, old: Look | None, new: Look, same: Same = same) -> Edit | None:
        library, before = self._library, old and old.elements
        attributes = self._attributes.diff(old and old.attributes, new.attributes, same)
        if old is not None and (before is None or library.are_same(before, new.elements)):
            return attributes and (None, attributes)
        places = None if old is None else library.places(before, new.elements)
        digest = None if old is None else library.digest(before, places)
        return Spots(places, library.take(new.elements, places), digest), attributes

    def values(self, edit: Edit) -> Iterable[Any]:
        spots, attributes = edit
        inside = self._library.objects_in(spots.values) if spots else ()
        return (*inside, *(self._attributes.values(attributes) if attributes else ()))

    def merge(self, obj: Any, edit: Edit, base: Look, judge: Judge) -> Edit:
        spots, attributes = edit
        if spots is not None:
            if not self._is_untouched(obj, spots, base):
                raise Clash("")
            if why := self._library.refusal(obj, spots.places, spots.values):
                raise Unwritable(why)
        if attributes is not None:
            attributes = self._attributes.merge(obj, attributes, base.attributes, judge)
        return spots, attributes

    def _is_untouched(self, obj: Any, spots: Spots, base: Look) -> bool:
        library = self._library
        if spots.before is None:
            return True
        if base.elements is None:
            return library.digest(obj, spots.places) == spots.before
        return library.are_same(base.elements, obj, spots.places)

    def write(self, obj: Any, edit: Edit) -> None:
        spots, attributes = edit
        if spots is not None:
            self._library.put(obj, spots.places, spots.values)
        if attributes is not None:
            self._library.assign(
                obj, dict(attributes.pairs), self._attributes.gone(obj, attributes)
            )

    def after(self, look: Look, edit: Edit) -> Look:
        (spots, attributes), (elements, own) = edit, look
        if spots is not None and elements is not None:
            elements = self._library.edited(elements, spots.places, spots.values)
        return ArrayLook(
            elements, own if attributes is None else self._attributes.after(own, attributes)
        )

    def reduce(self, obj: Any, look: Look) -> Any:
        return self._library.reduce(obj, look.elements, look.attributes)
