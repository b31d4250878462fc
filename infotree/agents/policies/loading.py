"""Helpers for loading a model's tokenizer or processor by name."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from infotree.agents.vision import vision_of

logger = logging.getLogger(__name__)


@contextmanager
def naming_missing_folder(name: str) -> Iterator[None]:
    """Report a mistyped model folder as such. transformers looks on the hub, and blames the network or the login."""
    try:
        yield
    except OSError as error:
        if Path(name).exists() or "huggingface.co" not in str(error) or type(error) is not OSError:
            raise
        raise OSError(f"There is no model folder {name}, and the hub gave no model of that name: {error}") from error


def load_processing(name: str, **options: Any) -> Any:
    """Load the processor of a model that takes pictures, and otherwise the tokenizer."""
    from transformers import AutoConfig, AutoProcessor, AutoTokenizer

    try:
        may_see = "vision_config" in AutoConfig.from_pretrained(name, **options).sub_configs
    except (OSError, ValueError):  # an adapter, or a tokenizer alone
        may_see = True
    try:
        if may_see and vision_of(processor := AutoProcessor.from_pretrained(name, **options)):
            return processor
    except ImportError as error:
        logger.warning("%s is shown no pictures, as its processor needs a package: %s", name, str(error).strip())
    except (OSError, ValueError):  # the model has no processor
        pass
    return AutoTokenizer.from_pretrained(name, **options)
