"""Three hosts made of Linux namespaces, whose links are cut. It needs root, `ip` and `nft`."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.hosts.scenarios import ROOT

pytestmark = [
    pytest.mark.timeout(700),
    pytest.mark.skipif(os.geteuid() != 0, reason="only root can make the hosts"),
]


def play(module, *args):
    command = [sys.executable, "-m", f"tests.hosts.{module}", *args]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=650)


@pytest.fixture(scope="module")
def played():
    """They mostly sleep, so they run side by side."""
    with ThreadPoolExecutor() as pool:
        plays = {name: pool.submit(play, "scenarios", name) for name in ("outages", "two_minutes")}
        plays["notebook"] = pool.submit(play, "notebook")
        return {name: each.result() for name, each in plays.items()}


def seen_in(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_a_counter_that_is_bumped_through_random_outages_ends_exact(played):
    seen = seen_in(played["outages"])
    assert seen["is exact"] and seen["bumps"] > 100


def test_with_the_settings_in_the_cluster_folder_a_site_survives_two_minutes_away(played):
    seen = seen_in(played["two_minutes"])
    assert (seen["first"], seen["afterwards"]) == (1, [3, 1])
    assert "`edge` has been silent for 30 s, and cannot be reached" in played["two_minutes"].stderr


def test_a_split_of_three_minutes_fails_the_call_and_kills_neither_end(played):
    assert "`edge` and `gpu` could not reach each other" in seen_in(played["two_minutes"])["error"]


def test_a_notebook_behind_nat_loses_nothing_to_silence_a_new_address_or_an_expired_session(played):
    outages = ["silence", "new address", "expired session", "obeys timeout", "has closed"]
    assert seen_in(played["notebook"]) == dict.fromkeys(outages, True) | {"own object": "kept"}


def test_a_training_job_with_no_driver_outlives_a_drained_machine_and_a_lost_one():
    seen = seen_in(play("training"))
    assert (seen["is exact"], seen["kept work of"], seen["retries"]) == (True, True, 2)
    assert "is being drained" in seen["log"] and "Retry 2 of `Trainer.fit`" in seen["log"]


def test_a_camera_behind_nat_counts_right_through_an_outage_a_reset_and_a_power_cut():
    seen = seen_in(play("device", "35"))
    assert seen["output"] == "60 taken; 60 frames, brightness 1770\n", seen["errors"]
    assert "`dcesh serve camera edge --address ray://HEAD:10001`" in seen["notice"]
    assert (seen["ports"], seen["restarts"], seen["status"]["host"]) == (0, 1, "edge")
    assert seen["status"]["away"] > 30 and "has been away" in seen["status"]["note"]


def test_a_device_on_tls_keeps_its_state_through_a_new_address_and_a_new_session():
    seen = seen_in(play("secured"))
    assert seen["rows"] == ["1", "moved", "served anew"] and seen["killed"]
    assert seen["status"] == 3 and "refused this machine's token" in seen["refusal"]


def test_a_group_on_two_hosts_loses_a_rank_and_ends_with_the_weights_of_an_unbroken_run():
    seen = seen_in(play("group"))
    assert (seen["is exact"], seen["hosts"], seen["restarts"]) == (True, ["edge", "gpu"], [1, 1])
    message, groups = seen["refused"]
    assert "together they need 3 CPU" in message and groups == ["REMOVED"]


def test_under_32_clients_no_request_sees_a_mixed_version_or_fails_while_the_keeper_lives():
    seen = seen_in(play("deployments"))
    assert (seen["answers"], seen["untimely"]) == (["v1 v1 v1", "v2 v2 v2", "v3 v3 v3"], [])
    assert (seen["changes"], seen["stage"]) == (["replace `serve`: `runtime_env` differs"], "two")
    assert set(seen["exits"]) == {0}
