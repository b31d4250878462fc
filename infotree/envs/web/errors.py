"""Telling the faults that the model sees from those that must raise."""

from collections.abc import Iterator
from contextlib import contextmanager

from infotree.errors import InfrastructureError


class UnreadableError(Exception):
    """A page or file cannot be had, or cannot be read. The message is an observation."""


class UnavailableError(UnreadableError):
    """As above, but a later try may work."""


@contextmanager
def our_fault(action: str) -> Iterator[None]:
    """`ToolEnv` shows a tool's exceptions to the model, so a full disk or a bug has to be marked as ours."""
    try:
        yield
    except (InfrastructureError, UnreadableError):
        raise
    except Exception as error:
        raise InfrastructureError(f"{action} failed: {type(error).__name__}: {error}") from error
