"""The agent loop on a `DatasetEnv`: TRL's tokens between the turns, and rewards that are asked for in batches."""

import inspect
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from transformers.utils import get_json_schema

from infotree.agents.image_spans import Tokens
from infotree.agents.loop import Agent, Context, Episode, NoRewardError, Step, Turn, with_result
from infotree.agents.policy import Policy
from infotree.agents.runner import Work
from infotree.agents.transcripts import Prompt, Said, as_calls, split_reasoning, unless_in_text
from infotree.envs.calls import ToolCall
from infotree.envs.rewards import reaches
from infotree.envs.task_env import TaskEnv
from infotree.search.tree import Tree
from infotree.train.config import InfoTreeConfig
from infotree.train.drop_in.env import Finished, Sampled, as_text, followed_by, one_at_a_time
from infotree.train.drop_in.grading import Grader
from infotree.train.drop_in.pictures import shown_in
from infotree.train.trl_seams.conventions import Conventions


@dataclass(frozen=True)
class _ContextWithTurns(Context):
    """A context that remembers its whole episode, which becomes a tree of its own if it gets no reward."""

    prompt: Tokens = field(kw_only=True)
    turns: tuple[Turn, ...] = ()
    is_restart: bool = False

    def as_restart(self) -> Context:
        return replace(self, rewrite=None, prompt=Tokens(self.ids, self.pictures), turns=(), is_restart=True)

    def after(self, turn: Turn) -> Context:
        context: Any = super().after(turn)
        return replace(context, turns=(*self.turns, turn))


class DropInAgent(Agent):
    """Plays one batch of a TRL script's episodes. The search must run in lockstep, so that they are graded together.

    The user's code stays on the trainer's thread where it can. Much of it limits its time with signals, which fail on
    any other thread, and a grader that catches the failure would give every answer 0.

    Attributes:
        finished: Each episode that has ended, by the `id` of its last turn.
        unrewarded: The episodes that no function graded, each as a tree of its own whose leaf has an advantage of 0.
    """

    def __init__(self, policy: Policy, chat: Any, args: InfoTreeConfig, trl: Conventions) -> None:
        super().__init__(policy, chat, args.max_completion_length, args.temperature, args.history_turns)
        self._trl, self.grader = trl, Grader(trl, args.step_timeout)
        self._win_reward = TaskEnv.win_reward if args.win_reward is None else args.win_reward
        self._awaits_tools = any(map(inspect.iscoroutinefunction, trl.all_tools))
        self._schemas = {name: list(map(_schema, trl.tools(name))) for name in list(trl.factories) or [None]}
        self._ungraded: list[Finished] = []
        self.finished: dict[int, Finished] = {}
        self.unrewarded: list[Tree] = []

    def start(self, observation: str, info: dict[str, Any]) -> Context:
        hint = observation.removeprefix(as_text(info["prompt"]))  # some strategies add one
        prompt = followed_by(info["prompt"], hint) if hint else info["prompt"]
        with one_at_a_time:
            ids = self._trl.prompt_ids(prompt, info["environment"])
            tokens = Tokens(ids, shown_in(prompt, ids, self._trl))
        left, window = self._tokens_after(ids), self.history_turns
        opening = None if isinstance(prompt, str) else Prompt.of(prompt, self._schemas[info["environment"]])
        return _ContextWithTurns(
            ids, (), left, history_turns=window, pictures=tokens.pictures, opening=opening, prompt=tokens
        )

    def _play(self, episode: Episode, turn: Turn, ids: tuple[int, ...], text: str) -> Work[Turn]:
        context, action = episode.context, Sampled(text)
        action.ids, action.before = ids, context.ids
        action.tokens_left = self._room_with_reply(context)
        step = Step(*((yield lambda: episode.step(action)) if self._awaits_tools else episode.step(action)))
        if message := step.info.get("message"):
            turn = replace(turn, said=unless_in_text(_said(message), text), results=step.info.get("results", ()))
        if not (step.terminated or step.truncated):
            between: Tokens = step.info["between"]
            return replace(with_result(turn, step), observation_ids=between.ids, pictures=between.pictures)
        finished: Finished = step.info["finished"]
        assert isinstance(context, _ContextWithTurns)
        finished.is_restart = context.is_restart
        yield from self._grade(finished)
        reward = self.grader.reward(finished.scores)
        verdict = {"reward_parts": finished.scores, "is_success": reaches(reward, self._win_reward)}
        turn = with_result(turn, step._replace(reward=reward, info=step.info | verdict))
        turn = replace(turn, ending="token_limit") if finished.is_cut_off else turn
        if not finished.scores:
            first, *rest = *context.turns, turn
            alone = Tree(finished.task_id, prompt_ids=context.prompt.ids, pictures=context.prompt.pictures)
            leaf = alone.add_rollout(alone.root, [replace(first, rewrite=None), *rest])[-1]  # its prompt has any hint
            leaf.advantage, turn = 0.0, leaf.turn
            self.unrewarded.append(alone)
        finished.last_turn, self.finished[id(turn)] = turn, finished
        if not finished.scores:
            raise NoRewardError  # the search drops it, and the trainer takes its rows from `unrewarded`
        return turn

    def _grade(self, finished: Finished) -> Work[None]:
        """Score the episode, in one batch with all others that end before the model samples again."""
        self._ungraded.append(finished)
        yield lambda: None  # this comes back once the turns that are under way have been sampled
        if finished in self._ungraded:
            batch, self._ungraded = sorted(self._ungraded, key=lambda each: int(each.task_id)), []
            try:
                for is_restart in (False, True):  # apart, so that restarts add nothing to `log_metric`
                    if part := [each for each in batch if each.is_restart == is_restart]:
                        self.grader.grade(part, logs_metrics=not is_restart)
            except Exception as error:
                for each in batch:
                    each.error = error
            for each in batch:
                each.instance = None  # it may hold a connection or a process
        if finished.error is not None:
            raise finished.error


def _schema(tool: Any) -> Any:
    """Return a tool's schema as chat templates get it. If there is none, TRL raises at the first prompt."""
    with suppress(Exception):
        return tool if isinstance(tool, dict) else get_json_schema(tool)
    return {}


def _said(message: dict[str, Any]) -> Said:
    """Return a turn as TRL has read it."""
    inline, words = split_reasoning(str(message.get("content") or ""))
    functions = [call.get("function") or {} for call in message.get("tool_calls") or ()]
    calls = as_calls([ToolCall(str(each.get("name")), each.get("arguments", {})) for each in functions])
    reasoning = str(message.get("reasoning_content") or message.get("thinking") or inline)
    return Said(words.strip() if calls else words, reasoning.strip(), calls)
