import contextlib
import shutil
import time

import psutil
import pytest

from dcesh_ray.transports.ray.address import find_cluster
from tests import processes
from tests.cluster.conftest import new_site

#: Ray Client's server gives the head 30 s, counted from when it has imported Ray.
HELD_UP = 40


def dashboard_under(starter):
    while starter.poll() is None:
        for process in processes.family(starter.pid):
            with contextlib.suppress(psutil.Error):
                if any(word.endswith("dashboard.py") for word in process.cmdline()):
                    return process
        time.sleep(0.05)
    raise AssertionError(starter.communicate())


@pytest.mark.heavy
@pytest.mark.timeout(600)
def test_ray_client_answers_on_a_cluster_whose_dashboard_was_slow_to_start():
    site = new_site()
    try:
        starter = site.start(site.command("start"))
        dashboard = dashboard_under(starter)
        dashboard.suspend()
        time.sleep(HELD_UP)
        dashboard.resume()
        _, errors = starter.communicate(timeout=400)
        assert starter.returncode == 0, errors
        assert find_cluster(site.client_address) == site.client_address
    finally:
        site.script("stop")
    shutil.rmtree(site.folder, ignore_errors=True)
