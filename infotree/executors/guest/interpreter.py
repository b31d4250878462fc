"""The persistent Python interpreter."""

import builtins
import linecache
import sys
from ast import Expr, Expression, PyCF_ALLOW_TOP_LEVEL_AWAIT, PyCF_ONLY_AST
from contextlib import suppress
from io import FileIO, TextIOWrapper
from os import getcwd, write
from traceback import format_exception
from types import CodeType, ModuleType
from typing import Any

from .figures import Figures

globals()["__builtins__"] = dict(vars(builtins))

_AWAITS = 0x80  # the flag of code that has a top-level `await`


def say(text: str) -> None:
    """Write to the call's output, even if the code replaced or closed `sys.stderr`."""
    data = text.encode(errors="backslashreplace")
    try:
        while data:
            data = data[write(2, data) :]
    except OSError:
        pass  # the code closed its own output


class Interpreter:
    def __init__(self) -> None:
        self._main = sys.modules["__main__"] = ModuleType("__main__")  # pickle looks for the code's classes there
        vars(self._main)["__builtins__"] = builtins
        self._streams: dict[str, Any] = {}  # made in the first call: a stream remembers whether it could seek
        self._calls = 0
        self.figures = Figures()

    def run(self, code: str) -> bool:
        """Run code and echo its last expression. Return whether it succeeded."""
        self._calls += 1
        self._reset_streams()
        with suppress(OSError):
            sys.path_importer_cache.pop(getcwd(), None)  # or a module written just now may not be found
        try:
            self._execute(code, f"<call {self._calls}>")
        except SystemExit as stop:
            if stop.code is not None and not isinstance(stop.code, int):
                say(f"{stop.code}\n")
            return stop.code is None or stop.code == 0
        except BaseException as error:
            _flush()
            say(_describe(error))
            return False
        finally:
            self.figures.show_changed()
            _flush()
        return True

    def _execute(self, code: str, name: str) -> None:
        linecache.cache[name] = (len(code), None, [line + "\n" for line in code.split("\n")], name)
        tree: Any = compile(code, name, "exec", PyCF_ONLY_AST | PyCF_ALLOW_TOP_LEVEL_AWAIT)
        last = tree.body.pop() if tree.body and isinstance(tree.body[-1], Expr) else None
        parts = [compile(tree, name, "exec", PyCF_ALLOW_TOP_LEVEL_AWAIT)]
        parts += [compile(Expression(last.value), name, "eval", PyCF_ALLOW_TOP_LEVEL_AWAIT)] if last else []
        if any(part.co_flags & _AWAITS for part in parts):
            from asyncio import run

            value = run(self._await(parts))  # in a new event loop, since an open loop cannot be forked
        else:
            for part in parts:
                value = eval(part, vars(self._main))
        if value is not None and not self.figures.echo(value):
            _flush()
            say(repr(value) + "\n")

    async def _await(self, parts: list[CodeType]) -> object:
        for part in parts:
            value = eval(part, vars(self._main))
            if part.co_flags & _AWAITS:
                value = await value
        return value

    def _reset_streams(self) -> None:
        """Restore standard streams that the code replaced or closed. They are unbuffered, so a crash loses nothing."""
        sys.stdout = sys.stderr = None  # dropping a wrapper that the code made also closes the stream that it wraps
        for fd, name in enumerate(("stdin", "stdout", "stderr")):
            if not _is_open(self._streams.get(name)):
                raw = FileIO(fd, "w" if fd else "r", closefd=False)
                self._streams[name] = TextIOWrapper(raw, "utf-8", "backslashreplace", write_through=True)
                setattr(sys, f"__{name}__", self._streams[name])
            if not _is_open(getattr(sys, name, None)):
                setattr(sys, name, self._streams[name])


def _is_open(stream: Any) -> bool:
    try:
        return stream is not None and not getattr(stream, "closed", False)
    except ValueError:  # detached
        return False


def _flush() -> None:
    for name in ("stdout", "stderr"):
        try:
            getattr(sys, name).flush()
        except Exception:
            continue


def _describe(error: BaseException) -> str:
    frames = error.__traceback__
    while frames and str(frames.tb_frame.f_globals.get("__name__")).startswith((__name__, "asyncio.")):
        frames = frames.tb_next
    try:
        return "".join(format_exception(type(error), error, frames))
    except Exception:  # the code broke something that `traceback` needs
        return f"{type(error).__name__}: {error}\n"
