import ipaddress
import json
import os
import signal
import subprocess

import pytest

from dcesh_ray.transports.ray.internals import starting
from dcesh_ray.transports.ray.session import open_session
from tests.processes import family, free_port, python, run, start, survivors

LIFE = """
    import json, os, pathlib, signal, sys, threading, time
    import psutil, ray
    from dcesh_ray.transports.ray import spawner
    from dcesh_ray.transports.ray.session import open_session

    def use():
        actor = spawner.spawn("a#1", {"num_cpus": 0})
        spawner.await_placed({"a": (actor, {"num_cpus": 0})}, 0, spawner.Placements())
        return actor

    def state():
        return dict(os.environ), [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)]

    ray.is_initialized()
    before, sessions = state(), []
    opener = threading.Thread(
        target=lambda: sessions.append(open_session(local=True))
    )
    opener.start()
    opener.join()
    actor = use()
    me = psutil.Process()
    first = me.children(recursive=True)
    session_folder = pathlib.Path(ray._private.worker._global_node.get_session_dir_path())
    seen = {
        "listening": [
            c.laddr.ip for p in [me, *first] for c in p.net_connections() if c.status == "LISTEN"
        ],
        "modes": [
            folder.stat().st_mode & 0o777
            for folder in session_folder.parents
        ],
        "commands": [" ".join(p.cmdline()) for p in me.children()],
    }
    gcs = ray.get_runtime_context().gcs_address
    print(json.dumps([gcs, seen]), flush=True)
    input()

    sessions[0].close()
    open_session(local=True)
    actor = use()
    print(json.dumps(state() == before), flush=True)
    time.sleep(100)
"""


@pytest.fixture(scope="module")
def node_id(tmp_path_factory):
    """One process opens a local Ray on a thread that ends, closes it, reopens it and is killed."""
    home = tmp_path_factory.mktemp("home")
    env = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    env |= {"HOME": str(home), "RAY_ADDRESS": f"127.0.0.1:{free_port()}"}
    with start(python(LIFE), env=env, stdin=subprocess.PIPE) as process:
        try:
            gcs, seen = json.loads(process.stdout.readline() or process.stderr.read())
            first = family(process.pid)
            seen["stranger"] = run(
                python(f"from dcesh_ray.transports.ray.address import *; find_cluster({gcs!r})"),
                env=env | {"RAY_AUTH_TOKEN": "not-the-token"},
            ).stderr
            print(file=process.stdin, flush=True)
            seen["untouched"] = json.loads(process.stdout.readline() or process.stderr.read())
            seen["after close"] = survivors(first)
            second = family(process.pid)
            process.terminate()
            seen["status"] = process.wait(30)
            seen["after SIGTERM"] = survivors(second)
            seen["noise"] = process.stdout.read() + process.stderr.read()
        finally:
            process.kill()
    assert len(first) > 2 and len(second) > 2
    return seen


def test_a_local_ray_listens_on_loopback_only(node_id):
    addresses = [ipaddress.ip_address(ip.removeprefix("::ffff:")) for ip in node_id["listening"]]
    assert addresses and all(address.is_loopback for address in addresses)


def test_a_local_ray_refuses_the_wrong_token(node_id):
    assert "the cluster refused this machine's token" in node_id["stranger"]


def test_a_local_ray_has_no_process_for_the_dashboard_or_usage_statistics(node_id):
    programs = sorted(os.path.basename(command.split()[0]) for command in node_id["commands"])
    assert programs == ["gcs_server", "raylet", "sh"]


def test_a_local_rays_files_are_below_a_folder_that_only_its_user_can_enter(node_id):
    assert node_id["modes"][1] == 0o700


def test_a_link_in_place_of_that_folder_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    (tmp_path / f"ray-{os.getuid()}").symlink_to(tmp_path)
    with pytest.raises(PermissionError, match="set RAY_TMPDIR"):
        starting._private_folder()


def test_a_local_ray_prints_nothing(node_id):
    assert node_id["noise"] == ""


def test_the_environment_and_signal_handlers_stay_as_found(node_id):
    assert node_id["untouched"]
    assert node_id["status"] == -signal.SIGTERM


def test_nothing_is_left_after_close_or_sigterm(node_id):
    assert node_id["after close"] == node_id["after SIGTERM"] == []


def test_a_ray_that_the_user_started_is_left_running(ray_address):
    import ray

    session = open_session()
    session.close()
    assert not session.is_client
    assert ray.get(ray.put(7)) == 7


def test_closing_spares_a_connection_that_the_user_made_since(ray_address):
    done = run(
        python(f"""
            import ray
            from dcesh_ray.transports.ray.session import open_session

            session = open_session({ray_address!r})
            ray.shutdown()
            ray.init({ray_address!r})
            session.close()
            print(ray.is_initialized())
            ray.shutdown()
        """)
    )
    assert done.stdout == "True\n", done.stderr


def test_only_a_client_server_that_died_as_it_started_is_tried_again(monkeypatch, capsys):
    failures = ["Starting Ray client server failed"] * 2 + ["Version mismatch", "never reached"]

    def init(*args, **options):
        raise ConnectionAbortedError(failures.pop(0))

    monkeypatch.setattr("ray.init", init)
    with pytest.raises(ConnectionError, match="Version mismatch"):
        starting.join("ray://127.0.0.1:1", is_loopback=True)
    assert capsys.readouterr().err.count("trying again") == 2
