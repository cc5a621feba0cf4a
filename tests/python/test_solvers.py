"""Calls that wait inside compiled solvers, and overlap."""

import sqlite3
import threading
import time

import numpy as np
import pytest
from scipy import integrate, optimize

import dcesh_ray as dc
from tests.twice import compare

POWERS = (1, 0.5, 2.5)


def by_quad(f):
    return integrate.quad(f, 0, 2, epsabs=1e-3, epsrel=1e-3)[0]


def by_odeint(f):
    return integrate.odeint(lambda y, t: f(t), 0.0, [0, 2], rtol=1e-3, atol=1e-3)[-1, 0]


def by_vode(f):
    return integrate.ode(lambda t, y: f(t)).set_initial_value(0.0).integrate(2)[0]


def by_lsoda(f):
    return integrate.solve_ivp(lambda t, y: [f(t)], (0, 2), [0.0], method="LSODA").y[0, -1]


def by_fsolve(f):
    return optimize.fsolve(lambda x: f(x[0]) - 2, 1.0)[0]


def by_brentq(f):
    return optimize.brentq(lambda x: f(x) - 2, 0, 5)


SOLVERS = (by_quad, by_odeint, by_vode, by_lsoda, by_fsolve, by_brentq)


def in_the_driver(dc, solve):
    power = dc.at("A")(lambda x, k: abs(x) ** k)
    return dc.parmap(lambda k: float(solve(lambda x: power(float(x), k))), POWERS)


def on_a_node(dc, solve):
    there = dc.at("A")(lambda solve, f: float(solve(lambda x: f(float(x)))))
    jobs = [dc.submit(there, dc.anywhere(solve), lambda x, k=k: abs(x) ** k) for k in POWERS]
    return [job.result(60) for job in jobs]


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("program", [in_the_driver, on_a_node])
def test_solvers_that_overlap_give_their_own_answers(net, program, solve):
    assert len(set(compare(program, solve=solve))) == 3


def test_a_call_that_started_earlier_waits_until_the_solver_has_left(net):
    def program(dc):
        power = dc.at("A")(lambda x, k: abs(x) ** k)

        def branch(k):
            power(0.0, k)  # so that all have started on one thread
            return by_odeint(lambda x: power(float(x), k))

        return dc.parmap(branch, POWERS)

    assert compare(program)[0] == pytest.approx(2, abs=0.01)


def test_solvers_still_overlap_and_run_one_piece_at_a_time(net):
    meeting = dc.at("A")(lambda: dc.ref(threading.Barrier(3)))()
    running, most = [], []

    def branch(_):
        met = []

        def integrand(x):
            if not met:
                met.append(meeting.wait(20))
            running.append(x)
            time.sleep(0.001)
            most.append(len(running))
            running.pop()
            return 1

        return round(by_quad(integrand))

    assert dc.parmap(branch, range(3)) == [2, 2, 2]
    assert max(most) == 1


@pytest.mark.parametrize(
    "outer",
    [
        lambda f: max(range(3), key=f),
        lambda f: np.vectorize(f)([1, 2]),
        lambda f: optimize.minimize(lambda x: f(x[0]) ** 2, [1.0], method="Nelder-Mead", tol=1),
        lambda f: integrate.solve_ivp(lambda t, y: [f(t)], (0, 1), [0.0]),
    ],
)
def test_code_that_is_no_solver_moves_nothing_to_another_thread(net, outer):
    db, echo = sqlite3.connect(":memory:"), dc.at("A")(float)

    def branch(n):
        outer(echo)
        return db.execute("select ?", [n]).fetchone()[0]

    assert dc.parmap(branch, range(3)) == [0, 1, 2]
    db.close()


def test_a_callback_from_inside_a_solver_runs_on_that_solvers_thread(net):
    apply = dc.at("A")(lambda f: f())

    def branch(_):
        threads = set()
        by_quad(lambda x: threads.add(apply(threading.get_ident)) or 1)
        return threads == {threading.get_ident()}

    assert dc.parmap(branch, range(3)) == [True] * 3


@pytest.mark.needs_processes("takeover")
def test_a_solver_that_waits_for_a_lock_which_it_holds_back_says_so(net):
    @dc.at("A")
    def clash(wait):
        lock = threading.Lock()

        def holder():
            with lock:
                wait()

        def solver():
            by_quad(lambda x: lock.acquire())

        dc.parmap(lambda f: f(), [holder, solver])

    with pytest.raises(dc.DceshError, match=r"inside a solver.*max_concurrency"):
        clash(lambda: time.sleep(0.1))


def test_a_failure_cancels_the_solvers_on_other_threads(net):
    forever, unwound = dc.at("A")(lambda: dc.ref(threading.Event()))(), []

    def branch(n):
        try:
            by_quad(lambda x: 1 / 0 if n == 2 else forever.wait())
        finally:
            unwound.append(n)

    with pytest.raises(ZeroDivisionError):
        dc.parmap(branch, range(3))
    assert sorted(unwound) == [0, 1, 2]
