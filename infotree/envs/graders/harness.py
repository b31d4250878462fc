"""Runs a program on one test's input. This file's text is run inside the grading sandbox, never on the host.

It is given no expected output and passes no verdict. It leaves what the program printed or returned in `output`.
"""

import ast
import atexit
import fractions
import json
import math
import os
import pickle
import resource
import sys
import threading
import types
import warnings
from contextlib import suppress
from typing import Any

FINISHED, FAILED, OUT_OF_MEMORY = 0, 1, 2

# The names that APPS lets a program use without importing them.
_PRELUDE = """
import collections, fractions, heapq, itertools, math, random, sys, time
import numpy as np
from collections import ChainMap, Counter, OrderedDict, defaultdict, deque
from functools import lru_cache
from heapq import *
from itertools import accumulate, combinations, permutations, product
from math import ceil, cos, exp, fabs, floor, gcd, log, log2, sin, sqrt, tan
from typing import List, Tuple
"""
_names: dict[str, Any] = {}


def prepare() -> None:
    """Import once, so that a missing module is the sandbox's failure and not the program's."""
    exec(_PRELUDE, _names)
    vars(fractions)["gcd"] = math.gcd  # its home before Python 3.9
    if hasattr(sys, "set_int_max_str_digits"):
        sys.set_int_max_str_digits(0)


def run_test(function: "str | None", cpu_seconds: int, most_output: int) -> int:
    """Run the program in a process of its own, and return that one's exit code."""
    with suppress(FileNotFoundError):
        os.unlink("output")
    warnings.simplefilter("ignore")  # newer Pythons warn of forks, into the output that carries the exit code
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    code, leave = FAILED, os._exit
    try:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # a warning must not be read as the exit code
        # Processor time, so that a busy machine does not fail a right program.
        resource.setrlimit(resource.RLIMIT_CPU, (cpu_seconds, cpu_seconds))
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_output, most_output))
        with open("program.py", encoding="utf-8") as file:
            program = _compile(file.read())
        if function is None:
            _run_script(program)
        else:
            _call(program, function)
        code = FINISHED
    except MemoryError:
        code = OUT_OF_MEMORY
    finally:
        leave(code)


def _compile(source: str) -> types.CodeType:
    try:
        return compile(source, "program.py", "exec")
    except SyntaxError:  # APPS runs a program as a function's body, so some `return` or use `nonlocal` at the top
        body = ast.parse(source).body
    imports = [line for line in body if isinstance(line, (ast.Import, ast.ImportFrom))]
    wrapper: Any = ast.parse("def _program(): pass\n_program()")
    wrapper.body[0].body = [line for line in body if line not in imports]
    wrapper.body[:0] = imports
    return compile(wrapper, "program.py", "exec")


def _module(name: str, source: str, target: str) -> dict[str, Any]:
    """The program's globals, with the process's standard streams on these files."""
    os.dup2(os.open(source, os.O_RDONLY), 0)
    os.dup2(os.open(target, os.O_WRONLY | os.O_CREAT), 1)
    for fd, stream in enumerate(("stdin", "stdout")):
        file = os.fdopen(fd, "w" if fd else "r", encoding="utf-8", closefd=False)
        vars(sys).update({stream: file, f"__{stream}__": file})
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update(_names)
    return vars(module)


def _run_script(program: types.CodeType) -> None:
    names = _module("__main__", "input", "output")
    atexit._clear()
    with suppress(SystemExit):
        exec(program, names)
    # What the interpreter does at its exit. Contest programs rely on each of these steps.
    for thread in threading.enumerate():
        if not thread.daemon and thread is not threading.current_thread():
            thread.join()
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.__stdout__):
        if stream is not None and not getattr(stream, "closed", False):
            stream.flush()
    names.clear()


def _call(program: types.CodeType, function: str) -> None:
    with open("input", "rb") as file:
        arguments = pickle.load(file)
    output = os.open("output", os.O_WRONLY | os.O_CREAT)
    names = _module("solution", os.devnull, os.devnull)
    exec(program, names)
    solve = getattr(names["Solution"](), function) if "Solution" in names else names[function]
    # As JSON, so that only plain data is compared, and no `__eq__` of the program's has a say.
    text = json.dumps(solve(*arguments), default=lambda array: array.tolist())
    with open(output, "w", encoding="utf-8") as result:
        result.write(text)
