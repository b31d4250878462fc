"""Executors by name."""

from infotree.executors.base import Executor
from infotree.executors.local import LocalExecutor, UnsafeExecutor

# Making one starts nothing, and a forked process starts its own.
_local = LocalExecutor()
_SHARED: dict[str, Executor] = {"auto": _local, "local": _local, "unsafe": UnsafeExecutor()}


def get_executor(spec: str | Executor = "auto", image: str | None = None) -> Executor:
    """Return the executor that this process shares under a name, or `spec` itself if it is one.

    It starts on first use; `check()` says whether it can work here. "auto" never means "unsafe".
    """
    if not isinstance(spec, str | Executor):
        raise TypeError(f"executor must be a name or an Executor, not {spec!r}")
    names = ", ".join(map(repr, _SHARED))
    if spec in ("docker", "e2b"):
        raise ValueError(f"this version has no {spec!r} executor; choose from {names}")
    if isinstance(spec, str) and spec not in _SHARED:
        raise ValueError(f"unknown executor {spec!r}; choose from {names}")
    if image is not None:
        raise ValueError(f"image={image!r} needs the Docker executor, which this version does not have")
    return _SHARED[spec] if isinstance(spec, str) else spec
