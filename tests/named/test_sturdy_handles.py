"""Rebuilt and durable objects, pools and broadcasts whose driver has left."""

import pytest

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(400)]


def test_handles_in_shared_work_after_a_restart_though_their_driver_has_left(laptop):
    laptop.run("""
        net = dc.connect({"loci": {"gpu": {"max_restarts": 1}}}, name="sturdy")
        STEP = 2

        class Counter:
            def __init__(self, count):
                self.count = count

            def bump(self):
                self.count += STEP
                return self.count

        net.shared["rebuilt"] = dc.at("gpu", rebuild=True, retries=1)(Counter)(10)
        net.shared["durable"] = dc.durable("counter", dc.at("gpu", retries=1)(Counter), 20)
        net.shared["rebuilt"].bump(), net.shared["durable"].bump()
    """)
    code = """
        net = dc.connect(name="sturdy")
        dc.submit(dc.at("gpu")(os._exit), 1).exception()
        print(net.shared["rebuilt"].bump(), net.shared["durable"].bump(), list(net.saved))
        net.stop()
    """
    assert laptop.run(code, "second").stdout == "12 24 ['counter']\n"
    assert len(list(laptop.folder.glob(".dcesh/storage/sturdy/*/record"))) == 1


def test_a_pool_is_resized_with_no_driver_and_its_new_replica_gets_a_broadcast(laptop):
    laptop.run("""
        import numpy as np

        net = dc.connect({"loci": {"pool": {"replicas": 1}}}, name="sized")
        model = dc.at("pool", rebuild=True)(lambda w: lambda: (int(w.sum()), w.flags.writeable))
        net.shared["model"] = model(dc.broadcast(np.ones(10**6)))

        @dc.at("pool")
        def count(shared):
            while len(dc.loci("pool")) < 2:
                shared["progress"] = dc.here()
                time.sleep(0.1)

        net.start("job", count, net.shared)
    """)
    assert laptop.dcesh("resize", "sized", "pool", "2").stdout == "Asked for 2 of pool.\n"
    assert laptop.dcesh("resize", "sized", "poll", "2").returncode == 2
    code = """
        net = dc.connect(name="sized")
        net.shared["job"].result()
        print(net.shared["progress"], dc.at("pool/1")(lambda f: f())(net.shared["model"]))
        net.stop()
    """
    assert laptop.run(code, "second").stdout == "pool/0 (1000000, False)\n"
