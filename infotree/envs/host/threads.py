"""Looking into a thread or coroutine that runs the user's code, and interrupting it."""

import ctypes
import sys
import threading
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

_PLUMBING = (str(Path(__file__).parents[2]), threading.__file__)  # frames that say nothing of the user's code
_FIRST_FRAMES, _LAST_FRAMES = 6, 3


def stack_of(running: Any) -> str:
    """Return the lines at which a thread or a coroutine stands, as a traceback shows them."""
    if isinstance(running, threading.Thread):
        top = sys._current_frames().get(running.ident or 0)
        frames = list(traceback.walk_stack(top))[::-1] if top else []
    else:
        frames = [(frame, frame.f_lineno) for frame in _awaiting(running)]
    while len(frames) > 1 and frames[0][0].f_code.co_filename.startswith(_PLUMBING):
        frames.pop(0)
    del frames[_FIRST_FRAMES:-_LAST_FRAMES]
    return "".join(traceback.StackSummary.extract(iter(frames)).format()).rstrip()


def interrupt(thread: threading.Thread) -> None:
    """Raise `SystemExit` in the thread at its next Python instruction. A blocked system call is not interrupted."""
    if thread.is_alive():
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))


def _awaiting(coroutine: Any) -> Iterator[FrameType]:
    while frame := getattr(coroutine, "cr_frame", None):
        yield frame
        coroutine = coroutine.cr_await
