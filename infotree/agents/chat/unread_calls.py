"""Detection of tool calls in a format that no reader understands, which are therefore graded as answers."""

import logging
import re
from collections import Counter

from infotree.agents.chat.call_formats import read_fenced
from infotree.agents.chat.template import Tools

logger = logging.getLogger(__name__)

_MIN_COUNT, _MIN_SHARE = 8, 0.2  # to warn: a count, and a share of the episodes that ended on an answer
_ASKS_FOR_CODE = re.compile(r"```|code block|fenced", re.IGNORECASE)
_FENCE_REMEDY = "Set fenced_python=True (--fenced-python in `infotree eval`) to run fenced Python."
# NAME is any of the episode's tools.
_FORMATS = "|".join(
    [
        r"""["'](?:name|tool|tool_name|function|action)["']\s{0,9}:\s{0,9}["']NAME["']""",
        r"""<(?:function|tool|invoke)(?:=| name=)["']?NAME\b""",
        r"<NAME>",
        r"(?:^Action:\s{0,9}|\bto=(?:functions\.)?|\[TOOL_CALLS\]\s?|sep.>|call:)NAME\b",
        r"^\[?NAME\(",
    ]
)


class UnreadCalls:
    """A counter of final turns that look like calls. If many do, it warns once with `remedy`, or advice on fences."""

    def __init__(self, remedy: str, reads_fences: bool = True) -> None:
        self._remedy, self._fence_remedy = remedy, _FENCE_REMEDY if reads_fences else remedy
        self._counts: Counter[str] = Counter()
        self._answers, self._has_warned, self._code_is_wanted = 0, False, False

    def see_prompt(self, prompt: str) -> None:
        self._code_is_wanted = self._code_is_wanted or bool(_ASKS_FOR_CODE.search(prompt))

    def see_step(self, action: str, tools: Tools, terminated: bool, info: dict[str, object]) -> None:
        if self._has_warned or not (tools and terminated) or info.get("tool_results"):
            return
        self._answers += 1
        if (found := self._find(action, [tool["function"]["name"] for tool in tools])) is None:
            return
        start, remedy = found
        self._counts[remedy] += 1
        if self._counts[remedy] >= max(_MIN_COUNT, _MIN_SHARE * self._answers):
            self._has_warned = True
            logger.warning(
                "%d of %d episodes ended on what looks like a tool call, which was graded as the answer: %r. %s",
                *(self._counts[remedy], self._answers, action[start : start + 200], remedy),
            )

    def _find(self, action: str, names: list[str]) -> tuple[int, str] | None:
        """Return where the line of an apparent call starts and the advice for its format, or None without a call."""
        if "python" in names and not self._code_is_wanted and read_fenced(action):
            return action.index("```"), self._fence_remedy
        match = re.search(_FORMATS.replace("NAME", f"(?:{'|'.join(map(re.escape, names))})"), action, re.MULTILINE)
        return match and (max(action.rfind("\n", 0, match.start()) + 1, match.start() - 40), self._remedy)
