"""The benchmark's stock comparers. They run on the host, out of the agent's reach."""

import re
from collections.abc import Callable
from fractions import Fraction


def _integer(text: str) -> int | None:
    try:
        return int(text)
    except ValueError:
        return None


def _size(text: str) -> Fraction | None:
    match = re.fullmatch(r"(\d{1,100}(?:\.\d{1,100})?)\s*(?:([KMGTP])B?|B|Byte)?", text.strip())
    return Fraction(match[1]) * 1024 ** " KMGTP".index(match[2] or " ") if match else None


def _text(text: str) -> str:
    return re.sub(r"\r\n?", "\n", text).strip()


def _same(read: Callable[[str], object]) -> Callable[[str, str], bool]:
    return lambda answer, reference: read(answer) is not None and read(answer) == read(reference)


# Keyed by the file name that a task gives. Each comparer takes the answer and the reference.
COMPARERS: dict[str, Callable[[str, str], bool]] = {
    "check/integer-match.py": _same(_integer),
    "check/size-match.py": _same(_size),
    "check/string-match.py": _same(_text),
    "check/in.py": lambda answer, reference: _text(answer) in _text(reference),
    "check/containing.py": lambda answer, reference: _text(reference) in _text(answer),
}
