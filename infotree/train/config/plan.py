"""Resolves a config, once, into the plan of a run. Combinations that cannot work are refused here."""

import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from transformers import TrainingArguments
from trl import GRPOConfig

from infotree.envs.optional import check_setting
from infotree.search.strategies.baselines import at2po
from infotree.search.strategies.biases import bias_notice
from infotree.search.strategies.estimators import GroupAdvantage, HierarchicalAdvantage
from infotree.search.strategies.presets import DEFAULT
from infotree.search.strategies.strategy import Strategy, load_strategy, name_of
from infotree.train.config.numbers import check_numbers
from infotree.train.config.options import CUSTOM, InfoTreeConfig
from infotree.train.config.refusals import refuse
from infotree.train.learners.state import needs_allocator

logger = logging.getLogger(__name__)

# The options that are read as training goes on. The others are used up when the trainer is built.
_EDITABLE = {each.name for each in fields(TrainingArguments)} - {"gradient_accumulation_steps", "full_determinism"}
_EDITABLE |= {"prompts_per_step", "max_completion_length", "history_turns", "rollout_batch_size", "tool_threads"}
_EDITABLE |= {"max_tokens_per_batch", "pack_trees", "mask_truncated_completions", "rifb_steps", "snapshot_memory"}
_EDITABLE |= {"outage_timeout"}
_SECRET = re.compile("key|token|secret|password|url", re.IGNORECASE)
_CISPOS_BOUND = 5.0  # TRL's default, which the user's config does not keep


@dataclass(frozen=True)
class SourceRules:
    """What a kind of task source asks of the plan."""

    name: str  # for messages
    refused: Mapping[str, str]  # as in `refusals.REFUSED`
    keeps_trls_batch: bool = False
    needs_lockstep: bool = False


@dataclass(frozen=True)
class Plan:
    """What a run will do. `args` is a copy of the config with every option resolved, for TRL and the loggers."""

    args: InfoTreeConfig
    strategy: Strategy
    lockstep: bool  # whether sampling and tool calls take turns, so that every run has the same batches
    eager: bool  # whether a pool may grant rollouts as others end, so that trees depend on timing
    normalises_over_batch: bool  # whether advantages are normalised over the whole batch, in one of TRL's two ways


def make_plan(
    config: InfoTreeConfig, rules: SourceRules, own_strategy: Strategy | None, fork_by: str | None, peft_config: Any
) -> Plan:
    """Resolve the config, which stays as it is, together with the trainer's other arguments."""
    args = config._checked_copy()
    before, eager = args._values(), args._may_depend_on_timing and not rules.needs_lockstep
    check_setting("fork_by", fork_by)
    if fork_by and args.fork_by and fork_by != args.fork_by:
        raise ValueError(f"fork_by is {fork_by!r} for the trainer and {args.fork_by!r} in args. Give it once.")
    args.fork_by = fork_by or args.fork_by
    refuse(args._changed, rules.refused, f" beside {rules.name}")
    args.__dict__.update(args._resolve_batch_size(as_trl=rules.keeps_trls_batch))
    if own_strategy is None and ":" not in args.strategy:
        strategy, _ = args._preset(args.strategy, eager)
        if strategy.ratio_per_turn:  # the rest of at2po's rule is in TRL's options
            args.importance_sampling_level = "sequence"
            if (args.epsilon, args.epsilon_high) == (GRPOConfig.epsilon, GRPOConfig.epsilon_high):
                args.epsilon, args.epsilon_high = at2po.CLIP_BELOW, at2po.CLIP_ABOVE
    else:
        strategy = _adopt(args, own_strategy)
    if args.loss_type == "cispo" and args.epsilon_high is None:
        args.epsilon_high = _CISPOS_BOUND
    if args.save_strategy == "best" and args.metric_for_best_model is None:  # evaluation has no loss to go by
        args.metric_for_best_model, args.greater_is_better = "reward", args.greater_is_better is not False
    args._note_filled_in(before)
    _check_combinations(args, strategy, peft_config)
    if args.process_index == 0 and (notice := bias_notice(strategy, strategy._preset_name)):
        logger.warning("%s", notice)
    return Plan(
        args, strategy, args.full_determinism or rules.needs_lockstep, eager, _normalises_over_batch(args, strategy)
    )


def pass_on_edits(config: InfoTreeConfig, known: dict[str, Any], args: InfoTreeConfig) -> dict[str, Any]:
    """Copy to the trainer's `args` what has changed in the user's config since its `known` values, and return the new.

    With transformers the two are one object, so programs count on an edit of, say, `max_steps` before `train()`.
    """
    edits = {name: value for name, value in config._values().items() if value is not known[name]}
    refuse(edits.keys() & set(config._differences()))
    check_numbers({name: value for name, value in edits.items() if name in _EDITABLE})
    for name, value in edits.items():
        if name in _EDITABLE:
            setattr(args, name, value)
        else:
            logger.warning("%s was changed after the trainer was built, which has no effect.", name)
    return known | edits


def uses_fsdp(args: InfoTreeConfig) -> bool:
    return bool(args.fsdp) or os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true"


def _adopt(args: InfoTreeConfig, given: Strategy | None) -> Strategy:
    """Return the user's own strategy, refuse the options that it would ignore, and make `args` describe it."""
    if given is not None and ":" in args.strategy:
        raise ValueError("The trainer has a strategy, and args names another. Give it once.")
    strategy = given or load_strategy(args.strategy)
    name = args.strategy if given is None else given._preset_name or CUSTOM
    papers, unused = args._preset("infotree" if args.strategy in (DEFAULT, name) else args._preset_name)
    if papers != Strategy.preset("infotree", args.num_generations):  # the paper's values may be spelt out
        raise ValueError("The options of the presets have no effect beside a strategy of your own. Leave them out.")
    if "discount" in unused and args.strategy == DEFAULT:  # the config has warned of any other
        logger.warning("A strategy of your own does not use: discount.")
    if "num_generations" in args._changed and args.num_generations != strategy.leaves:
        raise ValueError("num_generations differs from the leaves in the budget of your own strategy. Leave it out.")
    if strategy.ratio_per_turn and args.importance_sampling_level != "sequence":
        raise ValueError(
            "A strategy with ratio_per_turn needs importance_sampling_level=sequence. For at2po, name it in args, "
            "which sets its clipping too."
        )
    args.num_generations_eval = args.num_generations_eval or args.num_generations
    args.generation_batch_size = args.generation_batch_size // args.num_generations * strategy.leaves
    args.strategy, args.num_generations = name, strategy.leaves
    return strategy


def _check_combinations(args: InfoTreeConfig, strategy: Strategy, peft_config: Any) -> None:
    if args.async_steps and any(map(needs_allocator, strategy.pools)):
        raise ValueError("async_steps does not work with rescue=allocator, which reads the model while trees grow.")
    if args.sync_ref_model and peft_config is not None:
        raise ValueError("sync_ref_model does not work with LoRA, whose reference is the model without its adapter.")
    if args.disable_dropout and peft_config is not None and vars(peft_config).get("lora_dropout"):
        logger.warning("lora_dropout has no effect, because disable_dropout is on.")
    if not uses_fsdp(args):
        return
    if not args.use_vllm:
        raise ValueError("FSDP needs use_vllm: processes sample unequal amounts, which a sharded model cannot do.")
    if args.rifb_steps:
        raise ValueError("rifb_steps does not work with FSDP: no process has the gradient of its own tree.")
    if args.sync_ref_model:
        raise ValueError("sync_ref_model does not work with FSDP, as a checkpoint cannot hold a sharded reference.")
    if int((args.fsdp_plugin_args or {}).get("fsdp_version") or os.environ.get("FSDP_VERSION", 1)) != 2:
        raise ValueError("InfoTree needs version 2 of FSDP: set fsdp_version to 2.")


def _normalises_over_batch(args: InfoTreeConfig, strategy: Strategy) -> bool:
    """Return whether an option asks for TRL's batch-wide advantages. Raise if they mean nothing for this estimator."""
    estimator = strategy.estimator
    group = estimator.group if type(estimator) is HierarchicalAdvantage else estimator
    is_grpos = group in (GroupAdvantage(scale=True), GroupAdvantage(scale=False))
    by_part = args.multi_objective_aggregation == "normalize_then_sum"
    if by_part and not (is_grpos and group is estimator):
        raise ValueError(
            "multi_objective_aggregation=normalize_then_sum needs GRPO's own advantage, as strategy=flat has it: "
            "credit along a path compares the summed rewards."
        )
    by_batch = args.scale_rewards == "batch" and not strategy.shared_scale
    if by_batch and not is_grpos:
        raise ValueError("scale_rewards=batch does not work with this strategy, which has an advantage of its own.")
    if (by_part or by_batch) and strategy.resample:
        raise ValueError("resample needs advantages that are taken within each tree, and not over the batch.")
    return by_part or by_batch


def describe(part: object) -> Any:
    """Return a strategy or one of its parts as JSON: its name and settings, without secrets or what it has learned."""
    if part is None or isinstance(part, int | float | str):
        return part
    if isinstance(part, tuple):
        return list(map(describe, part))
    names = [each.name for each in fields(part) if each.init and each.repr] if is_dataclass(part) else []
    settings = {name: getattr(part, name) for name in names if name != "state"}
    secrets = [name for name, value in settings.items() if isinstance(value, str) and _SECRET.search(name)]
    return {"name": name_of(part)} | {name: describe(value) for name, value in settings.items() if name not in secrets}
