"""Telling the faults that the model sees from those that must raise."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from infotree.errors import InfrastructureError


class UnreadableError(Exception):
    """A page or file cannot be had, or cannot be read. The message is an observation."""


class UnavailableError(UnreadableError):
    """As above, but a later try may work."""


def require(*modules: str) -> None:
    """Raise, with the remedy, unless these modules of the `web` extra are installed. Imports none of them."""
    if missing := [name for name in modules if find_spec(name) is None]:
        raise InfrastructureError(f"The web tools need {', '.join(missing)}. Run: pip install 'infotree[web]'")


@contextmanager
def our_fault(action: str) -> Iterator[None]:
    """`ToolEnv` shows a tool's exceptions to the model, so a full disk or a bug has to be marked as ours."""
    try:
        yield
    except (InfrastructureError, UnreadableError):
        raise
    except Exception as error:
        raise InfrastructureError(f"{action} failed: {type(error).__name__}: {error}") from error
