"""The agent loop: one turn at a time for many episodes at once, on token ids that are never encoded twice."""

import math
import random
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, Literal

import gymnasium

from infotree.agents.chat import ChatFormat
from infotree.agents.policy import Completion, Policy, Request
from infotree.agents.template import Tools

# "truncated" is the environment's doing, such as a call past the cap; "token_limit" is the agent's.
Ending = Literal["answer", "truncated", "token_limit"]


@dataclass(frozen=True)
class Turn:
    """One assistant turn and what came of it. The model's next input is the last one + `ids` + `observation_ids`."""

    text: str
    ids: tuple[int, ...]  # sampled, and the only tokens that are trained
    logprobs: tuple[float, ...]
    entropies: tuple[float, ...]
    observation: str = ""
    observation_ids: tuple[int, ...] = ()  # tool output and template; empty when the episode is over
    tool_calls: int = 0  # this and the next two are totals of the episode so far
    cost: float = 0.0
    reward: float = 0.0
    ending: Ending | None = None


@dataclass(frozen=True)
class Context:
    """All that the agent knows of an episode. It is immutable, so forks share it."""

    ids: tuple[int, ...]
    tools: Tools
    tokens_left: int
    last: Turn = Turn("", (), (), ())

    def after(self, turn: Turn) -> "Context":
        added = turn.ids + turn.observation_ids
        return Context(self.ids + added, self.tools, self.tokens_left - len(added), turn)


@dataclass
class Episode:
    """A live environment and its context. The seed fixes all that is sampled in it."""

    env: gymnasium.Env
    context: Context
    seed: int
    rng: random.Random = field(init=False)

    def __post_init__(self) -> None:
        self.rng = random.Random(self.seed)


class Agent:
    """Plays episodes with a policy.

    Args:
        policy: Samples the tokens.
        chat: The model's chat format.
        max_tokens: The most that an episode may add to its prompt, tool output included. An episode that runs out of
            these, or of the model's context, ends with -1 and is not graded.
        temperature: The sampling temperature.
    """

    def __init__(self, policy: Policy, chat: ChatFormat, max_tokens: int | None = 4096, temperature: float = 1.0):
        if max_tokens is not None and max_tokens < 1:
            raise ValueError(f"max_tokens must be 1 or more, not {max_tokens}.")
        if not 0 <= temperature < math.inf:
            raise ValueError(f"temperature must be 0 or more, not {temperature}.")
        self.policy, self.chat, self.max_tokens, self.temperature = policy, chat, max_tokens, temperature

    def start(self, observation: str, info: dict[str, Any]) -> Context:
        """The context after `reset`. It has no tokens left if the prompt alone fills the model's context."""
        tools = info.get("tools", ())
        ids = self.chat.prompt(observation, tools)
        room = (self.policy.context_length or sys.maxsize) - len(ids)
        return Context(ids, tools, min(room, self.max_tokens or room))

    def sample(self, episodes: Sequence[Episode]) -> list[Completion]:
        """The next turn of each episode, in one batch."""
        turns = [Completion((), (), (), "stop_string")] * len(episodes)
        unfinished = list(range(len(episodes)))
        while unfinished:
            requests = [self._request(episodes[i], turns[i].ids) for i in unfinished]
            for i, request, completion in zip(unfinished, requests, self.policy.generate(requests), strict=True):
                if not 1 <= len(completion.ids) <= request.max_tokens:
                    raise ValueError(f"The policy gave {len(completion.ids)} tokens, not 1 to {request.max_tokens}.")
                turns[i] = turns[i].followed_by(completion)
            unfinished = [
                i
                for i in unfinished
                if self._is_unfinished(turns[i], episodes[i].context)
                and len(turns[i].ids) < episodes[i].context.tokens_left
            ]
        return turns

    def act(self, episode: Episode, completion: Completion, pool: Executor) -> Callable[[], Turn]:
        """Start the sampled turn in the episode's environment, on `pool`.

        Returns a function that waits for the turn, moves the context past it and returns it, or raises what the
        environment raised. Tokenizers are not thread-safe, so only the environment runs on the pool.
        """
        context, text = episode.context, self.chat.text(completion.ids)
        cut_off = completion.finish == "length" or self._is_unfinished(completion, context)
        step = None if cut_off else pool.submit(episode.env.step, self.chat.action(text, context.tools))

        def finish() -> Turn:
            outcome = self._outcome(context, completion, *step.result()) if step else _out_of_tokens(context.last)
            turn = Turn(text, completion.ids, completion.logprobs, completion.entropies, **outcome)
            episode.context = context.after(turn)
            return turn

        return finish

    def _request(self, episode: Episode, begun: tuple[int, ...]) -> Request:
        return Request(
            prompt_ids=episode.context.ids + begun,
            max_tokens=episode.context.tokens_left - len(begun),
            seed=episode.rng.getrandbits(63),
            temperature=self.temperature,
            stop_ids=self.chat.stop_ids,
            stop_strings=self.chat.stop_strings,
        )

    def _is_unfinished(self, turn: Completion, context: Context) -> bool:
        return turn.finish == "stop_string" and not self.chat.ends_turn(self.chat.text(turn.ids), context.tools)

    def _outcome(
        self,
        context: Context,
        completion: Completion,
        observation: str,
        reward: Any,
        terminated: bool,
        truncated: bool,
        info: dict[str, Any],
    ) -> dict[str, Any]:
        if not math.isfinite(reward):
            raise ValueError(f"The environment gave a reward of {reward}. A reward must be a finite number.")
        calls = info.get("tool_calls", context.last.tool_calls + (not terminated))
        outcome: dict[str, Any] = {
            "observation": observation,
            "tool_calls": int(calls),
            "cost": float(info.get("cost", calls)),
            "reward": context.last.reward + float(reward),
        }
        if terminated or truncated:
            return outcome | {"ending": "answer" if terminated else "truncated"}
        ids = self.chat.between(completion.ids, _results(observation, info))
        if len(completion.ids) + len(ids) >= context.tokens_left:
            return outcome | {"reward": outcome["reward"] - 1.0, "ending": "token_limit"}
        return outcome | {"observation_ids": ids}


def _out_of_tokens(last: Turn) -> dict[str, Any]:
    return {"tool_calls": last.tool_calls, "cost": last.cost, "reward": last.reward - 1.0, "ending": "token_limit"}


def _results(observation: str, info: dict[str, Any]) -> list[tuple[str, str]]:
    """One result for each call, unless a wrapper changed the observation: the model must see what the env returned."""
    results = [(result["name"] or "unknown", result["output"]) for result in info.get("tool_results", ())]
    if results and "\n\n".join(output for _, output in results) == observation:
        return results
    return [(results[0][0] if results else "unknown", observation)]
