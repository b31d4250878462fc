"""Cutting observations that are too long to read, before they are tokenised or stored."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from infotree.envs.optional import warn_once

MOST_CHARACTERS = 4_000_000  # about a million tokens, so that nothing is cut which a model's context could hold
UNREAD_CHARACTERS = 1 << 16  # what is kept of an observation for which its episode had no tokens left

_NEVER_CUT = 256  # a string this short may be a name or a role
_NOTE = "\n[... {:,} characters were cut ...]\n"
_NOTE_TOKENS = 64  # the most that one cut can add to a text's tokens

T = TypeVar("T")


def shortened(texts: T, limit: int) -> T:
    """Cut the middle out of a text, or of those in nested lists and dicts, to leave `limit` characters in all.

    A note stands in the place of each cut. Texts that are within the limit are returned as they are.
    """
    lengths = sorted(map(len, _strings(texts)))
    for place, length in enumerate(lengths):  # short texts stay whole, and the others share what is left
        if length > (share := max(limit // (len(lengths) - place), _NEVER_CUT)):
            return _cut_to(texts, share)
        limit -= length
    return texts


def within_limit(texts: T) -> T:
    """Return the texts of one observation with at most `MOST_CHARACTERS`. Warn the first time that this cuts one."""
    if (kept := shortened(texts, MOST_CHARACTERS)) is not texts:
        warn_once(f"An observation has more than {MOST_CHARACTERS:,} characters, so a note replaces its middle.")
    return kept


def worth_encoding(texts: T, count_tokens: Callable[[T], int], room: int) -> T:
    """Return the texts `within_limit`, or a part of them that is already more than `room` tokens.

    Either way the episode goes on, or runs out of tokens, as it would with the whole. But the cost of finding that out
    follows the room, and not the length of the texts.
    """
    lengths, limit = list(map(len, _strings(texts))), UNREAD_CHARACTERS
    slack = _NOTE_TOKENS * sum(length > _NEVER_CUT for length in lengths)
    while limit < min(sum(lengths), MOST_CHARACTERS):
        # No token is shorter than a byte, so texts of fewer bytes than the room need no count.
        if 4 * limit > room and count_tokens(part := shortened(texts, limit)) > room + slack:
            return part
        limit *= 2
    return within_limit(texts)


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _strings(each)


def _cut_to(value: Any, length: int) -> Any:
    if isinstance(value, dict):
        return {key: _cut_to(each, length) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_cut_to(each, length) for each in value)
    if not isinstance(value, str) or len(value) <= length:
        return value
    end = (length - len(_NOTE.format(len(value)))) // 2
    return value[:end] + _NOTE.format(len(value) - 2 * end) + value[-end:]
