"""The policy that samples a step's trees, with the trainer's present weights."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from infotree.agents.policy import Policy
from infotree.agents.transformers_policy import TransformersPolicy


@contextmanager
def sampling_policy(trainer: Any) -> Iterator[Policy]:
    """Every process enters and leaves this together, and in between samples as much or as little as it needs."""
    with trainer.whole_model() as model:
        yield TransformersPolicy(model, trainer.text_tokenizer, trainer.args.rollout_batch_size)
