"""What a call leaves in a context variable or a thread local is its caller's, and no other's."""

import asyncio
import contextvars
import decimal
import functools
import gc
import sqlite3
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

import dcesh_ray as dc
from tests.twice import script_twice, twice
from tests.waiting import eventually


class Auth:
    def __init__(self):
        self.user, self.local = contextvars.ContextVar("user", default=None), threading.local()

    def log_in(self, name):
        self.user.set(name)
        self.local.name = name

    def by_context(self):
        return self.user.get()

    def by_thread(self):
        return getattr(self.local, "name", None)


def on_a_thread(function, *args):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args).result()


def seen_by_each_caller(dc, auth, read):
    def as_bob():
        auth.log_in("bob")
        return read()

    auth.log_in("alice")
    others = [on_a_thread(read), on_a_thread(as_bob), on_a_thread(read)]
    dc.submit(auth.log_in, "carol").result()
    return [*others, dc.submit(read).result(), *dc.parmap(lambda _: read(), [0]), read()]


EACH_THEIR_OWN = [None, "bob", None, None, "alice", "alice"]


@twice(EACH_THEIR_OWN, locus=["A", "threaded"])
def test_threads_and_jobs_each_have_their_own_variables(dc, locus):
    auth = dc.at(locus)(Auth)()
    return contextvars.Context().run(seen_by_each_caller, dc, auth, auth.by_context)


@pytest.mark.needs_processes("takeover")
@twice(EACH_THEIR_OWN, locus=["A", "threaded"])
def test_threads_and_jobs_each_have_their_own_thread_locals(dc, locus):
    auth = dc.at(locus)(Auth)()
    return on_a_thread(seen_by_each_caller, dc, auth, auth.by_thread)


@twice(["alice", None, "root", "root", "admin"])
def test_requests_that_share_a_thread_but_not_a_context_are_kept_apart(dc):
    auth = dc.at("A")(Auth)()

    def handle(name):
        if name:
            auth.log_in(name)
        return auth.by_context()

    def serve():
        seen = [contextvars.copy_context().run(handle, name) for name in ("alice", None)]
        handle("root")
        earlier = contextvars.copy_context()
        contextvars.copy_context().run(handle, "bob")
        seen.append(handle(None))
        handle("admin")
        return [*seen, earlier.run(handle, None), handle(None)]

    return on_a_thread(serve)


@twice(["alice", None, "bob"])
def test_asyncio_tasks_are_kept_apart(dc):
    auth = dc.at("A")(Auth)()

    async def handle(name):
        if name:
            auth.log_in(name)
        await asyncio.sleep(0)
        return auth.by_context()

    async def serve():
        return await asyncio.gather(*map(handle, ("alice", None, "bob")))

    return asyncio.run(serve())


@twice(["alice", "alice", "bob", "bob", "bob", None])
def test_a_variable_follows_its_chain_by_any_route(dc):
    auth, through = dc.at("B")(Auth)(), dc.at("A")(lambda f, *args: f(*args))

    def walk():
        through(auth.log_in, "alice")
        seen = [auth.by_context(), through(lambda: through(auth.by_context))]
        seen += dc.at("C")(lambda f, read: [f() or read()])(
            lambda: auth.log_in("bob"), auth.by_context
        )
        return [*seen, auth.by_context(), through(auth.by_context)]

    return [*on_a_thread(walk), through(auth.by_context)]


@twice(["alice", "bob", None])
def test_a_generators_step_and_a_block_pass_on_what_their_own_calls_have_set(dc):
    auth = dc.at("B")(Auth)()

    @dc.at("A")
    def log_in_each(auth, names):
        for name in names:
            yield auth.log_in(name)

    @dc.at("A")
    class Session:
        def __init__(self, auth):
            self.auth = auth

        def __enter__(self):
            self.auth.log_in("bob")

        def __exit__(self, *_):
            self.auth.log_in(None)

    def run():
        next(log_in_each(auth, ["alice"]))
        seen = [auth.by_context()]
        with Session(auth):
            seen.append(auth.by_context())
        return [*seen, auth.by_context()]

    return on_a_thread(run)


@twice(["0.33", "0.3333333333333333333333333333"])
def test_a_change_in_place_to_the_decimal_context_is_one_threads(dc):
    third = dc.at("A")(lambda: str(decimal.Decimal(1) / 3))
    set_digits = dc.at("A")(lambda n: setattr(decimal.getcontext(), "prec", n))
    return [on_a_thread(lambda: [third(), set_digits(2), third()][-1]), on_a_thread(third)]


@pytest.mark.needs_processes("takeover")
@twice([list(range(1, 21))] * 4)
def test_each_calling_thread_keeps_a_connection_that_works_on_one_thread_only(dc):
    @dc.at("threaded")
    class Rows:
        def __init__(self):
            self.local = threading.local()

        def add(self):
            if not hasattr(self.local, "db"):
                self.local.db = sqlite3.connect(":memory:")
                self.local.db.execute("create table rows (n)")
            return self.local.db.execute("insert into rows values (0)").lastrowid

    rows = Rows()
    jobs = [dc.submit(on_a_thread, lambda: [rows.add() for _ in range(20)]) for _ in range(4)]
    return [job.result() for job in jobs]


@pytest.mark.needs_processes("takeover")
@twice("new")
def test_a_branch_that_changed_nothing_does_not_undo_one_that_ended_meanwhile(dc):
    auth = dc.at("A")(Auth)()
    wait_or_set = dc.at("A")(lambda auth, step: step(auth) if step else auth.log_in("new"))

    def run():
        auth.log_in("old")
        dc.parmap(functools.partial(wait_or_set, auth), [lambda auth: auth.by_thread(), None])
        return auth.by_thread()

    return on_a_thread(run)


def test_the_state_of_a_thread_that_has_ended_is_freed(net):
    @dc.at("B")
    class Sessions(Auth):
        def open(self):
            session = threading.Event()
            self.gone = weakref.ref(session)
            self.user.set(session)

        def is_open(self):
            gc.collect()
            return self.gone() is not None

    sessions, through = Sessions(), dc.at("A")(lambda f: f())
    assert on_a_thread(lambda: through(sessions.open) or sessions.is_open())
    eventually(lambda: gc.collect() >= 0 and not sessions.is_open())


@pytest.mark.needs_processes("modules")
def test_what_an_import_sets_is_there_though_a_branch_made_the_import(address, tmp_path):
    money = """
        import decimal
        decimal.getcontext().prec = 3
        def third(_=None): return str(decimal.Decimal(1) / 3)
    """
    script = """
        import dcesh_ray as dc, money
        third = dc.at("A")(lambda n: money.third())
        print(dc.parmap(third, [1, 2]), third(3))
    """
    assert script_twice(tmp_path, address, script, money=money) == "['0.333', '0.333'] 0.333\n"
