"""Random programs that change their arguments and globals. Marks must not change the answer.

    python -m tests.stateful COUNT [--first SEED] [--ray] [--show]

A program has functions on three loci, callbacks that call those, a module, a pinned class, a
generator, exceptions and jobs. No locus keeps an argument, as what it keeps is a copy.
"""

import argparse
import importlib
import random
import sys
import tempfile
from concurrent.futures import Future
from pathlib import Path

import numpy as np

import dcesh_ray as dc

LOCI = ["A", "B", "C"]

MODULE = """
items, count = [5], 0

class Meter:
    readings = []
    def note(self, k): self.readings.append(k % 7); return len(self.readings)

def bump(k):
    global count
    count += k % 5
    items.append(count)
    return count + Meter().note(k)
"""

PRELUDE = """
import collections

class Box:
    made = 0
    def __init__(self):
        self.n, self.part = 0, []
        Box.made += 1

class Failed(Exception): pass

rows, table, box, cells, total = [1], {"n": 0, "part": []}, Box(), np.zeros(3, int), 0
queue, tags = collections.deque([1], 4), set()

def change(x, k):
    if isinstance(x, list | collections.deque): x.append(k) if k % 3 or not x else x.pop()
    elif isinstance(x, dict): x["n"] += k; x[k % 3] = k
    elif isinstance(x, set): x.add(k % 5) if k % 4 else x.clear()
    elif isinstance(x, np.ndarray): x[k % 3] += k
    else: x.n = (x.n * 2 + k) % 1009

def part(x):
    return x["part"] if isinstance(x, dict) else getattr(x, "part", x)

def link(x, y):
    if isinstance(x, dict): x["part"] = y
    elif isinstance(x, Box): x.part = y

def shape(x, seen):
    if isinstance(x, int): return x
    if id(x) in seen: return "again", seen[id(x)]
    seen[id(x)] = len(seen)
    if isinstance(x, set): return tuple(sorted(x))
    if isinstance(x, np.ndarray): return tuple(x.tolist())
    parts = (x.n, x.part) if isinstance(x, Box) else x.values() if isinstance(x, dict) else x
    return tuple(shape(each, seen) for each in parts)

def read(*xs):
    return sum(map(ord, repr(shape(list(xs), {})))) % 97
"""
GLOBALS = ["rows", "table", "box", "cells", "queue", "tags"]


class Writer:
    def __init__(self, seed):
        self.pick = random.Random(seed)
        #: What the next function may call.
        self.functions, self.callbacks, self.has_objects = [], [], False

    def value(self, names):
        form = self.pick.choice(["{}"] * 5 + ["part({})"] * 3 + ["Box()", "[k, {}]"])
        return form.format(self.pick.choice(names))

    def statement(self, names, has_back):
        pick = self.pick

        def value():
            return self.value(names)

        kinds = [
            f"change({value()}, k + {pick.randrange(9)})",
            f"change({value()}, k + 1)",
            f"k = read({value()}, {value()}) + total % 5 + Box.made % 3",
            f"link({value()}, {value()})",
            "total += k",
            f"rows = [k, {value()}]",
            f"k += {value()} is {value()}",
            pick.choice(["k += helper.bump(k) % 7", "k += len(helper.items)", "helper.count += 1"]),
        ]
        if has_back:
            kinds += [f"k = back({value()})"] * 2
        back = "back" if has_back else pick.choice(self.callbacks or ["id"])
        if self.functions and back != "id":
            call = f"{pick.choice(self.functions)}, {value()}, {value()}, {back}"
            kinds += [
                f"got, k = attempt(direct, {call}); k += got is {value()}; change(got, k)",
                f"got, k = attempt(direct, {call}); link({value()}, got)",
                f"got, k = attempt(as_job, {call}); k += got is {value()}",
            ]
        if self.has_objects:
            kinds += [
                f"k = counter.step({value()}, {value()})",
                f"k = sum(steps({value()}, {value()})) % 97",
            ]
        return pick.choice(kinds)

    def body(self, count, names, has_back=False, indent=4):
        names = [*names, *self.pick.sample(GLOBALS, 2)]
        lines = ["global total, rows", "k = 1"]
        lines += (self.statement(names, has_back) for _ in range(count))
        return "".join(f"{' ' * indent}{line}\n" for line in lines)

    def mark(self):
        return f"@at({self.pick.choice(LOCI)!r})\n"

    def program(self):
        pick = self.pick
        text = PRELUDE + (
            "def direct(f, *args): return f(*args)\n"
            "def as_job(f, *args): return submit(f, *args).result()\n"
            "def attempt(how, *call):\n"
            "    try: return how(*call)\n"
            "    except Failed as error: return error.args\n"
        )
        text += f"{self.mark()}class Counter:\n    calls, n = [], 0\n    def step(self, x, y):\n"
        text += self.body(2, ["x", "y"], indent=8)
        text += "        self.n += 1; self.calls.append(k)\n        return k + self.n\n"
        text += f"{self.mark()}def steps(x, y):\n{self.body(1, ['x', 'y'])}    yield k\n"
        text += f"    {self.statement(['x', 'y'], False)}\n    yield k\n"
        text += f"{self.mark()}def look(x): return read(x, rows, box) + total\n"
        self.has_objects = True
        for n in range(5):
            text += f"def back{n}(x):\n{self.body(2, ['x'])}    return k\n"
            self.callbacks.append(f"back{n}")
            ending = pick.choice(["return {}, k"] * 3 + ["raise Failed({}, k)"])
            text += f"{self.mark()}def f{n}(x, y, back):\n{self.body(3, ['x', 'y'], True)}"
            text += f"    {ending.format(self.value(['x', 'y', pick.choice(GLOBALS)]))}\n"
            # Each function calls only the last one before it, so that a program stays short.
            self.functions = [f"f{n}"] if n < 4 else [f"f{m}" for m in range(5)]
            self.callbacks = ["back0"] if n < 3 else self.callbacks
        names = ["a", "b", *GLOBALS]
        text += "def main(a, b):\n    global counter\n    counter = Counter()\n"
        text += self.body(8, names)
        text += f"    job = submit(look, {self.value(names)})\n"
        text += f"    change({self.value(names)}, k); total += 1; rows = [k]\n"
        state = "a, b, rows, table, box, cells, queue, tags, helper.items, helper.Meter.readings"
        return text + f"    return k, job.result(), total, helper.count, shape([{state}], {{}})\n"


def _at_once(f, *args):
    job = Future()
    try:
        job.set_result(f(*args))
    except Exception as error:
        job.set_exception(error)
    return job


def answer(seed, folder, is_marked):
    name = f"stateful_{seed}_{is_marked}"
    (folder / f"{name}.py").write_text(MODULE)
    importlib.invalidate_caches()
    at, submit = (dc.at, dc.submit) if is_marked else (lambda _: lambda f: f, _at_once)
    space = {"__name__": "__main__", "at": at, "submit": submit, "np": np}
    try:
        space["helper"] = importlib.import_module(name)
        exec(compile(Writer(seed).program(), f"<program {seed}>", "exec"), space)
        return space["main"]([2], space["Box"]())
    finally:
        space.clear()


def check(seed, folder):
    """The folder must be on `sys.path`, and a network with the `LOCI` must be open."""
    assert answer(seed, folder, True) == answer(seed, folder, False), f"seed {seed}"


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--ray", action="store_true")
    parser.add_argument("--show", action="store_true")
    given, failed = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        sys.path.insert(0, folder)
        for seed in range(given.first, given.first + given.count):
            if given.show:
                print(Writer(seed).program().removeprefix(PRELUDE))
            network = dc.connect(LOCI, in_process=not given.ray)
            try:
                with dc.timeout(20):
                    check(seed, Path(folder))
            except Exception as error:
                print(f"{seed}: {error!r:.200}", flush=True)
                failed.append(seed)
                if given.show:
                    raise
            if not given.ray:
                network.close()
    print(f"{given.count - len(failed)} of {given.count} programs agree")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
