"""Removes the snapshot images that a node's actor leaves on the Docker engine when it is killed.

Ray kills an actor and its children when the trainer dies, so the actor cannot do this itself. Sandboxes and containers
need no help, since they end when their connection to the actor closes.
"""

import subprocess
import sys
import time

from infotree.executors import owners
from infotree.executors.docker import leftovers
from infotree.executors.docker.engine import Engine

# The outer shell exits at once, so that the inner one is no child of the actor. It waits for the actor's pipe to close.
_WAIT = 'exec 3<&0; (read -r line <&3; exec "$@") &'
_SWEEP = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import sweep; sweep(sys.argv[1])"
_ATTEMPTS = 60


def start() -> subprocess.Popen[bytes]:
    """Start a shell that runs `sweep` once this process has ended. Keep the result, which holds the shell's pipe."""
    command = ["/bin/sh", "-c", _WAIT, "sh", sys.executable, "-c", _SWEEP, owners.current(), *sys.path]
    shell = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    shell.wait()
    return shell


def sweep(owner: str) -> None:
    """Wait for the owner to die, and then remove the leftovers of dead runs as `infotree doctor` does."""
    for _ in range(_ATTEMPTS):
        # An image is in use until the engine has removed its container.
        if owners.state(owner) == "dead" and not leftovers.remove(Engine()).in_use:
            return
        time.sleep(1)
