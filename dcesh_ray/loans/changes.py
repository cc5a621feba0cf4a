"""Packs what a borrower has changed on one shelf."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from dcesh_ray.loans.edits import Pairs, edits_between
from dcesh_ray.loans.forms import MISSING, Edit, Puts
from dcesh_ray.loans.kinds import form_of
from dcesh_ray.loans.ledger import Ledger, Name, Search, direct_parts
from dcesh_ray.loans.packing import LookPacker, namer
from dcesh_ray.loans.shelf import GlobalsShelf, Shelf
from dcesh_ray.loans.stock import unwritable
from dcesh_ray.loans.variables import Key, Names, Stays, Variable
from dcesh_ray.node import Node
from dcesh_ray.serialize.kinds import FUNCTIONS, inside, is_plain
from dcesh_ray.serialize.parcels import Parcel
from dcesh_ray.serialize.payloads import find_culprit
from dcesh_ray.serialize.pointers import ByReference, Export, function_info, is_homebound, keep

#: A global's new value comes back only if its copy is smaller than this.
MOST_REBOUND = 2**20


class Packed(NamedTuple):
    """The parcel has the new objects, and then the edits."""

    new: list[Key]
    edited: list[Key]
    remade: list[Key]
    names: list[Name]
    parcel: Parcel
    search: Search


class ChangePacker:
    def __init__(
        self, node: Node, shelf: Shelf, others: Sequence[tuple[Ledger, list[Collection[int]]]]
    ) -> None:
        """The objects of the `others` that have those ids cross by their names."""
        self._node, self._shelf = node, shelf
        self._elsewhere = [ids for _, known in others for ids in known]
        self._name_of = namer([(shelf, [shelf.keys]), *others])
        self._values: list[Any] = []
        self._pointers: dict[int, Any] | None = None

    def pack(self, keys: Collection[Key]) -> Packed | None:
        """Pack the changes to these objects, and keep their new looks. A failure undoes them."""
        shelf = self._shelf
        try:
            while (packed := self._try(keys)) is NotImplemented:
                keys = [key for key in keys if key not in shelf.own]
        except BaseException:
            shelf.forget_state(keys)
            raise
        return packed  # type: ignore[no-any-return]

    def _try(self, keys: Collection[Key]) -> Any:
        shelf, objects = self._shelf, self._shelf.objects
        pairs: Pairs = {
            key: (shelf.looks[key], form_of(obj).read(obj)) for key, obj in shelf.at(keys).items()
        }
        self._add_new_variables(pairs)
        private = shelf.at(shelf.private if not shelf.private.isdisjoint(pairs) else ())
        edits, remade = edits_between(
            shelf,
            pairs,
            lambda: {key: (look, look) for key, look in shelf.looks.items()},
            repoint=set(map(id, private.values())),
        )
        edits = {
            k: e for k, e in edits.items() if k not in private and type(objects[k]) is not Names
        }
        replaced = shelf.at(remade.keys() - private.keys())
        self._check_remade(replaced, edits)
        self._values = [
            value for key, edit in edits.items() for value in form_of(objects[key]).values(edit)
        ]
        if isinstance(shelf, GlobalsShelf):
            self._keep_large_values(shelf, edits)
        watches = shelf.watching(replaced)
        shelf.remove(replaced)
        self._pointers = None
        search = Search(shelf, self._elsewhere, self._find_pointers)
        search.run(self._values)
        try:
            packer = self._packer(
                search, (list(shelf.at(search.added).values()), edits, search.promised)
            )
            parcel = packer.pack() if edits else None
        except Exception as error:
            return self._blame(search, edits, error)
        for key, (_, look) in pairs.items():
            if key in objects:
                shelf.set_look(key, look)
        shelf.spread(edits, search.found)
        for watch in watches:
            watch.add(search.found)
        return parcel and Packed(
            search.added, list(edits), list(replaced), packer.names, parcel, search
        )

    def _find_pointers(self) -> dict[int, Any]:
        """Return the new functions that stay here, by the rule for a result."""
        if self._pointers is None:
            found = inside(self._values).items()
            functions = {key: each for key, each in found if issubclass(type(each), FUNCTIONS)}
            self._pointers = {k: f for k, f in functions.items() if not self._name_of(f)}
        return self._pointers

    def _packer(self, search: Search, root: Any, most: int | None = None) -> LookPacker:
        shelf = self._shelf
        looks = {id(shelf.objects[key]): shelf.looks[key] for key in search.added}
        packer = LookPacker(
            shelf.spaces, self._node.endpoint, root, looks, self._name_of, most=most
        )
        packer.find_pointers = self._find_pointers
        return packer

    def _add_new_variables(self, pairs: Pairs) -> None:
        shelf = self._shelf
        for key, (old, new) in list(pairs.items()):
            if type(names := shelf.objects[key]) is Names and isinstance(shelf, GlobalsShelf):
                for name in names.names(set(new).difference(old or ())):
                    each = names.sibling(name)
                    if each.key not in shelf.objects and not shelf.tenancy.is_taken(each.place):
                        shelf.tenancy.claim(shelf, [each])
                        shelf.put_variable(each, {})
                        shelf.spread([key], {each.key: each})
                        pairs[each.key] = {}, form_of(each).read(each)

    def _check_remade(self, remade: dict[Key, Any], edits: dict[Key, Edit]) -> None:
        """Raise unless each of these can be replaced in all that holds it."""
        shelf = self._shelf
        given = shelf.arguments() if remade and shelf.arguments else ()
        arguments = set(map(id, direct_parts(value for _, value in given)))
        for obj in remade.values():
            if id(obj) in arguments or not edits:
                why = f"a {type(obj).__name__} can be copied, but not changed in place"
                raise unwritable(shelf.path_to(obj), self._node.locus, why)

    def _keep_large_values(self, shelf: GlobalsShelf, edits: dict[Key, Edit]) -> None:
        for key in [key for key in edits if type(key) is not int]:
            variable, value = shelf.objects[key], dict(edits[key].pairs).get(None, MISSING)
            shelf.set_stay(key, MISSING)
            was_loaded = shelf.tenancy.loaded.pop(variable.place, MISSING) is not MISSING
            if value is MISSING or not self.must_stay(value):
                continue
            was_none = was_loaded or shelf.looks[key].get(None, MISSING) is None
            # A pointer that the driver holds would keep an elastic pool from shrinking.
            is_elastic = self._node.locus.partition("/")[0] in self._node.roster.elastic
            is_unseen = was_none and (variable.is_imported or is_elastic)
            edits[key] = Puts([(None, Stays(None if is_unseen else _pointer_to(value)))], [])
            self._values = [each for each in self._values if each is not value]
            shelf.set_stay(key, value)
            if was_none:
                shelf.tenancy.loaded[variable.place] = value
            for watch in shelf.watching([key]):
                watch.needs_kept = True

    def keep_loaded(self, keys: Collection[Key]) -> set[Key]:
        """For a follower: keep what it has loaded for globals that were None. Return their keys."""
        shelf, kept = self._shelf, set()
        assert isinstance(shelf, GlobalsShelf)
        for key, variable in shelf.at(keys).items():
            if type(variable) is not Variable or (value := variable.value) is MISSING:
                continue
            was_none = shelf.looks[key].get(None, MISSING) is None
            if (was_none or variable.place in shelf.tenancy.loaded) and self.must_stay(value):
                shelf.set_stay(key, value)
                shelf.set_look(key, {None: value})
                shelf.tenancy.loaded[variable.place] = value
                kept.add(key)
        return kept

    def must_stay(self, value: Any) -> bool:
        """Tell whether a global's new value is too large to come back, or cannot be copied."""
        if is_plain(value) or self._name_of(value):
            return False
        if (
            is_homebound(value)
            or issubclass(type(value), FUNCTIONS)
            or hasattr(type(value), "fileno")
        ):
            return True
        packer = self._packer(Search(self._shelf), value, MOST_REBOUND)
        packer.find_pointers = None
        try:
            packer.pack()
        except Exception:
            return True
        return False

    def _blame(self, search: Search, edits: dict[Key, Edit], error: Exception) -> Any:
        """Make a module's object this node's own if it cannot be copied any more, or else raise."""
        shelf = self._shelf

        def pack(value: Any) -> None:
            self._packer(search, value).dump(value)

        def fails(value: Any) -> bool:
            try:
                pack(value)
            except Exception:
                return True
            return False

        failing = [key for key, edit in edits.items() if fails(edit)]
        values = (v for key in failing for v in form_of(shelf.objects[key]).values(edits[key]))
        culprit = find_culprit("", next(filter(fails, values), None), pack)[1]
        shelf.remove(search.added)
        imported = [
            each for each in shelf.objects.values() if type(each) is Variable and each.is_imported
        ]
        of_modules = Search(shelf, self._elsewhere).run(imported)
        shelf.remove(of_modules.added)
        if failing and of_modules.found.keys() >= set(failing):
            shelf.own.update(failing)
            return NotImplemented
        path = shelf.path_to(shelf.objects[(failing or list(edits))[0]])
        why = f"it now holds a {type(culprit).__qualname__}, which cannot be copied ({error})"
        raise unwritable(path, self._node.locus, why) from None


def _pointer_to(value: Any) -> Any:
    is_function = issubclass(type(value), FUNCTIONS)
    return ByReference(Export(value, function_info(value))) if is_function else keep(value)
