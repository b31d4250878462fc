"""Sandboxes and whole machines on E2B. The SDK is imported on first use."""

from infotree.executors.e2b.executor import E2BExecutor

__all__ = ["E2BExecutor"]
