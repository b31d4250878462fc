"""What the supervisor reports to the host as a failure of the sandbox."""


class Lost(Exception):
    """A process died, stopped answering or broke the protocol."""


class Unforkable(Exception):
    """A copy of the state would differ from it."""
