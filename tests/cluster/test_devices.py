"""Devices that dial in to the local cluster. tests/hosts has one behind NAT, whose link is cut."""

import json
import signal

import pytest

from tests import processes

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(400)]

MAKE = """
    loci = {"gpu": None, "edge": {"dial_in": True}, "cams": {"dial_in": True, "max_replicas": 2}}
    net = dc.connect({"loci": loci, "storage_path": "saves"}, address=sys.argv[1], name="field")
    print(net.status()["edge"]["state"])
"""
USE = """
    import logging, threading, numpy as np, ray, helper
    net = dc.connect(address=sys.argv[1], name="field")
    edge = dc.at("edge")

    @edge
    def frames(size):
        print("filming on", dc.here())
        yield from (np.full(size, n) for n in range(5))

    with net.trace() as trace:
        print([int(frame.sum()) for frame in dc.stream(frames(100_000))])
    length = edge(lambda a, f: f(helper.double(a)))(np.ones(10**6), dc.at("gpu")(len))
    print(length, "edge" in trace._repr_html_())
    total = dc.at("cams/0")(lambda w: (dc.here(), int(w.sum())))
    print(edge(lambda w: total(w))(dc.broadcast(np.ones(10**6))))
    print(sorted(set(dc.parmap(dc.at("cams")(lambda _: time.sleep(0.1) or dc.here()), range(9)))))
    try:
        with dc.timeout(0.5):
            edge(time.sleep)(1000)
    except TimeoutError:
        print(type(dc.submit(edge(lambda ref: ref.hex()), ray.put(1)).exception()).__name__)
    dc.durable("rows", edge(list)).append(1)
    time.sleep(0.5)
    print(net.stats()["edge"]["closures"], "ray" in edge(lambda: list(sys.modules))())
"""
AVOID = """
    import psutil
    net = dc.connect(address=sys.argv[1], name="field")
    device = psutil.Process(net.status()["cams/0"]["pid"])
    stopped, where = [device, *device.children(recursive=True)], dc.at("cams")(dc.here)
    for process in stopped:
        process.suspend()
    try:
        while not net.status()["cams/0"]["away"]:
            pass
        with dc.timeout(60):
            print({where() for _ in range(4)}, set(dc.at("gpu")(lambda: [where(), where()])()))
    finally:
        for process in stopped:
            process.resume()
    with dc.timeout(60):
        while where() != "cams/0":
            pass
"""
AGAIN = """
    net = dc.connect(address=sys.argv[1], name="field")
    print(dc.fetch(dc.durable("rows", dc.at("edge")(list))))
    net.stop()
"""


def command(site, name="field", locus="edge"):
    return [*processes.DCESH, "serve", name, locus, "--address", site.client_address]


def serve(site, command):
    return processes.running(command, env=site.env, cwd=site.folder)


def drive(site, code):
    done = site.run([*site.driver(code), site.address])
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_device_is_a_full_locus_and_a_wrong_one_is_refused_with_the_fix(site):
    (site.folder / "helper.py").write_text("def double(x): return 2 * x")
    assert drive(site, MAKE) == "starting\n"
    with (
        serve(site, command(site)) as edge,
        serve(site, command(site, locus="cams")) as one,
        serve(site, command(site, locus="cams")) as two,
    ):
        served = {each.stderr.readline().split("`")[1] for each in (edge, one, two)}
        assert served == {"edge", "cams/0", "cams/1"}
        assert drive(site, USE).splitlines() == [
            "filming on edge",
            "[0, 100000, 200000, 300000, 400000]",
            "1000000 True",
            "('cams/0', 1000000)",
            "['cams/0', 'cams/1']",
            "TransferError",
            "0 False",
        ]
        assert drive(site, AVOID) == "{'cams/1'} {'cams/1'}\n"
        for wrong, fix in [
            (command(site), "`edge` is already served"),
            (command(site, name="feld"), "did you mean `field`"),
            (command(site, locus="gpu"), "give it `dial_in: true`"),
            ([*command(site)[:-1], site.address], "ray://HOST:10001"),
        ]:
            done = site.run(wrong)
            assert done.returncode and fix in done.stderr and "Traceback" not in done.stderr
        edge.send_signal(signal.SIGINT)
        assert (edge.wait(30), edge.stderr.read()) == (0, "dcesh: stopped\n")
        with serve(site, command(site)) as again:
            assert drive(site, AGAIN) == "[1]\n"
            assert [each.wait(120) for each in (again, one, two)] == [0, 0, 0]


FLEET = """
    loci = {"cams": {"dial_in": True, "max_replicas": 2}}
    net = dc.connect({"loci": loci}, address=sys.argv[1], name="fleet")

    @dc.at("cams", rebuild=True)
    class Camera:
        gain = 1
        def set_gain(self, gain): self.gain = gain
        def read(self): return self.gain

    anyone, by_name = dc.submit(dc.at("cams")(dc.here)), dc.submit(dc.at("cams/hall")(dc.here))
    tell(anyone.result(100))
    camera = Camera()
    tell(dc.each(camera.set_gain, keep=True)(2))
    tell(by_name.result(100), dc.each(camera.read)())
    while net.status()["cams/hall"]["state"] != "starting":
        time.sleep(0.1)
    camera.gain = 3
    tell("set")
    tell(dc.at("cams/hall")(lambda: camera.read())(), sorted(dc.loci("cams")))
    net.stop()
"""


def test_a_device_has_its_name_when_it_returns_and_gets_what_was_kept_meanwhile(site):
    def named(name):
        return [*command(site, "fleet", "cams"), "--as", name]

    def told():
        return json.loads(driver.stdout.readline() or pytest.fail(driver.stderr.read()))

    with site.start([*site.driver(FLEET), site.address]) as driver:
        assert any("serve `cams/hall`" in line and "--as hall" in line for line in driver.stderr)
        with serve(site, named("porch")):
            assert (told(), told()) == (["cams/porch"], [{"cams/porch": None}])
            with serve(site, named("hall")) as hall:
                assert told() == ["cams/hall", {"cams/hall": 2, "cams/porch": 2}]
                for name, fix in ("hall", "another name"), ("attic", "more `max_replicas`"):
                    assert fix in site.run(named(name)).stderr
                hall.send_signal(signal.SIGINT)
                assert (hall.wait(30), told()) == (0, ["set"])
            with serve(site, named("hall")):
                assert told() == [3, ["cams/hall", "cams/porch"]]
                assert driver.wait(120) == 0


RETURN = """
    import ray
    edge = {"dial_in": True, "checkpoint_interval": 1000}
    net = dc.connect({"loci": {"edge": edge}}, address=sys.argv[1], name="return")
    tell("made")
    net.shared["rows"] = rows = dc.durable("rows", dc.at("edge")(list))
    rows.append(1), rows.append(2)
    os.kill(ray.get(net._driver._keeper.__ray_call__.remote(lambda _: os.getpid())), 9)
    first = net._node
    while net._node is first:
        time.sleep(0.1)
    tell(dc.fetch(net.shared["rows"]))
    net.stop()
"""


def test_a_device_saves_and_dials_in_again_when_its_network_has_come_back(site):
    with site.start([*site.driver(RETURN), site.address]) as driver:
        assert driver.stdout.readline() == '["made"]\n'
        with serve(site, command(site, "return")) as device:
            found, errors = driver.communicate(timeout=200)
            assert (found, device.wait(120)) == ("[[1, 2]]\n", 0), errors
