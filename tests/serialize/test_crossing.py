"""What is a pointer and what a copy, with no node."""

import dataclasses
import threading

import numpy as np
import pytest

from dcesh_ray import TransferError
from dcesh_ray.serialize.crossing import Packer
from dcesh_ray.serialize.endpoint import Endpoint
from dcesh_ray.serialize.parcels import Parcel, unpack
from dcesh_ray.serialize.payloads import pack_arguments
from dcesh_ray.serialize.pointers import Export, keep

HERE = Endpoint("A#1", (), lambda buffers: [bytes(b.raw()) for b in buffers], list, id)


@dataclasses.dataclass
class Pair:
    left: object
    right: object


class Opaque:
    def __init__(self, inside):
        self.inside = inside


def helper():
    return 1


def exported(value):
    return [item.value for item in Packer(HERE, value).pack().objects if type(item) is Export]


@pytest.mark.parametrize("around", [lambda f: f, lambda f: {"k": [f]}, lambda f: Pair(1, (f,))])
def test_a_function_in_containers_and_dataclasses_stays_home(around):
    assert exported(around(helper)) == [helper]


def test_a_function_in_any_other_object_is_copied_and_a_kept_object_is_not():
    kept = Opaque(helper)
    assert exported([Opaque(helper), keep(kept)]) == [kept]


def test_a_large_array_is_stashed_and_arrives_writable():
    array = np.arange(100_000)
    array.flags.writeable = False
    parcel = Packer(HERE, array).pack()
    arrived = unpack(HERE, parcel)
    assert (parcel.data, arrived.flags.writeable, arrived[-1]) == (None, True, 99_999)


def test_plain_arguments_need_no_parcel():
    assert pack_arguments(HERE, None, "f", (1, "a", None), {}) == (1, "a", None)
    assert type(pack_arguments(HERE, None, "f", ([1],), {})) is Parcel


def test_what_cannot_cross_is_named_by_its_path():
    with pytest.raises(TransferError, match=r"`job\['x'\]\.inside` is a lock"):
        pack_arguments(HERE, None, "f", ({"x": Opaque(threading.Lock())},), {}, ["job"])
