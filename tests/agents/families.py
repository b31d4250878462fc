"""Tokenizers with the real chat templates that TRL ships. Each byte is a token, so nothing is downloaded."""

import re
from importlib.util import find_spec
from pathlib import Path

from tokenizers import AddedToken, Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

TEMPLATES = Path(find_spec("trl").origin).parent / "chat_templates"
FAMILIES = sorted(path.stem for path in TEMPLATES.glob("*.jinja") if not path.stem.endswith("_training"))

_BAR = "\uff5c"  # DeepSeek's full-width bar
_CONTROL = re.compile(
    rf"<[|{_BAR}][^<>\s'\"]+[|{_BAR}]>|<\|[a-z_]+>|<[a-z_]+\|>|<(?:start|end)_of_[a-z]+>|\[/?[A-Z_]{{4,}}\]|</?s>"
)
_MARKUP = ("<tool_call>", "</tool_call>", "<think>", "</think>")  # added tokens, but not special ones, in Qwen3


def tokenizer_of(family=None, eos="<|endoftext|>"):
    """A tokenizer with this family's template and control tokens, or a base model's. It has one merge: "ab"."""
    template = (TEMPLATES / f"{family}.jinja").read_text(encoding="utf-8") if family else None
    vocabulary = {text: i for i, text in enumerate([*sorted(pre_tokenizers.ByteLevel.alphabet()), "ab"])}
    core = Tokenizer(models.BPE(vocabulary, [("a", "b")]))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    core.add_special_tokens(sorted(set(_CONTROL.findall(template or ""))))
    core.add_tokens([AddedToken(text, normalized=False) for text in _MARKUP if text in (template or "")])
    return PreTrainedTokenizerFast(
        tokenizer_object=core, bos_token="<|begin_of_text|>", eos_token=eos, chat_template=template
    )
