"""Grading a reply to a maths problem. Only linear-time text work happens here; the rest runs in a worker."""

import logging
import re

from infotree.envs.graders import math_processes

logger = logging.getLogger(__name__)

_TOKEN = re.compile(r"\\(?:boxed|fbox)\s*+\{|\\.|[{}]", re.DOTALL)
_STATED = re.compile(r"(?:####|\banswer\**(?: is\b:?|:))(.*)", re.IGNORECASE)
_INTEGER = re.compile(r"-?[0-9]{1,100}")
# The contents of a blank box, such as a question shows for the answer to be filled in.
_BLANK = re.compile(
    r"(?:\\(?:[hv]?phantom|hspace\*?)\s*+\{[^{}]*+\}|\\(?:q?quad|square|Box|[lc]?dots|text|underline)\b|\\[,;: _]"
    r"|[\s{}~?_.])*+"
)
# The text between the boxes of one statement, as in "x = 1 or x = 2".
_LAYOUT = re.compile(r"\\(?:text|q?quad)\b|\\[()\[\],;: ]|[$*{}()]")
_JOINER = re.compile(r"(?:\s*(?:[,;/]|and\b|or\b|maybe\b|possibly\b|perhaps\b|also\b))+\s*(?:[\w\\]+\s*=\s*)?", re.I)
_MAX_EXTRA_LENGTH = 2000  # characters by which the stated answers may be longer than the gold
_MOST_WARNINGS = 100

_warned_of: set[str] = set()


def is_correct(gold: str, reply: str, tolerances: tuple[str, ...] = ()) -> bool:
    """Say whether the reply's final answer is the gold one.

    Args:
        gold: The answer, as LaTeX or plain text. One that is not maths is compared as text, with a warning.
        reply: The model's last turn.
        tolerances: The absolute error allowed, as one number or one for each item of the gold. By default, none.

    Raises:
        InfrastructureError: No worker could grade the reply.
    """
    statements = _statements(reply)
    if not statements or _is_too_long(last := statements[-1], gold):
        return False
    if not tolerances and all(_INTEGER.fullmatch(text) for text in (gold, *last)):
        return all(int(answer) == int(gold) for answer in last)
    earlier = [answer for statement in statements[:-1] for answer in statement]
    verdict = math_processes.compare(gold, last, [] if _is_too_long(earlier + last, gold) else earlier, tolerances)
    if not verdict.as_maths and gold not in _warned_of and len(_warned_of) < _MOST_WARNINGS:
        _warned_of.add(gold)
        logger.warning(
            "The gold answer %.200r cannot be read as maths, so replies are compared with it as text. "
            "`infotree check` lists all such answers.",
            gold,
        )
    return verdict.is_right


def is_readable(gold: str) -> bool:
    """Return whether replies are compared with this gold answer as maths, and not as text."""
    return bool(_INTEGER.fullmatch(gold)) or math_processes.compare(gold, [], [], ()).as_maths


def final_answers(reply: str) -> list[str]:
    """Return a reply's final answers: its last box and the boxes joined to it, or else a line such as "Answer: 5"."""
    return statements[-1] if (statements := _statements(reply)) else []


def _statements(reply: str) -> list[list[str]]:
    """Return the answers after the reasoning, grouped into statements: boxes joined only by "or", "and" or a comma."""
    reply = reply.rpartition("</think>")[2]
    if "<think>" in reply or (found := _boxes(reply)) is None:
        return []
    statements: list[list[str]] = []
    for before, content in found:
        if statements and len(before) < 100 and _JOINER.fullmatch(_LAYOUT.sub(" ", before)):
            statements[-1].append(content)
        else:
            statements.append([content])
    if statements or not _STATED.search(reply.strip().rpartition("\n")[2]):
        return statements
    stated = [match[1] for line in reply.splitlines() if (match := _STATED.search(line))]
    return [[answer] for text in stated if (answer := text.strip(" \t*").removesuffix(".").strip(" *"))]


def _is_too_long(answers: list[str], gold: str) -> bool:
    return sum(map(len, set(answers))) > _MAX_EXTRA_LENGTH + 3 * len(gold)


def boxes(text: str) -> list[str] | None:
    """Return the contents of the outermost boxes that are not blank, or None if a box is never closed."""
    found = _boxes(text)
    return None if found is None else [content for _, content in found]


def _boxes(text: str) -> list[tuple[str, str]] | None:
    """Return (the text since the previous box, the content) for each box, or None if a box is never closed."""
    found, depth, opened, start, end = [], 0, 0, 0, 0
    for token in _TOKEN.finditer(text):
        is_box = len(token[0]) > 2
        if depth == 0:
            if is_box:
                depth, opened, start = 1, token.start(), token.end()
        elif is_box or token[0] == "{":
            depth += 1
        elif token[0] == "}":
            depth -= 1
            if depth == 0 and not _BLANK.fullmatch(content := text[start : token.start()]):
                found.append((text[end:opened], content.strip()))
                end = token.end()
    return None if depth else found
