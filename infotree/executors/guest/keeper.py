"""Cleans up processes and files after the supervisor exits, where no namespace or container does so."""

import os
import signal
import subprocess
import sys

from . import linux, processes


def fork_with_cleanup(folder: str, control: int) -> None:
    """Fork, and return only in the child. The parent waits for the child to exit, cleans up, and exits."""
    linux.prctl(linux.PR_SET_CHILD_SUBREAPER, 1)
    if (child := os.fork()) == 0:
        linux.prctl(linux.PR_SET_PDEATHSIG, signal.SIGTERM)  # if the parent dies first, the child cleans up
        return
    try:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
        os.close(control)
        os.waitpid(child, 0)
    finally:
        clean_up(folder)
        os._exit(0)


def clean_up(folder: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    processes.kill_descendants(os.getpid())
    remove(folder)


def remove(folder: str, parent: int | None = None) -> None:
    """Remove a folder, even if the model's code locked its subfolders or nested them deeply.

    `parent`, if given, is the descriptor that the path is relative to.
    """
    path, kept = (folder, ()) if parent is None else (f"/proc/self/fd/{parent}/{folder}", (parent,))
    if os.path.exists(path):
        for command in (["chmod", "-R", "u+rwx"], ["rm", "-rf"]):
            subprocess.run([*command, "--", path], stderr=subprocess.DEVNULL, pass_fds=kept)
