"""What an agent remembers of a program's episode, which may hold several conversations at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

from infotree.agents.image_spans import Rewrite
from infotree.agents.loop import Context, Turn
from infotree.agents.observations import within_limit
from infotree.agents.transcripts import Prompt, Result, results_of
from infotree.envs.messages import Message
from infotree.envs.programs.calls import ModelCall


class Exchange(NamedTuple):
    """One answered call: the earlier one that it continues, and what it and its reply add to that conversation."""

    continues: int | None
    added: tuple[Any, ...]  # token ids, or messages where the model is behind a server


def conversation_of(exchanges: Sequence[Exchange], number: int | None) -> tuple[Any, ...]:
    """Return all that the model had read and written by the end of that exchange."""
    parts = []
    while number is not None:
        parts.append(exchanges[number].added)
        number = exchanges[number].continues
    return tuple(chain(*reversed(parts)))


def new_contents(call: ModelCall) -> list[str]:
    """Return the text of each message that a call adds to the conversation which it continues."""
    return [message["content"] for message in call.messages[call.inherited :]]


def with_contents(call: ModelCall, contents: Sequence[str]) -> ModelCall:
    """Return the call as the model is to read it, with these in place of its `new_contents`."""
    new = (message | {"content": text} for message, text in zip(call.messages[call.inherited :], contents, strict=True))
    return replace(call, messages=(*call.messages[: call.inherited], *new))


def results_in(call: ModelCall | None, turn_number: int) -> tuple[Result, ...]:
    """Return the results of a turn's calls, if the program's next call adds just those to that turn."""
    new = call.messages[call.inherited :] if call and call.continues == turn_number else ()
    if any(message["role"] != "tool" for message in new):
        return ()
    return results_of(zip((message["name"] for message in new), within_limit([m["content"] for m in new]), strict=True))


def request_of(
    call: ModelCall, context: "ProgramContext", with_system: Callable[[Sequence[Message]], Sequence[Message]]
) -> Prompt | None:
    """Return a call as its turn records it: None if it is the tree's opening, or adds only the last turn's reply."""
    new = (with_contents(call, within_limit(new_contents(call))) if context.exchanges else call).messages
    if call.continues is None:
        request = Prompt.of(with_system(new), call.tools)
        return request if context.exchanges or request != context.opening else None
    new, last = new[call.inherited :], context.last
    reply = [("tool", result.output) for result in last.results] or [("user", last.observation)]
    if call.continues == len(context.exchanges) - 1 and [(each["role"], each["content"]) for each in new] == reply:
        return None
    return Prompt.of(new, continues=call.continues)


class Following(NamedTuple):
    """The call that comes after the turn that is being played."""

    call: ModelCall
    ids: tuple[int, ...]
    exchanges: tuple[Exchange, ...]


@dataclass(frozen=True)
class ProgramContext(Context):
    """The context of the call that waits for an answer."""

    call: ModelCall = field(kw_only=True)
    exchanges: tuple[Exchange, ...] = ()
    hint: str = ""  # what a strategy added to the first call
    following: Following | None = None

    def after(self, turn: Turn) -> "ProgramContext":
        context: Any = super().after(turn)
        if self.following is None:
            return context
        call, ids, exchanges = self.following
        rewrite = rewrite_between(context.ids, ids)
        return replace(
            context, call=call, ids=ids, tools=call.tools, exchanges=exchanges, rewrite=rewrite, following=None
        )

    def after_all(self, turns: Sequence[Turn]) -> Context | None:
        """Return None after any turn, since only the program knows what it would have asked next."""
        return None if turns else self


def rewrite_between(before: tuple[int, ...], after: tuple[int, ...]) -> Rewrite | None:
    """Return the edit that turns one input into another, or None if they are equal."""
    if before == after:
        return None
    pairs = enumerate(zip(before, after, strict=False))
    shared = next((place for place, (one, other) in pairs if one != other), min(len(before), len(after)))
    return Rewrite(shared, len(before), after[shared:])
