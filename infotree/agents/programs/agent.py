"""The agent that answers a program's calls from a policy, on token ids that are never encoded twice."""

import json
import sys
from dataclasses import replace
from typing import Any

from jinja2 import TemplateError

from infotree.agents import transcripts
from infotree.agents.cuts import text_before_calls
from infotree.agents.image_spans import Rewrite
from infotree.agents.loop import Agent, Context, Episode, Step, Turn, out_of_tokens, with_result
from infotree.agents.observations import worth_encoding
from infotree.agents.programs.context import (
    Exchange,
    Following,
    ProgramContext,
    conversation_of,
    new_contents,
    request_of,
    results_in,
    rewrite_between,
    with_contents,
)
from infotree.agents.runner import Work
from infotree.agents.transcripts import Prompt, Said, unless_in_text
from infotree.envs.calls import ToolCall, parse_calls
from infotree.envs.messages import as_text, conversation
from infotree.envs.programs.calls import Answer, ModelCall
from infotree.envs.spaces import encodable
from infotree.errors import ProgramError
from infotree.openai_api.reply import Call, Finish, Reply


class ProgramAgent(Agent):
    """Plays a `ProgramEnv`. A call that continues an earlier one gets its ids, and any other starts a new context."""

    def start(self, observation: str, info: dict[str, Any]) -> ProgramContext:
        call: ModelCall = info["call"]
        ids = self._input(replace(call, messages=tuple(conversation(observation, {"messages": call.messages}))), ())
        left = (self.max_tokens or sys.maxsize) if self._tokens_after(ids) > 0 else 0
        hint, cutoff = observation.removeprefix(as_text(call.messages)), info.get("cutoff_reward", -1.0)
        opening = Prompt.of(self.chat._with_system_prompt(call.messages), call.tools)
        return ProgramContext(ids, call.tools, left, cutoff_reward=cutoff, opening=opening, call=call, hint=hint)

    def take_turn(self, episode: Episode) -> Work[Turn]:
        context = _of_program(episode.context)
        if not (context.exchanges or context.begun):
            yield from self._start_program(episode, context)
        return (yield from super().take_turn(episode))

    def _start_program(self, episode: Episode, context: ProgramContext) -> Work[None]:
        """Start this rollout's own run before sampling, since its first call may differ from the root's."""
        step = Step(*(yield lambda: episode.step(None)))
        if step.info["call"].name == context.call.name:
            return
        own = self.start(step.observation + context.hint, step.info)
        if own.tokens_left <= 0:
            raise ProgramError(f"The {len(own.ids)} tokens of the program's first call fill the model's context.")
        rewrite = Rewrite(0, context.rewrite.end, own.ids) if context.rewrite else rewrite_between(context.ids, own.ids)
        episode.context = replace(own, rewrite=rewrite, cutoff_reward=context.cutoff_reward, opening=context.opening)
        if episode.unplayed:  # the archive's turn was made for the root's input
            episode.unplayed[0] = replace(episode.unplayed[0], rewrite=rewrite)

    def _play(self, episode: Episode, turn: Turn, ids: tuple[int, ...], text: str) -> Work[Turn]:
        context = _of_program(episode.context)
        turn = replace(turn, request=request_of(context.call, context, self.chat._with_system_prompt))
        met_requests_limit = len(ids) == context.call.max_tokens and len(ids) < super()._room(context)
        if episode.ran_out_of_tokens and not met_requests_limit:
            # A replay still has to make this call. And if the program gave it up and returned, its own reward stands.
            step = Step(*(yield lambda: episode.step(context.call)))
            return with_result(turn, step) if step.terminated else out_of_tokens(turn, context)
        answer, action = self._answer(context, ids, text)
        step = Step(*(yield lambda: episode.step(answer)))
        calls = tuple(transcripts.Call(call.name, call.arguments) for call in answer.reply.calls)
        turn = replace(
            with_result(turn, step),
            action="" if action == text else action,
            said=unless_in_text(Said(answer.reply.content, answer.reply.reasoning, calls), text),
            results=results_in(step.info.get("call"), len(context.exchanges)),
        )
        if turn.ending:
            return turn
        call, written = step.info["call"], context.ids + ids
        inherited = len(conversation_of(context.exchanges, context.call.continues))
        exchanges = (*context.exchanges, Exchange(context.call.continues, written[inherited:]))
        known, goes_on = conversation_of(exchanges, call.continues), call.continues == len(context.exchanges)
        room = self.policy.context_length or sys.maxsize
        room = min(room, len(context.ids) + context.tokens_left) if goes_on else room
        read = worth_encoding(new_contents(call), lambda part: len(self._input(with_contents(call, part), known)), room)
        following = Following(call, self._input(with_contents(call, read), known), exchanges)
        if goes_on:
            turn = replace(turn, observation_ids=following.ids[len(written) :])
        context = replace(context, following=following)
        if self._room(context.after(turn)) <= 0:
            return out_of_tokens(turn, context)
        episode.context = context
        return turn

    def _input(self, call: ModelCall, inherited: tuple[int, ...]) -> tuple[int, ...]:
        """Return the ids that the model reads for a call, given those of the conversation that it continues."""
        try:
            if inherited:
                return inherited + self.chat._between_messages(inherited, call.messages[call.inherited :])
            return self.chat._prompt_of_messages(call.messages, call.tools)
        except (TemplateError, TypeError, ValueError, LookupError) as error:
            roles = ", ".join(message["role"] for message in call.messages[-8:])
            raise ProgramError(
                f"The chat template cannot show a call whose messages end in {roles}: {error}"
            ) from error

    def _answer(self, context: ProgramContext, ids: tuple[int, ...], text: str) -> tuple[Answer, str]:
        """Return the reply as a server with a tool parser would give it, and the same as an environment's action."""
        call, stop = context.call, self.chat._first_stop(text, context.call.stop)
        is_cut_off = not stop and len(ids) == call.max_tokens and ids[-1] not in self.chat.stop_ids
        if stop:  # which does not count inside the reasoning
            text = text[: text.index(stop, max(text.rfind(self.chat._visible_text(text)), 0))]
        reasoning, content = self.chat._reasoning_and_words(text)
        tools = () if is_cut_off or call.most_calls == 0 else call.tools
        action = self.chat.action(text, tools)
        parsed = parse_calls(action, [tool["function"]["name"] for tool in tools]) if tools else []
        calls = [
            Call(None, encodable(each.name), encodable(json.dumps(each.arguments, ensure_ascii=False)))
            for each in parsed
            if isinstance(each, ToolCall) and each.name
        ]
        if len(calls) < len(parsed):  # the program gets a broken call as text, and decides what that is worth
            calls = []
        content = text_before_calls(content).strip() if calls else content
        finish: Finish = "length" if is_cut_off else "stop"
        reply = Reply(content, reasoning, "", calls[: call.most_calls], finish, len(ids), {})
        return Answer(call, reply, len(context.ids), is_whole=not stop and reply.calls == calls), action

    def _room(self, context: Context) -> int:
        return min(super()._room(context), _of_program(context).call.max_tokens or sys.maxsize)

    def _stop_strings(self, context: Context) -> tuple[str, ...]:
        return self.chat.stop_strings + _of_program(context).call.stop

    def _ends_turn(self, text: str, context: Context) -> bool:
        return bool(self.chat._first_stop(text, _of_program(context).call.stop)) or super()._ends_turn(text, context)


def _of_program(context: Context) -> ProgramContext:
    assert isinstance(context, ProgramContext)
    return context
