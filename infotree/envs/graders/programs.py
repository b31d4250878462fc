"""Grading a program by tests, in a clean sandbox that sees their inputs and never their expected outputs."""

import json
import pickle
import re
from dataclasses import dataclass
from decimal import Decimal
from importlib.resources import files
from typing import Any

from infotree.envs.graders import outputs
from infotree.errors import SandboxError
from infotree.executors import waiting
from infotree.executors.base import Executor, Sandbox

COMPARISONS = ("strict", "official")
HARNESS = files(__package__).joinpath("harness.py").read_text(encoding="utf-8")
_MOST_OUTPUT = 32 << 20
_WALL_FACTOR = 5  # a test's wall-clock limit, as a multiple of its CPU time limit
_FENCE = re.compile(r"[ \t]*(`{3,})\s*(\S*)")


@dataclass(frozen=True)
class Suite:
    """The tests of one problem. With a `function`, inputs are lists of arguments; without, they are texts."""

    inputs: list[Any]
    outputs: list[Any]
    function: str | None = None
    wrapped: bool = False  # each expected value may be wrapped in a list of one item


def last_program(reply: str) -> str:
    """Return the last closed Python code block after any reasoning, or else the last block that names no language."""
    found: dict[str, str] = {}
    opening = None
    lines: list[str] = []
    for line in reply.rpartition("</think>")[2].split("\n"):
        fence = _FENCE.fullmatch(line.rstrip())
        if opening is None:
            opening, lines = fence, []
        elif fence and not fence[2] and len(fence[1]) >= len(opening[1]):
            language = "python" if opening[2].lower() in ("py", "python3") else opening[2].lower()
            found[language] = "\n".join(line.removeprefix(opening.string[: opening.start(1)]) for line in lines)
            opening = None
        else:
            lines.append(line)
    return found.get("python", found.get("", ""))


def share_passed(executor: Executor, program: str, suite: Suite, comparison: str, cpu_seconds: int) -> float:
    """Run the tests, and return the share that pass. After a test runs out of time or memory, the rest fail."""
    if not program.strip():
        return 0.0
    passed = 0
    waiting.allow(len(suite.inputs) * _WALL_FACTOR * cpu_seconds)
    with executor.start() as sandbox:
        ready = sandbox.run("python", f"{HARNESS}\nprepare()", timeout=120)
        if ready.status != "ok":
            raise SandboxError(f"The grading sandbox could not be prepared ({ready.status}): {ready.output[-500:]}")
        source = program.encode(errors="replace")
        for number, (given, expected) in enumerate(zip(suite.inputs, suite.outputs, strict=True)):
            try:
                sandbox.write_file("program.py", source)
                sandbox.write_file(
                    "input", pickle.dumps(given, 4) if suite.function else given.encode(errors="replace")
                )
            except OSError as error:
                if number == 0:
                    raise SandboxError(f"The grading sandbox has no room for a test: {error}") from error
                break  # the program has filled the disk, or blocked these paths
            call = f"run_test({suite.function!r}, {cpu_seconds}, {_MOST_OUTPUT})"
            result = sandbox.run("python", call, timeout=_WALL_FACTOR * cpu_seconds)
            exit_code = result.output.partition("\n")[0] if result.status == "ok" else ""
            if exit_code not in ("0", "1"):
                break
            passed += exit_code == "0" and _is_right(sandbox, expected, suite, comparison)
    return passed / len(suite.inputs)


def _is_right(sandbox: Sandbox, expected: Any, suite: Suite, comparison: str) -> bool:
    try:
        text = sandbox.read_file("output").decode(errors="replace")
        if suite.function is None:
            return (outputs.same_text if comparison == "strict" else outputs.official_text)(text, expected)
        returned = json.loads(text, parse_int=Decimal)  # `int` refuses thousands of digits
    except (OSError, ValueError, RecursionError):
        return False
    if comparison == "official":
        return outputs.official_value(returned, expected)
    return outputs.same_value(returned, expected) or (suite.wrapped and outputs.same_value(returned, expected[0]))
