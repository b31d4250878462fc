"""Separating the errors that are shown to the model from infrastructure failures, which must raise."""

from collections.abc import Iterator
from contextlib import contextmanager

from infotree.errors import InfrastructureError


class UnreadableError(Exception):
    """A page or file cannot be fetched or read. The message is shown to the model."""


class UnavailableError(UnreadableError):
    """A page or service is unavailable now, but a retry may work."""


@contextmanager
def as_infrastructure_error(action: str) -> Iterator[None]:
    """Turn unexpected exceptions, as from a full disk or a bug, into `InfrastructureError`.

    Otherwise `ToolEnv` would show them to the model as the tool's error.
    """
    try:
        yield
    except (InfrastructureError, UnreadableError):
        raise
    except Exception as error:
        raise InfrastructureError(f"{action} failed: {type(error).__name__}: {error}") from error
