"""Makes the edits between two sets of looks, and decides whether overlapping ones can stand."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterable
from typing import Any

from dcesh_ray.loans.arrays import Array
from dcesh_ray.loans.forms import MISSING, ByValue, Edit, Form, Judge, Look, is_number, same
from dcesh_ray.loans.kinds import form_of, treatment_of
from dcesh_ray.loans.ledger import Ledger, holds
from dcesh_ray.loans.reduced import Frozen
from dcesh_ray.loans.variables import Key, Variable
from dcesh_ray.serialize.kinds import is_same
from dcesh_ray.serialize.walk import SCALARS

#: For each key: the look that the other end has, or None if that is unknown, and the look to send.
Pairs = dict[Key, tuple[Look | None, Look]]


def edits_between(
    ledger: Ledger,
    pairs: Pairs,
    others: Callable[[], Pairs],
    remake: Collection[Key] = (),
    repoint: Collection[int] = (),
) -> tuple[dict[Key, Edit], dict[Key, Look]]:
    """Return the edits, and the looks of the objects that must be made anew, as `remake` must.

    A new object takes the place of the old in each of its holders, which are sought among
    `others()`. So does each object whose id is in `repoint`.
    """
    objects = ledger.objects
    remade = {
        k: pair[1] for k, pair in pairs.items() if k in remake or _is_remade(objects[k], *pair)
    }
    test: Any = same
    if remade or repoint:
        replaced = {*(id(objects[key]) for key in remade), *repoint}
        everything, pairs = others() | pairs, dict(pairs)

        def test(old: Any, new: Any) -> bool:
            return same(old, new) and not holds((new,), replaced)

        count = -1
        while count != len(remade):
            count = len(remade)
            for key, (old, new) in everything.items():
                form = form_of(objects[key])
                if key not in remade and holds(form.parts(new), replaced):
                    pairs[key] = old, new
                    if old is not None and form.is_made_from(new, test):
                        remade[key] = new
                        replaced.add(id(objects[key]))
    edits = {}
    for key, (old, new) in pairs.items():
        if key not in remade and (edit := form_of(objects[key]).diff(old, new, test)) is not None:
            edits[key] = edit
    return edits, remade


def write_all(
    ledger: Ledger, bases: dict[Key, Look], edits: dict[Key, Edit], merged: dict[Key, Edit]
) -> dict[Key, tuple[Look, bool]]:
    """Write merged edits. Return what each base has become, and whether that was read anew.

    Writing one object's state may write another's, so nothing is read between two writes.
    """
    forms = {key: (form_of(obj), obj) for key, obj in ledger.at(merged).items()}
    unforeseen = (key for key, (form, _) in forms.items() if not form.is_predictable)
    read = {key for key in unforeseen if not forms[key][0].has_changed(forms[key][1], bases[key])}
    for key, (form, obj) in forms.items():
        form.write(obj, merged[key])
    return {
        key: (form.read(obj), True) if key in read else (form.after(bases[key], edits[key]), False)
        for key, (form, obj) in forms.items()
    }


def _is_remade(obj: Any, old: Look | None, new: Look) -> bool:
    return old is not None and form_of(obj).is_remade(old, new)


def _agree(base: Any, ours: Any, theirs: Any) -> bool:
    """Tell whether two calls have set the same value, and cannot both have counted."""
    ours, base = (each.thaw() if type(each) is Frozen else each for each in (ours, base))
    if is_number(theirs) or not is_equal(ours, theirs):
        return False
    is_first = base is MISSING or base is None
    return is_first or is_equal(base, theirs) or not _is_a_count(base, theirs)


def _is_a_count(base: Any, value: Any) -> bool:
    """Tell whether `value` is `base` with other numbers in it, as a sum of arrays would be."""
    if is_number(value) or isinstance(treatment_of(type(value)), Array):
        return not is_equal(base, value)
    if type(base) is not type(value) or type(value) in SCALARS:
        return False
    if type(value) in (tuple, list):
        return len(base) != len(value) or any(map(_is_a_count, base, value))
    if type(value) is dict:
        return any(_is_a_count(base.get(key, MISSING), each) for key, each in value.items())
    return isinstance(treatment_of(type(value)), Form) and not is_equal(base, value)


def is_equal(first: Any, second: Any) -> bool:
    """Tell whether two values are alike all the way down."""
    waiting, met = deque([(first, second)]), {}

    def defer(ours: Any, theirs: Any) -> bool:
        waiting.append((ours, theirs))
        return ours is not MISSING or theirs is MISSING

    while waiting:
        ours, theirs = pair = waiting.popleft()
        if same(ours, theirs) or (id(ours), id(theirs)) in met:
            continue
        met[id(ours), id(theirs)] = pair
        if type(ours) is not type(theirs) or type(ours) in SCALARS:
            return False
        treatment = treatment_of(type(ours))
        if isinstance(treatment, Form):
            looks = treatment.read(ours), treatment.read(theirs)
            if treatment.diff(*looks, defer) is not None:
                return False
        elif isinstance(ours, ByValue):
            if not ours.is_same(theirs, defer):
                return False
        elif is_same(ours, theirs):
            continue
        elif (
            not callable(treatment)
            or not (parts := list(treatment(ours)))
            or len(parts) != len(others := list(treatment(theirs)))
            or parts == [type(ours)]
        ):
            return False
        else:
            waiting += zip(parts, others, strict=True)
    return True


AT_LENDER, AT_BORROWER = Judge(_agree, False), Judge(_agree, True)


def path_to(ledger: Ledger, roots: Iterable[tuple[str, Any]], target: Any) -> str:
    """Return the Python text that leads to an object, from a variable or one of `roots`."""
    variables = (each for each in list(ledger.objects.values()) if type(each) is Variable)
    waiting = deque([*roots, *((each.title, each) for each in variables)])
    met = set()
    while waiting:
        path, obj = waiting.popleft()
        if obj is target:
            return path
        if type(obj) not in SCALARS and id(obj) not in met:
            met.add(id(obj))
            if (key := ledger.keys.get(id(obj))) is not None:
                waiting += ((path + step, p) for step, p in form_of(obj).paths(ledger.looks[key]))
            elif callable(through := treatment_of(type(obj))):
                waiting += ((f"{path}[{index}]", part) for index, part in enumerate(through(obj)))
    return f"a {type(target).__name__}"
