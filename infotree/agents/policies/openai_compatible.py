"""An agent behind an OpenAI-compatible server. It talks in messages and native tool calls, so it cannot be trained."""

import json
import logging
import math
import os
import random
import re
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from infotree.agents.chat.unread_calls import UnreadCalls
from infotree.agents.image_spans import ImageSpan, Picture
from infotree.agents.loop import (
    Context,
    Episode,
    Step,
    Turn,
    checked_history,
    out_of_tokens,
    pictures_in,
    tool_results,
    with_result,
)
from infotree.agents.observations import within_limit
from infotree.agents.runner import Work
from infotree.agents.transcripts import Prompt, Said, as_calls, read_text, results_of, split_reasoning, unless_in_text
from infotree.envs.calls import parse_calls
from infotree.envs.messages import conversation
from infotree.envs.pictures import NOT_SHOWN, as_url
from infotree.envs.programs.calls import assistant_message
from infotree.errors import InfrastructureError
from infotree.openai_api.dialect import CONTEXT_IS_FULL, Dialect
from infotree.openai_api.reply import Call, Reply

logger = logging.getLogger(__name__)

_READS_ONLY_TEXT = re.compile(
    r"not a multimodal|at most 0 image|image\S* (input )?is (only|not) supported"
    r"|(not support|only supports text).{0,40}(image|vision|multimodal)|unknown variant .image_url",
    re.IGNORECASE,
)
_FOR_UNREAD_CALLS = (
    "The server must read them: start vLLM with --enable-auto-tool-choice and the model's --tool-call-parser."
)


class ServerAgent:
    """An agent for a model on an OpenAI-compatible server. It reads the key, if any, from `OPENAI_API_KEY`.

    It uses chat completions, or the Responses API if the server asks for that.

    Args:
        model: The model's name on the server.
        base_url: Such as "http://localhost:8000/v1".
        max_tokens: The most that the model may write in an episode. Running out ends it with `cutoff_reward`.
        temperature: The sampling temperature.
        system_prompt: Goes before each task.
        request_options: More fields for each request, such as `{"reasoning_effort": "low"}`. None removes a field.
        history_turns: The model sees the task and only this many of the last turns.
    """

    policy = None

    def __init__(
        self,
        model: str,
        base_url: str,
        max_tokens: int | None = 4096,
        temperature: float = 1.0,
        *,
        system_prompt: str | None = None,
        request_options: dict[str, Any] | None = None,
        history_turns: int | None = None,
    ) -> None:
        import openai

        if not re.match(r"https?://", base_url):
            raise ValueError(f"The base URL must start with http:// or https://, unlike {base_url!r}.")
        if max_tokens is not None and not max_tokens >= 0:
            raise ValueError(f"max_tokens must be 1 or more, or None for no limit, not {max_tokens}.")
        if temperature is not None and not 0 <= temperature < math.inf:
            raise ValueError(f"temperature must be 0 or more, not {temperature}.")
        self._key = os.environ.get("OPENAI_API_KEY") or "no-key-is-set"
        self._client = openai.OpenAI(base_url=base_url, api_key=self._key, max_retries=4, timeout=1800)
        self.model, self.max_tokens, self.temperature = model, max_tokens, temperature
        self._system_prompt = system_prompt
        self._system = ({"role": "system", "content": system_prompt},) if system_prompt else ()
        self.history_turns = checked_history(history_turns)
        self._options = request_options or {}
        self._dialect = Dialect()
        self._unread_calls = UnreadCalls(_FOR_UNREAD_CALLS, reads_fences=False)
        self._sees, self._lock = True, threading.Lock()

    def start(self, observation: str, info: dict[str, Any]) -> Context:
        self._unread_calls.see_prompt(observation)
        messages, cutoff = (*self._system, *conversation(observation, info)), info.get("cutoff_reward", -1.0)
        if pictures := pictures_in(info):
            first = next((message for message in messages if message["role"] == "user"), messages[-1])
            first["content"] = [*pictures, first["content"]]
        return Context(
            (),
            info.get("tools", ()),
            self.max_tokens or sys.maxsize,
            messages=messages,
            cutoff_reward=cutoff,
            history_turns=self.history_turns,
            pictures=_spans(pictures),
            opening=Prompt.of(messages, info.get("tools", ())),
        )

    def take_turn(self, episode: Episode) -> Work[Turn]:
        if episode.cuts:
            raise ValueError("branch_tokens needs token ids, which a ServerAgent does not get. Use a VLLMServerPolicy.")
        context, seed = episode.context, episode.rng.getrandbits(31)
        temperature = episode.temperature or self.temperature
        reply = yield from self._reply(episode, lambda: self._ask(context, seed, temperature, {}))
        text, action = text_and_action(reply) if reply else ("", "")
        turn = context.new_turn(text, said=reply and said_in(reply), served_tokens=reply.tokens if reply else 0)
        if reply is None or reply.finish == "length":
            return out_of_tokens(turn, context)
        step = Step(*(yield lambda: episode.step(action)))
        answers, left = _answers(reply, step), context.tokens_left - reply.tokens
        results = results_of((call.name, each["content"]) for call, each in zip(reply.calls, answers, strict=False))
        turn = replace(with_result(turn, step), results=results)
        self._unread_calls.see_step(action, context.tools, step.terminated, step.info)
        if not turn.ending and left <= 0:
            turn = out_of_tokens(turn, context)
        pictures = [] if turn.ending else pictures_in(step.info)
        if pictures and answers[-1]["role"] == "user":
            answers[-1]["content"] = [answers[-1]["content"], *pictures]
        elif pictures:  # a tool's message may hold only text
            answers.append({"role": "user", "content": pictures})
        turn, task = replace(turn, pictures=_spans(pictures)), len(context.messages) - sum(context.window)
        messages = (*context.messages[:task], *context.messages[task + context.leaving :], reply.message, *answers)
        window = context.window_with(1 + len(answers))
        episode.context = replace(context, tokens_left=left, last=turn, messages=messages, window=window)
        return turn

    def _reply(self, episode: Episode, ask: Callable[[], Reply | None]) -> Work[Reply | None]:
        """Return the next of the episode's turns that are to be played again, or else the server's reply."""
        return _as_reply(episode.unplayed.popleft(), episode.rng) if episode.unplayed else (yield ask)

    def _ask(self, context: Context, seed: int, temperature: float, more: dict[str, Any]) -> Reply | None:
        """Return the model's next message, or None if the episode has outgrown its context."""
        import openai

        fields = {"temperature": temperature, "seed": seed, "tools": list(context.tools) or None} | more | self._options
        # A model that takes no temperature samples at 1. Leaving out any other value would change what is measured.
        optional = ["temperature"] if fields["temperature"] == 1 else []
        sees, cap = self._sees, self.max_tokens and context.tokens_left
        messages = [
            message | {"content": _content(message["content"], sees)} if _has_pictures(message) else message
            for message in context.messages
        ]
        try:
            return self._dialect.ask(self._client, self.model, messages, fields, cap, optional)
        except openai.APIError as error:
            text, status = str(error).replace(self._key, "[key]")[:1000], getattr(error, "status_code", None)
            if status in (401, 403, 404):  # no other episode would do better
                raise ValueError(f"{self._client.base_url} refuses the key or the model {self.model}: {text}") from None
            has_pictures = sees and any(map(_has_pictures, context.messages))
            if has_pictures and status in (400, 415, 422, 500) and _READS_ONLY_TEXT.search(text):
                self._stop_showing(text)
                return self._ask(context, seed, temperature, more)
            if status == 400 and CONTEXT_IS_FULL.search(text) and context.last is not Context.last:
                return None
            raise InfrastructureError(f"The model's server at {self._client.base_url} failed: {text}") from None
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InfrastructureError(f"The model's server sent no usable reply ({error!r:.200}).") from None

    def _model_root(self) -> str | None:
        """Return the folder or hub id from which the server loaded the model, if it tells, as vLLM does."""
        import openai

        with suppress(openai.OpenAIError, AttributeError, TypeError, ValueError):
            cards: Any = self._client.with_options(max_retries=0, timeout=10).models.list().data
            return next((str(card.root) for card in cards if card.id == self.model and card.root), None)
        return None

    def _stop_showing(self, refusal: str) -> None:
        with self._lock:
            if self._sees:
                logger.warning(
                    "%s takes no pictures, so it gets a note in their place. It said: %s", self.model, refusal
                )
            self._sees = False


def _spans(pictures: list[Picture]) -> tuple[ImageSpan, ...]:
    return tuple(ImageSpan(each.name, picture=each) for each in pictures)


def _has_pictures(message: dict[str, Any]) -> bool:
    return isinstance(message["content"], list) and any(isinstance(part, Picture) for part in message["content"])


def _content(content: list[str | Picture], sees: bool) -> Any:
    """Return a message's texts and pictures in the API's form. Unless the model `sees`, a picture becomes a note."""
    if not sees:
        return "\n".join(part if isinstance(part, str) else NOT_SHOWN for part in content)
    return [
        {"type": "text", "text": part}
        if isinstance(part, str)
        else {"type": "image_url", "image_url": {"url": as_url(part.png)}}
        for part in filter(None, content)
    ]


def text_and_action(reply: Reply) -> tuple[str, str]:
    """Return the reply as a transcript shows it, and the part of it that the environment gets."""
    functions = [{"name": call.name, "arguments": call.arguments} for call in reply.calls]
    calls = "".join(f"<tool_call>{json.dumps(function, ensure_ascii=False)}</tool_call>" for function in functions)
    reasoning = f"<think>{reply.reasoning}</think>" if reply.reasoning else ""
    return reasoning + reply.content + reply.refusal + calls, calls or reply.content.rpartition("</think>")[2]


def said_in(reply: Reply) -> Said | None:
    """Return the reply as a turn records it: None if the text of `text_and_action` gives the same."""
    text, action = text_and_action(reply)
    inline, words = split_reasoning(reply.content + reply.refusal)  # a server may leave the reasoning in the text
    calls = as_calls(parse_calls(action)) if reply.calls else ()
    if len(calls) < len(reply.calls):
        words, calls = words + action, ()
    return unless_in_text(Said(words.strip() if calls else words, reply.reasoning.strip() or inline, calls), text)


def _as_reply(turn: Turn, rng: random.Random) -> Reply:
    """Return a saved turn as a server's reply. Its calls get ids of nine characters, which Mistral's API demands."""
    said = turn.said or read_text(turn.text)
    calls = [Call(f"{rng.getrandbits(36):09x}", call.name, call.arguments) for call in said.calls]
    reply = Reply(said.content, said.reasoning, "", calls, "stop", turn.served_tokens, {})
    return replace(reply, message=assistant_message(reply))


def _answers(reply: Reply, step: Step) -> list[dict[str, Any]]:
    """Return the messages that give the model the result of its reply."""
    if not reply.calls:  # a user's reply, or the server left a call in the text
        return [{"role": "user", "content": within_limit(step.observation)}]
    # A wrapper may have merged the outputs into one, and yet every call needs its message.
    outputs = within_limit([output for _, output in tool_results(step)]) + [""] * len(reply.calls)
    pairs = zip(reply.calls, outputs, strict=False)
    return [{"role": "tool", "tool_call_id": call.id, "content": output} for call, output in pairs]
