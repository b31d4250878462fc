"""The rule of GAIA's leaderboard. The gold answer decides whether a number, a list or a string is compared."""

import re
import string

_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)
_NO_UNITS = str.maketrans("", "", "$%,")


def is_correct(gold: str, answer: str) -> bool:
    """Compare a bare answer with the gold one."""
    if _number(gold) is not None:
        return _same_item(gold, answer)
    golds, answers = re.split("[,;]", gold), re.split("[,;]", answer)
    if len(golds) > 1:
        return len(golds) == len(answers) and all(map(_same_item, golds, answers))
    return _squeezed(gold).translate(_NO_PUNCTUATION) == _squeezed(answer).translate(_NO_PUNCTUATION)


def _same_item(gold: str, answer: str) -> bool:
    if (number := _number(gold)) is not None:
        return number == _number(answer.translate(_NO_UNITS))
    return _squeezed(gold) == _squeezed(answer)


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _squeezed(text: str) -> str:
    return "".join(text.split()).lower()
