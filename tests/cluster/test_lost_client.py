"""Ray Client's server dies under a driver, and the cluster lives on."""

import json

import pytest

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(300)]

DRIVER = """
    import contextlib, psutil
    os.environ["RAY_CLIENT_RECONNECT_GRACE_PERIOD"] = "2"
    address, ping = sys.argv[1], dc.at("a")(lambda: "pong")

    def kill_server():
        cluster = psutil.Process(int(open("dcesh-local-cluster.pid").read()))
        for process in cluster.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if "specific-server" in " ".join(process.cmdline()):
                    process.kill()
        try:
            ping()
        except dc.NodeLostError as error:
            return str(error)

    dc.connect(["a"], address=address)
    ping()
    unnamed = kill_server()
    net = dc.connect(["a"], address=address, name="lab")
    net.shared["kept"] = ping()
    named = kill_server()
    again = dc.connect(address=address, name="lab")
    tell(unnamed, named, again.shared["kept"])
    again.stop()
"""


def test_the_driver_is_told_what_was_lost_and_can_connect_again(site):
    done = site.run([*site.driver(DRIVER), site.client_address])
    assert done.returncode == 0, done.stderr
    unnamed, named, kept = json.loads(done.stdout)
    assert "lost its connection to Ray Client's server" in unnamed
    assert f"rejoin with dc.connect(address={site.client_address!r}, name='lab')" in named
    assert kept == "pong"
