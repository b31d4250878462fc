"""Sandboxes and whole machines on the nodes of a Ray cluster. Ray is imported on first use."""

from infotree.executors.ray.executor import RayExecutor

__all__ = ["RayExecutor"]
