"""`batch`, and the errors of `parmap`'s items."""

import asyncio
import contextvars
import threading
import time
from collections import UserDict, deque, namedtuple
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import dcesh_ray as dc
from tests.waiting import eventually


@dc.batch(max_batch_size=8, split_on_error=True)
def invert(xs, *, scale=1):
    time.sleep(0.02)
    return [(by / x, len(xs)) for x, by in zip(xs, scale, strict=True)]


@dc.batch(max_batch_size=8, split_on_error=True)
async def invert_later(xs, *, scale=1):
    await asyncio.sleep(0.02)
    return [(by / x, len(xs)) for x, by in zip(xs, scale, strict=True)]


def by_threads(f, items):
    with ThreadPoolExecutor(24) as threads:
        return list(threads.map(f, items))


def by_jobs(f, items):
    return [job.result() for job in [dc.submit(f, x) for x in items]]


def by_asyncio(f, items):
    async def main():
        return await asyncio.gather(*(dc.submit(f, x) for x in items))

    return asyncio.run(main())


def by_another_node(f, items):
    return dc.at("B")(lambda f, items: dc.parmap(f, items))(f, items)


@pytest.mark.parametrize("body", [invert, invert_later])
@pytest.mark.parametrize("locus", ["A", "threaded"])
@pytest.mark.parametrize("way", [by_threads, by_jobs, by_asyncio, dc.parmap, by_another_node])
def test_batches_fill_and_each_caller_gets_its_own_result(net, way, locus, body):
    values, sizes = zip(*way(dc.at(locus)(body), range(1, 49)), strict=True)
    assert list(values) == [1 / x for x in range(1, 49)] and max(sizes) == 8


@pytest.mark.parametrize("body", [invert, invert_later])
def test_one_bad_item_fails_alone(net, body):
    results = dc.parmap(dc.at("A")(body), range(-10, 10), return_exceptions=True)
    error = results.pop(10)
    assert type(error) is ZeroDivisionError and error.__notes__ == ["in item 10 of parmap: 0"]
    assert [value for value, _ in results] == [1 / x for x in range(-10, 10) if x]
    assert dc.at("A")(body)(4, scale=2) == (0.5, 1)


def test_it_works_with_no_network():
    async def main():
        return await asyncio.gather(*map(invert_later, range(1, 9)))

    assert invert(2) == (0.5, 1) and asyncio.run(main()) == [(1 / x, 8) for x in range(1, 9)]
    assert max(size for _, size in by_threads(invert, range(1, 49))) == 8


def test_each_instance_has_its_own_batches_and_a_wait_fills_them(net):
    @dc.at("A")
    class Scale:
        def __init__(self, by):
            self.by = by

        @dc.batch(max_batch_size=3, batch_wait_timeout_s=100)
        def apply(self, xs):
            return np.array(xs) * self.by * len(xs)

        @dc.batch(batch_wait_timeout_s=0.01)
        def alone(self, xs):
            return xs

    scales, jobs = (Scale(1), Scale(10)), []
    for x in range(6):
        jobs.append(dc.submit(scales[x % 2].apply, x))
        assert scales[0].alone(x) == x
    assert [job.result(20) for job in jobs] == [0, 30, 6, 90, 12, 150]


class Refused(Exception):
    def __init__(self, *, row):
        super().__init__(f"row {row}")
        self.row = row


def test_a_batch_that_raises_runs_once_and_each_caller_gets_an_error_of_its_own(net):
    stored = dc.ref([])

    @dc.at("A")
    @dc.batch(3, 100)
    def store(rows):
        stored.append(rows)
        raise Refused(row=rows[-1])

    errors = dc.parmap(store, range(3), return_exceptions=True)
    assert dc.fetch(stored) == [[0, 1, 2]]
    for index, error in enumerate(errors):
        assert (type(error), error.row) == (Refused, 2)
        option, item = error.__notes__
        assert "split_on_error=True" in option and item == f"in item {index} of parmap: {index}"


def test_halves_run_on_fresh_copies_and_keep_their_functions(net):
    @dc.at("A")
    @dc.batch(4, 100, split_on_error=True)
    def invert_last(stacks):
        return [stack.pop()(1 / stack.pop()) for stack in stacks]

    stacks = [[9, x, lambda y: -y] for x in (1, 2, 4, 0)]
    *values, error = dc.parmap(invert_last, stacks, return_exceptions=True)
    assert values == [-1, -0.5, -0.25] and type(error) is ZeroDivisionError


@pytest.mark.parametrize("locus", ["driver", "A"])
def test_an_item_that_cannot_be_copied_is_not_run_again(net, locus):
    @dc.at(locus)
    @dc.batch(3, 100, split_on_error=True)
    def invert_sum(groups):
        return [1 / (1 + sum(group)) for group in groups]

    groups = [(x for x in [1, 2]), [1], [-1]]
    consumed, half, bad = dc.parmap(invert_sum, groups, return_exceptions=True)
    assert "not run again" in consumed.__notes__[0]
    assert half == 0.5 and type(bad) is ZeroDivisionError


def gated(kind, size, gate):
    """Make a batched function that calls `gate` with each batch."""

    def plain(xs):
        gate(xs)
        return xs

    async def coroutine(xs):
        await dc.submit(gate, xs)
        return xs

    return dc.batch(size, 100)(plain if kind == "plain" else coroutine)


@pytest.mark.parametrize("kind", ["plain", "async"])
@pytest.mark.parametrize("locus", ["A", "threaded"])
@pytest.mark.parametrize("cancelled", [0, 1])
def test_a_cancelled_call_harms_no_other_and_nothing_runs_twice(net, cancelled, locus, kind):
    runs, go = [], dc.ref(threading.Event())
    slow = dc.at(locus)(gated(kind, 3, lambda xs: runs.append(sorted(xs)) or go.wait()))
    jobs = [dc.submit(slow, x) for x in range(3)]
    eventually(lambda: runs)
    jobs.pop(cancelled).cancel()
    go.set()
    assert [job.result(20) for job in jobs] == [x for x in range(3) if x != cancelled]
    assert runs == [[0, 1, 2]]


def test_a_run_is_cancelled_once_all_its_callers_have_left(net):
    @dc.at("A")
    @dc.batch(2, 100)
    def spin(notes):
        try:
            notes[0]("begun")
            while True:
                time.sleep(0.001)
        finally:
            notes[0]("unwound")

    seen = []
    jobs = [dc.submit(spin, seen.append) for _ in range(2)]
    eventually(lambda: seen)
    assert all(job.cancel() for job in jobs)
    eventually(lambda: seen == ["begun", "unwound"])


@pytest.mark.parametrize("kind", ["plain", "async"])
def test_the_oldest_callers_timeout_ends_only_its_own_wait(net, kind):
    runs, go = [], dc.ref(threading.Event())
    note = dc.at("B")(lambda gate, xs: gate(xs))
    slow = gated(kind, 2, lambda xs: note(lambda xs: runs.append(xs) or go.wait(), xs))
    with dc.timeout(0.3):
        oldest, other = dc.submit(slow, 0), contextvars.Context().run(dc.submit, slow, 1)
        has_ended = threading.Event()
        oldest.add_done_callback(lambda _: has_ended.set())
        assert has_ended.wait(20)
    assert type(oldest.exception()) is TimeoutError
    go.set()
    assert other.result(20) == 1 and runs == [[0, 1]]


def test_on_the_users_loop_the_oldest_caller_can_be_cancelled():
    runs = []

    async def main():
        begun, go = asyncio.Event(), asyncio.Event()

        @dc.batch
        async def slow(xs):
            runs.append(xs)
            begun.set()
            await go.wait()
            return xs

        oldest, other = (asyncio.create_task(slow(x)) for x in range(2))
        await begun.wait()
        oldest.cancel()
        await asyncio.wait([oldest])
        go.set()
        return await other

    assert asyncio.run(main()) == 1 and runs == [[0, 1]]


user = contextvars.ContextVar("user", default="nobody")


@dc.batch
def whose(xs):
    return [user.get() for _ in xs]


@dc.batch
async def whose_later(xs):
    return [user.get() for _ in xs]


@pytest.mark.parametrize("way", [by_threads, by_jobs, dc.parmap])
@pytest.mark.parametrize("body", [whose, whose_later])
def test_the_body_sees_no_callers_context_variables(net, body, way):
    def as_user(name):
        user.set(name)
        return body(0) if body is whose else asyncio.run(body(0))

    assert way(as_user, ["ann", "bob"]) == ["nobody", "nobody"]


def test_a_callback_of_the_body_sees_no_callers_context_variables(net):
    ask = dc.at("A")(dc.batch(lambda callbacks: [callback() for callback in callbacks]))
    context = contextvars.copy_context()
    context.run(user.set, "ann")
    assert context.run(ask, lambda: user.get()) == "nobody"


def test_the_body_sees_no_callers_thread_locals():
    local = threading.local()
    local.user = "ann"
    assert dc.batch(lambda xs: [vars(local).copy()])(0) == {}


@dc.at("A")
class Ledger:
    def __init__(self):
        self.rows = []

    def count(self):
        return len(self.rows)

    @dc.batch
    def add(self, callbacks):
        self.rows.append(None)
        return [callback() for callback in callbacks]

    @dc.batch
    async def add_later(self, callbacks):
        self.rows.append(None)
        return [callback() for callback in callbacks]


def test_a_callback_from_a_durable_objects_batch_can_use_that_object(tmp_path):
    with dc.connect({"loci": {"A": None}, "storage_path": tmp_path}, in_process=True):
        ledger = dc.durable("ledger", Ledger)
        with dc.timeout(20):
            assert ledger.add(lambda: ledger.count()) == 1
            assert ledger.add_later(lambda: ledger.count()) == 2


def test_an_exit_in_the_body_reaches_its_callers_and_the_next_batch_runs():
    @dc.batch
    def leave(statuses):
        if statuses[0]:
            raise SystemExit(statuses[0])
        return statuses

    with pytest.raises(SystemExit, match="3"):
        leave(3)
    assert leave(0) == 0


NOT_ROWS = [
    *([1, 2], None, np.float64(1), np.array(1), "a", b"a", bytearray(1), iter([0])),
    *({0: 0}, UserDict(logits=[0]), {0}, frozenset([0]), {0: 0}.keys()),
    *(([0],), namedtuple("Output", "logits")([0])),
    *(pd.DataFrame({"score": [0]}), pd.DataFrame([[5]]), pd.Series({"score": 0})),
]


@pytest.mark.parametrize("index", range(len(NOT_ROWS)))
def test_a_result_that_is_no_list_of_that_length_names_the_function(index):
    @dc.batch
    def wrong(xs):
        return NOT_ROWS[index]

    with pytest.raises(dc.DceshError, match="`wrong` was given 1 items"):
        wrong(0)


@pytest.mark.parametrize("kind", [list, deque, np.array, pd.Series, pd.Index])
def test_a_sequence_or_an_array_gives_its_values(kind):
    assert dc.batch(lambda xs: kind(xs))(7) == 7


def test_a_generator_is_refused_where_it_is_defined():
    def tokens(prompts):
        yield prompts

    async def tokens_later(prompts):
        yield prompts

    for body in (tokens, tokens_later):
        with pytest.raises(TypeError, match="it is a generator"):
            dc.batch(4)(body)


def test_mistakes_name_their_fix():
    with pytest.raises(TypeError, match=r"under any @dc\.at"):
        dc.batch()(dc.at("A")(lambda xs: xs))
    with pytest.raises(TypeError, match="named parameters"):
        dc.batch()(lambda *xs: xs)
    with pytest.raises(ValueError, match="1 or more"):
        dc.batch(0)
    with pytest.raises(TypeError, match="missing a required argument"):
        invert()


def test_parmap_names_the_item_and_can_return_any_error_but_its_own_timeout(net):
    length = dc.at("workers")(len)
    with pytest.raises(TypeError) as raised:
        dc.parmap(length, ["a", 10**100])
    assert raised.value.__notes__[0].startswith("in item 1 of parmap: 1000")
    assert len(raised.value.__notes__[0]) < 80
    results = dc.parmap(length, [threading.Lock(), "ab", 3], return_exceptions=True)
    assert list(map(type, results)) == [dc.TransferError, int, TypeError]
    wait = dc.at("A")(lambda seconds: threading.Event().wait(seconds))
    with pytest.raises(TimeoutError), dc.timeout(0.1):
        dc.parmap(wait, [100], return_exceptions=True)
