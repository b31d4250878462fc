"""Executors that run on this machine."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

from infotree.errors import SandboxError
from infotree.executors import bubblewrap, landlock, owners
from infotree.executors.base import Executor, Sandbox
from infotree.executors.client import VARIABLES, ProcessClient, module_names
from infotree.executors.limits import Limits, or_default

_BOOT = "import sys; sys.path[0] = sys.argv.pop(); from guest.server import main; main()"
_PATIENCE = 3600  # seconds beyond a call's timeout, since it may queue behind the calls of other branches


class _ForkingExecutor(Executor):
    """An executor that forks every sandbox from one warm interpreter, which has the modules preloaded.

    The interpreter starts on first use, and again after `close`.
    """

    _walls: str  # the kind of isolation; see `guest.server.serve`

    def __init__(self, *, preload: Iterable[str] = ("numpy", "sympy"), limits: Limits | None = None) -> None:
        self.preload, self.limits = module_names(preload), or_default(limits)
        self._client: ProcessClient | None = None
        self._locks: dict[int, threading.Lock] = {}

    def start(self) -> Sandbox:
        return self._connect().start()

    def check(self) -> None:
        client = self._connect()
        try:
            with client.start() as sandbox:
                result = sandbox.run("bash", "true", 60)
            if result.status != "ok":
                raise SandboxError(f"bash does not run: {result.output}")
        except SandboxError as error:
            raise self._explain(error) from None

    def close(self) -> None:
        with self._lock():
            if self._client:
                self._client.close()
            self._client = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_client": None, "_locks": {}}

    def _lock(self) -> threading.Lock:
        return self._locks.setdefault(os.getpid(), threading.Lock())  # a forked child may inherit a held lock

    def _connect(self) -> ProcessClient:
        if sys.platform != "linux":
            raise SandboxError(
                f'local sandboxes need Linux, and this is {sys.platform}. Use executor="docker", or run InfoTree in a '
                "Linux virtual machine (Lima on macOS, WSL 2 on Windows)."
            )
        with self._lock():
            if not (self._client and self._client.is_running()):
                try:
                    self._client = ProcessClient(self._launch, self.limits, _PATIENCE)
                except (SandboxError, OSError) as error:
                    raise self._explain(error) from None
            return self._client

    def _explain(self, error: Exception) -> SandboxError:
        message = f"{type(self).__name__} cannot start a sandbox: {error}"
        if self._walls != "none" and "cannot preload" not in message:
            remedy = bubblewrap.remedy() if self._walls == "namespaces" else landlock.REMEDY
            message += f'\n{remedy} To run the model\'s code with no isolation, use executor="unsafe".'
        return SandboxError(message)

    def _launch(self, control: int, log: IO[bytes], left: ExitStack) -> subprocess.Popen[bytes]:
        from infotree.executors.guest import keeper  # only Linux can import it

        config: dict[str, Any] = {
            "control": control,
            "walls": self._walls,
            "preload": self.preload,
            "limits": asdict(self.limits),
        }
        with ExitStack() as stack:
            if self._walls == "namespaces":
                words, fds = bubblewrap.command(stack)
                python, guest_parent = bubblewrap.PYTHON, bubblewrap.GUEST_PARENT
            else:
                words, fds = [], []
                python, guest_parent = sys.executable, str(Path(__file__).parent)
                config["folder"] = os.path.realpath(tempfile.mkdtemp(prefix=f"infotree-{owners.current()}-"))
                left.callback(keeper.remove, config["folder"])  # in case the guest is killed before it cleans up
            if self._walls == "landlock":
                python, config["readable"] = landlock.prepare(Path(config["folder"]))
            return subprocess.Popen(
                [*words, python, "-c", _BOOT, json.dumps(config), guest_parent],
                stdin=stack.enter_context(open(os.devnull, "r+b")),
                stdout=log,
                stderr=log,
                cwd="/",
                env={**VARIABLES, "PATH": f"{os.path.dirname(python)}:/usr/bin:/bin:/usr/sbin:/sbin"},
                pass_fds=[control, *fds],
                start_new_session=True,  # Ctrl-C should reach only this process, which may choose to continue
            )


class LocalExecutor(_ForkingExecutor):
    """Sandboxes isolated with bubblewrap, whose snapshots are forks of the live process.

    Args:
        preload: Modules imported once for all sandboxes. With none, forks are faster and smaller.
        limits: What each sandbox may use.
    """

    _walls = "namespaces"


class LandlockExecutor(_ForkingExecutor):
    """As `LocalExecutor`, for where there are no user namespaces: isolated with Landlock and a system-call filter.

    With Landlock 1 (before Linux 5.19), the code cannot rename or link a file into another folder, though `mv` works.
    Before version 3 (Linux 6.2), it cannot truncate by name. Those two are tested on a newer kernel, with only their
    rights. If `kernel.yama.ptrace_scope` is 2 or more, it cannot change its own files' mode or times by name. A call
    can exceed the disk limit for a tenth of a second, and the process limit too if it forks without the C library.
    """

    _walls = "landlock"


class UnsafeExecutor(_ForkingExecutor):
    """As `LocalExecutor`, but with no isolation: the model's code can do whatever this user can."""

    _walls = "none"
