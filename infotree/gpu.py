"""Finding what would keep a run off this machine's GPUs, before any weights load."""

import logging
import os
import shutil
import subprocess
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

logger = logging.getLogger(__name__)

_REINSTALL = "Install the build of this version of torch that suits the GPU and its driver (docs/gpus.md)."


def nvidia_gpus() -> list[str]:
    """Describe each GPU that NVIDIA's driver lists, whether or not torch can use it. This imports nothing."""
    if (program := shutil.which("nvidia-smi")) is None:
        return []
    query = [program, "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        listing = subprocess.run(query, capture_output=True, text=True, timeout=30, check=True).stdout
    except (OSError, subprocess.SubprocessError):  # the program is also installed on machines without a GPU
        return []
    return ["{} with driver {}".format(*line.rsplit(", ", 1)) for line in listing.splitlines() if ", " in line]


def why_gpu_is_unused() -> str | None:
    """Return why torch finds no GPU although the machine has one. Return None if the user has hidden the GPUs."""
    import torch

    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if torch.cuda.is_available() or visible in ("", "-1") or not (gpus := nvidia_gpus()):
        return None
    problem = f"torch {torch.__version__} cannot use this machine's {gpus[0]}"
    if torch.version.cuda is None:
        return f"{problem}, because it was built without CUDA. {_REINSTALL}"
    also = f" Check CUDA_VISIBLE_DEVICES={visible} too." if visible else ""
    return f"{problem}. It was built for CUDA {torch.version.cuda}, which may need a newer driver. {_REINSTALL}{also}"


def warn_if_gpu_is_unused() -> None:
    if reason := why_gpu_is_unused():
        logger.warning("The model will run on the CPU: %s", reason)


def why_training_would_fail(device: Any) -> str | None:
    """Try torch, and then Triton, on a CUDA device. Return what fails and its remedy, or None."""
    import torch

    try:
        torch.ones(1, device=device).add(1).item()
    except RuntimeError as error:  # a build without kernels for this GPU still reports it as available
        cause = str(error).partition("\n")[0]
        remedy = f" {_REINSTALL}" if "no kernel image" in cause else ""
        return f"torch {torch.__version__} cannot compute on {device} ({cause}).{remedy}"
    return _why_triton_would_fail() if find_spec("triton") else None  # without Triton, TRL's loss uses plain torch


def _why_triton_would_fail() -> str | None:
    try:
        from triton.runtime import driver

        with suppress(AttributeError):  # a Triton that starts in another way is not known to fail
            driver.active.get_current_device()  # its first use compiles a C module, as a kernel's first launch would
    except (AssertionError, ImportError, OSError, RuntimeError, subprocess.CalledProcessError) as error:
        return (
            "TRL's loss runs on Triton, which needs a C compiler and Python's headers. On Debian or Ubuntu, run "
            f"`apt-get install gcc python3-dev`, or else name a compiler in CC. Triton could not start: {error}"
        )
    return None
