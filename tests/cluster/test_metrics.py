"""The dashboard's queries name series that Ray's Prometheus endpoint has."""

import json
import re

import pytest

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(300)]

SCRAPE = """
    import contextlib, urllib.request
    from pathlib import Path
    net = dc.connect(["counted"], address=ADDRESS, name="watched")
    import ray
    token = os.environ.get("RAY_AUTH_TOKEN") or Path("~/.ray/auth_token").expanduser().read_text()

    @dc.at("counted")
    def invert(x):
        return 1 / x

    def scrape():
        for node in ray.nodes():
            url = f"http://{node['NodeManagerAddress']}:{node['MetricsExportPort']}/metrics"
            request = urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"})
            with contextlib.suppress(OSError), urllib.request.urlopen(request, timeout=10) as page:
                yield from (line for line in page.read().decode().splitlines() if "watched" in line)

    try:
        dc.parmap(invert, [1, 2, 4, 0], return_exceptions=True)
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            lines = list(scrape())
            counts = [each.split()[-1] for each in lines if "dcesh_calls_total" in each]
            if sum(map(float, counts)) == 4 and any("dcesh_restarts" in line for line in lines):
                break
            time.sleep(1)
        tell(*lines)
    finally:
        net.stop()
"""


def test_calls_are_counted_in_the_series_that_the_dashboard_shows(site):
    done = site.run(site.driver(SCRAPE.replace("ADDRESS", repr(site.address))))
    assert done.returncode == 0, done.stderr
    lines = json.loads(done.stdout)
    dashboard = (site.topologies / "grafana.json").read_text()
    assert len(json.loads(dashboard)["panels"]) == 6
    assert set(re.findall(r"ray_dcesh\w+", dashboard)) <= {line.split("{")[0] for line in lines}
    counts = {
        re.search(r'outcome="(\w+)"', line)[1]: float(line.split()[-1])
        for line in lines
        if line.startswith("ray_dcesh_calls_total") and 'function="invert"' in line
    }
    assert counts == {"ok": 3, "error": 1}
