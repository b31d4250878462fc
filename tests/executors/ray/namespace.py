"""Runs a command beside a real Ray cluster, in network and pid namespaces of their own that have only loopback.

    python -m tests.executors.ray.namespace python benchmarks/ray_calls.py

The cluster has a head that claims a GPU, and two nodes without one. Each of those has its own pid namespace, so that it
can be killed as a whole, as a machine is. When the command ends, the kernel ends every process of the cluster.
"""

import functools
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHECKOUT = Path(__file__).parents[3]
ADDRESS = "127.0.0.1:6379"
_NEW_PIDS = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
_REAP = '"$@"; exit'  # the shell stays as process 1, to reap orphans
_ENTER = [*_NEW_PIDS, "--net", "sh", "-c", f"ip link set lo up || exit; {_REAP}", "sh"]
_VARIABLES = {
    "RAY_ADDRESS": ADDRESS,
    "RAY_AUTH_MODE": "token",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # or Ray finds its own address from its route to a public one
    "RAY_health_check_initial_delay_ms": "1000",
    "RAY_health_check_period_ms": "500",  # a killed node is noticed within seconds
    "RAY_enable_worker_prestart": "0",
    "RAY_prestart_worker_first_driver": "0",
}
# `ray start`, without the head's API server, which probes cloud metadata addresses and reports even when told not to.
_RAY = """
from ray._private import node, ray_constants, services
from ray.scripts.scripts import main
node.Node.start_api_server = node.Node.start_ray_client_server = lambda *args, **options: None
services.node_ip_address_from_perspective = lambda *args: "127.0.0.1"
ray_constants.ENABLE_RAY_CLUSTER = True  # or it refuses to add a node
main()
"""


def is_inside():
    return "INFOTREE_TEST_RAY" in os.environ and [name for _, name in socket.if_nameindex()] == ["lo"]


@functools.cache
def why_unavailable():
    try:
        trial = subprocess.run([*_ENTER, "true"], capture_output=True, text=True)
    except OSError as error:
        return str(error)
    return (trial.stderr.strip() or f"status {trial.returncode}") if trial.returncode else None


def run(*command, cluster=True, **options):
    """Run the command in new namespaces. `options` are those of `subprocess.run`."""
    with tempfile.TemporaryDirectory(prefix="ray", dir="/tmp") as folder:  # a socket's path must be short
        ours = {"INFOTREE_TEST_RAY": folder, "RAY_TMPDIR": folder, "RAY_AUTH_TOKEN": secrets.token_hex()}
        variables = os.environ | _VARIABLES | ours | {"PYTHONPATH": str(CHECKOUT)}
        start = [sys.executable, "-m", "tests.executors.ray.namespace", "--inside"] if cluster else []
        return subprocess.run([*_ENTER, *start, *command], env=variables, cwd=CHECKOUT, **options)


def folder_of(name):
    """The node's TMPDIR. It also has the node's log, and the pid of the process whose death ends the node."""
    return Path(os.environ["INFOTREE_TEST_RAY"], name)


def start_node(name, *flags):
    assert is_inside(), "Ray may run only where there is no network"
    (folder := folder_of(name)).mkdir()
    is_head = "--head" in flags  # the driver must see the head's processes
    ray = [sys.executable, "-uc", _RAY, "start", "--block", f"--node-name={name}", "--node-ip-address=127.0.0.1"]
    ray += ["--object-store-memory=80000000", f"--plasma-directory={folder}", "--include-log-monitor=false"]
    ray += ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0", "--disable-usage-stats"]
    ray += flags if is_head else [f"--address={ADDRESS}", "--num-cpus=1", "--num-gpus=0", *flags]
    with open(folder / "log", "w") as log:
        process = subprocess.Popen(
            ray if is_head else [*_NEW_PIDS, "sh", "-c", _REAP, "sh", *ray],
            env=os.environ | {"TMPDIR": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    (folder / "pid").write_text(str(process.pid))
    deadline = time.monotonic() + 120
    while "Ray runtime started" not in (said := (folder / "log").read_text()):
        assert process.poll() is None, said
        assert time.monotonic() < deadline, said
        time.sleep(0.1)


def pid_of(name):
    return int((folder_of(name) / "pid").read_text())


if __name__ == "__main__":
    if sys.argv[1] != "--inside":
        sys.exit(run(*sys.argv[1:]).returncode)
    start_node("head", "--head", "--num-cpus=0", "--num-gpus=1", "--include-dashboard=false", "--no-monitor")
    start_node("a")
    start_node("b")
    sys.exit(subprocess.call(sys.argv[2:]))
