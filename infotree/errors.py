"""Failures of the infrastructure, not of the model. They are raised, and never turned into a reward."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec


class InfrastructureError(RuntimeError):
    """A sandbox, grader or service failed. A tree retries the rollout, then drops and counts it."""


class SandboxError(InfrastructureError):
    """A sandbox died or could not start."""


class ForkError(SandboxError):
    """A state could not be copied faithfully. The search picks another node."""


class SandboxLostError(SandboxError):
    """The host of a sandbox or snapshot is gone. The search sets a tree's root up again elsewhere."""


class ServerLostError(InfrastructureError):
    """A vLLM server stopped answering, or no longer has the weights that it was sent."""


class ProgramError(InfrastructureError):
    """An agent program raised an exception, hung, or never called its endpoint."""


class MissingExtraError(InfrastructureError, ModuleNotFoundError):
    """An optional dependency is not installed."""


def require(extra: str, *modules: str) -> None:
    """Raise `MissingExtraError`, with the install command, if any of these modules is missing. Import nothing."""
    if missing := [name for name in modules if find_spec(name) is None]:
        raise MissingExtraError(f"This needs {', '.join(missing)}. Run: pip install 'infotree[{extra}]'")


@contextmanager
def as_message(*kinds: type[BaseException]) -> Iterator[None]:
    """Exit with only the message of an error of these kinds, unless `INFOTREE_TRACEBACK` is set.

    This is for command-line entry points.
    """
    try:
        yield
    except kinds as error:
        if os.environ.get("INFOTREE_TRACEBACK"):
            raise
        raise SystemExit(f"error: {error}") from None
