"""`TextEnv`: anything with Gymnasium's `reset` and `step` on strings, as an environment whose tasks are seeds."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import gymnasium

from infotree.envs import messages, optional, pictures
from infotree.envs.awaiting import resolved
from infotree.envs.copying.randomness import guard_for, held_generators, seed_generators
from infotree.envs.copying.state import layers_of
from infotree.envs.rewards import as_reward, is_verdict, reaches
from infotree.envs.spaces import AnyText, encodable
from infotree.envs.task_env import Task, TaskEnv

TRAIN_SEEDS, EVAL_SEEDS = 10_000, 100
_FIRST_TRAINING_SEED = 1_000_000  # evaluation counts from 0
_REWARD_WRAPPERS = (gymnasium.RewardWrapper, gymnasium.wrappers.NormalizeReward)


class TextEnv(TaskEnv):
    """Adapts an environment with `reset` and `step` on strings, by treating each seed as a task.

    The trainer and `infotree eval` add this wrapper themselves. Add it yourself to change its settings, or to use
    `TreeSearch` directly.

    Args:
        env: The environment. Its action is the model's whole turn, and its observation is the user's next message.
        seeds: The seed of each task, or the number of tasks. With a number, training and evaluation share no seed.
        split: "train" or "eval": which set of seeds to use when `seeds` is a number.
        max_turns: Cuts an episode off, with no further reward, after this many steps.
        win_reward: An episode wins if its rewards add up to this, unless the last info has "is_success".
        cutoff_reward: The reward that is added when an episode runs out of tokens.
    """

    def __init__(
        self,
        env: Any,
        seeds: int | Sequence[int] | None = None,
        split: str = "train",
        *,
        max_turns: int | None = None,
        win_reward: float | None = None,
        cutoff_reward: float | None = None,
    ) -> None:
        if not all(callable(getattr(env, name, None)) for name in ("reset", "step")) or isinstance(env, type):
            raise TypeError(
                "env must be a ToolEnv, or have Gymnasium's reset and step on strings, or be the id of one or a "
                f"function that makes one. It is {env!r:.200}."
            )
        if isinstance(getattr(env, "action_space", None), gymnasium.spaces.Discrete | gymnasium.spaces.Box):
            raise TypeError(f"{env} takes numbers as actions, and a model writes text. Wrap it in DiscreteText.")
        self.env, layers = env, layers_of(env)
        if type(layers[-1]).__module__ == "gem.envs.reasoning_gym":
            raise ValueError(
                "GEM's rg: environments run the model's answers as code on this machine, and give evaluation the "
                "questions of training. Use InfoTree/ReasoningGym-v0."
            )
        self.observation_space, self.action_space = AnyText(), AnyText()
        self.tasks = _SeedTasks(_seeds(seeds, split))
        self.env_name = _name(layers)
        self._game_name = self.env_name if type(self) is TextEnv else None  # a subclass goes by its own name
        for name, value in {"max_turns": max_turns, "win_reward": win_reward, "cutoff_reward": cutoff_reward}.items():
            optional.check_setting(name, value)
            # A game enforces its own `max_turns`, so that setting is not inherited.
            own = [optional.setting(layer, name) for layer in layers if name != "max_turns"]
            default = optional.SETTINGS[name].default
            setattr(self, name, next((each for each in own if each != default), default) if value is None else value)
        limits = [optional.setting(layer, "step_timeout") for layer in layers]
        if own := [each for each in limits if each != optional.SETTINGS["step_timeout"].default]:
            self.step_timeout = own[0]
        self.shared_luck = any(optional.setting(layer, "shared_luck") for layer in layers)
        self._is_rescaled = any(isinstance(layer, _REWARD_WRAPPERS) for layer in layers)
        self._random, self._turns, self._total = guard_for(layers), 0, 0.0
        self._is_gem = any(base.__module__.startswith("gem.") for base in type(layers[-1]).__mro__)

    def check_ready(self) -> None:
        for layer in layers_of(self.env):
            if hasattr(type(layer), "check_ready"):
                resolved(layer.check_ready())

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        self._open_step(action)
        results = self._random.run(lambda: resolved(self.env.step(action)))
        observation, reward, terminated, truncated, theirs = self._checked(results, "step", 5)
        source = f"Task {self.task.id}: the reward of {self.env_name}"
        reward = as_reward(float(reward) if is_verdict(reward) else reward, source)
        self._turns, self._total = self._turns + 1, self._total + reward
        out_of_turns = not (terminated or truncated) and self._turns == self.max_turns
        truncated = bool(truncated) or out_of_turns
        self._running = not (terminated or truncated)
        info = self._info(theirs) | {"tool_results": [], "tool_calls": 0, "cost": 0.0}
        if not self._running:
            verdicts = [theirs[key] for key in ("is_success", "success") if theirs.get(key) in (True, False)]
            # If moves have negative rewards, stalling until the turn limit has the highest total but is no win.
            won = reaches(self._total, self.win_reward) and not (out_of_turns and self.win_reward <= 0)
            info["is_success"] = bool(verdicts[0]) if verdicts else won
            if self._is_rescaled and not verdicts and self.win_reward == TaskEnv.win_reward:
                optional.warn_once(
                    f"{self.env_name} does not say which episodes are wins, and a wrapper changes its rewards. An "
                    'episode counts as a win if the changed rewards add up to 1. Set win_reward, or info["is_success"].'
                )
            observation = "" if observation is None else observation
        if "reward_parts" in theirs:
            info["reward_parts"] = theirs["reward_parts"]
        return self._text(observation, theirs), reward, bool(terminated), truncated, info

    def close(self) -> None:
        self._end_episode()
        if callable(close := getattr(self.env, "close", None)):
            resolved(close())

    def _open_episode(self, task: Task) -> tuple[str, dict[str, Any]]:
        seed, self._turns, self._total = task.metadata["seed"], 0, 0.0
        # All tasks start from the same copy, so a game that ignores the seed would repeat its generator's draws.
        seed_generators(held_generators(layers_of(self.env)), seed)
        results = self._random.run(lambda: resolved(self.env.reset(seed=seed)), seed)
        observation, theirs = self._checked(results, "reset", 2)
        text = self._text(observation, theirs)
        if not (chat := self._opening_messages(text, theirs.get("messages"))):
            return text, self._info(theirs)
        return encodable(messages.as_text(chat)), self._info({"state_text": text, **theirs}) | {"messages": chat}

    def _opening_messages(self, observation: str, given: Any) -> list[messages.Message]:
        """Return the chat from `reset`'s info, if any, with the observation appended unless the chat has it."""
        if not (isinstance(given, str | Mapping | list | tuple) and given):
            return []
        try:
            chat = messages.checked(given if isinstance(given, list | tuple) else [given])  # type: ignore[list-item]
        except ValueError:  # the game may use the name for something else
            optional.warn_once(
                f'The model does not see the info["messages"] of {self.env_name}. For that, it must be a list of '
                'dicts, each with a chat "role" and text as its "content".'
            )
            return []
        is_shown = observation in ("", messages.as_text(chat), *(m["content"] for m in chat if m["role"] == "user"))
        return chat if is_shown else [*chat, {"role": "user", "content": observation}]

    def _info(self, theirs: Mapping[str, Any]) -> dict[str, Any]:
        """Build the info dict. The game's own info goes under "env_info", as its "cost" or "tools" may differ."""
        images = pictures.in_info(map(pictures.checked, pictures.among(theirs.get("images"))))
        return {"task_id": self.task.id, "tools": [], "env_info": theirs} | images

    def _checked(self, results: Any, method: str, count: int) -> tuple[Any, ...]:
        if not (isinstance(results, tuple) and len(results) == count and isinstance(results[-1] or {}, Mapping)):
            wanted = "observation, info" if count == 2 else "observation, reward, terminated, truncated, info"
            raise TypeError(f"{self.env_name}.{method}() must return ({wanted}), not {results!r:.120}.")
        return (*results[:-1], results[-1] or {})

    def _text(self, observation: Any, info: Mapping[str, Any]) -> str:
        if not isinstance(observation, str):
            raise TypeError(f"{self.env_name} must give its observations as text, not as {observation!r:.80}.")
        suffix = info.get("suffix") if self._is_gem and (self._running or not self._turns) else None
        # GEM's games put the board in info["suffix"], and expect a wrapper to append it.
        return encodable(f"{observation}\n{suffix}" if suffix and suffix.strip() not in observation else observation)


class _SeedTasks(Sequence[Task]):
    def __init__(self, seeds: Sequence[int]) -> None:
        self.seeds = seeds

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _SeedTasks(self.seeds[index])
        return Task(f"seed-{self.seeds[index]}", "", metadata={"seed": int(self.seeds[index])})


def _name(layers: list[Any]) -> str:
    """Return the environment's name, preferring the `env_name` or `env_id` that multi-game adapters and GEM set."""
    given = (vars(layer).get(key) for key in ("env_name", "env_id") for layer in layers)
    usual = getattr(getattr(layers[-1], "spec", None), "name", None) or type(layers[-1]).__name__
    return next((name for name in given if isinstance(name, str)), usual)


def _seeds(seeds: Any, split: str) -> Sequence[int]:
    if split not in ("train", "eval"):
        raise ValueError(f'split must be "train" or "eval", not {split!r}.')
    first, usual = (_FIRST_TRAINING_SEED, TRAIN_SEEDS) if split == "train" else (0, EVAL_SEEDS)
    seeds = usual if seeds is None else seeds
    if optional.is_a(seeds, Integral) and seeds >= 1 and (first or seeds <= _FIRST_TRAINING_SEED):
        return range(first, first + seeds)
    if isinstance(seeds, Sequence) and seeds and all(optional.is_a(seed, Integral) and seed >= 0 for seed in seeds):
        return seeds if isinstance(seeds, range) else tuple(seeds)
    raise ValueError(f"seeds must be a count of 1 or more, or whole numbers from 0 on, not {seeds!r:.80}.")
