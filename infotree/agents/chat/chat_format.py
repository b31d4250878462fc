"""A model's chat format, as the tokens that go before and between its turns.

A conversation is never rendered twice. The prompt is rendered once, sampled ids are appended as they are, and tool
results add only the tokens that the template puts between two turns. So a template that rewrites earlier turns, as
Qwen3's does, cannot change the context that a token was sampled in.
"""

import functools
import json
import logging
import re
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise, takewhile
from typing import Any

from infotree.agents.chat import harmony
from infotree.agents.chat.call_formats import native_reader, read_fenced
from infotree.agents.chat.conversations import for_template, tool_response
from infotree.agents.chat.encoding import Encoder
from infotree.agents.chat.template import GEMMA_THOUGHT, NEXT_PLAIN_TURN, PICTURE, ChatTemplate, Message, Results, Tools
from infotree.agents.chat.tool_listing import fully_shown
from infotree.agents.chat.unread_calls import UnreadCalls
from infotree.agents.image_spans import Picture, Tokens
from infotree.agents.transcripts import Said, said_with
from infotree.agents.vision import tokenizer_of, vision_of
from infotree.envs.calls import ToolCall, malformed_call, parse_calls, tool_call
from infotree.envs.pictures import NOT_SHOWN

logger = logging.getLogger(__name__)


_MAX_CACHED_CHARS = 2000  # the tokens of a longer observation are not cached
_REASONING_MARKS = re.compile(r"</?think>|<\|channel>(?:thought)?|<channel\|>")
_TAGGED_CALL = tool_call("NAME", ARGUMENT="VALUE")
_UNREAD_CALLS_ADVICE = (
    "Calls are read in the format of the tokenizer's chat template, or as <tool_call> JSON where it has none. "
    "Give the tokenizer the template that the model was trained with, or show the format in system_prompt."
)


class TurnFormat:
    """The part of a chat format that needs no template: the tokens that end a sampled turn, and the turn's text."""

    stop_strings: tuple[str, ...] = ()

    def __init__(self, tokenizer: Any, stop_ids: Iterable[int]) -> None:
        self._processing, self.vision = tokenizer, vision_of(tokenizer)  # `Vision` refers to a processor only weakly
        self._tokenizer = tokenizer_of(tokenizer)
        self._encoder = Encoder(self._tokenizer)
        self.stop_ids = frozenset([*stop_ids, *(self.vision.reserved if self.vision else ())])

    def text(self, turn_ids: Sequence[int]) -> str:
        """Decode a turn, without the token that ends it."""
        ids = turn_ids[:-1] if turn_ids[-1] in self.stop_ids else turn_ids
        return self._tokenizer.decode(list(ids), clean_up_tokenization_spaces=False)

    def widths(self, turn_ids: Sequence[int], text: str) -> tuple[int, ...]:
        """Return each token's number of characters in the turn's text: 0 for a token that only starts a character."""
        stopped = turn_ids[-1] in self.stop_ids
        pieces = self._encoder.pieces(turn_ids[:-1] if stopped else turn_ids)
        if pieces is None or not text.startswith(spelled := "".join(pieces)):
            return ()
        if pieces:
            pieces[-1] += text[len(spelled) :]  # the turn ends inside a character
        return (*map(len, pieces), *[0] * stopped)

    def pieces(self, turn_ids: Sequence[int], text: str, widths: Sequence[int]) -> list[str]:
        """Return the text of each token. Without `widths`, each token is decoded alone."""
        if not widths:
            return [self.text([each]) for each in turn_ids]
        return [text[start:end] for start, end in pairwise(accumulate(widths, initial=0))]


class ChatFormat(TurnFormat):
    """Applies a model's chat template: it turns prompts and tool results into tokens, and tokens into actions.

    Args:
        tokenizer: The model's tokenizer, or its processor if it can see pictures. Without a chat template, turns are
            laid out as `User:` and `Assistant:`.
        stop_ids: More tokens that end a turn, such as `model.generation_config.eos_token_id`.
        system_prompt: Goes before each task.
        fenced_python: Whether a fenced Python block calls the `python` tool.
        template_kwargs: Passed to the chat template, such as `{"enable_thinking": False}`.

    Raises:
        ValueError: The template cannot be followed turn by turn. The message says why.
    """

    def __init__(
        self,
        tokenizer: Any,
        stop_ids: int | Iterable[int] | None = None,
        *,
        system_prompt: str | None = None,
        fenced_python: bool = False,
        template_kwargs: dict[str, Any] | None = None,
    ) -> None:
        self._system_prompt = system_prompt
        self._fenced_python = fenced_python
        declared = [stop_ids] if isinstance(stop_ids, int) else stop_ids or []
        processor = tokenizer if vision_of(tokenizer) else None
        self._template = ChatTemplate(tokenizer_of(tokenizer), declared, template_kwargs or {}, processor)
        self._reader = native_reader(tokenizer_of(tokenizer), self._template)
        self._unread_tag = None if self._reader else self._template.call_tag()
        self._has_warned = False
        self.unread_calls = UnreadCalls(_UNREAD_CALLS_ADVICE)  # kept here, as a trainer's many agents share one format
        super().__init__(tokenizer, self._template.stops.values())
        self._cached_between = functools.lru_cache(2048)(self._between)  # a game shows the same boards again and again
        self._cached_listed = functools.lru_cache(1024)(self._listed)
        # A base model does not end its turn after a call, and no model does after a fence.
        self.stop_strings = ("</tool_call>", NEXT_PLAIN_TURN) * self._template.is_plain + ("```",) * fenced_python

    def prompt(self, observation: str | Sequence[Message], tools: Tools) -> tuple[int, ...]:
        """Return the token ids of a task's prompt (a text or a conversation), up to the model's first turn."""
        return self.prompt_with(observation, tools, ()).ids

    def prompt_with(self, observation: str | Sequence[Message], tools: Tools, pictures: Sequence[Picture]) -> Tokens:
        """Return the ids of `prompt` with pictures at the start of the first user message, and the pictures' spans."""
        given = [{"role": "user", "content": observation}] if isinstance(observation, str) else observation
        messages: list[Message] = self._defused(list(given))
        system = [self._system_prompt] if self._system_prompt else []
        if messages[0]["role"] == "system":
            system.append(messages.pop(0)["content"])
        is_shown = bool(system) and self._template.shows_system_messages()
        if preface := [*([] if is_shown else system), *filter(None, [self._tool_instructions(tools)])]:
            if not messages or messages[0]["role"] != "user":
                messages.insert(0, {"role": "user", "content": ""})
            messages[0]["content"] = "\n\n".join(filter(None, [*preface, messages[0]["content"]]))
        if is_shown:
            messages.insert(0, {"role": "system", "content": "\n\n".join(system)})
        if pictures:
            first = next((message for message in messages if message["role"] == "user"), messages[-1])
            first["content"] = self._placeholders(pictures, "{}\n") + first["content"]
        listed = [self._cached_listed(json.dumps(tool)) for tool in tools] if self._reader else []
        rendered = self._template.render(messages, listed or None)
        bos = self._tokenizer.bos_token_id
        start = (bos,) if self._template.is_plain and self._tokenizer.encode("a")[0] == bos else ()
        return self._encode(rendered, "", pictures, start)

    def _with_system_prompt(self, messages: Sequence[Message]) -> list[Message]:
        """Return the messages that `prompt` shows for these, before they are adapted to the template."""
        if not self._system_prompt:
            return list(messages)
        own = [message["content"] for message in messages[:1] if message["role"] == "system"]
        return [{"role": "system", "content": "\n\n".join([self._system_prompt, *own])}, *messages[len(own) :]]

    def _listed(self, tool_json: str) -> dict[str, Any]:
        """Return a tool as the template must be given it."""
        return self._defused(fully_shown(json.loads(tool_json), self._template.listing))

    def between(self, turn_ids: Sequence[int], results: Results | str) -> tuple[int, ...]:
        """Return the token ids from the end of a sampled turn to the start of the next.

        The ids hold each (tool, output) pair of `results`. If `results` is a string, they hold it as a user message.
        """
        return self.between_with(turn_ids, results, ()).ids

    def between_with(self, turn_ids: Sequence[int], results: Results | str, pictures: Sequence[Picture]) -> Tokens:
        """Return the ids of `between` with pictures after the text, and the pictures' spans."""
        said = results if isinstance(results, str) else tuple(map(tuple, results))
        is_short = len(said if isinstance(said, str) else "".join(output for _, output in said)) <= _MAX_CACHED_CHARS
        stop = turn_ids[-1] if turn_ids[-1] in self.stop_ids else None
        return (self._cached_between if is_short and not pictures else self._between)(stop, said, tuple(pictures))

    def _between(self, stop: int | None, results: Any, pictures: Sequence[Picture]) -> Tokens:
        results, places = self._defused(results), self._placeholders(pictures, "\n{}")
        if isinstance(results, str):
            end, rest = self._template.after_reply(results + places)
        else:
            results[-1][1] += places
            if self._reader:
                end, rest = self._template.after_results(results)
            else:
                reply = "\n".join(tool_response(output) for _, output in results)
                end, rest = self._template.after_reply(reply)
        return self._after_stop(stop, end, rest, pictures)

    def _prompt_of_messages(self, messages: Sequence[Message], tools: Tools) -> tuple[int, ...]:
        """Return the ids of `prompt` for any conversation in the form of OpenAI's API."""
        return self.prompt(for_template(messages, bool(self._reader), self._template.takes_any_order, True), tools)

    def _between_messages(self, turn_ids: Sequence[int], messages: Sequence[Message]) -> tuple[int, ...]:
        """Return the ids of `between` for any messages in the form of OpenAI's API."""
        results = [(each["name"], each["content"]) for each in takewhile(lambda m: m["role"] == "tool", messages)]
        if len(results) == len(messages) > 0 or [each["role"] for each in messages] == ["user"]:
            return self.between(turn_ids, results or messages[0]["content"])
        results = self._defused(results) if self._reader else []
        shown = for_template(messages[len(results) :], bool(self._reader), self._template.takes_any_order, False)
        template, shown = self._template, self._defused(shown)
        end, rest = template.after_results(results, shown) if results else template.after_messages(shown)
        return self._after_stop(turn_ids[-1] if turn_ids[-1] in self.stop_ids else None, end, rest, ()).ids

    def _after_stop(self, stop: int | None, end: str, rest: str, pictures: Sequence[Picture]) -> Tokens:
        """Encode what follows a turn. `end` closes the turn, unless it was sampled with the token `stop`."""
        if stop is not None:
            return self._encode(rest, self._tokenizer.decode([stop]), pictures)
        return self._encode(end + rest, "a", pictures)

    def _placeholders(self, pictures: Sequence[Picture], note: str) -> str:
        if self.vision:
            return PICTURE * len(pictures)
        if pictures and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "The environment shows pictures, and this model gets a note in their place. If it can see, give its "
                "processor in place of its tokenizer."
            )
        return note.format(NOT_SHOWN) * len(pictures)

    def _encode(self, rendered: str, after: str, pictures: Sequence[Picture], ids: tuple[int, ...] = ()) -> Tokens:
        if not (self.vision and pictures):
            return Tokens(ids + self._encoder.encode(rendered, after))
        first, *rest = rendered.replace(PICTURE, self.vision.marker).split(self.vision.marker)
        if len(rest) != len(pictures):
            raise ValueError(f"The chat template shows {len(rest)} of {len(pictures)} pictures in this message.")
        ids, shown = ids + self._encoder.encode(first, after), []
        for picture, text in zip(pictures, rest, strict=True):
            own, place = self.vision.show(picture, len(ids))
            ids += own + self._encoder.encode(text, self.vision.marker)
            shown.append(place)
        return Tokens(ids, tuple(shown))

    def _turn_ids(self, text: str, calls: Sequence[ToolCall]) -> tuple[int, ...]:
        """Return the ids that this model would have sampled, had it said `text` and made these calls."""
        text, named = self._defused(text), [(call.name, self._defused(call.arguments)) for call in calls]
        if not self._reader:
            text, named = text + "".join(tool_call(name, **arguments) for name, arguments in named), []
        written, stop = self._template.as_sampled(text, named)
        end = self._template.stops[stop] if stop else self._tokenizer.eos_token_id
        return (*self._encoder.encode(written, self._template.opening), end)

    def action(self, text: str, tools: Tools) -> str:
        """Convert a turn's text to an action: drop the reasoning, and rewrite calls in the environment's format."""
        visible = self._visible_text(text)
        calling = text if self._template.is_harmony else visible  # Harmony's calls are separate messages
        action = self._reader(calling, tools) if self._reader and tools else visible
        if tools and self._unread_tag and self._unread_tag in action and "<tool_call>" not in action:
            return malformed_call(f"calls that start with {self._unread_tag} are not read here. Write {_TAGGED_CALL}")
        if self._runs_fenced_python(tools) and "<tool_call>" not in action:
            return read_fenced(visible) or action
        return action

    def ends_turn(self, text: str, tools: Tools) -> bool:
        """Return whether a stop string really ends the turn. It does not if it opens a fence or is inside reasoning."""
        if self._template.is_plain and NEXT_PLAIN_TURN in text:
            return True
        if self._starts_with_reasoning(text) and "</think>" not in text:
            return False
        visible = self._visible_text(text)
        if "<tool_call>" in visible:
            return self._template.is_plain and "</tool_call>" in visible
        return self._runs_fenced_python(tools) and bool(read_fenced(visible))

    def _first_stop(self, text: str, stops: Sequence[str]) -> str | None:
        """Return the first of these strings that the turn has written outside its reasoning."""
        if not stops or (self._starts_with_reasoning(text) and "</think>" not in text):
            return None
        visible = self._visible_text(text)
        return min((stop for stop in stops if stop in visible), key=visible.index, default=None)

    def _reasoning_and_words(self, text: str) -> tuple[str, str]:
        """Split a turn's text into its reasoning, without the marks around it, and what a reader is meant to see."""
        text, visible = text.removeprefix(self._template.answer_header), self._visible_text(text)
        if self._template.is_harmony and "<|" in text:
            return "".join(each.body for each in harmony.messages(text) if each.channel == "analysis"), visible
        if not (hidden := text.removesuffix(visible) if text.endswith(visible) else ""):
            return "", visible
        return _REASONING_MARKS.sub("", hidden).strip(), visible.lstrip()

    def _said(self, text: str, action: str, tools: Tools) -> Said:
        """Return a turn in no model's format, given the action that was read from it."""
        calls = parse_calls(action, [tool.get("function", tool).get("name") for tool in tools]) if tools else ()
        return said_with(*self._reasoning_and_words(text), calls)

    def _defused(self, value: Any) -> Any:
        """Return a copy of a nested value in which no string can be tokenised as a control token."""
        if isinstance(value, dict):
            return {self._defused(key): self._defused(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [self._defused(each) for each in value]
        return self._encoder.defuse(value) if isinstance(value, str) else value

    def _starts_with_reasoning(self, text: str) -> bool:
        return self._template.opens_reasoning or text.lstrip().startswith("<think>")

    def _visible_text(self, text: str) -> str:
        if self._template.is_harmony:
            return harmony.visible_text(text)
        text = text.removeprefix(self._template.answer_header)
        if self._template.has_thought_channel:
            text = _after_thought(text)
        if self._template.is_plain:
            text = text.partition(NEXT_PLAIN_TURN)[0]
        return text.split("</think>", 1)[-1] if self._starts_with_reasoning(text) else text

    def _runs_fenced_python(self, tools: Tools) -> bool:
        return self._fenced_python and any(tool["function"]["name"] == "python" for tool in tools)

    def _tool_instructions(self, tools: Tools) -> str:
        """Return the instructions for calling the tools that the template does not already give."""
        lines = []
        if self._runs_fenced_python(tools):
            lines.append("To run Python, write a fenced python code block and wait for its output.")
            tools = [tool for tool in tools if tool["function"]["name"] != "python"]
        if tools and not self._reader:
            schemas = [self._defused(json.dumps(tool["function"], ensure_ascii=False)) for tool in tools]
            lines += ["You have these tools:", *schemas]
            lines.append(f"To call one, write {_TAGGED_CALL} and wait for its response.")
        return "\n".join(lines)


def _after_thought(text: str) -> str:
    """Drop Gemma 4's reasoning. After a tool's result, its opening tag is in the prompt and not in the turn."""
    start, end = GEMMA_THOUGHT
    thought, closed, rest = text.partition(end)
    if text.lstrip().startswith(start):
        return rest if closed else "".join(text.partition("<|tool_call>")[1:])
    is_in_string = "<|tool_call>" in thought and thought.count('<|"|>') % 2
    return rest if closed and not is_in_string else text
