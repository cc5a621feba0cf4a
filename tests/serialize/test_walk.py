from dcesh_ray.serialize.walk import LEAF, REFERENTS, SKIP, Budget, walk


def everything(kind):
    return REFERENTS


def test_a_walk_reports_each_object_once_and_nearest_first():
    deep = ["text"]
    near = [deep]
    root = [near, 1.5, near]
    deep.append(root)
    assert list(walk([root], everything)) == [id(root), id(near), id(deep)]


def test_a_rule_skips_an_object_or_stops_at_it_or_lists_its_parts():
    first, hidden, refused = [1], [2], [3]
    leaf, listed = {"key": hidden}, (first, hidden)
    root = [{frozenset()}, leaf, listed, refused]
    ways = {list: REFERENTS, set: SKIP, dict: LEAF, tuple: lambda pair: pair[:1]}
    found = walk([root], ways.get, admit=lambda item: item is not refused)
    assert set(found) == set(map(id, (root, leaf, listed, first)))


def test_a_budget_tells_whether_the_walk_was_whole():
    root = [[[n]] for n in range(3000)]
    enough, short = Budget(6001), Budget(6000)
    assert (len(walk([root], everything, enough)), enough.is_spent) == (6001, False)
    assert (len(walk([root], everything, short)), short.is_spent) == (6000, True)


def test_a_long_walk_stops_when_it_is_told_to():
    budget = Budget(10**6, lambda: True)
    assert len(walk([[[n] for n in range(10_000)]], everything, budget)) < 10_000
    assert budget.is_spent
