"""`InfoTreeConfig`: TRL's options, the tree's, and a refusal by name of those that would have no effect."""

import copy
import logging
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import MISSING, dataclass, field, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import torch
from trl import GRPOConfig

from infotree.agents.policies.vllm.client import server_root
from infotree.agents.policies.vllm.requests import check_temperature
from infotree.envs.making import EpisodeOptions
from infotree.search.candidates import SNAPSHOT_MEMORY
from infotree.search.records.tallies import summarise
from infotree.search.strategies.options import SearchOptions, UnusedOptionsError
from infotree.search.strategies.presets import DEFAULT
from infotree.search.strategies.strategy import Strategy, load_strategy
from infotree.train.config.batch_size import resolve_batch_size
from infotree.train.config.numbers import check_numbers
from infotree.train.config.refusals import refuse
from infotree.train.learners.allocator import Allocator
from infotree.train.update.importance import MODES

logger = logging.getLogger(__name__)

LOSS_TYPES = ("dapo", "grpo", "bnpo", "dr_grpo", "cispo", "sapo", "luspo", "vespo")
# Older releases of transformers have only the second name.
CHECKPOINTING = (
    "activation_checkpointing" if hasattr(GRPOConfig, "activation_checkpointing") else "gradient_checkpointing"
)

CUSTOM = "custom"  # the name under which a run records a strategy that is no preset
_PAPERS_STALENESS = 2
_BATCH_OPTIONS = ("prompts_per_step", "steps_per_generation", "generation_batch_size")
# TRL derives these from other options. The user's config keeps them as written, so `dataclasses.replace` works on it.
_KEPT_AS_WRITTEN = (*_BATCH_OPTIONS, "per_device_eval_batch_size", "epsilon_high")
_COLOCATE_ONLY = ("vllm_model_impl", "vllm_enable_sleep_mode", "vllm_gpu_memory_utilization", "vllm_max_model_length")


class _Default(int):
    """The default number of leaves, which differs beside TRL's arguments."""


class _Derived(int):
    """A number that the user left out. Where `dataclasses.replace` copies it into a new config, it is derived anew."""


_UNSET = {"num_generations": _Default(16), **dict.fromkeys(_BATCH_OPTIONS)}


def _is_unset(value: Any) -> bool:
    return value is None or isinstance(value, _Default | _Derived)


@dataclass
class InfoTreeConfig(EpisodeOptions, SearchOptions, GRPOConfig):
    """The options of `InfoTreeTrainer`: those of TRL's `GRPOConfig`, and those of trees and episodes.

    An inherited option that would have no effect raises `ValueError`. `docs/options.md` lists the added options. The
    trainer resolves a copy, which is `trainer.args`, and leaves this object as it is.
    """

    strategy: str = field(
        default=DEFAULT,
        metadata={
            "help": "The method: infotree-unbiased, infotree (the paper's), flat (plain GRPO), gigpo, infotree-graph, "
            "infotree-pooled, a baseline, or FILE.py:NAME for a Strategy of your own."
        },
    )
    prompts_per_step: int | None = field(
        default=None,
        metadata={
            "help": "Tasks in one optimiser step, over all processes. By default TRL's batch / num_generations, and "
            "with an env at least one for each process."
        },
    )
    rollout_batch_size: int = field(default=128, metadata={"help": "Episodes that each process runs at once."})
    repeatable_trees: bool = field(
        default=False, metadata={"help": "Make each round wait for all its rollouts, so that the seed fixes the trees."}
    )
    max_staleness: int | None = field(  # type: ignore[assignment]
        default=None,
        metadata={
            "help": "Speculative expansion: start an expansion while up to this many earlier results are pending. By "
            "default 2 for infotree and infotree-unbiased, and 0 where trees must be repeatable."
        },
    )
    tool_threads: int = field(default=16, metadata={"help": "Tool calls that each process runs at once."})
    outage_timeout: float = field(
        default=1800.0,
        metadata={"help": "The seconds for which a batch is grown again while all its rollouts fail."},
    )
    allocator: str | None = field(default=None, metadata={"help": "The file of a fitted allocator to start from."})
    allocator_refit_steps: int = field(default=100, metadata={"help": "Refit the allocator every N steps; 0 is never."})
    rifb_steps: int = field(
        default=0, metadata={"help": "Log each tree's squared gradient norm (RIFB) every N steps; 0 is never."}
    )
    archive: bool = field(
        default=False,
        metadata={
            "help": "Keep states and wins across steps: restart unsolved tasks from rare states, and imitate wins."
        },
    )
    demonstrations: str | None = field(
        default=None,
        metadata={"help": "Wins to seed the archive with: a JSON Lines file of chats, or the folder of an evaluation."},
    )
    shaped_rewards: bool = field(default=False, metadata={"help": "Train with partial credit: see docs/strategies.md."})
    pack_trees: bool = field(
        default=True, metadata={"help": "Compute the tokens that a tree's rollouts share only once in the update."}
    )
    max_tokens_per_batch: int | None = field(
        default=None,
        metadata={
            "help": "The most tokens in one forward and backward pass. By default, per_device_train_batch_size times "
            "the length of the step's longest episode."
        },
    )
    system_prompt: str | None = field(default=None, metadata={"help": "Text that goes before each task."})
    history_turns: int | None = field(
        default=None, metadata={"help": "Show the model only the task and its last N turns."}
    )
    fenced_python: bool = field(default=False, metadata={"help": "Treat fenced Python as a call of the python tool."})
    num_generations: int = field(
        default=_Default(16),
        metadata={
            "help": "Rollouts (leaves) of each tree. A TRL script without prompts_per_step has TRL's default, 8."
        },
    )
    disable_dropout: bool = field(
        default=True, metadata={"help": "Turn dropout off, so that the model that is trained is the one that sampled."}
    )
    async_steps: int = field(
        default=0, metadata={"help": "With 1, a vLLM server samples the next step's trees during the update."}
    )
    # TRL's default multiplies the ratios of all an episode's tokens, which drops or starves long episodes.
    vllm_importance_sampling_mode: str = field(
        default="token_truncate",
        metadata={
            "help": "How to correct for the difference between vLLM's token probabilities and the trainer's. One of: "
            f"{', '.join(MODES)}."
        },
    )
    snapshot_memory: int = field(
        default=SNAPSHOT_MEMORY,
        metadata={"help": "The megabytes that one tree's snapshots may take. Past that, fewer nodes can be expanded."},
    )

    plan_summary: dict | str | None = field(
        default=None, metadata={"help": "The trainer sets this, so that loggers record the real strategy and envs."}
    )

    # Without annotations, these are not dataclass fields. An earlier release's `training_args.bin` lacks them.
    _changed = tuple[str, ...]()  # the options that the user set to something other than their defaults
    _filled_in = dict[str, tuple[Any, Any]]()  # noqa: RUF012 (an option's value as written, and as filled in)
    _warnings = frozenset[str]()  # that were given, and so are not repeated when the trainer resolves a copy

    if TYPE_CHECKING:  # inherited, and assigned below
        bf16: Any = None
        metric_for_best_model: Any = None
        vllm_server_base_url: Any = None
        generation_batch_size: Any = None
        steps_per_generation: Any = None

    def __post_init__(self) -> None:
        # This runs twice: on the user's config, and on the trainer's copy. Whatever it derives is remembered, in
        # `_filled_in` or as a `_Derived`, so that the copy derives it again from any options that were edited.
        is_copy = all(getattr(self, name) is not None for name in _BATCH_OPTIONS)
        for name, unset in _UNSET.items():
            if isinstance(value := getattr(self, name), _Derived):
                setattr(self, name, unset if is_copy else int(value))
        written = self._values()
        self._changed = tuple(self._differences())
        if os.environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true":  # the launcher's config
            refuse(["deepspeed"])
        refuse(self._changed)
        self._check_ranges()
        self.demonstrations = self.demonstrations and os.fspath(self.demonstrations)
        self.check_episode_options()
        self._check_vllm()
        self._check_strategy()
        self._run_trls_post_init()
        self.__dict__.update({name: written[name] for name in _KEPT_AS_WRITTEN})
        try:
            size = self._resolve_batch_size(as_trl=False)
        except ValueError as error:  # the trainer raises it again, unless it has TRL's arguments
            try:
                size = self._resolve_batch_size(as_trl=True)
            except ValueError:
                raise error from None
        derived = size | {"num_generations": self.num_generations}
        self.__dict__.update({name: _Derived(derived[name]) for name in _UNSET if _is_unset(written[name])})
        self._note_filled_in(written)

    def build_strategy(self) -> Strategy:
        """Return the `Strategy` that these options describe. An unset `max_staleness` is 0 here, unlike in training."""
        if ":" in self.strategy:
            return load_strategy(self.strategy)
        strategy, _ = self._preset(self.strategy)
        return strategy

    def to_dict(self) -> dict[str, Any]:
        """Return the options as loggers record them."""
        return {name: int(each) if isinstance(each, _Derived) else each for name, each in super().to_dict().items()}

    def _checked_copy(self) -> Self:
        """Return a copy that is as if the present values, with any later edits, had been given to the constructor."""
        args = copy.copy(self)
        if self.use_cpu != ("use_cpu" in self._changed):
            args.__dict__.pop("_setup_devices", None)  # transformers' cached choice of device
        for name, (written, filled) in self._filled_in.items():
            if (now := getattr(self, name)) == filled and type(now) is type(filled):
                setattr(args, name, written)
        args._filled_in = {}
        InfoTreeConfig.__post_init__(args)  # a subclass has had its turn
        return args

    def _values(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in fields(self) if option.init}

    def _note_filled_in(self, before: dict[str, Any]) -> None:
        """Remember which plain values have been filled in, so that a copy can derive them anew from edited options."""
        plain = {name: now for name, now in self._values().items() if isinstance(now, Real | str)}
        plain = {name: now for name, now in plain.items() if name not in ("fsdp", "state_key")}  # only converted
        filled = {name: (before[name], now) for name, now in plain.items() if now is not before[name]}
        self._filled_in = filled | {name: (old, plain.get(name)) for name, (old, _) in self._filled_in.items()}

    def _run_trls_post_init(self) -> None:
        if self.bf16 is None:  # TRL's default is an error without a recent GPU. A T4 or V100 only emulates bf16.
            has_bf16 = not (self.fp16 or self.use_cpu) and torch.cuda.is_available()
            self.bf16 = has_bf16 and torch.cuda.is_bf16_supported(including_emulation=False)
        if self.metric_for_best_model is None and (
            self.load_best_model_at_end or self.lr_scheduler_type in ("reduce_lr_on_plateau", "greedy")
        ):
            self.metric_for_best_model = "reward"
        best = f"_{self.metric_for_best_model or 'reward'}"  # a data set's name may stand before the metric's
        if "/" not in best and not best.endswith(tuple(f"_{metric}" for metric in summarise(Counter()))):
            raise ValueError(f"Evaluation has no {self.metric_for_best_model} for metric_for_best_model. Use reward.")
        # TRL wants batches to divide into groups of equal size. Trees need not, so show it sizes that do.
        self.generation_batch_size, self.steps_per_generation = None, self.num_generations
        self.per_device_eval_batch_size = self.num_generations_eval or self.num_generations
        super().__post_init__()

    def _resolve_batch_size(self, as_trl: bool) -> dict[str, int]:
        prompts, steps, rollouts = (None if _is_unset(n := getattr(self, name)) else n for name in _BATCH_OPTIONS)
        takes_trls_default = as_trl and _is_unset(self.num_generations) and prompts is None
        leaves = GRPOConfig.num_generations if takes_trls_default else int(self.num_generations)
        return resolve_batch_size(self, leaves, as_trl, prompts, steps, rollouts)

    @property
    def _prompts_per_batch(self) -> int:
        """In a resolved config, the trees that are grown at once, over all processes."""
        return self.prompts_per_step * self.steps_per_generation

    @property
    def _steps_per_batch(self) -> int:
        """In a resolved config, the optimiser steps that one batch of trees serves."""
        return self.steps_per_generation * self.num_iterations

    @property
    def _task_order_seed(self) -> int | None:
        return (self.seed if self.data_seed is None else self.data_seed) if self.shuffle_dataset else None

    @property
    def _may_depend_on_timing(self) -> bool:
        """Whether trees may depend on which rollouts end first."""
        return not (self.repeatable_trees or self.full_determinism)

    def _preset(self, name: str, eager: bool = False) -> tuple[Strategy, list[str]]:
        """Return a preset with these options, and the names of those that it has no use for and goes without."""
        options = {option.name: getattr(self, option.name) for option in fields(SearchOptions)}
        base = name.split("+")[0]
        # For the default, "group" and "batch" both mean `shared_scale`. Otherwise `credit_over_batch` applies "batch".
        options["scale_rewards"] = self.scale_rewards in ("group", True, *["batch"] * (base == DEFAULT))
        if self.max_staleness is None:
            options["max_staleness"] = _PAPERS_STALENESS * (eager and base in (DEFAULT, "infotree"))
        unused: list[str] = []
        while True:
            try:
                used = {option: value for option, value in options.items() if option not in unused}
                return Strategy.preset(name, int(self.num_generations), **used), unused
            except UnusedOptionsError as error:
                unused += error.names

    @property
    def _preset_name(self) -> str:
        """The preset that the search options are checked against, which for a user's own strategy is the paper's."""
        return "infotree" if ":" in self.strategy or self.strategy == CUSTOM else self.strategy

    def _check_strategy(self) -> None:
        strategy, unused = self._preset(self._preset_name, self._may_depend_on_timing)
        if strategy.budget.max_staleness and self.repeatable_trees and not self.full_determinism:
            raise ValueError("Speculative trees depend on timing. With repeatable_trees, set max_staleness to 0.")
        rescue = "none" if "rescue" in unused else self.rescue
        if rescue != "allocator":
            unused += [name for name in ("allocator", "allocator_refit_steps") if name in self._changed]
        if self.strategy.startswith("infotree-graph") and (self.nodes_per_round, self.max_depth) == (1, 6):
            self._warn_once("infotree-graph reads nodes_per_round and max_depth. For its own defaults, leave them out.")
        if unused:
            self._warn_once(f"The strategy {self.strategy}, as it is set, does not use: {', '.join(unused)}.")
        if rescue == "allocator" and not self.allocator and not (self.allocator_refit_steps and self.rescue_at_random):
            raise ValueError("Without a fitted allocator, allocator_refit_steps and rescue_at_random must be above 0.")
        if self.allocator is not None:
            Allocator.load(self.allocator)  # before the model is loaded
        if self.use_vllm and rescue != "none":
            check_temperature(self.rescue_temperature)

    def _warn_once(self, message: str, topic: str = "") -> None:
        """Warn on the main process, unless this run has had the same message, or one on the same `topic`."""
        if (topic or message) not in self._warnings and os.environ.get("RANK", "0") == "0":
            self._warnings |= {topic or message}
            logger.warning("%s", message)

    def _differences(self) -> Iterator[str]:
        for option in fields(self):
            default = option.default_factory() if option.default_factory is not MISSING else option.default
            # The parser reads "no" as False, and transformers turns pinning off on a CPU.
            may_be_off = default == "no" or (self.use_cpu and option.name == "dataloader_pin_memory")
            if getattr(self, option.name, default) not in (default, *[False] * may_be_off):
                yield option.name

    def _check_ranges(self) -> None:
        if self.temperature == 0:
            raise ValueError(f"temperature must be above 0, or all rollouts are the same; it is {self.temperature}.")
        check_numbers({option.name: getattr(self, option.name, None) for option in fields(InfoTreeConfig)})
        choices = {
            "loss_type": LOSS_TYPES,
            "importance_sampling_level": ("token", "sequence"),
            "scale_rewards": ("group", "batch", "none", True, False),
            "multi_objective_aggregation": ("sum_then_normalize", "normalize_then_sum"),
            "vllm_mode": ("colocate", "server"),
            "vllm_importance_sampling_mode": MODES,
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                names = ", ".join(choice for choice in allowed if isinstance(choice, str))
                raise ValueError(f"{name} cannot be {getattr(self, name)!r}. Choose from: {names}.")
        if self.loss_type == "dr_grpo" and self.max_completion_length is None:
            raise ValueError("The loss_type dr_grpo divides by max_completion_length, so that cannot be None.")
        if self.history_turns and self.max_completion_length is None and self.max_turns is None:
            self._warn_once("Only the environment can end an episode now. Set max_turns or max_completion_length.")
        if self.demonstrations is not None and not self.archive:
            raise ValueError("demonstrations are imitated from the archive, so they need archive=True.")
        if self.sync_ref_model and not self.beta:
            raise ValueError("sync_ref_model needs a reference model: set beta above 0.")

    def _check_vllm(self) -> None:
        for option in fields(self):
            changed = option.name.startswith("vllm_") and getattr(self, option.name) != option.default
            if changed and (reason := self._why_unused(option.name)):
                raise ValueError(f"{option.name} has no effect {reason}. Leave it out.")
        if self.async_steps not in (0, 1):
            raise ValueError(f"async_steps must be 0 or 1, not {self.async_steps!r}.")
        if self.async_steps and not (self.use_vllm and self.vllm_mode == "server"):
            raise ValueError("async_steps needs use_vllm and vllm_mode=server: other samplers use the trainer's GPUs.")
        if self.async_steps and not self.vllm_importance_sampling_correction:
            raise ValueError("async_steps needs vllm_importance_sampling_correction, which corrects for old weights.")
        if not self.use_vllm:
            return
        check_temperature(self.temperature)
        if self.vllm_mode == "server" and self.full_determinism:
            raise ValueError("full_determinism needs vllm_mode=colocate: a server batches requests as they arrive.")
        if self.vllm_server_base_url is not None:
            self.vllm_server_base_url = server_root(self.vllm_server_base_url)

    def _why_unused(self, name: str) -> str | None:
        if not self.use_vllm:
            return "without use_vllm"
        if name in _COLOCATE_ONLY and self.vllm_mode == "server":
            return "on a server, which takes it as a flag of its own"
        if name.startswith(("vllm_server_", "vllm_group_")) and self.vllm_mode != "server":
            return "without vllm_mode=server"
        if name in ("vllm_server_host", "vllm_server_port") and self.vllm_server_base_url:
            return "beside vllm_server_base_url"
        tunes_correction = name.startswith("vllm_importance_") and not name.endswith("_correction")
        if tunes_correction and not self.vllm_importance_sampling_correction:
            return "without vllm_importance_sampling_correction"
        return None
