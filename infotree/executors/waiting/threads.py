"""Looking into a thread or coroutine that runs the user's code, and interrupting it."""

import asyncio
import ctypes
import sys
import threading
import traceback
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from infotree import errors

# Frames that say nothing of the user's code.
_SPECS = errors.__spec__, asyncio.__spec__, find_spec("gymnasium")  # executors work without the last
_PACKAGES = [f"{Path(spec.origin or '').parent}/" for spec in _SPECS if spec]
_PLUMBING = (*_PACKAGES, threading.__file__)
_FIRST_FRAMES, _LAST_FRAMES = 6, 3


def stack_of(running: Any, below: CodeType | None = None) -> str:
    """Return the lines at which a thread or a coroutine stands, inside any call of `below`."""
    if isinstance(running, threading.Thread):
        top = sys._current_frames().get(running.ident or 0)
        frames = (
            list(takewhile(lambda each: each[0].f_code is not below, traceback.walk_stack(top)))[::-1] if top else []
        )
    else:
        frames = [(frame, frame.f_lineno) for frame in _awaiting(running)]
    while len(frames) > 1 and frames[0][0].f_code.co_filename.startswith(_PLUMBING):
        frames.pop(0)
    del frames[_FIRST_FRAMES:-_LAST_FRAMES]
    return "".join(traceback.StackSummary.extract(iter(frames)).format()).rstrip()


def interrupt(thread: threading.Thread, kind: type[BaseException] = SystemExit) -> None:
    """Raise an exception in the thread at its next Python instruction. A blocked system call is not interrupted."""
    if thread.is_alive():
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(kind))


def _awaiting(coroutine: Any) -> Iterator[FrameType]:
    while frame := getattr(coroutine, "cr_frame", None):
        yield frame
        coroutine = coroutine.cr_await
