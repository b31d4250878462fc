"""Failures that are ours and not the model's. They raise, and never become a reward."""


class InfrastructureError(RuntimeError):
    """A sandbox, grader or service failed. A tree retries the rollout, then drops and counts it."""


class SandboxError(InfrastructureError):
    """A sandbox died or could not start."""


class ForkError(SandboxError):
    """A state could not be copied faithfully. The search picks another node."""
