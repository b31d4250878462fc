"""What one sandbox may use."""

import math
from dataclasses import dataclass

_LEAST = {"memory": 16 << 20, "disk": 1 << 16, "processes": 2, "output": 1}


@dataclass(frozen=True)
class Limits:
    """The resources that one sandbox may use. Sizes are in bytes. The time limit is an argument of each call.

    Attributes:
        memory: The memory of each process, beyond the preloaded modules, and of a call's processes together.
        disk: The space in the working folder, /tmp and /dev/shm together.
        processes: The processes and threads at one time, counting the interpreter.
        output: The output of one call. The middle of a longer output is cut.
    """

    memory: int = 2 << 30
    disk: int = 256 << 20
    processes: int = 64
    output: int = 1 << 16

    def __post_init__(self) -> None:
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if type(value) is not int or not least <= value < 1 << 60:
                raise ValueError(f"Limits.{name} must be a whole number of at least {least}, not {value!r}")


def or_default(limits: Limits | None) -> Limits:
    if not isinstance(limits, Limits | None):
        raise TypeError(f"limits must be a Limits, not {limits!r}")
    return limits or Limits()


def checked_timeout(timeout: float) -> float:
    """Validate a call's timeout in seconds, and return it capped at a month so that no system call overflows."""
    if not (timeout > 0 and math.isfinite(timeout)):
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}")
    return min(float(timeout), 30 * 24 * 3600.0)
