"""Finding, from a server's refusals, the form of request that it accepts."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from infotree.openai_api import chat_completions, responses
from infotree.openai_api.reply import Json, Reply

CONTEXT_IS_FULL = re.compile(r"context.(length|window|size)|maximum model length|prompt is too long", re.IGNORECASE)
_ASKS_FOR_RESPONSES = re.compile(r"/responses\b|responses api", re.IGNORECASE)
_CAP_NAMES = (*chat_completions.CAP_NAMES, *responses.CAP_NAMES)


class Dialect:
    """The API and the fields that one model on one server accepts.

    It starts with chat completions and every field, and remembers a change only once a request has succeeded with it.
    It holds no key or connection, and threads may share it.
    """

    def __init__(self) -> None:
        self._uses_responses = False
        self._left_out: frozenset[str] = frozenset()

    def ask(
        self,
        client: Any,
        model: str,
        messages: Sequence[Json],
        fields: Json,
        max_tokens: int | None = None,
        optional: Collection[str] = (),
    ) -> Reply:
        """Return the model's reply. A refusal that no other form of the request avoids is raised as the SDK's error.

        Args:
            client: An `openai.OpenAI`.
            model: The model's name on the server.
            messages: As for chat completions, or the `message` of an earlier reply.
            fields: More fields, as for chat completions. One that is None is never sent.
            max_tokens: A longer reply counts as cut off, even if the server did not stop it. `fields` may lower this.
            optional: The fields that may be left out if the server refuses them.
        """
        import openai  # slow, and most runs ask no server

        cap = min(filter(None, (max_tokens, *map(fields.get, _CAP_NAMES))), default=None)
        others = {name: value for name, value in fields.items() if value is not None and name not in _CAP_NAMES}
        api = responses if self._uses_responses else chat_completions
        left_out = self._left_out & {*optional, *_CAP_NAMES}
        while True:
            caps = {name: max(cap, api.LEAST_CAP) for name in api.CAP_NAMES if cap and fields.get(name, cap)}
            sent = {name: value for name, value in (others | caps).items() if name not in left_out}
            try:
                reply: Reply = api.send(client, model, messages, sent)
                break
            except openai.APIStatusError as error:
                status, text = error.status_code, str(error)
                if api is chat_completions and status in (400, 404, 405, 422) and _ASKS_FOR_RESPONSES.search(text):
                    api = responses
                elif status in (400, 422) and (refused := _refused_fields(text, sent, optional)):
                    left_out |= refused
                else:
                    raise
        if api is responses:
            self._uses_responses = True
        if not caps or caps.keys() & sent:  # a cap that was refused under every name was too large for this request
            self._left_out = left_out
        return replace(reply, finish="length") if cap and reply.tokens > cap else reply


def _refused_fields(refusal: str, sent: Json, optional: Collection[str]) -> set[str]:
    """Return the fields to leave out of the next attempt, or none if that would not help."""
    caps = [name for name in _CAP_NAMES if name in sent]
    if CONTEXT_IS_FULL.search(refusal):  # many servers count the cap against the context, and without one use the rest
        return set(caps)
    # A refusal may quote the whole request. The caps go first, since `ask` enforces the limit without them.
    if named := [name for name in (*caps, *optional) if name in sent and name in refusal]:
        return {named[0]}
    return set(caps) if any(name in refusal for name in _CAP_NAMES) else set()
