"""What `GRPOTrainer` has made of a TRL script's arguments, and its own ways to write prompts and read turns."""

from collections.abc import Callable, Sequence
from typing import Any

from transformers import TrainerState
from trl import GRPOTrainer
from trl.chat_template_utils import parse_response

from infotree.agents.vision import vision_of

Message = dict[str, Any]
Prompt = str | list[Message]


class Conventions:
    """The tools, environments, rewards and tokenization of a `GRPOTrainer`, for playing its episodes without it.

    An environment's `name` is its key in a dict of factories, and otherwise None.

    Attributes:
        factories: The environments' factories by name, if there are any.
        probes: The instance of each environment that TRL made in order to inspect it.
        graders: The name, function or model, tokenizer and weight of each reward, `get_reward` included.
    """

    def __init__(self, trainer: GRPOTrainer) -> None:
        self._trainer, self._tokenizer, self.args = trainer, trainer._tokenizer, trainer.args
        self.factories: dict[str | None, Callable[[], Any]] = trainer.environment_factories or {}
        self.routes_rows: bool = trainer._multi_environment
        self.probes = {name: trainer._environment_pool[name][0] for name in self.factories}
        self.all_tools: list[Any] = trainer.tools
        self.standalone_tools: list[Any] = trainer._standalone_tools
        self.closing_ids = {*trainer.eos_token_ids, self._tokenizer.pad_token_id}  # of an episode that is not cut off
        self.vision = vision_of(trainer.processing_class)
        self.closing_ids |= self.vision.reserved if self.vision else set()
        parts = trainer.reward_func_names, trainer.reward_funcs, trainer.reward_processing_classes
        self.graders = list(zip(*parts, trainer.reward_weights.tolist(), strict=True))

    @property
    def trainer_state(self) -> TrainerState:
        return self._trainer.state

    def tools(self, name: str | None) -> list[Any]:
        """Return the tools of an episode in the named environment. Its methods are bound to its probe."""
        return self._trainer._env_tools[name] if self.factories else self.all_tools

    def used_columns(self) -> list[str]:
        """Return the columns that `remove_unused_columns` leaves."""
        self._trainer._set_signature_columns_if_needed()
        return self._trainer._signature_columns

    def prompt_ids(self, prompt: Prompt, name: str | None) -> tuple[int, ...]:
        self._trainer._batch_environments = [name]
        return tuple(map(int, self._trainer._tokenize_prompts([prompt])[0][0]))

    def result_ids(self, results: list[Message]) -> tuple[int, ...]:
        """Return the ids from the end of a turn that called tools to the start of the next."""
        return tuple(self._trainer._get_tool_suffix_ids(results))

    def text(self, ids: Sequence[int]) -> str:
        return self._tokenizer.decode(list(ids), skip_special_tokens=True)

    def message(self, ids: Sequence[int], before: Sequence[int], name: str | None) -> Message:
        """Return a turn as a message, with its reasoning and its calls apart if the tokenizer knows how."""
        if all(getattr(self._tokenizer, way, None) is None for way in ("response_template", "response_schema")):
            return {"role": "assistant", "content": self.text(ids)}
        return parse_response(self._tokenizer, list(ids), prefix=list(before), tools=self.tools(name))
