"""Sandboxes in Docker containers. The SDK is loaded on first use."""

from infotree.executors.docker.executor import DockerExecutor

__all__ = ["DockerExecutor"]
