"""Time limits on calls into environments, with threads and locks that survive a call which never returns."""

from infotree.executors.waiting.lock import Lock, Slots
from infotree.executors.waiting.watchdog import Limit, Watchdog, allow, delegated, queueing, watched
from infotree.executors.waiting.workers import Workers, in_background

__all__ = [
    "Limit",
    "Lock",
    "Slots",
    "Watchdog",
    "Workers",
    "allow",
    "delegated",
    "in_background",
    "queueing",
    "watched",
]
