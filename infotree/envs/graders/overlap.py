"""Exact match and token F1, as question-answering benchmarks have scored since SQuAD."""

import re
import string
from collections import Counter
from collections.abc import Iterable

_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)
_ALL_OR_NOTHING = (["yes"], ["no"], ["noanswer"])  # HotpotQA gives these no partial credit


def exact_match(golds: Iterable[str], answer: str) -> bool:
    """Return whether the answer has the same normalized words as any gold answer."""
    return _words(answer) in map(_words, golds)


def token_f1(golds: Iterable[str], answer: str) -> float:
    """Return the best F1 of the answer's words over the gold answers."""
    words = _words(answer)
    return max(_f1(_words(gold), words) for gold in golds)


def _f1(gold: list[str], words: list[str]) -> float:
    if gold != words and (gold in _ALL_OR_NOTHING or words in _ALL_OR_NOTHING):
        return 0.0
    return 2 * (Counter(gold) & Counter(words)).total() / (len(gold) + len(words))


def _words(text: str) -> list[str]:
    bare = text.lower().translate(_NO_PUNCTUATION)
    # A gold answer such as "A" or "!!!" would otherwise have no words, and match an empty reply.
    return re.sub(r"\b(?:a|an|the)\b", " ", bare).split() or bare.split() or text.split()
