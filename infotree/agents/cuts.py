"""Where a long turn is cut into segments, so that a tree can branch inside it."""

import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

# The start of a call, in every format that a model is known to write.
_CALL = re.compile(
    r'<[^<>/]*(?:tool.?call|function[=_])[^<>]*>|\[TOOL_CALLS\]|<\|python_tag\|>|\bto=[a-z]|\{\s*"(?:name|type)"\s*:'
)
_MAY_START_CALL = re.compile(r'(?:<[^<>\s]*|\[[A-Z_]*|\{\s*(?:"\w*"?\s*)?|`|\bto=)\Z')


@dataclass(frozen=True)
class Cuts:
    """The rule for cutting a turn: at the first line end after 3/4 of `tokens` tokens, or else after 5/4 of `tokens`.

    The rule reads only the text before the cut, so the original turn and a fork can continue in the same ways.
    With `at_surprise`, each run of `tokens` tokens is cut before its least likely token instead.
    """

    tokens: int
    at_surprise: bool = False

    def places(self, before: str, pieces: Sequence[str], logprobs: Sequence[float]) -> Iterator[int]:
        """Yield the token counts at which to cut. `before` is the turn's earlier text, `pieces` each token's text."""
        ends = list(accumulate(map(len, pieces), initial=len(before)))
        calls = CallDetector(before + "".join(pieces))

        def may_cut(place: int) -> bool:  # a token without text ends inside a character
            return bool(pieces[place - 1]) and not calls.in_call(ends[place])

        if self.at_surprise:
            for start in range(1, len(pieces), self.tokens):
                run = sorted(range(start, min(start + self.tokens, len(pieces))), key=logprobs.__getitem__)
                if place := next(filter(may_cut, run), None):
                    yield place
            return
        last = 0
        for place in range(1, len(pieces)):
            least = 0.75 if pieces[place - 1].endswith("\n") else 1.25
            if place - last >= least * self.tokens and may_cut(place):
                yield (last := place)


class CallDetector:
    """A finder of the positions in a turn's text that are inside a fenced block or in the calls that end the turn."""

    def __init__(self, text: str) -> None:
        self._text = text
        patterns = (_CALL, "```", "</think>")
        self._calls, self._fences, self._thoughts = ([m.end() for m in re.finditer(each, text)] for each in patterns)

    def in_call(self, length: int) -> bool:
        """Return whether the first `length` characters end in a call, a fence, or what may be the start of either."""
        thoughts = bisect(self._thoughts, length)
        start = self._thoughts[thoughts - 1] if thoughts else 0  # calls inside closed reasoning do not count
        calls, fences = (bisect(ends, length) - bisect(ends, start) for ends in (self._calls, self._fences))
        return bool(calls or fences % 2 or _MAY_START_CALL.search(self._text[max(start, length - 100) : length]))


def text_before_calls(text: str) -> str:
    """Return the words with which a turn leads up to its calls."""
    return text[: found.start()] if (found := _CALL.search(text)) else text


def rests_of(stops: Sequence[str], text: str) -> tuple[str, ...]:
    """Return the missing suffix of each stop string whose prefix is at the end of `text`."""
    return tuple(stop[n:] for stop in stops for n in range(1, len(stop)) if text.endswith(stop[:n]))
