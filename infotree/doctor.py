"""`infotree doctor`: reports which executors and GPUs work here, with remedies, and cleans up after dead runs."""

import os
import re
import tempfile
import textwrap
from importlib.util import find_spec
from pathlib import Path

from infotree import gpu
from infotree.errors import SandboxError
from infotree.executors import (
    DockerExecutor,
    Executor,
    LandlockExecutor,
    LocalExecutor,
    RayExecutor,
    UnsafeExecutor,
    landlock,
    owners,
)
from infotree.executors.docker import leftovers
from infotree.executors.e2b import E2BExecutor


def run_doctor() -> bool:
    """Print the report, remove the leftovers of dead runs, and return whether any isolated executor works."""
    with DockerExecutor() as docker, E2BExecutor() as e2b:
        print("Executors (a first check of Docker or E2B builds an image, which takes a minute or two)", flush=True)
        automatic = {"local": LocalExecutor(), "docker": docker, "landlock": LandlockExecutor()}
        cluster = {"ray": RayExecutor()} if os.environ.get("RAY_ADDRESS") else {}  # join none that was not named
        executors = {**automatic, "e2b": e2b, **cluster, "unsafe": UnsafeExecutor(preload=())}
        working = [name for name, executor in executors.items() if _examine(name, executor)]
        auto = next((name for name in working if name in automatic), None)
        _say("auto", f"means {auto}: {_isolation(auto)}" if auto else "needs local, docker or landlock")

        print("\nGPUs")
        _examine_gpus()

        print("\nLeftovers of dead runs")
        _say("folders", f"removed {_remove_folders()}")
        # Clean up even if an executor's check failed: leftovers may have used up the space that it needed.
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


def _examine_gpus() -> None:
    if not (listed := gpu.nvidia_gpus()):
        return _say("cuda", "NVIDIA's driver lists no GPU")
    if find_spec("torch") is None:
        return _say("cuda", f"{listed[0]} needs torch. Run: pip install 'infotree[train]'")
    import torch

    if not torch.cuda.is_available():
        reason = gpu.why_gpu_is_unused()
        return _say("cuda", f"does not work: {reason}" if reason else "CUDA_VISIBLE_DEVICES hides every GPU")
    for device in (f"cuda:{number}" for number in range(torch.cuda.device_count())):
        reason = gpu.why_training_would_fail(device)
        _say(device, f"does not work: {reason}" if reason else f"works: {torch.cuda.get_device_name(device)}")


def _isolation(name: str) -> str:
    gaps = ["the kernel is shared with the code"]
    if name == "local":
        means = "namespaces and a system-call filter"
    elif name == "docker":
        means = "a container for each tree"
        gaps += ["a tree's branches share its ports, and their files too if the engine's kernel has no Landlock"]
    else:
        means = f"Landlock {landlock.version()} and a system-call filter"
        gaps += landlock.gaps()
    return f"{means}. Its limits:" + "".join(f"\n- {gap}" for gap in gaps)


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
    """Remove the temporary folders of dead Landlock and unsafe executors, and return how many were removed.

    A supervisor removes its own folder, so a folder is left only if the supervisor was killed too.
    """
    removed = 0
    for path in Path(tempfile.gettempdir()).glob("infotree-*"):
        match = re.fullmatch(rf"infotree-({owners.PATTERN})-\w+", path.name)
        if match and owners.state(match[1]) == "dead" and not path.is_symlink():
            from infotree.executors.guest import keeper  # Linux only, as are these folders

            keeper.remove(str(path))
            removed += not path.exists()
    return removed


def _say(name: str, text: str) -> None:
    lines = [part for line in text.splitlines() for part in textwrap.wrap(line, 100, break_on_hyphens=False)]
    print(f"  {name:<9}" + f"\n{'':11}".join(lines), flush=True)
