"""Removes the folders and Docker images that a node's actor leaves behind when it is killed.

Ray kills an actor and its children when the trainer dies, so the actor cannot do this itself.
"""

import subprocess
import sys
import threading
import time

from infotree.executors import owners
from infotree.executors.base import Executor
from infotree.executors.docker import DockerExecutor, leftovers
from infotree.executors.docker.engine import Engine
from infotree.executors.local import LandlockExecutor, UnsafeExecutor, remove_dead_folders

# The outer shell exits at once, so that the inner one is no child of the actor. It waits for the actor's pipe to close.
_WAIT = 'exec 3<&0; (read -r line <&3; exec "$@") &'
_SWEEP = (
    "import sys; sys.path[:] = sys.argv[3:]; from infotree.executors.ray.janitor import sweep; sweep(*sys.argv[1:3])"
)
_ATTEMPTS = 30


class Janitor:
    """Starts a shell for each kind of leftover, which outlives this process and then runs `sweep`."""

    def __init__(self) -> None:
        self._shells: dict[str, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()

    def watch(self, worker: Executor) -> None:
        """Arrange for whatever this executor leaves to be removed once this process has ended."""
        if not isinstance(worker, DockerExecutor | LandlockExecutor | UnsafeExecutor):
            return
        kind = "docker" if isinstance(worker, DockerExecutor) else "folders"
        with self._lock:
            if kind not in self._shells:
                self._shells[kind] = subprocess.Popen(
                    ["/bin/sh", "-c", _WAIT, "sh", sys.executable, "-c", _SWEEP, kind, owners.current(), *sys.path],
                    stdin=subprocess.PIPE,
                    start_new_session=True,
                )
                self._shells[kind].wait()


def sweep(kind: str, owner: str) -> None:
    """Wait for the owner to die, and then remove this kind of leftover as `infotree doctor` does."""
    for _ in range(_ATTEMPTS):
        if owners.state(owner) == "dead":
            if kind == "folders":
                remove_dead_folders()
                return
            if not leftovers.remove(Engine()).in_use:  # an image is in use until the engine has removed its container
                return
        time.sleep(1)
