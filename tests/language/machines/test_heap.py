import random

import pytest

from dcesh_ray.language.machines.parts import Heap, Ptr


@pytest.mark.parametrize("seed", range(10))
def test_allocating_gives_back_the_value_keeps_every_cell_and_changes_no_older_heap(seed):
    rng = random.Random(seed)
    heaps = [(Heap(), {})]
    for x in range(80):
        heap, cells = rng.choice([heaps[-1], rng.choice(heaps)])
        grown, ptr = heap.allocate(x)
        assert ptr not in cells
        heaps.append((grown, {**cells, ptr: x}))
    pointers = [Ptr(n) for n in range(-1, 81)]
    for heap, cells in heaps:
        assert [heap.get(ptr) for ptr in pointers] == [cells.get(ptr) for ptr in pointers]
