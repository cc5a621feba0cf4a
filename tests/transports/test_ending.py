"""How a node ends: with its network, at SIGTERM, and when it runs out of file descriptors."""

import gzip
import textwrap

import pytest

from tests import processes

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(240)]

PRELUDE = """\
import atexit, ctypes, gzip, os, resource, signal, threading, time, weakref
from concurrent.futures import ThreadPoolExecutor
import dcesh_ray as dc

def keep_open(path):
    global kept
    kept = open(path, "w")
    kept.write("row")
"""


def run(folder, code):
    (script := folder / "program.py").write_text(PRELUDE + textwrap.dedent(code))
    done = processes.run([processes.DCESH[0], script], cwd=folder)
    assert done.returncode == 0, done.stderr
    return done


def test_a_node_ends_as_a_python_process_does(tmp_path):
    code = """
        WORD = ["del"]

        class Inner:
            is_open = True
            def __del__(self):
                self.is_open = False

        @dc.at("b")
        def far():
            return "hook"

        @dc.at("a")
        class Metrics:
            def __init__(self, folder):
                self.inner, self.cycle = Inner(), self
                self.file = gzip.open(f"{folder}/rows.gz", "wt")
                self.rows = self.count()
                next(self.rows)
                self.pool = ThreadPoolExecutor()
                self.pool.submit(lambda: (time.sleep(0.5), print("executor")))
                threading.Timer(1, print, ["thread"]).start()
                atexit.register(lambda: print(far()))
                weakref.finalize(self, print, "finalize")
                libc = ctypes.CDLL(None)
                libc.fopen.restype = ctypes.c_void_p
                libc.fputs(b"row", ctypes.c_void_p(libc.fopen(f"{folder}/c".encode(), b"w")))
            def count(self):
                try:
                    yield
                finally:
                    print("finally")
            def __del__(self):
                self.file.write("last")
                print(WORD[0], threading.current_thread().name)

        @dc.at("b")
        class Outer:
            def __init__(self):
                self.inner = Inner()
            def __del__(self):
                print("inner is open:", self.inner.is_open)

        dc.at("b")(keep_open)(os.path.abspath("global"))
        far()
        outer, metrics = Outer(), Metrics(os.getcwd())
    """
    done = run(tmp_path, code)
    assert done.stderr == ""
    words = ["executor", "thread", "hook", "finalize", "finally", "del dcesh-node"]
    assert sorted(done.stdout.splitlines()) == sorted([*words, "inner is open: True"])
    assert gzip.decompress((tmp_path / "rows.gz").read_bytes()) == b"last"
    assert (tmp_path / "global").read_text() == (tmp_path / "c").read_text() == "row"


def test_a_folder_named_as_a_library_does_not_hold_up_a_nodes_end(tmp_path):
    (tmp_path / "ray").mkdir()
    code = """
        with dc.connect(["a"]):
            dc.at("a")(os.getpid)()
    """
    assert "was killed" not in run(tmp_path, code).stderr


def test_the_user_is_told_of_what_the_exit_cuts_short(tmp_path):
    code = """
        @dc.at("a")
        def hang():
            atexit.register(threading.Event().wait)

        @dc.at("b")
        def save():
            time.sleep(100)

        dc.at("a")(keep_open)(os.path.abspath("rows"))
        hang()
        dc.submit(save)
        dc.connect().close()
    """
    cancelled, killed = run(tmp_path, code).stderr.splitlines()
    assert "cancelled a job of `save` on `b`" in cancelled
    assert "locus `a` was killed" in killed
    assert (tmp_path / "rows").read_text() == "row"


def test_sigterm_ends_a_node_whatever_it_is_doing(tmp_path):
    code = """
        def work(how):
            if how == "gil":
                ctypes.PyDLL(None).system(b"kill %d" % os.getpid())
                while True:
                    sum(range(10**15))
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(100)

        dc.at("python")(keep_open)(os.path.abspath("rows"))
        for job in [dc.submit(dc.at(how)(work), how) for how in ("python", "gil")]:
            print(repr(job.exception()))
    """
    python, gil = run(tmp_path, code).stdout.splitlines()
    assert "told to end" in python
    assert gil.startswith("NodeLostError")
    assert (tmp_path / "rows").read_text() == "row"


def test_a_node_outlives_a_short_lack_of_descriptors_and_is_lost_by_a_long_one(tmp_path):
    code = """
        def leak(seconds):
            hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 30, hard))
            files = []
            try:
                while True:
                    files.append(os.open(os.devnull, os.O_RDONLY))
            except OSError:
                threading.Timer(seconds, lambda: list(map(os.close, files))).start()

        far = dc.at("far")(lambda: 1)
        dc.connect({"loci": ["short", "long", "far"], "links": "direct"})
        for locus, seconds in [("short", 3), ("long", 1000)]:
            dc.at(locus)(leak)(seconds)
        short, long = [dc.submit(dc.at(locus)(lambda: far())) for locus in ("short", "long")]
        print(short.result(), long.exception())
    """
    said = run(tmp_path, code).stdout
    assert said.startswith("1 ")
    assert "no file descriptor left" in said


@pytest.mark.parametrize(
    "reason", ["terminated expectedly: preempted", "terminated unexpectedly: health check failed"]
)
def test_the_end_of_a_machine_comes_with_rays_reason(reason):
    import ray

    from dcesh_ray.transports.ray.link_watch import cause_of_death

    text = (
        f"The actor is dead because its node has died. Node Id: 1\n\tthe actor's node was {reason}"
    )
    assert cause_of_death(ray.exceptions.RayActorError(error_msg=text)).why.endswith(reason)
