"""`infotree doctor`: which executors work here, how to mend the others, and clearing up after dead runs."""

import os
import re
import shutil
import tempfile
import textwrap
from contextlib import suppress
from pathlib import Path

from infotree.errors import SandboxError
from infotree.executors import DockerExecutor, Executor, LocalExecutor, UnsafeExecutor, owners
from infotree.executors.docker import leftovers
from infotree.executors.e2b import E2BExecutor


def run_doctor() -> bool:
    """Print the report. Returns whether any isolated executor works."""
    with DockerExecutor() as docker, E2BExecutor() as e2b:
        print("Executors (a first check of Docker or E2B builds an image, which takes a minute or two)", flush=True)
        executors = {"local": LocalExecutor(), "docker": docker, "e2b": e2b, "unsafe": UnsafeExecutor(preload=())}
        working = [name for name, executor in executors.items() if _examine(name, executor)]
        auto = next((name for name in working if name in ("local", "docker")), None)
        _say("auto", f"means {auto}" if auto else "needs local or docker")

        print("\nLeftovers of dead runs")
        _say("folders", f"removed {_remove_folders()}")
        # A check can fail for want of room, which these may free, so try whatever it said.
        for name, sweep in (("docker", lambda: _sweep_docker(docker)), ("e2b", lambda: _sweep_e2b(e2b))):
            try:
                _say(name, sweep())
            except SandboxError as error:
                _say(name, f"not cleared: {error if name in working else 'see above'}")
    return bool(set(working) - {"unsafe"})


def _examine(name: str, executor: Executor) -> bool:
    try:
        with executor:
            executor.check()
    except SandboxError as error:
        _say(name, f"does not work: {error}")
        return False
    _say(name, "works, with no isolation" if name == "unsafe" else "works")
    return True


def _sweep_docker(executor: DockerExecutor) -> str:
    sweep = leftovers.remove(executor.engine)
    text = f"removed {sweep.containers} container(s) and {sweep.images} snapshot image(s)"
    if sweep.in_use:
        text += f"\nkept {sweep.in_use} image(s) that a container or another image still needs"
    if sweep.elsewhere:
        text += (
            f"\nkept {sweep.elsewhere} from another host, another pid namespace or before a restart, whose run may be "
            "alive. `docker ps -a` and `docker images -a` list them with `--filter label=infotree.owner`."
        )
    return text


def _sweep_e2b(executor: E2BExecutor) -> str:
    return f"removed {len(executor.remove_leftovers())} sandbox(es) and snapshot(s)"


def _remove_folders() -> int:
    """The unsafe executor's, whose supervisor removes them itself unless it is killed too."""
    removed = 0
    for path in Path(tempfile.gettempdir()).glob("infotree-*"):
        match = re.fullmatch(rf"infotree-({owners.PATTERN})-\w+", path.name)
        if match and owners.state(match[1]) == "dead" and not path.is_symlink():
            for parent, folders, _ in os.walk(path):
                for folder in (Path(parent, name) for name in folders):
                    with suppress(OSError):
                        if not folder.is_symlink():
                            folder.chmod(0o700)  # the model's code may have locked it
            shutil.rmtree(path, ignore_errors=True)
            removed += not path.exists()
    return removed


def _say(name: str, text: str) -> None:
    lines = [part for line in text.splitlines() for part in textwrap.wrap(line, 100, break_on_hyphens=False)]
    print(f"  {name:<9}" + f"\n{'':11}".join(lines), flush=True)
