import http.server
import os
import shutil
import socket
import threading

import pytest

from dcesh_ray import PlacementError
from dcesh_ray.transports.ray import address as addresses
from dcesh_ray.transports.ray.address import find_cluster
from tests.processes import DCESH, free_port, run


@pytest.fixture(autouse=True)
def no_inherited_cluster(monkeypatch, tmp_path):
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))


def refusal(address):
    with pytest.raises(PlacementError) as caught:
        find_cluster(address)
    assert f"cannot connect to Ray at {address or os.environ['RAY_ADDRESS']}" in str(caught.value)
    assert "--local" in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("scheme", ["", "ray://"])
def test_a_closed_port_is_refused(scheme):
    assert "connection refused" in refusal(f"{scheme}127.0.0.1:{free_port()}")


@pytest.mark.parametrize("address", ["localhost", "http://127.0.0.1:8265", "127.0.0.1:99999", ""])
def test_what_is_no_address_is_told_the_forms(address, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "")
    assert "an address is auto, HOST:PORT" in refusal(address)


def test_a_port_that_stays_silent_is_given_up(monkeypatch):
    monkeypatch.setattr(addresses, "_PATIENCE", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert "no answer" in refusal(f"127.0.0.1:{silent.getsockname()[1]}")


def test_a_web_server_is_not_taken_for_ray():
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        assert "is not Ray's head" in refusal(f"127.0.0.1:{server.server_port}")


def test_an_inherited_address_says_where_it_came_from(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{free_port()}")
    assert "(from RAY_ADDRESS)" in refusal(None)


def test_the_address_left_by_a_dead_cluster_does_not_stop_a_local_start(tmp_path):
    (tmp_path / "ray").mkdir()
    (tmp_path / "ray/ray_current_cluster").write_text(f"127.0.0.1:{free_port()}")
    assert find_cluster(None) is None


def test_the_address_left_by_a_living_cluster_is_used(tmp_path, ray_address):
    (tmp_path / "ray").mkdir()
    (tmp_path / "ray/ray_current_cluster").write_text(ray_address)
    assert find_cluster(None) == ray_address


def test_auto_with_no_cluster_is_refused():
    # In a network namespace of its own, where the suite's Ray cannot be reached.
    alone = ["unshare", "--net", "--map-root-user"]
    if not shutil.which("unshare") or run([*alone, "true"]).returncode:
        pytest.skip("this machine gives no network namespaces")
    done = run([*alone, *DCESH, "run", "-", "--address", "auto"], input="1")
    assert done.returncode == 3
    assert "cannot connect to Ray at auto: found no Ray cluster" in done.stderr
