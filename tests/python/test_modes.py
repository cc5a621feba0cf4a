"""What a call sets for its thread is its own while it waits, and its caller's when it ends."""

import asyncio
import contextlib
import contextvars
import decimal
import threading
import time

import numpy as np
import pytest

import dcesh_ray as dc
from tests.twice import twice


class Stack(threading.local):
    def __init__(self):
        self.open = []


def nap():
    time.sleep(0.03)


@pytest.mark.needs_processes("takeover")
@twice([("a", ["a"]), ("b", ["b"]), ("c", ["c"]), []])
def test_a_waiting_calls_thread_locals_are_its_own(dc):
    @dc.at("A")
    class Holder:
        def __init__(self):
            self.plain, self.stack = threading.local(), Stack()

        def use(self, name, wait):
            self.plain.name = name
            self.stack.open.append(name)
            try:
                wait()
                return self.plain.name, list(self.stack.open)
            finally:
                self.stack.open.pop()

        def open(self):
            return self.stack.open

    holder = Holder()
    jobs = [dc.submit(holder.use, name, nap) for name in "abc"]
    return [*(job.result() for job in jobs), holder.open()]


@twice(("outer", "inner", "inner", 2))
def test_a_callback_and_the_next_call_see_what_their_chain_has_set(dc):
    @dc.at("A")
    class Holder:
        def __init__(self):
            self.local, self.variable = threading.local(), contextvars.ContextVar("v")

        def run(self, relay):
            self.local.name, seen = "outer", []
            self.variable.set(1)

            def inner():
                seen.append(self.local.name)
                self.local.name = "inner"
                self.variable.set(self.variable.get() + 1)

            relay(inner)
            return seen[0], self.local.name

        def later(self):
            return self.local.name, self.variable.get()

    holder = Holder()
    return (*holder.run(lambda f: f()), *holder.later())


def test_a_list_that_others_hold_too_loses_nothing_to_a_thread_local(net):
    @dc.at("A")
    class Log:
        def __init__(self):
            self.lines, self.local = [], threading.local()
            self.local.lines = self.lines

        def add(self, n, wait):
            self.local.lines.append(n)
            wait()
            return list(self.lines)

    log = Log()
    assert dc.parmap(lambda n: log.add(n, nap), range(3))[-1] == [0, 1, 2]


@twice((["0.33", "0.333", "0.3333"], "0.33333", "raise", "warn"))
def test_precision_is_a_waiting_calls_own_and_is_left_for_the_next(dc):
    @dc.at("B")
    def third(digits, wait):
        before, decimal.getcontext().prec = decimal.getcontext().prec, digits
        wait()
        text, decimal.getcontext().prec = str(decimal.Decimal(1) / 3), before
        return text

    there = dc.at("B")(lambda f: f())
    there(dc.anywhere(lambda: setattr(decimal.getcontext(), "prec", 5)))
    old = there(dc.anywhere(lambda: np.seterr(divide="raise")))
    texts = [job.result() for job in [dc.submit(third, n, nap) for n in (2, 3, 4)]]
    after = there(dc.anywhere(lambda: str(decimal.Decimal(1) / 3)))
    divide = there(dc.anywhere(lambda: np.seterr(**old)["divide"]))
    there(dc.anywhere(lambda: setattr(decimal.getcontext(), "prec", 28)))
    return texts, after, divide, old["divide"]


@twice([1, 0])
def test_a_token_from_one_call_resets_in_a_later_one(dc):
    @dc.at("A")
    class Switch:
        def __init__(self):
            self.variable = contextvars.ContextVar("v", default=0)

        def on(self):
            self.token = self.variable.set(1)

        def off(self):
            self.variable.reset(self.token)

        def get(self):
            return self.variable.get()

    switch = Switch()
    return [switch.on() or switch.get(), switch.off() or switch.get()]


@twice(("raise", "warn", "warn"))
def test_a_with_block_on_a_ref_sets_modes_for_its_own_chain_only(dc):
    divide = dc.at("A")(lambda: np.geterr()["divide"])
    with dc.at("A")(lambda: dc.ref(np.errstate(divide="raise")))():
        inside, beside = divide(), dc.submit(divide).result()
    return inside, beside, divide()


def settings():
    return str(decimal.Decimal(1) / 3), np.geterr()["divide"]


def steps_of_settings():
    while True:
        yield settings()


async def settings_later():
    await asyncio.sleep(0)
    return settings()


WAYS = {
    "call": lambda dc: dc.at("A")(settings),
    "pointer": lambda dc: dc.at("A")(lambda: lambda: settings())(),
    "chain": lambda dc: dc.at("A")(lambda: dc.at("B")(settings)()),
    "callback": lambda dc: lambda: dc.at("A")(lambda f: f())(settings),
    "generator": lambda dc: dc.at("A")(steps_of_settings)().__next__,
    "stream": lambda dc: lambda: next(dc.stream(dc.at("A")(steps_of_settings)())),
    "coroutine": lambda dc: dc.at("A")(settings_later),
    "job": lambda dc: lambda: dc.submit(dc.at("A")(settings)).result(),
    "pool": lambda dc: lambda: dc.parmap(dc.at("workers")(lambda _: settings()), range(5))[-1],
}


@pytest.mark.parametrize("way", WAYS)
def test_the_callers_modes_hold_in_a_call_and_no_longer(net, way):
    call = WAYS[way](dc)
    with decimal.localcontext(prec=4), np.errstate(divide="raise"):
        assert call() == ("0.3333", "raise")
    assert call() == settings() == ("0." + "3" * 28, "warn")


@twice(["raise", "warn", "warn", "raise"])
def test_a_callback_gets_the_default_back_if_its_caller_has_gone_back_to_that(dc):
    @dc.at("A")
    def relay(look):
        with np.errstate(divide="warn"):
            inside = [look(), dc.at("B")(lambda: look())()]
        return [look(), *inside]

    with np.errstate(divide="raise"):
        return [*relay(lambda: settings()[1]), settings()[1]]


def test_what_a_callee_sets_lasts_beside_what_its_caller_passes(net):
    errors = dc.at("A")(lambda **new: (np.seterr(**new), np.geterr())[1])
    with np.errstate(divide="raise"):
        errors(over="ignore")
        assert (errors()["divide"], errors()["over"]) == ("raise", "ignore")
    assert (errors()["divide"], errors()["over"]) == ("warn", "ignore")
    errors(over="warn")


@twice("stopped")
def test_a_trap_of_the_callers_holds_too(dc):
    with decimal.localcontext(traps=[decimal.Inexact]), contextlib.suppress(decimal.Inexact):
        return dc.at("A")(settings)()
    return "stopped"


def test_a_rebuilt_object_is_not_built_under_the_modes_of_whoever_calls_first(net):
    @dc.at("workers", rebuild=True)
    class Model:
        def __init__(self):
            self.built = settings()

        def both(self, _):
            return self.built[1], settings()[1]

    with np.errstate(divide="raise"):
        assert set(dc.parmap(Model().both, range(8))) == {("warn", "raise")}


def test_generators_that_interleave_leave_no_mode_behind(net):
    @dc.at("A")
    def steps(how):
        with np.errstate(divide=how):
            yield np.geterr()["divide"]
            yield np.geterr()["divide"]

    first, second = steps("raise"), steps("ignore")
    assert [next(first), next(second), *first, *second] == ["raise", "ignore"] * 2
    assert dc.at("A")(lambda: np.geterr()["divide"])() == "warn"
