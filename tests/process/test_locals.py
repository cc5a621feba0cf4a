"""`threading.local` as a mode, with no node."""

import pytest

from dcesh_ray.process.locals import Local, LocalsMode


def rename(local):
    local.table["b"] = local.table.pop("a")


def move_between_lists(local):
    local.other.insert(0, local.stack.pop())


CHANGES = {
    "an equal value of another type": lambda local: setattr(local, "number", True),
    "a new attribute": lambda local: setattr(local, "more", 1),
    "a deletion": lambda local: delattr(local, "number"),
    "a write to its dict": lambda local: vars(local).update(number=2),
    "a push": lambda local: local.stack.append(3),
    "an item replaced": lambda local: local.stack.__setitem__(0, 9),
    "a key renamed": rename,
    "a value in a dict": lambda local: local.table.update(a=2),
    "an item moved": move_between_lists,
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_any_change_is_read_and_can_be_undone(change):
    mode, local = LocalsMode(), Local()
    local.number, local.stack, local.other, local.table = 1, [1, 2], [], {"a": 1}
    before, text = mode.read(), repr(vars(local))
    assert mode.read() is before
    change(local)
    assert mode.read() != before
    mode.write(before)
    assert repr(vars(local)) == text


def test_a_list_is_watched_once_only_the_local_holds_it():
    mode, local = LocalsMode(), Local()
    held = local.stack = []
    mode.read()
    del held
    before = mode.read()
    local.stack.append(1)
    assert mode.read() != before
    mode.write(before)
    assert local.stack == []


def test_a_local_is_no_setting_until_it_changes():
    class Stack(Local):
        def __init__(self):
            self.items = []

    mode = LocalsMode()
    before = mode.read()
    made, imported = Stack(), Local()
    exec("imported.items = []", {"imported": imported})
    assert mode.read() == before
    made.items.append(1), imported.items.append(2)
    assert mode.read() != before
    mode.write(before)
    assert made.items == imported.items == []
