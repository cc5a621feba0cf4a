"""Objects and generators that stay at home."""

import array
import asyncio
import collections.abc
import dataclasses
import decimal
import hashlib
import io
import pickle
import socket
import threading

import pytest

import dcesh_ray as dc
from tests.twice import compare, twice
from tests.waiting import eventually


@dc.at("A")
class Shelf:
    """Things."""

    LIMIT = 3

    def __init__(self, *things):
        self.things, self.events, self._lock = list(things), [], threading.Lock()

    def add(self, thing, *, times=1):
        self.things += [thing] * min(times, Shelf.LIMIT)
        return self

    def history(self):
        return dc.here(), self.events

    def _secret(self):
        pass

    def __len__(self):
        return len(self.things)

    def __iter__(self):
        return iter(self.things)

    def __getitem__(self, index):
        return self.things[index]

    def __enter__(self):
        self.events.append("enter")
        return self

    def __exit__(self, kind, error, traceback):
        self.events.append((kind, str(error), traceback is not None))
        return kind is KeyError


def test_a_pinned_class_keeps_its_state_and_works_from_anywhere(net):
    @dc.at("B")
    def use(shelf):
        with shelf as same:
            same.add("b", times=5)
            raise KeyError("swallowed")
        return len(shelf), list(shelf), shelf[0], "b" in shelf

    shelf = Shelf("a")
    assert use(shelf) == (4, ["a", "b", "b", "b"], "a", True)
    assert shelf.add("c") is shelf
    assert shelf.history() == ("A", ["enter", (KeyError, "'swallowed'", True)])
    assert isinstance(shelf, Shelf)
    assert (Shelf.__name__, Shelf.__doc__, Shelf.LIMIT) == ("Shelf", "Things.", 3)


def test_an_instance_made_on_its_own_locus_still_stays_there(net):
    @dc.at("A")
    def make():
        return [Shelf(1)]

    assert make()[0].history() == ("A", [])


def test_a_ref_reaches_public_names_only(net):
    shelf = Shelf()
    for name in ("_secret", "_lock"):
        assert not hasattr(shelf, name)
    with pytest.raises(AttributeError, match="did you mean `history`"):
        shelf.histroy()
    assert not callable(shelf)


def test_ref_keeps_any_object_at_home(net):
    @dc.at("A")
    def fill(table):
        table["from"] = dc.here()
        table.update(n=len(table))
        return sorted(table.keys()), table

    table = {}
    keys, back = fill(dc.ref(table))
    assert table == {"from": "A", "n": 1}
    assert keys == ["from", "n"]
    assert back is table
    assert dc.ref(table)["n"] == 1


@dc.at("A")
def talker(note):
    try:
        note("started")
        heard = yield 1
        try:
            yield heard
        except KeyError:
            yield "caught"
        return "done"
    finally:
        note("finally")


def test_a_remote_generator_is_lazy_and_has_send_throw_and_a_return_value(net):
    notes = []
    stream = talker(notes.append)
    assert isinstance(stream, collections.abc.Generator)
    assert notes == []
    assert (next(stream), stream.send("hi"), stream.throw(KeyError())) == (1, "hi", "caught")
    with pytest.raises(StopIteration) as stop:
        next(stream)
    assert (stop.value.value, notes) == ("done", ["started", "finally"])
    assert list(talker(notes.append)) == [1, None]


def test_closing_or_dropping_a_generator_runs_its_finally(net):
    notes = []
    stream = talker(notes.append)
    next(stream)
    stream.close()
    assert notes == ["started", "finally"]
    stream = talker(notes.append)
    next(stream)
    del stream
    eventually(lambda: notes == ["started", "finally"] * 2)


def test_a_generator_of_the_drivers_feeds_a_node(net):
    assert dc.at("A")(sum)(n for n in range(5)) == 10


@dc.at("A")
async def doubled(f, x):
    await asyncio.sleep(0.001)
    return 2 * await f(x)


async def incremented(x):
    await asyncio.sleep(0.001)
    return x + 1


def test_an_async_function_gives_its_result_pinned_or_passed(net):
    async def from_a_coroutine():
        return await asyncio.gather(*[doubled(incremented, n) for n in range(3)])

    assert doubled(incremented, 1) == 4
    assert dc.at("B")(lambda f: f(1))(incremented) == 2
    assert asyncio.run(from_a_coroutine()) == [2, 4, 6]


def test_a_node_serves_other_calls_while_a_coroutine_waits(net):
    @dc.at("A")
    async def outer(callback):
        return await dc.submit(callback), id(asyncio.get_running_loop())

    assert outer(lambda: doubled(incremented, 2))[0] == 6
    assert outer(int)[1] == outer(int)[1]


@dc.at("A")
class Signal:
    made = 0

    def __init__(self):
        Signal.made += 1
        self.event, self.place = asyncio.Event(), dc.here()

    @classmethod
    def create(cls):
        return cls()

    def origin(self):
        return self.place, self.made

    async def wait(self, note):
        await note("waiting")
        await self.event.wait()
        return "woke"

    async def set(self):
        self.event.set()


def test_coroutines_on_a_node_share_a_loop_and_callbacks_use_the_awaiting_one(net):
    async def main():
        signal, notes = Signal.create(), asyncio.Queue()
        waiting = asyncio.ensure_future(signal.wait(ignored))
        await asyncio.sleep(0.1)
        await signal.set()
        asking = asyncio.ensure_future(signal.wait(notes.put))
        return await notes.get(), await waiting, await asking, signal.origin()

    assert asyncio.run(main()) == ("waiting", "woke", "woke", ("A", 1))


def test_a_generator_keeps_its_context_variables_between_items(net):
    @dc.at("A")
    def thirds():
        with decimal.localcontext(prec=3):
            while True:
                yield str(decimal.Decimal(1) / 3)

    stream = thirds()
    assert [next(stream), next(stream)] == ["0.333", "0.333"]


async def ignored(text):
    pass


@twice(["pair 3", "pair 3", "starts 0", "key 5 ['x']", "mapping", "key 1 []", "other", "other"])
def test_match_takes_the_branch_that_the_object_would(dc):
    @dc.at("A")
    def describe(subject):
        match subject:
            case [a, b]:
                return f"pair {a + b}"
            case [first, *_]:
                return f"starts {first}"
            case {"k": value, **rest}:
                return f"key {value} {list(rest)}"
            case {}:
                return "mapping"
        return "other"

    sequences = [1, 2], collections.deque([1, 2]), range(5)
    mappings = {"k": 5, "x": 0}, collections.defaultdict(list), collections.UserDict(k=1)
    return [describe(dc.ref(each)) for each in (*sequences, *mappings, bytearray(2), {1, 2})]


DATA = bytes(range(256)) * 2000


def into(buffer, method="readinto"):
    return lambda file: (getattr(file, method)(buffer), bytes(buffer))


def digest_in_small_steps(file):
    found, buffer = hashlib.md5(), bytearray(200_000)
    while count := file.readinto(buffer):
        found.update(buffer[:count])
    return found.digest()


@pytest.mark.parametrize(
    "make_reader",
    [
        lambda: lambda file: hashlib.file_digest(file, "md5").digest(),
        lambda: lambda file: io.BufferedReader(file).read(300),
        lambda: pickle.load,
        lambda: digest_in_small_steps,
        lambda: into(array.array("i", [0, 0]), "readinto1"),
        lambda: into(memoryview(bytearray(b"x" * 600_000))[5:]),
    ],
)
def test_a_file_on_a_node_fills_the_callers_buffer(net, make_reader):
    def program(dc):
        far = dc.at("A")(lambda data: dc.ref(io.BufferedReader(io.BytesIO(data))))
        return make_reader()(far(pickle.dumps(DATA)))

    assert compare(program)


@twice((2, b"hi..", TypeError))
def test_so_does_a_socket_and_what_is_no_buffer_is_still_refused(dc):
    @dc.at("A")
    def pair():
        return [dc.ref(end) for end in socket.socketpair()]

    (near, far), buffer = pair(), bytearray(b"....")
    with near, far:
        near.sendall(b"hi!")
        with pytest.raises(TypeError) as refused:
            far.recv_into(b"fixed")
        return far.recv_into(buffer, nbytes=2), bytes(buffer), refused.type


def rebuilt(data):
    """As libraries walk what they are given."""
    if isinstance(data, dict):
        return type(data)((key, rebuilt(value)) for key, value in data.items())
    return type(data)(map(rebuilt, data)) if isinstance(data, list | tuple | set) else 2 * data


@twice([[2, [4]], (2,), {2}, collections.OrderedDict(a=2)], locus=["A", "driver"])
def test_the_type_of_a_ref_to_a_container_makes_such_a_container(dc, locus):
    far = dc.at(locus)(lambda value: dc.ref(value))
    return [rebuilt(far(v)) for v in ([1, [2]], (1,), {1}, collections.OrderedDict(a=1))]


def test_that_of_a_pinned_instance_would_lose_its_locus_and_refuses(net):
    with pytest.raises(TypeError, match="name its class"):
        type(Shelf())()


@pytest.mark.parametrize("value", [[1], {"a": 1}, (1,)])
def test_asdict_copies_a_refs_object_at_its_home(net, value):
    far = dc.at("A")(lambda: dc.ref(value))()
    record = dataclasses.make_dataclass("Record", ["part"])(far)
    for part in dataclasses.asdict(record)["part"], dataclasses.astuple(record)[0]:
        assert (repr(part), dc.fetch(part)) == (repr(far), value)
        getattr(part, "clear", int)()
    assert dc.fetch(far) == value


@pytest.mark.parametrize("module", ["dataclasses_json", "json.encoder_tools", "IPythonic"])
def test_a_module_named_like_a_library_sees_a_refs_class(module):
    space = {"__name__": module, "value": dc.ref([])}
    assert eval("isinstance(value, list)", space)
    assert not eval("isinstance(value, list)", space | {"__name__": "dataclasses"})
