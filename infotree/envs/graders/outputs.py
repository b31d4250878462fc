"""Comparing what a program printed or returned with what a test expects."""

import math
import re
from decimal import Decimal
from typing import Any

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?")
_INTEGER = re.compile(r"[-+]?[0-9]+")
_TOLERANCE = 1e-6


def same_text(printed: str, expected: str) -> bool:
    """Return whether both have the same words on each line. Spacing and blank lines are ignored.

    Decimals are compared with a tolerance.
    """
    ours, theirs = _words(printed), _words(expected)
    return list(map(len, ours)) == list(map(len, theirs)) and all(
        _same_word(*pair) for lines in zip(ours, theirs, strict=True) for pair in zip(*lines, strict=True)
    )


def same_value(returned: Any, expected: Any) -> bool:
    """Return whether two JSON values are equal, with a tolerance where a float is expected."""
    if isinstance(expected, list):
        return (
            isinstance(returned, list) and len(returned) == len(expected) and all(map(same_value, returned, expected))
        )
    if isinstance(expected, dict):
        same_keys = isinstance(returned, dict) and returned.keys() == expected.keys()
        return same_keys and all(same_value(returned[key], value) for key, value in expected.items())
    if isinstance(expected, float) and isinstance(returned, float | Decimal):
        return _close(Decimal(returned), Decimal(expected))
    return bool(returned == expected)


def official_text(printed: str, expected: str) -> bool:
    """Compare by APPS's own rule, which accepts reordered and repeated words, and large integers that are a bit off."""
    ours, theirs = _words(printed), _words(expected)
    if ours == theirs:
        return True
    numbers = [[_float(" ".join(line)) for line in lines] for lines in (ours, theirs)]
    if len(ours) == len(theirs) and all(abs(a - b) <= 1e-8 + 1e-5 * abs(b) for a, b in zip(*numbers, strict=True)):
        return True
    if set(map(frozenset, ours)) == set(map(frozenset, theirs)):
        return True
    rounded = [{frozenset(round(_float(word), 3) for word in line) for line in lines} for lines in (ours, theirs)]
    return rounded[0] == rounded[1] and not any(math.isnan(number) for line in rounded[0] for number in line)


def official_value(returned: Any, expected: Any) -> bool:
    """Compare by APPS's own rule, which also accepts the first item of any expected list."""
    return bool(returned == expected or (isinstance(expected, list) and expected and returned == expected[0]))


def _words(text: str) -> list[list[str]]:
    return [words for line in text.split("\n") if (words := line.split())]


def _same_word(word: str, expected: str) -> bool:
    if word == expected:
        return True
    # Plain digits may be a string, such as 007. The length limit keeps a huge word from being slow to parse.
    if len(word) > len(expected) + 400 or not (_NUMBER.fullmatch(word) and _NUMBER.fullmatch(expected)):
        return False
    if _INTEGER.fullmatch(expected):
        return not _INTEGER.fullmatch(word) and Decimal(word) == Decimal(expected)
    return _close(Decimal(word), Decimal(expected))


def _close(number: Decimal, expected: Decimal) -> bool:
    if not (number.is_finite() and expected.is_finite()):
        return number == expected or (number.is_nan() and expected.is_nan())
    if number == number.to_integral_value() and expected == expected.to_integral_value():
        return number == expected
    return math.isclose(number, expected, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE)


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
