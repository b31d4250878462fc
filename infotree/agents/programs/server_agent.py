"""The agent that passes a program's calls on to an OpenAI-compatible server, for evaluation."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from infotree.agents.loop import Episode, Step, Turn, out_of_tokens, with_result
from infotree.agents.observations import within_limit
from infotree.agents.policies.openai_compatible import ServerAgent, said_in, text_and_action
from infotree.agents.programs.context import (
    Exchange,
    ProgramContext,
    conversation_of,
    new_contents,
    request_of,
    results_in,
    with_contents,
)
from infotree.agents.runner import Work
from infotree.agents.transcripts import Prompt
from infotree.envs.messages import Message
from infotree.envs.programs.calls import Answer, ModelCall


class ProgramServerAgent(ServerAgent):
    """Plays a `ProgramEnv`. A call that continues an earlier one gets the server's own form of the earlier replies."""

    def start(self, observation: str, info: dict[str, Any]) -> ProgramContext:
        left, cutoff = self.max_tokens or sys.maxsize, info.get("cutoff_reward", -1.0)
        opening = Prompt.of(self._with_system_prompt(info["call"].messages), info["call"].tools)
        return ProgramContext((), (), left, cutoff_reward=cutoff, opening=opening, call=info["call"])

    def take_turn(self, episode: Episode) -> Work[Turn]:
        context, seed = episode.context, episode.rng.getrandbits(31)
        assert isinstance(context, ProgramContext)
        # A retry is a new run of the program, whose first call may differ.
        call = context.call if context.exchanges else Step(*(yield lambda: episode.step(None))).info["call"]
        earlier = conversation_of(context.exchanges, call.continues)
        read = with_contents(call, within_limit(new_contents(call))) if context.exchanges else call
        new = (*(() if earlier else self._system), *_new_messages(read, earlier))
        asked = replace(context, messages=earlier + new, tools=call.tools)
        reply = yield from self._reply(episode, lambda: self._ask(asked, seed, self.temperature, _limits(call)))
        text, request = text_and_action(reply)[0] if reply else "", request_of(call, context, self._with_system_prompt)
        tokens = reply.tokens if reply else 0
        turn = context.new_turn(text, said=reply and said_in(reply), request=request, served_tokens=tokens)
        is_within_budget = (call.max_tokens or sys.maxsize) < context.tokens_left
        if reply is None or (reply.finish == "length" and not is_within_budget):
            return out_of_tokens(turn, context)
        turn = with_result(turn, step := Step(*(yield lambda: episode.step(Answer(call, reply)))))
        turn = replace(turn, results=results_in(step.info.get("call"), len(context.exchanges)))
        if turn.ending or (left := context.tokens_left - reply.tokens) <= 0:
            return turn if turn.ending else out_of_tokens(turn, context)
        exchanges = (*context.exchanges, Exchange(call.continues, (*new, reply.message)))
        episode.context = replace(context, call=step.info["call"], exchanges=exchanges, tokens_left=left, last=turn)
        return turn

    def _with_system_prompt(self, messages: Sequence[Message]) -> Sequence[Message]:
        return (*self._system, *messages)


def _new_messages(call: ModelCall, earlier: Sequence[Message]) -> Iterator[Message]:
    """Yield the messages that a call adds to `earlier`. Tool results get the server's own ids for their calls."""
    ids = {}
    if earlier:
        programs, servers = (each.get("tool_calls", ()) for each in (call.messages[call.inherited - 1], earlier[-1]))
        ids = {given["id"]: own["id"] for given, own in zip(programs, servers, strict=False) if own.get("id")}
    for message in call.messages[call.inherited :]:
        sent = {name: value for name, value in message.items() if name != "name"}
        yield sent | {"tool_call_id": ids[sent["tool_call_id"]]} if sent.get("tool_call_id") in ids else sent


def _limits(call: ModelCall) -> dict[str, Any]:
    """Return the fields of the program's request that the server is to honour."""
    fields = {
        "stop": list(call.stop) or None,
        "max_tokens": call.max_tokens,
        "tool_choice": "none" if call.tools and call.most_calls == 0 else None,
        "parallel_tool_calls": False if call.tools and call.most_calls == 1 else None,
    }
    return {name: value for name, value in fields.items() if value is not None}
