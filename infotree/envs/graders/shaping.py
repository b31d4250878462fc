"""The paper's shaped rewards, as a wrapper."""

import re
from typing import Any

import gymnasium

from infotree.envs import pictures
from infotree.envs.graders.math import final_answers

_FAILED = re.compile(r"^(?:Traceback \(most recent call last\)|\w*Error\b)", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?(?:\d{1,100}\.?\d{0,100}|\.\d{1,100})")


def has_failed(output: str) -> bool:
    """Return whether a tool's output reports an error."""
    return bool(_FAILED.search(output))


class ShapedReward(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """A wrapper that adds, at an episode's end, 0.1 for each distinct tool output that is not empty or an error.

    A wrong number within 0.01 of the answer earns another 0.5.

    A lost episode gets at most 0, so that it never counts as a win.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self._useful: set[str] = set()

    def reset(self, **options: Any) -> Any:
        self._useful = set()
        return super().reset(**options)

    def step(self, action: str) -> Any:
        observation, reward, terminated, truncated, info = super().step(action)
        outputs = [result["output"].strip() for result in info.get("tool_results", ())]
        # All pictures have the same label, so use their hashes to tell them apart.
        names = iter(pictures.names_in(info))
        outputs = [re.sub(re.escape(pictures.LABEL), lambda label: next(names, label[0]), each) for each in outputs]
        self._useful |= {output for output in outputs if output not in ("", "(no output)") and not has_failed(output)}
        if terminated or truncated:
            shaped = float(reward) + 0.1 * len(self._useful)
            reward = shaped if float(reward) > 0 else min(shaped + 0.5 * (terminated and self._is_near(action)), 0.0)
        return observation, reward, terminated, truncated, info

    def _is_near(self, reply: str) -> bool:
        texts = [str(self.get_wrapper_attr("task").answer), *final_answers(reply)]
        if len(texts) == 1 or not all(_NUMBER.fullmatch(text) for text in texts):
            return False
        return all(round(abs(float(text) - float(texts[0])), 9) <= 0.01 for text in texts)
