"""`DiscreteText`: an environment with numbered actions, played in words."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium

from infotree.envs.rewards import as_reward
from infotree.envs.spaces import AnyText

_COLOURED = re.compile(r"((?:\x1b\[[\d;]*m)+)([^\x1b]+)(?:\x1b\[0?m)+")
_ESCAPE = re.compile(r"\x1b\[[\d;]*m")
_LAST_MOVE = re.compile(r"^ *\(\w+\) *$", re.MULTILINE)  # Gymnasium's games print the last move, which is not state
_COLOURS = ("gray", "red", "green", "yellow", "blue", "magenta", "cyan", "white")


class DiscreteText(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Wraps an environment that has numbered actions, so that a language model can act in it with text.

    The last action name in the model's turn is its move. If a turn names no action, the state stays the same and the
    model is asked again.

    Args:
        env: An environment with a `Discrete` action space.
        actions: A name for each action, in order.
        instruction: Text that goes before the first observation.
        describe: `describe(env, observation)` returns the text of a state. By default it is what the environment draws
            with `render_mode="ansi"`, or else the observation as it prints.
        no_move_reward: The reward for a turn that names no action. If moves have a negative reward, make this negative
            too, or the model learns to stall.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        actions: Sequence[str],
        instruction: str = "",
        describe: Callable[[gymnasium.Env, Any], str] | None = None,
        no_move_reward: float = 0.0,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, actions=actions, instruction=instruction, describe=describe, no_move_reward=no_move_reward
        )
        gymnasium.Wrapper.__init__(self, env)
        space = env.action_space
        if not isinstance(space, gymnasium.spaces.Discrete):
            raise TypeError(f"DiscreteText needs a Discrete action space, not {space}.")
        names = [name.strip().lower() for name in actions if isinstance(name, str) and name.strip()]
        if isinstance(actions, str) or not len(set(names)) == len(actions) == space.n:
            raise ValueError(f"actions must be {space.n} different names, one for each action, not {actions!r}.")
        self._numbers = {name: int(space.start) + place for place, name in enumerate(names)}
        self._pattern = rf"(?<!\w)(?:{'|'.join(map(re.escape, sorted(names, key=len, reverse=True)))})(?!\w)"
        self._request = f"Answer with one of: {', '.join(actions)}."
        self._instruction, self._describe, self._shown = instruction, describe, ""
        self._no_move_reward = as_reward(no_move_reward, "no_move_reward")
        self.observation_space, self.action_space = AnyText(), AnyText()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        shown = self._show(observation)
        return f"{self._instruction} {self._request}\n{shown}".lstrip(), info | {"state_text": shown}

    def step(self, action: str) -> tuple[str, Any, bool, bool, dict[str, Any]]:
        if not (named := re.findall(self._pattern, action.lower())):
            return f"{self._request}\n{self._shown}", self._no_move_reward, False, False, {"state_text": self._shown}
        observation, reward, terminated, truncated, info = self.env.step(self._numbers[named[-1]])
        return self._show(observation), reward, terminated, truncated, info

    def _show(self, observation: Any) -> str:
        if self._describe is not None:
            self._shown = str(self._describe(self.env, observation))
        else:
            self._shown = _plain(str(self.env.render())) if self.env.render_mode == "ansi" else str(observation)
        return self._shown


def _plain(drawing: str) -> str:
    """Replace ANSI colours with text: a highlight becomes [x], and a coloured letter becomes (blue x).

    Colour may be the only thing that shows where the player is.
    """

    def spelled(match: re.Match[str]) -> str:
        codes, text = [int(code) for code in re.findall(r"\d+", match[1])], match[2]
        text = next((f"({_COLOURS[code - 30]} {text})" for code in codes if 30 <= code <= 37), text)
        return f"[{text}]" if any(40 <= code <= 47 for code in codes) else text

    return _LAST_MOVE.sub("", _ESCAPE.sub("", _COLOURED.sub(spelled, drawing))).strip("\n")
