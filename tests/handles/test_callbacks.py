"""Functions cross as pointers, and run where they were made."""

import contextlib
import dataclasses
import functools
import inspect
import io
import math
import sqlite3
import sys
import threading
from collections import defaultdict, namedtuple
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy import special
from tqdm import tqdm

import dcesh_ray as dc
from tests.waiting import eventually


@dc.at("A")
def apply(f, *args, **kwargs):
    return f(*args, **kwargs)


@dc.at("B")
def apply_on_b(f, *args):
    return f(*args)


@dc.at("A")
def echo(value):
    return value


def test_a_callback_has_its_effects_in_the_driver_and_can_stop_a_loop(net):
    @dc.at("A")
    def train(epochs, on_epoch):
        for epoch in range(epochs):
            if on_epoch(epoch) == "stop":
                return epoch

    seen = []
    assert train(100, lambda e: seen.append((e, dc.here())) or (e == 2 and "stop")) == 2
    assert seen == [(0, "driver"), (1, "driver"), (2, "driver")]


def test_bound_methods_builtin_methods_and_partials_are_pointers(net):
    log, table = [], {}
    with tqdm(total=5, file=io.StringIO()) as bar:
        apply(bar.update, 3)
        assert bar.n == 3
    apply(log.append, 1)
    apply(functools.partial(log.insert, 0), 0)
    apply(table.__setitem__, "k", 2)
    assert (log, table) == ([0, 1], {"k": 2})


def test_functions_deep_inside_containers_and_dataclasses_are_pointers(net):
    @dataclasses.dataclass(frozen=True, slots=True)
    class Hooks:
        each: list

    Pair = namedtuple("Pair", "left right")

    @dc.at("A")
    def fire(config):
        hooks, pair, bag, keyed, default = config["all"]
        for hook in [*hooks.each, pair.left, *bag, *keyed, default["x"]]:
            hook(dc.here())

    log = []
    hook = log.append
    default = defaultdict(list, x=hook)
    fire({"all": (Hooks([hook]), Pair(hook, 0), {hook}, {hook: 1}, default)})
    assert log == ["A"] * 5


def test_a_closure_over_a_connection_and_a_lock_works_from_a_third_node(net):
    @dc.at("A")
    def open_table():
        connection, lock = sqlite3.connect(":memory:"), threading.Lock()
        connection.execute("create table t (x)")

        def insert(x):
            with lock:
                connection.execute("insert into t values (?)", [x])
                return dc.here(), connection.execute("select sum(x) from t").fetchone()[0]

        return insert

    insert = open_table()
    assert insert(1) == ("A", 1)
    before = net.stats()["driver"]["messages"]
    assert apply_on_b(insert, 2) == ("A", 3)
    assert net.stats()["driver"]["messages"] - before == 1


def test_a_pointer_that_comes_home_is_the_original(net):
    def original():
        pass

    assert echo(original) is original
    assert echo(apply) is apply


@dc.at("A")
def ping(n):
    return 0 if n == 0 else 1 + pong(n - 1)


@dc.at("B")
def pong(n):
    return 0 if n == 0 else 1 + ping(n - 1)


@pytest.mark.heavy
@pytest.mark.timeout(300)
def test_two_loci_call_each_other_ten_thousand_deep(net):
    assert ping(10_000) == 10_000


def test_calls_nest_two_thousand_deep_through_the_driver(net):
    def down(n):
        return sys.getrecursionlimit() if n == 0 else apply(down, n - 1)

    assert down(2000) == sys.getrecursionlimit() < 10_000


def test_a_solver_written_in_c_calls_an_objective_on_another_locus(net):
    @dc.at("A")
    def integrate(f):
        from scipy.integrate import quad

        return quad(f, 0, 3)[0]

    @dc.at("B")
    def square():
        return lambda x: x * x * (dc.here() == "B")

    assert integrate(square()) == pytest.approx(9)


def test_a_callback_runs_on_the_waiting_thread_and_takes_its_lock(net):
    lock = threading.RLock()

    def callback():
        with lock:
            return threading.get_ident()

    with lock:
        assert apply(apply_on_b, callback) == threading.get_ident()
        assert dc.parmap(apply, [callback] * 3) == [threading.get_ident()] * 3


def test_a_stored_callback_fires_while_the_driver_is_idle(net):
    @dc.at("A")
    def soon(callback):
        threading.Timer(0.05, callback, ["late"]).start()

    seen = []
    soon(lambda word: seen.append((word, threading.current_thread() is threading.main_thread())))
    assert eventually(lambda: seen) == [("late", False)]


def test_a_thread_pool_on_a_node_calls_pointers_that_call_that_node_back(net):
    @dc.at("A")
    def fan_out(f):
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(f, range(8)))

    assert fan_out(lambda x: x * 2) == list(range(0, 16, 2))
    assert fan_out(lambda x: echo(x) + 1) == list(range(1, 9))


def test_eight_driver_threads_each_get_their_own_answers_and_callbacks(net):
    def work(n):
        me = threading.get_ident()
        return [apply(lambda x: (x, threading.get_ident() == me), (n, i)) for i in range(20)]

    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(work, range(8)))
    assert answers == [[((n, i), True) for i in range(20)] for n in range(8)]


def test_a_pointer_has_the_name_docstring_and_signature_of_its_function(net):
    def model(x, slope=2, *, lock=threading.Lock()):  # noqa: B008
        """A line."""

    @dc.at("A")
    def describe(f):
        return f.__name__, f.__doc__, str(inspect.signature(f))

    assert describe(model) == ("model", "A line.", "(x, slope=2, *, lock=Ellipsis)")


def test_both_front_ends_call_each_other(net):
    closure = net.run("{λ(x, f). (here(), f(x))} @ B")
    assert closure(2, lambda x: (dc.here(), x)) == ("B", ("driver", 2))
    assert net.run("echo(twice(3)) @ C", echo=echo, twice=lambda x: 2 * x) == 6
    assert net.run("{λx. (here(), x)} @ any")(1) == ("driver", 1)


def test_a_callback_from_a_nodes_thread_pool_runs_on_the_waiting_driver_thread(net):
    @dc.at("A")
    def in_a_thread(f):
        with ThreadPoolExecutor() as pool:
            return pool.submit(f).result()

    assert in_a_thread(lambda: threading.get_ident()) == threading.get_ident()


def test_the_same_bound_method_is_an_equal_pointer(net):
    log, bar, shelf = [], io.StringIO(), dc.at("B")(lambda: dc.ref([]))()
    same = dc.at("A")(lambda a, b: a == b)
    assert same(log.append, log.append)
    assert same(shelf.append, shelf.append)
    assert not same(log.append, [].append)
    assert not same(bar.write, bar.read)


@pytest.mark.needs_processes("output")
def test_a_redirection_on_a_node_belongs_to_its_own_call(net, capsys):
    @dc.at("A")
    def quietly(f):
        with contextlib.redirect_stdout(io.StringIO()) as captured:
            f()
            print("captured")
        return captured.getvalue()

    assert quietly(dc.at("B")(lambda: dc.at("A")(print)("heard"))) == "captured\n"
    assert capsys.readouterr().out == "heard\n"


def test_functions_that_only_compute_travel_and_those_with_effects_stay(net):
    is_pointer = dc.at("A")(lambda f: repr(f).endswith("at driver>"))
    pure = [math.sqrt, np.sin, np.mean, np.linalg.norm, special.erf, partial(np.round, decimals=1)]
    effects = [print, np.save, np.random.seed, np.set_printoptions, partial(np.add, [1]), np.seterr]
    assert dc.parmap(is_pointer, pure + effects) == [False] * 6 + [True] * 6
    assert net.run("{is_pointer(f)} @ B", is_pointer=is_pointer, f=math.sqrt)
