"""Everything that is no function is copied."""

import copy
import enum

import numpy as np
import pandas as pd
import pytest

import dcesh_ray as dc


@dc.at("A")
def echo(value):
    return value


@pytest.mark.parametrize("size", [10, 300_000])
@pytest.mark.parametrize("writable", [True, False])
def test_arrays_arrive_writable(net, size, writable):
    array = np.arange(size).reshape(2, -1).T
    array.flags.writeable = writable
    assert dc.at("A")(lambda array: array.flags.writeable)(array)
    doubled = dc.at("A")(lambda array: array * 2)(array)
    doubled -= array
    assert np.array_equal(doubled, array)


def test_a_submitted_array_is_copied_as_it_was(net):
    array = np.zeros(300_000)
    job = dc.submit(dc.at("A")(np.sum), array)
    array += 1
    assert (job.result(), array.min()) == (0, 1)


def test_frames_enums_classes_and_large_values_arrive_as_data(net):
    class Colour(enum.Enum):
        RED = 1

    frame = pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}, index=pd.date_range("2020", periods=2))
    back, hook = echo((frame, print))
    assert back.equals(frame)
    assert hook is print
    assert echo([Colour.RED, Colour, dict]) == [Colour.RED, Colour, dict]
    for value in (list(range(200_000)), b"x" * 2**20, "é" * 10_000, 10**5000, bytearray(2**20)):
        assert echo(value) == value


def test_shared_and_cyclic_data_keep_their_shape(net):
    shared = [len]
    shared.append(shared)
    a, b = dc.at("A")(lambda pair: copy.deepcopy(pair))((shared, shared))
    assert a is b is a[1]
    assert a is not shared
    assert echo(shared) is shared


@pytest.mark.needs_processes("ray")
def test_rays_references_and_actor_handles_pass_through(net):
    import ray

    @ray.remote(num_cpus=0)
    class Adder:
        def add(self, x):
            return x + 1

    @dc.at("A")
    def use(things):
        return things["actor"].add.remote(things["ref"]), things["ref"]

    reference = ray.put(41)
    answer, same = use({"actor": (actor := Adder.remote()), "ref": reference})
    assert (ray.get(answer), same) == (42, reference)
    ray.kill(actor)


def test_prints_arrive_in_program_order_before_the_result(net, capsys):
    @dc.at("B")
    def inner(n):
        print("B", n)

    @dc.at("A")
    def outer(note):
        for n in range(20):
            print("A", n)
            inner(n)
            note(n)
        print("end", end="")

    outer(lambda n: print("driver", n))
    lines = [f"{who} {n}\n" for n in range(20) for who in ("A", "B", "driver")]
    assert capsys.readouterr() == ("".join(lines) + "end", "")
