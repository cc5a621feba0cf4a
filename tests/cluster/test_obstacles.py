"""What stands between a driver and a cluster: a proxy, a token, and a server that is full."""

import shutil
import subprocess
from functools import partial

import pytest

from tests import processes
from tests.cluster.conftest import new_site

pytestmark = pytest.mark.heavy


@pytest.fixture(scope="module")
def small():
    """A cluster whose Ray Client has room for two sessions."""
    site = new_site()
    site.env |= {"RAY_CLIENT_SERVER_MAX_THREADS": "8"}
    try:
        assert site.script("start").returncode == 0
        del site.env["RAY_CLIENT_SERVER_MAX_THREADS"]
        yield site
    finally:
        site.script("stop")
        shutil.rmtree(site.folder, ignore_errors=True)


def connecting(site, address):
    return site.driver(f"dc.connect(address={address!r}); tell('in'); sys.stdin.read()")


def test_a_proxy_is_passed_by_as_ray_passes_it_by(small):
    env = {name: it for name, it in small.env.items() if name.lower() != "no_proxy"}
    env["https_proxy"] = f"http://127.0.0.1:{processes.free_port()}"
    done = processes.run(connecting(small, small.address), env=env, input="")
    assert done.stdout == '["in"]\n', done.stderr


def test_a_driver_with_no_token_hears_also_how_to_turn_tokens_off(small, tmp_path):
    env = small.env | {"RAY_AUTH_MODE": "token", "HOME": str(tmp_path)}
    done = processes.run(connecting(small, small.client_address), env=env, input="")
    assert "RAY_AUTH_MODE=disabled" in done.stderr and "Check the address" not in done.stderr


def test_a_session_that_would_fill_the_server_is_refused_and_the_others_go_on(small):
    code = f"import ray; ray.init({small.client_address!r})\n"
    code += "tell(); input(); tell(ray.get(ray.put(1)))"
    start = partial(small.start, small.driver(code), stdin=subprocess.PIPE)
    with start() as first, start() as second:
        assert first.stdout.readline() == second.stdout.readline() == "[]\n"
        done = small.run(connecting(small, small.client_address), input="")
        assert "room for 2" in done.stderr and "MAX_THREADS above 8" in done.stderr
        assert [each.communicate("\n")[0] for each in (first, second)] == ["[1]\n"] * 2
