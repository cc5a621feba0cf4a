"""This made the record in `home`, with Python 3.11. With `check`, it reads that record."""

import os
import sys
import time

import dcesh_ray as dc

STEP = 2


class Counter:
    def __init__(self, count):
        self.count = count

    def add(self):
        import helper

        return self.count + STEP + helper.OFFSET

    def wait(self, shared):
        print("waiting")
        while "go" not in shared:
            time.sleep(0.1)
        return self.add()


def make():
    net = dc.connect({"loci": {"gpu": {"max_restarts": 1}}}, name="sample")
    shared = net.shared
    shared["notes"] = {"lr": 0.1}
    shared["rebuilt"] = rebuilt = dc.at("gpu", rebuild=True, retries=1)(Counter)(10)
    rebuilt.count = 20
    shared["durable"] = dc.durable("counter", dc.at("gpu")(Counter), 30)
    shared["function"] = dc.at("gpu")(lambda: STEP)
    shared["ref"] = dc.at("gpu")(list)()
    net.start("done", dc.at("gpu")(lambda: print("was here") or 42)).result()
    net.start("running", rebuilt.wait, shared)
    time.sleep(3)
    os._exit(0)


def check():
    net = dc.connect(name="sample")
    shared = net.shared
    shared["go"] = True
    assert (shared["notes"], shared["function"]()) == ({"lr": 0.1}, 2)
    assert (shared["rebuilt"].add(), shared["durable"].add()) == (122, 132)
    assert (shared["done"].result(), shared["running"].result()) == (42, 122)
    assert "restarted" in str(dc.submit(shared["ref"].pop).exception())
    net.stop()


check() if "check" in sys.argv else make()
