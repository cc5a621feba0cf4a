"""A device over TLS, whose address changes and whose Ray Client server is killed.

`python -m tests.hosts.secured` prints what it saw.
"""

import json
import os
import subprocess
import tempfile

import psutil

import dcesh_ray as dc
from tests.hosts.device import DCESH
from tests.hosts.hosts import IPS, hosts


def make_certificate(folder):
    names = ",".join(["DNS:localhost", "IP:127.0.0.1", *(f"IP:{ip}" for ip in IPS.values())])
    key, certificate = f"{folder}/key.pem", f"{folder}/certificate.pem"
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=ray"]
    files = ["-keyout", key, "-out", certificate, "-addext", f"subjectAltName={names}"]
    subprocess.run(command + files, check=True, capture_output=True)
    paths = {"CA_CERT": certificate, "SERVER_CERT": certificate, "SERVER_KEY": key}
    return {"RAY_USE_TLS": "1"} | {f"RAY_TLS_{name}": path for name, path in paths.items()}


def play():
    if "RAY_USE_TLS" not in os.environ:  # The script starts again inside the hosts.
        os.environ.update(make_certificate(tempfile.mkdtemp()))
    topology = {"loci": {"edge": {"dial_in": True}}}
    with hosts(outside=["edge", "gpu"]) as h, dc.connect(topology, address=h.address, name="lab"):
        serve = [DCESH, "serve", "lab", "edge", "--address", h.client_address]
        refused = h.run("gpu", "env", "RAY_AUTH_TOKEN=wrong", *serve)
        h.run("edge", *serve)
        rows = dc.at("edge")(list)()
        with dc.timeout(300):
            rows.append(dc.at("edge")(lambda: os.environ["RAY_USE_TLS"])())
            seen = {"status": refused.wait(60), "refusal": (h.folder / "gpu-run.log").read_text()}
            h.sh(
                "edge", f"ip addr del {IPS['edge']}/24 dev eth0; ip addr add 10.77.0.9/24 dev eth0"
            )
            rows.append("moved")
            for process in psutil.Process().children(recursive=True):
                if "--mode=specific-server" in process.cmdline():
                    process.kill()
                    seen["killed"] = True
            rows.append("served anew")
            seen["rows"] = dc.fetch(rows)
    print(json.dumps(seen))


if __name__ == "__main__":
    play()
