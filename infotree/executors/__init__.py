"""Where the model's code runs."""

from infotree.executors.base import Executor, Result, Sandbox, Snapshot
from infotree.executors.docker import DockerExecutor
from infotree.executors.limits import Limits
from infotree.executors.local import LandlockExecutor, LocalExecutor, UnsafeExecutor
from infotree.executors.ray import RayExecutor
from infotree.executors.registry import get_executor

__all__ = [
    "DockerExecutor",
    "Executor",
    "LandlockExecutor",
    "Limits",
    "LocalExecutor",
    "RayExecutor",
    "Result",
    "Sandbox",
    "Snapshot",
    "UnsafeExecutor",
    "get_executor",
]
