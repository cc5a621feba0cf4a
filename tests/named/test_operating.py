"""What somebody who runs a network does at the command line."""

import json

import pytest

from tests.waiting import eventually

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(400)]

TOPOLOGY = """\
loci:
  gpu:
  edge:
  pool: {replicas: 2, runtime_env: {env_vars: {STAGE: one}}}
"""


@pytest.fixture(scope="module")
def dcesh(laptop):
    (laptop.folder / "net.yaml").write_text(TOPOLOGY)
    laptop.run("""
        dc.connect(os.path.expanduser("~/net.yaml"), name="ops")
    """)

    def run(command, *args, status=0):
        done = laptop.dcesh(command, "ops", *args)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    return run


def test_jobs_say_where_they_are_why_they_wait_and_why_they_failed(laptop, dcesh):
    titles = laptop.run("""
        import threading
        net = dc.connect(name="ops")

        @dc.at("pool")
        def fail():
            print("row 16")
            logging.warning("row 17 looks odd")
            raise ValueError("bad row 17")

        @dc.at("gpu")
        def spin():
            while True:
                pass

        @dc.at("edge")
        def read_frame():
            spin()

        @dc.at("pool/0")
        def train():
            read_frame()

        @dc.at("pool/1")
        def take(first, second, arrived):
            with first:
                arrived.append(1)
                while len(arrived) < 2:
                    time.sleep(0.01)
                with second:
                    pass

        @dc.at("edge")
        def describe():
            import psutil, ray
            return psutil.Process().cmdline()[0], ray.get_runtime_context().get_actor_name()

        print(*describe())
        net.start("failed", fail).exception()
        a, b, arrived = dc.at("edge")(
            lambda: (dc.ref(threading.Lock()), dc.ref(threading.Lock()), dc.ref([]))
        )()
        net.start("ab", take, a, b, arrived), net.start("ba", take, b, a, arrived)
        net.start("run", train)
        while not net.status()["gpu"]["calls"] or len(arrived) < 2:
            time.sleep(0.05)
        net.start("behind", spin)
    """).stdout.split()
    assert titles[0].startswith("ray::dcesh:ops:edge") and titles[1].startswith("ops:edge#")
    jobs = json.loads(dcesh("status", "--json"))["jobs"]
    states = [jobs[name]["state"] for name in ("failed", "run", "behind")]
    assert states == ["failed", "running", "queued"]
    assert dcesh("logs", "failed").splitlines()[-1] == "ValueError: bad row 17"
    assert "row 16\nWARNING:root:row 17 looks odd" in dcesh("logs", "--locus", "pool")

    shown = dcesh("stack")
    run = shown[shown.index("The job 'run'") :]
    assert run.index("train @ pool/0") < run.index("read_frame @ edge") < run.index("spin @ gpu")
    assert "It is queued on `gpu`" in shown and "with second:" in shown
    assert shown.partition("Deadlock")[2].count("take @ pool/1") == 2

    assert "is running `spin`" in dcesh("restart", "gpu", status=2)
    for name in ("behind", "run", "ab", "ba"):
        dcesh("cancel", name)
    eventually(lambda: dcesh("stack") == "No call is running.\n", 60)
    assert dcesh("cancel", "run") == "run was cancelled already.\n"


def test_a_change_that_cannot_work_leaves_the_nodes_and_one_that_can_loses_no_call(laptop, dcesh):
    def pids():
        loci = json.loads(dcesh("status", "--json"))["loci"]
        return {name: locus["pid"] for name, locus in loci.items()}

    def apply(old, new, *args, status=0):
        (file := laptop.folder / "next.yaml").write_text(TOPOLOGY.replace(old, new))
        return dcesh("apply", str(file), *args, status=status)

    before = pids()
    assert "no machine has that" in apply("gpu:", "gpu: {num_gpus: 99}", status=3)
    broken = "one}, worker_process_setup_hook: no.such"
    assert "`pool` did not start" in apply("one}", broken, status=3)
    assert apply("one", "two", "--dry-run") == "replace `pool`: `runtime_env` differs\n"
    assert pids() == before

    clients = laptop.start("""
        import threading
        net, seen = dc.connect(name="ops"), set()
        stage = dc.at("pool")(lambda: (dc.here(), os.environ["STAGE"]))

        def client():
            while not {("pool/0", "two"), ("pool/1", "two")} <= seen:
                seen.add(stage())

        threading.excepthook = lambda failure: (print(failure), os._exit(1))
        threads = [threading.Thread(target=client) for _ in range(8)]
        [thread.start() for thread in threads]
        print("calling")
        [thread.join() for thread in threads]
    """)
    assert clients.stdout.readline() == "calling\n"
    assert apply("one", "two").endswith("next.yaml.\n")
    assert (clients.communicate(timeout=60)[0], clients.returncode) == ("", 0)
    assert dcesh("restart", "edge") == "Restarted edge.\n"
    after = pids()
    assert [name for name in before if before[name] == after[name]] == ["gpu"]
