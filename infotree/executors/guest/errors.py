"""The errors that the supervisor reports to the host as failures of the sandbox."""


class Lost(Exception):
    """A process died, stopped answering or broke the protocol."""


class Unforkable(Exception):
    """A fork of the sandbox would differ from the original."""
