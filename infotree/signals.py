"""Turns Ctrl-C and a scheduler's SIGTERM into exceptions, and only at moments when the work can be saved."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]
_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)
_ECHO = 1.0  # seconds within which a second Ctrl-C is taken for the first one, passed on by a launcher


class Terminated(SystemExit):
    """A signal asked the process to end. Its exit status is 128 plus the signal's number, as in a shell."""


STOPS = (KeyboardInterrupt, Terminated)


@dataclass
class _State:
    received: int | None = None  # the first signal
    when: float = 0.0
    is_allowed: bool = False
    depth: int = 0
    taken: dict[signal.Signals, Any] = field(default_factory=dict)  # the handlers to put back


_state = _State()


@contextmanager
def deferred() -> Iterator[None]:
    """Hold SIGINT, SIGTERM and SIGHUP back until an `allowed` block, or the end of this one.

    A second Ctrl-C is never held back. A signal that the program ignores or handles itself is left alone.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    if not _state.depth:
        free = [each for each in _SIGNALS if signal.getsignal(each) in _DEFAULT_HANDLERS]
        _state.taken = {each: signal.signal(each, _handle) for each in free}
    _state.depth += 1
    try:
        with _allowing(False):
            yield
        if _state.depth == 1:
            raise_if_received()
    finally:
        _state.depth -= 1
        if not _state.depth:
            _give_back()


@contextmanager
def allowed(is_allowed: bool = True) -> Iterator[None]:
    """Inside `deferred`, let a signal interrupt this block, also one that came earlier."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with _allowing(is_allowed):
        yield


def received() -> int | None:
    """Return the number of the signal that has asked the process to stop, if any has."""
    return _state.received


def stop_background_work() -> None:
    """Raise a received signal's exception in a thread other than the main one, which no handler interrupts."""
    if _state.received is not None and threading.current_thread() is not threading.main_thread():
        raise as_exception(_state.received)


def as_exception(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else Terminated(128 + number)


def exit_status(stop: BaseException) -> int:
    return getattr(stop, "code", 128 + signal.SIGINT)


def raise_if_received() -> None:
    if _state.received is not None:
        _state.is_allowed = False  # the clean-up that follows must not be interrupted in its turn
        raise as_exception(_state.received)


@contextmanager
def _allowing(is_allowed: bool) -> Iterator[None]:
    before, _state.is_allowed = _state.is_allowed, is_allowed
    try:
        if is_allowed:
            raise_if_received()
        yield
    finally:
        _state.is_allowed = before
    if before:
        raise_if_received()


def _handle(number: int, _: object) -> None:
    if _state.received is None:
        _state.received, _state.when = number, time.monotonic()
        if _state.is_allowed:
            raise_if_received()
    elif number == signal.SIGINT and time.monotonic() > _state.when + _ECHO:
        raise KeyboardInterrupt


def _give_back() -> None:
    for number, handler in _state.taken.items():
        if signal.getsignal(number) is _handle:
            signal.signal(number, handler)
    _state.taken, _state.received = {}, None


if hasattr(os, "register_at_fork"):  # or a pool of workers could not terminate them
    os.register_at_fork(after_in_child=_give_back)
