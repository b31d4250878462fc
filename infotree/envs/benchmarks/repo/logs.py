"""Reading each test's outcome from a runner's output, under the names that the data sets use."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Literal

Format = Literal["pytest", "django", "sympy"]
PASSED, FAILED, ERROR, SKIPPED, XFAIL = "PASSED", "FAILED", "ERROR", "SKIPPED", "XFAIL"

_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_STATUS = "(PASSED|FAILED|ERROR|SKIPPED|XFAIL|XPASS)"
_SUMMARY = re.compile(rf"{_STATUS} +(\S.*)")  # as with -rA
_PROGRESS = re.compile(rf"(\S+::.*?)(?: <- \S+)? {_STATUS}(?: \(.*\))?(?: +\[[ \d%/]+\])?")  # as with -v
_BEFORE_MESSAGE = re.compile(r"([^\[]*?|[^\[]*\[.*?\])(?: - .*)?")
_UNITTEST = {"ok": PASSED, "OK": PASSED, "FAIL": FAILED, "ERROR": ERROR, "skipped": SKIPPED, "expected": XFAIL}
_SYMPY = {"ok": PASSED, "F": FAILED, "E": ERROR, "s": SKIPPED, "w": SKIPPED, "f": XFAIL}
_LONGEST = 4000  # characters of a line; the patterns are slow on much longer ones, which code under test could print


def outcomes(log: str, kind: Format) -> dict[str, str]:
    """Return the outcome of each test in a log. If a name is reported twice, the later report counts."""
    lines = [line.rstrip()[:_LONGEST] for line in _COLOUR.sub("", log).split("\n")]
    return dict(_READERS[kind](lines))


def outcomes_of(names: Iterable[str], found: dict[str, str]) -> dict[str, frozenset[str]]:
    """Return the outcomes of the tests that each name stands for, which are none if it did not run.

    SWE-bench's parsers cut an id at its first space and shorten some parameters, so one name may stand for several.
    """
    groups = defaultdict(set)
    for name, outcome in found.items():
        first = (name.split() or [""])[0]
        short_path = re.sub(r"\[/(?!/)[^*]*/([^/*]*\])$", r"[/\1", first)
        buttons = first.replace("MouseButton.LEFT", "1").replace("MouseButton.RIGHT", "3")
        for alias in (first, short_path, buttons, " ".join(name.split())):
            groups[alias].add(outcome)
    return {name: frozenset([found[name]] if name in found else groups.get(name, ())) for name in names}


def _pytest(lines: list[str]) -> Iterable[tuple[str, str]]:
    for line in lines:
        if match := _SUMMARY.fullmatch(line):
            status, name = match.groups()
            if status != PASSED and (cut := _BEFORE_MESSAGE.fullmatch(name)):
                name = cut[1]
        elif match := _PROGRESS.fullmatch(line):
            name, status = match.groups()
        else:
            continue
        yield name, PASSED if status == "XPASS" else status


def _django(lines: list[str]) -> Iterable[tuple[str, str]]:
    waiting = None  # a test whose own output came between its name and its outcome
    for line in map(str.strip, lines):
        name, dots, rest = f"{line} ".rpartition(" ... ")
        word = (rest.split() or [""])[0]
        is_outcome = word in _UNITTEST and (word == "skipped" or rest.strip() in (word, "expected failure"))
        if dots:
            waiting = name if is_outcome else f"{line} ".partition(" ... ")[0]
        if is_outcome and waiting is not None:
            yield waiting, _UNITTEST[word]
            waiting = None
        elif match := re.match(r"(FAIL|ERROR): (\S+ \(\S+\))", line):  # the only report of a failed subtest
            yield match[2], _UNITTEST[match[1]]


def _sympy(lines: list[str]) -> Iterable[tuple[str, str]]:
    for line in lines:
        if match := re.fullmatch(r"\s*(test_\S*) (?:.* )?(ok|[FEswf])(?: +\[(?:OK|FAIL)\])?", line):
            yield match[1], _SYMPY[match[2]]


_READERS: dict[Format, Callable[[list[str]], Iterable[tuple[str, str]]]] = {
    "pytest": _pytest,
    "django": _django,
    "sympy": _sympy,
}
