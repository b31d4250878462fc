"""Helpers for loading a model, and its tokenizer or processor, by name."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from infotree.agents.vision import vision_of

logger = logging.getLogger(__name__)

_TEXT_MODELS_LAYERS = "base_model.model.model.layers."  # in an adapter; a whole model keeps them one level deeper


@contextmanager
def naming_missing_folder(name: str) -> Iterator[None]:
    """Report a mistyped model folder as such. transformers looks on the hub, and blames the network or the login."""
    try:
        yield
    except OSError as error:
        if Path(name).exists() or "huggingface.co" not in str(error) or type(error) is not OSError:
            raise
        raise OSError(f"There is no model folder {name}, and the hub gave no model of that name: {error}") from error


def model_class(name: str, has_processor: bool) -> Any:
    """Return the class that loads this model or adapter with the names of weights that it was trained under.

    A vision-language model is loaded whole even if it will read only text: its text model alone names its layers
    otherwise, and would silently go without an adapter's weights. The reverse holds for an adapter that was trained on
    the text model alone, which only the names of its weights tell.
    """
    from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForImageTextToText
    from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES
    from transformers.utils import find_adapter_config_file

    adapter = find_adapter_config_file(name)
    base = json.loads(Path(adapter).read_text(encoding="utf-8"))["base_model_name_or_path"] if adapter else name
    config = AutoConfig.from_pretrained(base)
    is_whole = MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES.get(config.model_type) in (config.architectures or ())
    if adapter and is_whole:
        from peft import load_peft_weights

        is_whole = not any(key.startswith(_TEXT_MODELS_LAYERS) for key in load_peft_weights(name, device="cpu"))
    return AutoModelForImageTextToText if has_processor or is_whole else AutoModelForCausalLM


def load_processing(name: str, **options: Any) -> Any:
    """Load the processor of a model that takes pictures, and otherwise the tokenizer."""
    from transformers import AutoConfig, AutoProcessor, AutoTokenizer, ProcessorMixin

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
