"""A check of TRL's parser of tool calls, which a TRL script keeps so that its episodes equal TRL's."""

from typing import Any

from infotree.agents.chat.template import ChatTemplate
from infotree.agents.vision import tokenizer_of
from infotree.train.trl_seams.conventions import Conventions

_PROBE = "    return 'a'\n"


def parser_warning(trl: Conventions, processing_class: Any) -> str | None:
    """Return a warning if TRL's parser changes a string that the chat template writes in a call."""
    tokenizer = tokenizer_of(processing_class)
    try:
        template = ChatTemplate(tokenizer, (), {})
        text, stop = template.as_sampled("", [("probe", {"text": _PROBE})])
        ids, before = (tokenizer.encode(each, add_special_tokens=False) for each in (text + stop, template.opening))
        read = trl.message(ids, before, next(iter(trl.factories), None))["tool_calls"][0]["function"]["arguments"]
    except Exception:  # a template may raise anything, and a check that only warns must not end a run
        return None
    if read == {"text": _PROBE}:
        return None
    return (
        f"With this chat template, TRL's parser changes strings in tool calls: {_PROBE!r} reaches the tool as "
        f"{read.get('text')!r}. A TRL script keeps that parser. If your tools need exact text, such as the indentation "
        "of an edit, train with env= and a ToolEnv."
    )
