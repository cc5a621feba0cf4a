"""Under 32 clients, a named network is deployed twice, gets a new topology and loses its keeper.

`python -m tests.hosts.deployments` prints what it saw. Only the head has the deployers' folders.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import dcesh_ray as dc
from tests.hosts.hosts import hosts
from tests.waiting import eventually

#: The clients are the threads of a few drivers, as 32 processes would starve a small machine.
DRIVERS, THREADS = 4, 8

FILES = {
    "helper": "def version(): return 'VERSION'",
    "app": """import dcesh_ray as dc, helper

@dc.at("edge", retries=2)
def features():
    import helper
    return helper.version()

@dc.at("serve", rebuild=True, retries=2)
class Model:
    def predict(self):
        return "VERSION", helper.version(), features()
""",
    "deploy": "import dcesh_ray as dc, app\ndc.connect(name='lab').shared['model'] = app.Model()",
}


def topology(stage):
    serve = {"replicas": 2, "num_gpus": 0.25, "runtime_env": {"env_vars": {"STAGE": stage}}}
    return {"loci": {"serve": serve, "edge": {"label_selector": {"site": "factory"}}}}


def deploy(checkouts, version):
    (folder := checkouts / version).mkdir()
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(text.replace("VERSION", version))
    subprocess.run([sys.executable, "deploy.py"], cwd=folder, check=True, timeout=200)


def client(log):
    """Ask for predictions until the input ends, and log the start, end and outcome of each."""
    shared = dc.connect(name="lab").shared

    def ask():
        while not is_over.wait(0.2):
            started = time.time()
            try:
                seen = " ".join(shared["model"].predict())
            except dc.DceshError as error:
                seen = f"error: {error}"
            with open(log, "a") as file:
                file.write(json.dumps([started, time.time(), seen]) + "\n")

    is_over, threads = threading.Event(), [threading.Thread(target=ask) for _ in range(THREADS)]
    for thread in threads:
        thread.start()
    sys.stdin.read()
    is_over.set()
    for thread in threads:
        thread.join()


def play():
    import ray

    checkouts = Path(tempfile.mkdtemp())
    logs = [checkouts / f"client-{number}" for number in range(DRIVERS)]

    def requests(log):
        lines = log.read_text().split("\n")[:-1] if log.exists() else []
        return list(map(json.loads, lines))

    def await_all(version):
        since, wanted = time.time(), " ".join([version] * 3)
        for log in logs:
            eventually(
                lambda log=log: any(r[0] > since and r[2] == wanted for r in requests(log)), 200
            )

    with hosts(hide=[checkouts]) as h:
        os.environ["RAY_ADDRESS"] = h.address
        net = dc.connect(topology("one"), name="lab")
        deploy(checkouts, "v1")
        command = [sys.executable, "-m", __spec__.name, "client"]
        clients = [subprocess.Popen([*command, log], stdin=subprocess.PIPE) for log in logs]
        await_all("v1")
        for version in ("v2", "v3"):
            deploy(checkouts, version)
            await_all(version)
        changes = net.apply(topology("two"))
        await_all("v3")
        keeper = ray.get(net._driver._keeper.__ray_call__.remote(lambda _: os.getpid()))
        killed_at, first = time.time(), net._node
        os.kill(keeper, 9)
        eventually(lambda: net._node is not first, 200)
        await_all("v3")
        back_at = time.time()
        await_all("v3")
        for each in clients:
            each.communicate(timeout=100)
        stage = dc.at("serve")(os.getenv)("STAGE")
        net.stop()
    every = sorted(request for log in logs for request in requests(log))
    failed = [each for each in every if each[2].startswith("error")]
    seen = {
        "answers": sorted({each[2] for each in every} - {each[2] for each in failed}),
        "untimely": [each for each in failed if each[1] < killed_at or each[0] > back_at],
        "changes": changes,
        "stage": stage,
        "exits": [each.returncode for each in clients],
    }
    print(json.dumps(seen))


if __name__ == "__main__":
    globals()[sys.argv[1] if sys.argv[1:] else "play"](*sys.argv[2:])
