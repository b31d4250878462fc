"""The agent loop: one turn after another, on token ids that are never encoded twice."""

import math
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from numbers import Integral
from typing import Any, Literal, NamedTuple, Protocol, SupportsFloat

from infotree.agents.chat.chat_format import ChatFormat
from infotree.agents.chat.template import Tools
from infotree.agents.cuts import Cuts, rests_of
from infotree.agents.image_spans import ImageSpan, Picture, Rewrite, Tokens
from infotree.agents.observations import MOST_CHARACTERS, UNREAD_CHARACTERS, shortened, worth_encoding
from infotree.agents.policy import Completion, Policy, Request
from infotree.agents.runner import Work
from infotree.agents.transcripts import Prompt, Result, Said, results_of, unless_in_text
from infotree.envs.messages import conversation
from infotree.envs.optional import is_a
from infotree.envs.pictures import among
from infotree.envs.rewards import as_reward
from infotree.errors import NonFiniteRewardError

# "answer" is any end that the environment calls `terminated`.
# "truncated" is the environment's doing, such as a call past the cap; "token_limit" is the agent's.
Ending = Literal["answer", "truncated", "token_limit"]


class Step(NamedTuple):
    """What an environment's `step` returns."""

    observation: Any
    reward: Any
    terminated: bool
    truncated: bool
    info: dict[str, Any]


@dataclass(frozen=True)
class Turn:
    """One assistant turn and its result.

    Its input is the previous turn's input + `ids` + `observation_ids`, with this turn's `rewrite` applied.

    Attributes:
        text: What the model wrote.
        ids: The sampled tokens. Only these are trained.
        logprobs: The log-probability of each sampled token.
        entropies: The entropy of the model's distribution at each sampled token, in nats.
        observation: The environment's reply. A very long one has a note in place of its middle.
        observation_ids: The tokens of the reply and of the chat template. Empty when the episode is over.
        tool_calls: The number of tool calls in the episode so far.
        cost: The total cost of those calls.
        reward: The total reward of the episode so far.
        ending: Why the episode ended ("answer", "truncated" or "token_limit"), or None if it continues.
        widths: How many characters of `text` each token wrote, if the tokenizer can say.
        won: Whether the episode was a win. It is set only at the end, if the reward's sign would say otherwise.
        reward_parts: The totals of the named parts of the reward.
        cut: True if this is only a segment of a turn: the turn continues, and the environment has not stepped.
        pictures: The pictures in `observation_ids`.
        action: What the environment was given, if the model's own format had to be rewritten for it.
        rewrite: How the input was edited before this turn was sampled, as by a hint or `history_turns`.
        said: The whole turn's words, reasoning and calls, if its text does not give them. `Tree.said` reads either.
        results: The result of each call. If there are none, an observation was a user's message.
        request: An agent program's request for this turn, if it does not follow from the turns before.
        artifact: On the last turn, a text that the episode made, such as a diff. It comes from `info["artifact"]`.
        served_tokens: How many tokens the model wrote, if a server gave their number and not their `ids`.
    """

    text: str
    ids: tuple[int, ...]
    logprobs: tuple[float, ...]
    entropies: tuple[float, ...]
    observation: str = ""
    observation_ids: tuple[int, ...] = ()
    tool_calls: int = 0
    cost: float = 0.0
    reward: float = 0.0
    ending: Ending | None = None
    widths: tuple[int, ...] = ()
    won: bool | None = None
    reward_parts: dict[str, float] = field(default_factory=dict, hash=False)
    cut: bool = False
    pictures: tuple[ImageSpan, ...] = ()
    rewrite: Rewrite | None = field(default=None, compare=False)
    action: str = field(default="", compare=False)
    said: Said | None = field(default=None, compare=False)
    results: tuple[Result, ...] = field(default=(), compare=False)
    request: Prompt | None = field(default=None, compare=False)
    artifact: str = field(default="", compare=False)
    served_tokens: int = field(default=0, compare=False)

    @property
    def is_win(self) -> bool:
        """Whether an episode that ends here has solved its task."""
        return self.reward > 0 if self.won is None else self.won


@dataclass(frozen=True)
class Context:
    """The agent's side of an episode: the model's next input, and its limits. It is immutable, so forks share it."""

    ids: tuple[int, ...]
    tools: Tools
    tokens_left: int
    last: Turn = Turn("", (), (), ())
    messages: tuple[dict[str, Any], ...] = ()  # in place of `ids`, where the model is behind a server
    cutoff_reward: float = -1.0  # for running out of tokens
    history_turns: int | None = None  # how many of the last turns the model sees, beside the task
    window: tuple[int, ...] = ()  # the length of each of those turns, in `ids` or in `messages`
    begun: tuple[Turn, ...] = ()  # the segments of a turn that is under way; the other fields do not include them
    pictures: tuple[ImageSpan, ...] = ()  # in `ids`
    rewrite: Rewrite | None = None  # the edit that gave `ids`, for the next turn to record
    opening: Prompt | None = field(default=None, compare=False)  # what the episode began with, for its tree to record

    @property
    def begun_ids(self) -> tuple[int, ...]:
        return tuple(token for segment in self.begun for token in segment.ids)

    @property
    def leaving(self) -> int:
        """The length of the turn that leaves the window when the next one is added, or 0 while the window has room."""
        return self.window[0] if len(self.window) == self.history_turns else 0

    def new_turn(self, text: str = "", **fields: Any) -> Turn:
        """Return a turn that has the episode's totals so far, and has not been played yet."""
        last = self.last
        totals = Turn(text, (), (), (), tool_calls=last.tool_calls, cost=last.cost, reward=last.reward)
        return replace(totals, reward_parts=last.reward_parts, **fields)

    def as_restart(self) -> "Context":
        """Return this context as the root of a restarted tree, for which all that came before is the prompt."""
        return replace(self, rewrite=None)

    def window_with(self, length: int) -> tuple[int, ...]:
        """Return `window` after one more turn of this length."""
        return (*self.window, length)[-self.history_turns :] if self.history_turns else ()

    def after(self, turn: Turn) -> "Context":
        """Return the context that follows a turn, or a segment of one."""
        if turn.cut:
            return replace(self, begun=(*self.begun, turn), rewrite=None)
        # The long tuple is copied only once.
        new = Tokens(self.begun_ids + turn.ids).extended(turn.observation_ids, turn.pictures)
        seen = Tokens(self.ids, self.pictures).extended(*new)
        added, task = len(seen.ids) - len(self.ids), len(self.ids) - sum(self.window)
        rewrite = Rewrite(task, task + self.leaving) if self.leaving else None
        ids, pictures = seen.rewritten(rewrite) if rewrite else seen
        window, left = self.window_with(added), self.tokens_left - added
        return replace(
            self, ids=ids, pictures=pictures, rewrite=rewrite, window=window, tokens_left=left, last=turn, begun=()
        )

    def after_all(self, turns: Sequence[Turn]) -> "Context | None":
        """Return the context that follows turns which were played from another one, or None if that is unknown."""
        return reduce(lambda context, turn: context.after(turn), turns, self)


@dataclass
class Episode:
    """A live environment's `step`, and its context. The seed fixes all that is sampled in it."""

    step: Callable[[Any], Any]
    context: Context
    seed: int
    temperature: float | None = None  # in place of the agent's
    cuts: Cuts | None = None
    unplayed: deque[Turn] = field(default_factory=deque)  # turns or segments to play before any more are sampled
    rng: random.Random = field(init=False)
    ran_out_of_tokens: bool = field(init=False, default=False)  # whether the last of `unplayed` ran out of tokens

    def __post_init__(self) -> None:
        self.rng = random.Random(self.seed)


class NoRewardError(Exception):
    """An agent raises this for an episode that its grader declined to judge. It is dropped, and not tried again."""


class AgentLike(Protocol):
    """What the search asks of an agent."""

    @property
    def policy(self) -> Policy | None: ...

    def start(self, observation: str, info: dict[str, Any]) -> Context: ...

    def take_turn(self, episode: Episode) -> Work[Turn]: ...


class Agent:
    """Runs a model in an environment: it samples each turn with a policy, and passes the turn to `step`.

    Args:
        policy: Samples the tokens.
        chat: The model's chat format.
        max_tokens: The most tokens that an episode may add to its prompt, tool output included. An episode that runs
            out of these, or of the model's context, ends with the environment's `cutoff_reward`, and is not graded.
        temperature: The sampling temperature.
        history_turns: The model sees the task and only this many of the last turns, each with its observation.
    """

    def __init__(
        self,
        policy: Policy,
        chat: ChatFormat,
        max_tokens: int | None = 4096,
        temperature: float = 1.0,
        history_turns: int | None = None,
    ):
        self.history_turns = checked_history(history_turns)
        if max_tokens is not None and max_tokens < 1:
            raise ValueError(f"max_tokens must be 1 or more, not {max_tokens}.")
        if not 0 <= temperature < math.inf:
            raise ValueError(f"temperature must be 0 or more, not {temperature}.")
        self.policy, self.chat, self.max_tokens, self.temperature = policy, chat, max_tokens, temperature

    def start(self, observation: str, info: dict[str, Any]) -> Context:
        """Build the model's context from the result of `reset`. A prompt that fills it leaves no tokens to sample."""
        tools = info.get("tools", ())
        self.chat.unread_calls.see_prompt(observation)
        messages, pictures = conversation(observation, info), pictures_in(info)
        # Text alone goes through `prompt` and `between`, which a user's format may override.
        ids, shown = (
            self.chat.prompt_with(messages, tools, pictures) if pictures else (self.chat.prompt(messages, tools), ())
        )
        cutoff, left = info.get("cutoff_reward", -1.0), self._tokens_after(ids)
        context = Context(ids, tools, left, cutoff_reward=cutoff, history_turns=self.history_turns, pictures=shown)
        return replace(context, opening=Prompt.of(self.chat._with_system_prompt(messages), tools))

    def take_turn(self, episode: Episode) -> Work[Turn]:
        """Sample a turn, step the environment and extend the context. If turns are cut, advance by one segment.

        This is a generator: it yields its requests and blocking calls to a `Runner`, which sends back their results.
        """
        if not episode.unplayed:
            yield from self._sample(episode)
        context, turn = episode.context, episode.unplayed.popleft()
        if not turn.cut:
            ids = context.begun_ids + turn.ids
            text = self.chat.text(ids) if context.begun else turn.text
            fits = len(ids) <= self._room(context)  # a turn that was given, and not sampled, may not
            turn = (yield from self._play(episode, turn, ids, text)) if fits else out_of_tokens(turn, context)
        episode.context = episode.context.after(turn)
        return turn

    def _sample(self, episode: Episode) -> Work[None]:
        """Sample the rest of the turn into `episode.unplayed`. It is cut afterwards, so cuts cost no sampling."""
        context, completion = episode.context, Completion((), (), (), "stop_string")
        begun, unfinished = context.begun_ids, True
        while unfinished and len(begun) + len(completion.ids) < self._room(context):
            request = self._request(episode, begun + completion.ids)
            if begun and not completion.ids:  # a stop string may start before the cut
                stops = request.stop_strings
                request = replace(request, stop_strings=stops + rests_of(stops, self.chat.text(begun)))
            more = yield request
            if not 1 <= len(more.ids) <= request.max_tokens:
                raise ValueError(f"The policy gave {len(more.ids)} tokens, not 1 to {request.max_tokens}.")
            completion = completion.followed_by(more)
            text = self.chat.text(begun + completion.ids)
            unfinished = completion.finish == "stop_string" and not self._ends_turn(text, context)
        episode.ran_out_of_tokens = unfinished or completion.finish == "length"
        episode.unplayed.extend(self._segments(episode, completion, text))

    def _segments(self, episode: Episode, sampled: Completion, text: str) -> Iterator[Turn]:
        """Split what was sampled at the episode's cuts. `text` is the whole turn's, with any part begun before."""
        context, begun = episode.context, episode.context.begun_ids
        widths = self.chat.widths(begun + sampled.ids, text)
        places, pieces = [0, len(sampled.ids)], [text]
        if episode.cuts:
            pieces = self.chat.pieces(begun + sampled.ids, text, widths)
            before, pieces, widths = "".join(pieces[: len(begun)]), pieces[len(begun) :], widths[len(begun) :]
            places[1:1] = episode.cuts.places(before, pieces, sampled.logprobs)
        for start, end in pairwise(places):
            yield context.new_turn(
                "".join(pieces[start:end]),
                ids=sampled.ids[start:end],
                logprobs=sampled.logprobs[start:end],
                entropies=sampled.entropies[start:end],
                widths=widths[start:end],
                cut=end < len(sampled.ids),
                rewrite=None if start else context.rewrite,
            )

    def _play(self, episode: Episode, turn: Turn, ids: tuple[int, ...], text: str) -> Work[Turn]:
        """Step the environment, and return `turn` with the result. `ids` and `text` include its earlier segments."""
        context = episode.context
        if episode.ran_out_of_tokens:
            return out_of_tokens(turn, context)
        action = self.chat.action(text, context.tools)
        step = Step(*(yield lambda: episode.step(action)))
        is_plain = action in (text, text.partition("</think>")[2])
        # If the environment lists no `tool_results`, its reply counts as a tool's when the episode has tools.
        is_from_user = not step.info.get("tool_results", context.tools)
        reply: Any = step.observation if is_from_user else tool_results(step)
        turn = replace(
            with_result(turn, step),
            action="" if is_plain else action,
            said=unless_in_text(self.chat._said(text, action, context.tools), text),
            results=() if is_from_user else results_of(shortened(reply, MOST_CHARACTERS)),
        )
        self.chat.unread_calls.see_step(action, context.tools, step.terminated, step.info)
        if turn.ending:
            return turn
        pictures, room = pictures_in(step.info), self._room_with_reply(context) - len(ids)
        read = worth_encoding(reply, lambda part: len(self.chat.between(ids, part)), room)
        between, spans = self.chat.between_with(ids, read, pictures) if pictures else (self.chat.between(ids, read), ())
        turn = replace(turn, observation_ids=between, pictures=spans)
        return turn if len(between) < room else out_of_tokens(turn, context)

    def _tokens_after(self, prompt_ids: tuple[int, ...]) -> int:
        room = (self.policy.context_length or sys.maxsize) - len(prompt_ids)
        if self.history_turns and room > 0:  # turns that leave the window give their room back
            room = sys.maxsize
        return min(room, self.max_tokens or room)

    def _room(self, context: Context) -> int:
        """Return the next turn's token budget."""
        return min(context.tokens_left, self._free_positions(context))

    def _room_with_reply(self, context: Context) -> int:
        """Return the tokens that the next turn and its observation must stay below, for the episode to go on."""
        return min(context.tokens_left, self._free_positions(context) + context.leaving)

    def _stop_strings(self, context: Context) -> tuple[str, ...]:
        return self.chat.stop_strings

    def _ends_turn(self, text: str, context: Context) -> bool:
        """Return whether a turn whose text has reached a stop string is complete."""
        return self.chat.ends_turn(text, context.tools)

    def _free_positions(self, context: Context) -> int:
        return (self.policy.context_length or sys.maxsize) - len(context.ids)

    def _request(self, episode: Episode, begun: tuple[int, ...]) -> Request:
        ids, pictures = episode.context.ids + begun, episode.context.pictures
        return Request(
            prompt_ids=self.chat.vision.as_read(ids, pictures) if self.chat.vision else ids,
            pictures=pictures,
            max_tokens=self._room(episode.context) - len(begun),
            seed=episode.rng.getrandbits(63),
            temperature=episode.temperature or self.temperature,
            stop_ids=self.chat.stop_ids,
            stop_strings=self._stop_strings(episode.context),
        )


def checked_history(turns: int | None) -> int | None:
    if turns is not None and not (is_a(turns, Integral) and turns >= 1):
        raise ValueError(f"history_turns must be a whole number of 1 or more, not {turns!r}.")
    return turns


def with_result(turn: Turn, step: Step) -> Turn:
    """Return the turn with the environment's reply, and with the step's reward and calls added to its totals."""
    info, reward = step.info, step.reward
    source = f"Task {info['task_id']}: the environment" if "task_id" in info else "The environment"
    if isinstance(reward, str) or not isinstance(reward, float | SupportsFloat):
        raise TypeError(f"{source} gave a reward of {reward!r:.80}. A reward must be a finite number.")
    if not math.isfinite(turn.reward + float(reward)):
        raise NonFiniteRewardError(f"{source} gave a reward of {reward}. A reward must be a finite number.")
    calls, parts = info.get("tool_calls", turn.tool_calls + (not step.terminated)), dict(turn.reward_parts)
    for name, part in info.get("reward_parts", {}).items():
        parts[str(name)] = parts.get(str(name), 0.0) + as_reward(part, f"{source}'s reward {name!r}")
    observation = shortened(step.observation, MOST_CHARACTERS)
    turn = replace(turn, observation=observation, tool_calls=int(calls), cost=float(info.get("cost", calls)))
    turn = replace(turn, reward=turn.reward + float(reward), reward_parts=parts)
    if (step.terminated or step.truncated) and isinstance(artifact := info.get("artifact"), str):
        turn = replace(turn, artifact=shortened(artifact, UNREAD_CHARACTERS))
    if step.terminated:
        return _ended(turn, "answer", info.get("is_success"))
    # A cut-off without a verdict is a wrapper's, such as a time limit. Whatever was paid, the task was not solved.
    return _ended(turn, "truncated", info.get("is_success", False)) if step.truncated else turn


def out_of_tokens(turn: Turn, context: Context) -> Turn:
    """Return the turn as the end of an episode that has no tokens left."""
    turn = replace(turn, observation_ids=(), pictures=(), reward=turn.reward + context.cutoff_reward)
    outputs = shortened([result.output for result in turn.results], UNREAD_CHARACTERS)
    results = tuple(replace(result, output=output) for result, output in zip(turn.results, outputs, strict=True))
    turn = replace(turn, observation=shortened(turn.observation, UNREAD_CHARACTERS), results=results)
    return _ended(turn, "token_limit", False)


def _ended(turn: Turn, ending: Ending, won: Any) -> Turn:
    is_implied = won is None or bool(won) == (turn.reward > 0)
    return replace(turn, ending=ending, won=None if is_implied else bool(won))


def pictures_in(info: dict[str, Any]) -> list[Picture]:
    return [Picture.of(image) for image in among(info.get("images"))]


def tool_results(step: Step) -> list[tuple[str, str]]:
    """Return the name and output of each call. If a wrapper changed the observation, that is the one result."""
    results = [(result["name"] or "unknown", result["output"]) for result in step.info.get("tool_results", ())]
    if results and "\n\n".join(output for _, output in results) == step.observation:
        return results
    return [(results[0][0] if results else "unknown", step.observation)]
