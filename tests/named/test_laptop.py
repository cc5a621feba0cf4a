"""One named network, from its making to its end. The tests follow each other."""

import json
import stat

import psutil
import pytest

from tests import processes
from tests.waiting import eventually

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(240)]

TOPOLOGY = {"loci": {"gpu": None, "edge": {"max_restarts": -1}}}

FIRST = f"""
    import numpy as np
    net = dc.connect({TOPOLOGY}, name="lab")
    logging.basicConfig(level=logging.INFO)
    SCALE = 3

    @dc.at("edge", retries=2)
    def late(n):
        import helper
        return helper.OFFSET + SCALE * n

    @dc.at("gpu")
    class Server:
        def __init__(self):
            self.go = False
        def predict(self, n):
            return late(n)

    @dc.at("gpu")
    def train(server, data):
        print("epoch 1")
        wait = dc.at("edge")(time.sleep)
        while not server.go:
            wait(0.05)
        logging.info("epoch 2")
        dc.submit(dc.at("edge")(os._exit), 1).exception()
        return late(int(data.sum()))

    net.shared["server"] = server = Server()
    net.start("run-1", train, server, np.ones(10**6))
    with warnings.catch_warnings(record=True) as told:
        net.shared["callback"] = lambda: 1
    print(told[0].message)
    os.kill(os.getpid(), 9)
"""


@pytest.fixture(scope="module")
def lab(laptop):
    script = laptop.script(FIRST, "first", {"helper": "OFFSET = 7"})
    done = processes.run(script, env=laptop.env)
    assert done.returncode == -9, done.stderr
    (laptop.folder / "first" / "helper.py").unlink()
    return done


def test_a_pointer_into_a_driver_is_warned_of(lab):
    assert "points to `<lambda>`, which is in a driver" in lab.stdout


def test_the_command_shows_the_network_its_job_and_the_log(lab, laptop):
    assert laptop.dcesh("status").stdout == "lab\n"
    eventually(lambda: laptop.dcesh("logs", "lab", "run-1").stdout == "epoch 1\n", 60)
    status = json.loads(laptop.dcesh("status", "lab", "--json").stdout)
    assert status["jobs"]["run-1"]["state"] == "running"
    assert status["loci"]["gpu"]["calls"][0]["function"] == "train"


def test_the_command_reaches_the_network_though_programs_run_in_one_process(
    lab, laptop, monkeypatch
):
    monkeypatch.setitem(laptop.env, "DCESH_IN_PROCESS", "1")
    assert laptop.dcesh("logs", "lab", "run-1").stdout == "epoch 1\n"


def test_the_record_is_private_and_has_a_format(lab, laptop):
    record = laptop.folder / ".dcesh/networks/lab.json"
    assert [stat.S_IMODE(path.stat().st_mode) for path in (record, record.parent)] == [0o600, 0o700]
    assert json.loads(record.read_text())["format"] == 1


def test_the_job_needs_nothing_of_its_killed_driver_and_the_next_one_gets_it_all(lab, laptop):
    done = laptop.run(
        """
        logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(message)s")
        for arguments in ({"name": "lba"}, {"name": "lab", "topology": ["gpu", "db"]}):
            try:
                dc.connect(**arguments)
            except dc.DceshError as error:
                print(error, file=sys.stderr)
        net = dc.connect(name="lab")
        try:
            net.start("run-1", dc.at("gpu")(int))
        except dc.DceshError as error:
            print(error, file=sys.stderr)
        net.shared["server"].go = True
        print(net.shared["run-1"].result(), net.shared["server"].predict(1))
        try:
            net.shared["callback"]()
        except dc.NodeLostError as error:
            print(error)
        """,
        "later",
    )
    lost = "locus `driver` was lost: its process has ended"
    assert done.stdout == f"epoch 1\nepoch 2\n3000007 10\n{lost}\n"
    for said in ("the known ones are lab", "it has no locus `db`", "is still running"):
        assert said in done.stderr


def test_two_drivers_pass_each_other_functions_and_have_their_own_globals(lab, laptop):
    code = """
        import helper
        net, WHO = dc.connect(name="lab"), "one"
        warnings.simplefilter("ignore")
        who = dc.at("gpu")(lambda: print("printed by", WHO) or (WHO, helper.OFFSET))
        net.shared["notes"], net.shared["who"] = dc.ref(notes := []), who
        print(who())
        input()
        print(notes, who())
    """
    with laptop.start(code, helper="OFFSET = 1") as one:
        try:
            assert one.stdout.readline() + one.stdout.readline() == "printed by one\n('one', 1)\n"
            two = laptop.run(
                """
                import helper
                net, WHO = dc.connect(name="lab"), "two"
                net.shared["notes"].append(dc.at("gpu")(lambda: WHO)())
                print(net.shared["who"](), dc.at("gpu")(lambda: helper.OFFSET)())
                """,
                "third",
                helper="OFFSET = 2",
            )
            rest, _ = one.communicate("\n", timeout=60)
        finally:
            one.kill()
    assert (two.stdout, two.stderr) == ("printed by one\n('one', 1) 2\n", "")
    assert rest == "printed by one\n['two'] ('one', 1)\n"
    code = "import helper; dc.connect(name='lab'); print(dc.at('gpu')(lambda: helper.OFFSET)())"
    alone = laptop.run(code, "third", helper="OFFSET = 2")
    assert (alone.stdout, alone.stderr) == ("2\n", "")


def test_stop_ends_exactly_that_ray_and_its_drivers_are_told(lab, laptop):
    record = laptop.folder / ".dcesh/networks/lab.json"
    server = psutil.Process(json.loads(record.read_text())["pid"])
    everything = [server, *server.children(recursive=True)]
    code = """
        job = dc.connect(name="lab").start("forever", dc.at("gpu")(time.sleep), 1000)
        print("started")
        input()
        try:
            dc.at("gpu")(int)()
        except dc.NodeLostError as error:
            print(error)
    """
    with laptop.start(code) as driver:
        try:
            assert driver.stdout.readline() == "started\n"
            assert laptop.dcesh("stop", "lab").stdout == "Stopped lab.\n"
            assert processes.survivors(everything) == []
            assert "`lab` has ended: it was stopped" in driver.communicate("\n", timeout=60)[0]
        finally:
            driver.kill()
    record.write_text('{"format": 1, "address": "127.0.0.1:1", "pid": 1}')
    assert laptop.dcesh("status").stdout == "There is no named network.\n"
    assert laptop.dcesh("stop", "lab").returncode == 3
