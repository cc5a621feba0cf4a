"""Ray Client's server dies under a driver, and the cluster lives on."""

import json
import signal

import pytest

from tests import processes

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(300)]

PRELUDE = """
    import contextlib, psutil, ray
    os.environ["RAY_CLIENT_RECONNECT_GRACE_PERIOD"] = "2"
    address, ping = sys.argv[1], dc.at("a")(lambda: "pong")

    def kill_server():
        cluster = psutil.Process(int(open("dcesh-local-cluster.pid").read()))
        for process in cluster.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if "specific-server" in " ".join(process.cmdline()):
                    process.kill()

    def error_of(f, *args):
        try:
            f(*args)
        except (dc.DceshError, TimeoutError) as error:
            return f"{type(error).__name__}: {error}"
"""


def told_by(site, code, address=None):
    done = site.run([*site.driver(PRELUDE + code), address or site.client_address])
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


WITH_NO_WAY_BACK = """
    dc.connect(["a"], address=address)
    ping()
    kill_server()
    unnamed = error_of(ping)
    dc.connect(in_process=True).close()
    ray.init(address)
    dc.connect(["a"], address=address, name="lab").shared["kept"] = ping()
    kill_server()
    named = error_of(ping)
    ray.shutdown()
    again = dc.connect(address=address, name="lab")
    tell(unnamed, named, again.shared["kept"])
    again.stop()
"""


def test_with_no_name_or_with_its_own_connection_a_driver_is_told_what_was_lost(site):
    (unnamed, named, kept), _ = told_by(site, WITH_NO_WAY_BACK)
    assert "lost its connection to Ray Client's server" in unnamed
    assert f"rejoin with dc.connect(address={site.client_address!r}, name='lab')" in named
    assert kept == "pong"


MENDED = """
    import numpy as np
    net, heard = dc.connect(["a", "b"], address=address, name="lab"), []
    rows = dc.at("a")(list)()

    @dc.at("a")
    def work(report, data):
        for step in range(20):
            time.sleep(0.1)
            report(step)
        return data + 1

    total = dc.at("b")(lambda job: int(job.result().sum()))
    fetch = dc.at("b")(lambda refs: ray.get(refs[0]))
    name_of = dc.at("b")(lambda refs: refs[0].hex())
    unopened = dc.submit(dc.at("a")(lambda: time.sleep(2) or np.ones(10**6)))
    total(unopened)  # A job that has crossed leaves its large result on the cluster.
    theirs, ours = dc.at("a")(lambda: [ray.put("theirs")])(), [ray.put("ours")]
    results, late = [], []
    for _ in range(2):
        job = dc.submit(work, heard.append, np.zeros(10**6))
        jobs = [dc.submit(rows.append, n) for n in range(50)]
        kill_server()
        with dc.timeout(0.5):
            late.append(error_of(ping))
        is_same = dc.connect(address=address, name="lab") is net
        results.append([int(job.result().sum()), len([job.result() for job in jobs]), is_same])
    tell(results, heard, sorted(dc.fetch(rows)), late, int(unopened.result().sum()),
         [ray.get(theirs[0]), fetch(theirs)], error_of(name_of, ours))
    net.stop()
"""


def test_in_a_named_network_a_driver_goes_on_in_a_new_session_and_loses_nothing(site):
    (results, heard, rows, late, unopened, theirs, ours), errors = told_by(site, MENDED)
    assert results == [[10**6, 50, True]] * 2
    assert heard == [*range(20)] * 2 and rows == sorted([*range(50)] * 2)
    assert all(error.startswith("TimeoutError") for error in late)
    assert (unopened, theirs) == (10**6, ["theirs"] * 2)
    assert "do not outlast the Ray Client session" in ours
    assert errors.count("is down. Calls wait") == errors.count("is back") == 2
    assert len(errors.splitlines()) == 4


LARGE_VALUES = """
    net, order = dc.connect(["a"], address=address, name="lab"), []

    @dc.at("a")
    def call_in_order(note):
        for job in [dc.submit(note, bytes(size)) for size in (10**7, 1)]:
            job.result()

    call_in_order(lambda data: order.append(len(data)))
    frames = dc.stream(dc.at("a")(lambda: (bytes([n]) * 10**7 for n in range(3)))())
    own, name_of = ray.put("ours"), dc.at("a")(lambda ref: ref.hex())
    time.sleep(2)  # Meanwhile the frames are announced, but not downloaded.
    kill_server()
    with dc.timeout(0.2):
        late = error_of(next, frames)
    for _ in range(3):
        with contextlib.suppress(Exception):
            ray.put("during the outage")
    has_started_ray = "raylet" in [child.name() for child in psutil.Process().children()]
    seen = [frame[0] for frame in frames]
    spoilt = error_of(net.start("spoilt", name_of, own).result)
    tell(order, late, has_started_ray, seen, spoilt, net.start("sound", ping).result())
    net.stop()
"""


def test_large_values_keep_their_order_and_rays_own_calls_do_no_harm_in_an_outage(site):
    (order, late, has_started_ray, frames, spoilt, sound), _ = told_by(site, LARGE_VALUES)
    assert (order, frames, has_started_ray) == ([10**7, 1], [0, 1, 2], False)
    assert late.startswith("TimeoutError")
    assert "do not outlast the Ray Client session" in spoilt and sound == "pong"


NOTEBOOK = """
    net = dc.connect(["a"], address=address, name="lab")
    net.shared["callback"] = lambda: "called"
    tell("ready")
    sys.stdin.readline()
    tell(error_of(ping))
"""

STOP = """
    dc.connect(address=address, name="lab").stop()
    tell()
"""

CALL_BACK = """
    with dc.timeout(100):
        net = dc.connect(address=address, name="lab")
        tell(error_of(lambda: net.shared["callback"]()))
    net.stop()
"""

GIVE_UP = """
    net = dc.connect(address=address, name="lab")
    kill_server()
    while not net._node.roster.away:
        time.sleep(0.1)
    with dc.timeout(3):
        waited = error_of(net.shared["callback"])

    def run_out_of_patience(_):
        sys.modules["dcesh_ray.cluster.attendance"].AWAY_HOURS = 0

    ray.get_actor("lab", namespace="dcesh").__ray_call__.remote(run_out_of_patience)
    tell(waited, error_of(net.shared["callback"]))
"""


@pytest.fixture
def notebook(site):
    command = [*site.driver(PRELUDE + NOTEBOOK), site.client_address]
    with processes.running(command, env=site.env, cwd=site.folder, stdin=-1) as process:
        assert process.stdout.readline() == '["ready"]\n'
        yield process


def last_words_of(notebook):
    notebook.send_signal(signal.SIGCONT)
    return json.loads(notebook.communicate("\n", timeout=100)[0])[0]


def test_a_driver_that_is_killed_is_not_waited_for(site, notebook):
    notebook.kill()
    (error,), _ = told_by(site, CALL_BACK, site.address)
    assert error.startswith("NodeLostError") and "its process has ended" in error


def test_a_driver_that_is_away_is_waited_for_but_not_for_ever(site, notebook):
    notebook.send_signal(signal.SIGSTOP)
    try:
        (waited, given_up), _ = told_by(site, GIVE_UP, site.address)
        assert waited.startswith("TimeoutError") and "it was away for" in given_up
        error = last_words_of(notebook)
        assert "does not know this driver any more" in error and "rejoin with" in error
    finally:
        told_by(site, STOP, site.address)


def test_a_driver_learns_that_its_network_was_stopped_while_it_was_away(site, notebook):
    notebook.send_signal(signal.SIGSTOP)
    told_by(site, "    kill_server()" + STOP, site.address)
    assert "the network `lab` has ended" in last_words_of(notebook)


SLEEPS_ON_POOLS = """
    import signal
    elastic = {"min_replicas": 1, "max_replicas": 2, "downscale_delay_s": 0.5}
    dc.connect({"loci": {"idle": elastic, "owing": elastic}}, address=address, name="lab")
    idle, slow = dc.at("idle")(dc.here), dc.at("owing")(lambda s: time.sleep(s) or "kept")
    idle(), slow(0)
    job = dc.submit(slow, 3)
    time.sleep(1)
    kill_server()
    late = dc.submit(idle)
    tell("ready")
    os.kill(os.getpid(), signal.SIGSTOP)
    tell(job.result(), late.result())
"""

SHRINK = """
    net = dc.connect(address=address, name="lab")
    while not net._node.roster.away or net.status()["owing/0"]["calls"]:
        time.sleep(0.1)
    net.resize("owing", 0, 2), net.resize("idle", 0, 2)
    while "idle/0" in net.status():
        time.sleep(0.1)
    time.sleep(3)
    tell(net.status()["owing/0"]["state"])
"""


def test_while_a_driver_is_away_a_pool_shrinks_unless_it_has_that_drivers_result(site):
    command = [*site.driver(PRELUDE + SLEEPS_ON_POOLS), site.client_address]
    with processes.running(command, env=site.env, cwd=site.folder) as notebook:
        try:
            assert notebook.stdout.readline() == '["ready"]\n'
            assert told_by(site, SHRINK, site.address)[0] == ["retiring"]
            notebook.send_signal(signal.SIGCONT)
            output, errors = notebook.communicate(timeout=100)
            assert output.startswith('["kept", "idle/'), errors
        finally:
            told_by(site, STOP, site.address)


HANDS_OVER = """
    import numpy as np
    net = dc.connect(["a"], address=address, name="lab")
    job = dc.submit(dc.at("a")(lambda: time.sleep(2) or np.ones(10**6)))
    dc.at("a")(lambda job: job.result().size)(job)  # Once it has crossed, it stays unopened.
    tell("ready")
    while "total" not in net.shared:
        time.sleep(0.1)
    with dc.timeout(60):
        tell(net.shared["total"](job))
    net.stop()
"""

OPENS = """
    net = dc.connect(address=address, name="lab")
    net.shared["total"] = lambda job: int(job.result().sum())
    time.sleep(100)
"""


def test_a_client_opens_a_large_result_that_was_made_before_it_joined(site):
    options = {"env": site.env, "cwd": site.folder}
    with processes.running([*site.driver(PRELUDE + HANDS_OVER), site.address], **options) as first:
        assert first.stdout.readline() == '["ready"]\n'
        with processes.running([*site.driver(PRELUDE + OPENS), site.client_address], **options):
            output, errors = first.communicate(timeout=100)
    assert output == "[1000000]\n", errors
