"""What a chat template does around a model's turn, found by rendering made-up conversations."""

import contextlib
import functools
import json
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from jinja2 import TemplateError

from infotree.agents.chat import harmony

Message = dict[str, Any]
Tools = Sequence[dict[str, Any]]
Results = Sequence[tuple[str, str]]  # (tool, output)

PICTURE = "\ufdd1"  # a noncharacter, which stands where a picture goes
GEMMA_THOUGHT = ("<|channel>", "<channel|>")  # Gemma 4's tags around its reasoning
NEXT_PLAIN_TURN = "\nUser:"
_PLAIN = (
    "{% for m in messages %}{% if m.role == 'assistant' %}Assistant: {{ m.content }}"
    "{% else %}{% if not loop.first %}{{ '\n\n' }}{% endif %}User: {{ m.content + '\n\n' }}{% endif %}{% endfor %}"
    "{% if add_generation_prompt %}Assistant:{% endif %}"
)
_MARK = "mark7c1e"  # stands for the end of the model's turn
_OUTPUT = "output5a2f"  # stands for text that must reach the model
_TAG = re.compile(r"<[^<>/]+>|\[[A-Z_]+\]")
_QUESTION = {"role": "user", "content": "question"}


class ChatTemplate:
    """The tokenizer's chat template, or for a base model a plain layout of `User:` and `Assistant:`."""

    def __init__(self, tokenizer: Any, stop_ids: Iterable[int], kwargs: dict[str, Any], processor: Any = None) -> None:
        self._tokenizer = tokenizer
        # A processor's template takes each message as a list of texts and pictures.
        self._in_parts = bool(getattr(processor, "chat_template", None))
        self._renderer = processor if self._in_parts else tokenizer
        self.is_plain = self._renderer.chat_template is None
        if self.is_plain and kwargs:
            raise ValueError(f"The tokenizer has no chat template, so {', '.join(kwargs)} would have no effect.")
        self._kwargs = {"chat_template": _PLAIN} if self.is_plain else kwargs
        try:
            self.opening = self.render([_QUESTION])  # ends like every prompt, perhaps with the start of the turn
            after_answer = self._after_turn(_turn_then(_QUESTION))
            self.is_harmony = harmony.ANSWER_HEADER + _MARK in self.render([_QUESTION, *_turn_then(_QUESTION)])
        except (TemplateError, TypeError) as error:
            raise _unsupported(f"it cannot render a chat of plain text ({error})") from error
        self.opens_reasoning = self.opening.rstrip().endswith("<think>")
        self.has_thought_channel = GEMMA_THOUGHT[1] in str(self._renderer.chat_template)
        # The tokens that end a turn, by their text. A generation config does not always list the template's own.
        self.stops = {tokenizer.decode([i]): i for i in [*stop_ids, tokenizer.eos_token_id] if i is not None}
        self._add_stops(self._ids("".join(harmony.TURN_ENDS)) if self.is_harmony else self._ids(after_answer)[:1])
        if _OUTPUT not in self.after_reply(_OUTPUT)[1]:
            raise _unsupported("no token ends the assistant's turn before the next message")
        if self._stops_after_reasoning():
            raise _unsupported("it writes reasoning as a message of its own, which would be graded as the answer")
        header = self.as_sampled(_MARK, ())[0].partition(_MARK)[0]
        self.answer_header = header if header.endswith("<|message|>") and not self.is_harmony else ""  # as Muse's
        self.sample_call = self._sample_call()
        self.call_end = self.after_results([("probe", "output")])[0] if self.sample_call else ""

    def render(self, messages: list[Message], tools: Tools | None = None, generation_prompt: bool = True) -> str:
        if self._in_parts:
            messages = [message | {"content": _parts(message["content"])} for message in messages]
        return self._renderer.apply_chat_template(
            messages, tools=tools, tokenize=False, add_generation_prompt=generation_prompt, **self._kwargs
        )

    def listing(self, tool: dict[str, Any]) -> str:
        """Return a prompt that offers this one tool."""
        return self.render([_QUESTION], [tool])

    def call_tag(self) -> str | None:
        """Return the tag with which the template opens a call, if it writes calls and has such a tag."""
        answer = self.render([_QUESTION, *_turn_then(_QUESTION)])
        for arguments in (None, json.dumps({"x": _MARK})):  # DeepSeek's templates take them only as JSON text
            with contextlib.suppress(TemplateError, TypeError, ValueError):
                calling = self.render([_QUESTION, _calling_turn(["probe"], arguments)], generation_prompt=False)
                tags = _TAG.findall(calling.partition(_MARK)[0]) if _MARK in calling else []
                return next((tag for tag in tags if tag not in answer and "think" not in tag.lower()), None)
        return None

    def shows_system_messages(self) -> bool:
        try:
            return not self.is_plain and _MARK in self.render([{"role": "system", "content": _MARK}, _QUESTION])
        except TemplateError:
            return False

    @functools.cached_property
    def takes_any_order(self) -> bool:
        """Whether a system message shows in mid-conversation, and two messages of one role may follow each other."""
        try:
            return _OUTPUT in self._after_turn(_turn_then({"role": "system", "content": _OUTPUT}, _QUESTION, _QUESTION))
        except (TemplateError, TypeError, ValueError):
            return False

    def after_reply(self, reply: str) -> tuple[str, str]:
        """Return the token that ends a turn ("" if none), and the text from there to the next turn, with `reply`."""
        return self.after_messages([{"role": "user", "content": reply}])

    def after_messages(self, messages: Sequence[Message]) -> tuple[str, str]:
        """Return the same pair as `after_reply`, with any messages between the two turns."""
        text = self._after_turn(_turn_then(*messages))
        if self.is_harmony:  # the template ends an earlier answer like any message, not as it was sampled
            return harmony.MESSAGE_END, text.removeprefix(harmony.MESSAGE_END)
        return self._split_at_stop(text)

    def after_results(self, results: Results, then: Sequence[Message] = ()) -> tuple[str, str]:
        """Return the same pair as `after_reply`, for a turn that called tools in the template's own format."""
        replies = [
            {"role": "tool", "name": name, "tool_call_id": call_id(i), "content": output}
            for i, (name, output) in enumerate(results)
        ]
        names = [name for name, _ in results]
        try:
            text = self._after_turn([_calling_turn(names), *replies, *then])
        except TemplateError:  # Llama 3 renders one call a turn, but any number of results
            text = self._after_turn([_calling_turn(names[:1]), *replies, *then])
        return self._split_at_stop(text)

    def as_sampled(self, content: str, calls: Sequence[tuple[str, dict[str, Any]]]) -> tuple[str, str]:
        """Return the text that a model would sample for this turn, and the token that ends it ("" if none)."""
        listed = [
            {"id": call_id(i), "type": "function", "function": {"name": name, "arguments": arguments}}
            for i, (name, arguments) in enumerate(calls)
        ]
        turn = {"role": "assistant", "content": content} | ({"tool_calls": listed} if calls else {})
        whole, opening = self.render([_QUESTION, turn], generation_prompt=False), self.opening
        if whole.startswith(opening):
            text = whole.removeprefix(opening)
        else:  # a prompt ends in markup that a finished turn lacks, such as the start of its reasoning
            shared = re.sub(r"<[^<>]*\Z", "", os.path.commonprefix([opening, whole]))  # noqa: RUF071
            text = whole.removeprefix(shared)
            text = f"\n</think>\n\n{text}" if self.opens_reasoning and "</think>" not in text else text
        stop, _ = self._split_at_stop(text)
        return text.partition(stop)[0] if stop else text, stop

    def _sample_call(self) -> str | None:
        """Render a chat that ends in a call of `probe`. Return None unless tools, calls and results all show."""
        schema = {"name": _MARK, "description": "", "parameters": {"type": "object", "properties": {}}}
        try:
            sample = self.render([_QUESTION, _calling_turn(["probe"])], generation_prompt=False)
            end, rest = self.after_results([("probe", _OUTPUT)])
            listing = self.listing({"type": "function", "function": schema})
        except (TemplateError, TypeError, ValueError):
            return None
        if _OUTPUT not in rest or _MARK not in listing:
            return None
        if not end:  # a call ends with its own special token, which asks for the result
            last = self._ids(sample.partition(_MARK)[2])[-1:]
            following = self._ids(rest.removeprefix(sample.partition(_MARK)[2]))[:1]
            control = self._tokenizer.added_tokens_decoder
            self._add_stops([i for i in last + following if i in control and control[i].special][:1] or last)
        return sample

    def _stops_after_reasoning(self) -> bool:
        turn = {"role": "assistant", "content": _MARK, "thinking": _OUTPUT, "reasoning_content": _OUTPUT}
        try:
            rendered = self.render([_QUESTION, turn], generation_prompt=False)
        except (TemplateError, TypeError):
            return False
        return bool(self._split_at_stop(rendered.partition(_OUTPUT)[2].partition(_MARK)[0])[0])

    def _after_turn(self, messages: list[Message]) -> str:
        _, mark, rest = self.render([_QUESTION, *messages]).partition(_MARK)
        if not mark:
            raise _unsupported("it leaves out an assistant's turn that is plain text")
        return rest

    def _split_at_stop(self, text: str) -> tuple[str, str]:
        found = [(text.index(stop), stop) for stop in self.stops if stop and stop in text]
        if not found:
            return "", text
        start, stop = min(found)
        return stop, text[start + len(stop) :]

    def _ids(self, text: str) -> list[int]:
        return self._tokenizer.encode(text.strip(), add_special_tokens=False)

    def _add_stops(self, ids: list[int]) -> None:
        control = self._tokenizer.added_tokens_decoder
        self.stops |= {self._tokenizer.decode([i]): i for i in ids if i in control}


def _parts(text: str) -> list[dict[str, str]]:
    parts = [part for piece in text.split(PICTURE) for part in ({"type": "image"}, {"type": "text", "text": piece})][1:]
    return [part for part in parts if part.get("text") != ""] or parts


def _unsupported(reason: str) -> ValueError:
    return ValueError(f"This chat template is not supported: {reason}. Set tokenizer.chat_template to another.")


def _turn_then(*messages: Message) -> list[Message]:
    return [{"role": "assistant", "content": _MARK}, *messages]


def _calling_turn(names: Sequence[str], arguments: str | None = None) -> Message:
    calls = [
        {"id": call_id(i), "type": "function", "function": {"name": name, "arguments": arguments or {"x": _MARK}}}
        for i, name in enumerate(names)
    ]
    return {"role": "assistant", "content": "", "tool_calls": calls}


def call_id(number: int) -> str:
    return f"call{number:05}"  # Mistral's templates insist on nine letters and digits
