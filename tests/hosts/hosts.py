"""A Ray cluster of three hosts, made of Linux namespaces from which nothing can leave.

    with hosts(hide=[folder_that_only_the_head_has]) as h:   # this process is on the head
        ray.init(h.address)
        h.cut("edge"); h.heal(); h.cut("gpu", "edge"); h.delay("edge", 20)

The first call starts the script again inside the outer namespace, so make it early. All that
runs in there ends with the script. Needs root, iproute2 and nftables; `delay` needs vde-switch
and vde-wirefilter. Ray's sockets need a short TMPDIR.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

IPS = {"head": "10.77.0.1", "gpu": "10.77.0.2", "edge": "10.77.0.3"}
OFFERS = {
    "head": "--head --port=6379 --include-dashboard=false --labels=role=db"
    " --ray-client-server-port=10001",
    "gpu": "--num-gpus=1",
    "edge": '--resources={"camera":1} --labels=site=factory',
}
_RAY = str(Path(sys.executable).with_name("ray"))
_UNSHARE = [
    "unshare",
    "--net",
    "--mount",
    "--uts",
    "--pid",
    "--fork",
    "--kill-child",
    "--mount-proc",
]


class Hosts:
    """The head is the outer namespace itself, and has the bridge. The others are inside it."""

    address = f"{IPS['head']}:6379"
    client_address = f"ray://{IPS['head']}:10001"

    def __init__(self, folder, undo):
        self.folder, self._undo, self._enter = folder, undo, {"head": []}

    def sh(self, host, script):
        """Run a shell script on a host, which has its own process ids, and give its output."""
        command = [*self._enter[host], "sh", "-ec", script]
        return subprocess.check_output(command, text=True, timeout=30)

    def run(self, host, *command):
        """Start a command on a host. Its output goes to `folder`/HOST-run.log."""
        return self._spawn(f"{host}-run", [*self._enter[host], *command])

    def cut(self, a, b=None):
        """Drop in silence all packets between `a` and `b`, or between `a` and all the others."""
        for other in [b] if b else IPS.keys() - {a}:
            for here, there in (a, other), (other, a):
                self.sh(here, f"nft add rule ip cuts in ip saddr {IPS[there]} drop")

    def heal(self):
        for host in IPS:
            self.sh(host, "nft flush chain ip cuts in")

    def delay(self, host, ms):
        """Delay the link of gpu or edge by `ms` each way, from now on. Once for each host."""
        self.sh(
            "head",
            f"""ip link add {host}-br up type bridge
            ip tuntap add {host}-a mode tap; ip link set {host}-a master {host}-br up
            ip tuntap add {host}-b mode tap; ip link set {host}-b master lan up""",
        )
        for link in "br", "a", "b":
            self._undo.callback(self.sh, "head", f"ip link del {host}-{link}")
        hub = self.folder / f"{host}-hub"
        self._spawn("hub", ["vde_switch", "--hub", "--tap", f"{host}-a", "--sock", hub])
        _until((hub / "ctl").exists, "the hub")
        self._spawn("wire", ["wirefilter", "-v", f"{hub}:tap://{host}-b", "-d", str(ms)])
        self.sh("head", f"sleep 1; ip link set {host} master {host}-br")

    def traffic(self, host):
        """Bytes that a host has (received, sent) on its link."""
        name = "lan:" if host == "head" else "eth0:"
        counts = self.sh(host, "cat /proc/net/dev").partition(name)[2].split()
        return int(counts[0]), int(counts[8])

    def start_ray(self, host):
        """Also for a host whose Ray has given up after a long outage."""
        join = "" if host == "head" else f"--address={self.address}"
        options = f"--node-ip-address={IPS[host]} --node-name={host} {join} {OFFERS[host]}"
        small = "--num-cpus=1 --object-store-memory=300000000"
        start = [*self._enter[host], _RAY, "start", "--block", *f"{small} {options}".split()]
        log = self.folder / f"ray-{host}.log"
        process = self._spawn(log.stem, start)
        _until(lambda: "Ray runtime started" in log.read_text() or process.poll(), f"Ray on {host}")
        if process.poll() is not None:
            raise RuntimeError(log.read_text())

    def _shut_out(self, host):
        """Let a host dial the head's Ray Client port, and nothing else. Nobody can dial it."""
        opening = "tcp flags & (syn|ack) == syn"
        self.sh(
            host,
            f"""nft add table ip nat_like
            nft 'add chain ip nat_like in {{ type filter hook input priority 0; }}'
            nft 'add chain ip nat_like out {{ type filter hook output priority 0; }}'
            nft 'add rule ip nat_like in iifname eth0 {opening} drop'
            nft 'add rule ip nat_like out oifname eth0 {opening} tcp dport != 10001 drop'""",
        )

    def _spawn(self, name, command):
        with open(self.folder / f"{name}.log", "w") as log:
            streams = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log}
            process = subprocess.Popen(command, cwd="/", start_new_session=True, **streams)
        self._undo.callback(_end, process)
        return process

    def _build(self, host, hide):
        if host == "head":
            self.sh(host, "ip link add lan address 02:00:00:00:00:01 type bridge")
            self.sh(host, f"mount --bind {self.folder}/hosts /etc/hosts")
            self._undo.callback(self.sh, host, "ip link del lan; umount /etc/hosts")
        else:
            pid = self._spawn(host, [*_UNSHARE, "bash", "-c", "echo up; sleep infinity & wait"]).pid
            _until((self.folder / f"{host}.log").read_text, host)
            self._enter[host] = (
                f"nsenter -t {pid} -n -m -u -p/proc/{pid}/ns/pid_for_children".split()
            )
            self.sh("head", f"ip link add {host} up master lan type veth peer eth0 netns {pid}")
            self._undo.callback(self.sh, "head", f"ip link del {host}")
            for private in [self.folder / "ray", "/dev/shm", *hide]:
                self.sh(host, f"mount -t tmpfs none '{private}'")
        link = "lan" if host == "head" else "eth0"
        self.sh(
            host,
            f"""hostname {host}; ip link set lo up
            ip addr add {IPS[host]}/24 dev {link}; ip link set {link} up; nft add table ip cuts
            nft 'add chain ip cuts in {{ type filter hook input priority 0; }}'
            nft flush table cuts""",
        )


@contextlib.contextmanager
def hosts(hide=(), outside=()):
    """Build the hosts, and start Ray on all but those `outside`, which can only dial out.

    The folders in `hide` are empty on gpu and edge.
    """
    if os.environ.get("HOSTS_NET") != os.readlink("/proc/self/ns/net"):
        init = 'export HOSTS_NET=$(readlink /proc/self/ns/net); "$@"; exit'  # bash reaps orphans
        os.execvp(
            "unshare", [*_UNSHARE, "bash", "-c", init, "-", sys.executable, *sys.orig_argv[1:]]
        )
    with tempfile.TemporaryDirectory(prefix="") as name, contextlib.ExitStack() as undo:
        folder = Path(name)
        (folder / "ray").mkdir()
        names = {"localhost": "127.0.0.1", **IPS}
        (folder / "hosts").write_text("".join(f"{ip} {host}\n" for host, ip in names.items()))
        # Without this file in its home, Ray asks the cloud metadata addresses where it is.
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        undo.callback(lambda old=dict(os.environ): (os.environ.clear(), os.environ.update(old)))
        for key in [key for key in os.environ if key.lower().endswith("_proxy")]:
            del os.environ[key]
        os.environ.update(HOME=name, RAY_TMPDIR=name, RAY_USAGE_STATS_ENABLED="0")
        os.environ.update(RAY_raylet_start_wait_time_s="90")  # the hosts share a few cores
        os.environ.update(GRPC_ENABLE_FORK_SUPPORT="0")  # or Ray Client's server may die at once
        cluster = Hosts(folder, undo)
        cluster.sh("head", f"{_RAY} get-auth-token --generate 2>&1")  # into the new home
        for host in IPS:
            cluster._build(host, hide)
            cluster._shut_out(host) if host in outside else cluster.start_ray(host)
        yield cluster


def _until(is_ready, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not is_ready():
        if time.monotonic() > deadline:
            raise TimeoutError(f"{what} did not start")
        time.sleep(0.1)


def _end(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.communicate(timeout=30)
