"""Helpers for loading a model, and its tokenizer or processor, by name."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from infotree.agents.vision import vision_of

logger = logging.getLogger(__name__)

_CONFIG_FILES = ("config.json", "adapter_config.json")
_TEXT_MODELS_LAYERS = "base_model.model.model.layers."  # in an adapter; a whole model keeps them one level deeper


def check_folder(name: str | os.PathLike[str], kind: str = "model") -> None:
    """Refuse a name that can only be a path, if nothing is there. transformers would call it a bad "Repo id"."""
    text = os.fspath(name)
    is_path = text.startswith((".", "/", "~")) or text.endswith("/") or (text.count("/") > 1 and "://" not in text)
    if (is_path or not text) and not os.path.exists(text):
        raise FileNotFoundError(f"There is no {kind} folder {text or repr(text)}.")


def check_model(name: str | os.PathLike[str], kind: str = "model") -> None:
    """Refuse a path from which transformers could load no model."""
    check_folder(name, kind)
    if (path := Path(name)).exists() and not any((path / file).is_file() for file in _CONFIG_FILES):
        inside = sorted(each.parent for file in _CONFIG_FILES for each in path.glob(f"*/{file}"))
        advice = f" Name a folder that has one, such as {inside[-1]}." if inside else ""
        raise FileNotFoundError(f"{name} is not the folder of a {kind}, as it has no config.json.{advice}")


@contextmanager
def naming_missing_folder(name: str, kind: str = "model") -> Iterator[None]:
    """Report a mistyped model folder as such. transformers looks on the hub, and blames the network or the login."""
    try:
        yield
    except OSError as error:
        if Path(name).exists() or "huggingface.co" not in str(error) or type(error) is not OSError:
            raise
        raise FileNotFoundError(
            f"There is no {kind} folder {name}, and the hub gave no {kind} of that name: {error}"
        ) from error


def base_of(name: str, revision: str | None = None) -> str | None:
    """Return the name of the model that this adapter was trained on, or None if `name` is no adapter."""
    from transformers.utils import find_adapter_config_file

    if not (adapter := find_adapter_config_file(name, revision=revision)):
        return None
    if Path(name, "config.json").is_file():  # as in transformers, a whole model beside the adapter is its base
        return name
    if not (base := json.loads(Path(adapter).read_text(encoding="utf-8")).get("base_model_name_or_path")):
        raise ValueError(f"The adapter {name} does not name its base model. Set base_model_name_or_path in {adapter}.")
    try:
        check_model(base)
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{error} The adapter {name} needs it, as {adapter} says.") from None
    return base


def adapts_text_model(adapter: str, revision: str | None = None) -> bool:
    """Return whether an adapter was trained on a text model, and not on a whole vision-language model."""
    from peft import load_peft_weights

    return any(key.startswith(_TEXT_MODELS_LAYERS) for key in load_peft_weights(adapter, "cpu", revision=revision))


def model_class(name: str, has_processor: bool) -> Any:
    """Return the class that loads this model or adapter with the names of weights that it was trained under.

    A vision-language model is loaded whole even if it will read only text: its text model alone names its layers
    otherwise, and would silently go without an adapter's weights. The reverse holds for an adapter that was trained on
    the text model alone, which only the names of its weights tell.
    """
    from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText
    from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES

    base = base_of(name)
    with naming_missing_folder(base or name):
        config = AutoConfig.from_pretrained(base or name)
    is_whole = MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES.get(config.model_type) in (config.architectures or ())
    is_whole = is_whole and not (base and adapts_text_model(name))
    return AutoModelForImageTextToText if has_processor or is_whole else AutoModelForCausalLM


def load_processing(name: str, **options: Any) -> Any:
    """Load the processor of a model that takes pictures, and otherwise the tokenizer."""
    from transformers import AutoConfig, AutoProcessor, AutoTokenizer, ProcessorMixin

    check_folder(name, "tokenizer")
    try:
        may_see = "vision_config" in AutoConfig.from_pretrained(name, **options).sub_configs
    except (OSError, ValueError):  # an adapter, or a tokenizer alone
        may_see = True
    try:
        if may_see and vision_of(processor := AutoProcessor.from_pretrained(name, **options)):
            return processor
    except (ImportError, OSError, ValueError) as error:
        # A video processor reports a missing package as a ValueError. Other errors mean that there is no processor.
        if isinstance(error, ImportError) or "to be installed" in str(error):
            logger.warning("%s is shown no pictures, as its processor needs a package: %s", name, str(error).strip())
            tokenizer = AutoTokenizer.from_pretrained(name, **options)
            if tokenizer.chat_template is None:  # older checkpoints keep it in a file that only a processor reads
                tokenizer.chat_template = ProcessorMixin.get_processor_dict(name, **options)[0].get("chat_template")
            return tokenizer
    return AutoTokenizer.from_pretrained(name, **options)
