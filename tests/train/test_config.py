import re
from dataclasses import fields
from pathlib import Path

import pytest
from transformers import TrainingArguments
from trl import GRPOConfig

from infotree.search import Budget, Strategy
from infotree.train import InfoTreeConfig
from infotree.train.config.plan import make_plan
from infotree.train.config.refusals import refusal
from infotree.train.sources.environments import EnvSource


def config(**options):
    return InfoTreeConfig(output_dir="unused", use_cpu=True, **options)


def test_the_defaults_are_the_papers_tree_with_unbiased_credit():
    papers = Budget(leaves=16, initial=12, nodes_per_round=1, rollouts_per_node=2)
    assert config(strategy="infotree").build_strategy().budget == papers
    assert config().build_strategy() == Strategy.preset("infotree-unbiased")
    assert config().build_strategy().budget.next_round(12) == papers.next_round(12)


def test_no_option_of_grpo_is_silently_ignored():
    """An option that TRL adds fails here, until it is refused or the manual lists it as working."""
    manual = (Path(__file__).parents[2] / "docs" / "trl-compatibility.md").read_text()
    working = set(re.findall(r"`(\w+)`", manual.partition("## Options that work")[2].partition("\n## ")[0]))
    own = {option.name for option in fields(GRPOConfig)} - {option.name for option in fields(TrainingArguments)}
    assert {name for name in own if not refusal(name)} == working & own


@pytest.mark.parametrize(
    "options",
    [
        {"top_p": 0.8},
        {"top_k": 20},
        {"reward_weights": [float("nan")]},
        {"max_tool_calling_iterations": -1},
        {"multi_objective_aggregation": "sum"},
        {"metric_for_best_model": "eval_loss"},
        {"scale_rewards": "step"},
        {"per_device_train_batch_size": 20},
        {"loss_type": "ppo"},
        {"strategy": "infotre"},
        {"temperature": 0},
        {"num_generations": 1},
        {"prompts_per_step": 0},
        {"max_completion_length": 0},
        {"initial_rollouts": 17},
        {"hierarchical_weight": 1.5},
        {"uucb_cost": float("nan")},
        {"uucb_cost": -1, "strategy": "flat"},
        {"gradient_accumulation_steps": 3, "prompts_per_step": 2},
        {"sync_ref_model": True},
        {"vllm_mode": "server"},
        {"vllm_importance_sampling_clip_max": 2.0},
        *(
            options | {"use_vllm": True}
            for options in [
                {"vllm_mode": "serve"},
                {"vllm_tensor_parallel_size": 2},
                {"vllm_structured_outputs_regex": "a+"},
                {"vllm_server_port": 8001},
                {"vllm_server_port": 8001, "vllm_mode": "server", "vllm_server_base_url": "http://127.0.0.1:8002"},
                {"vllm_max_model_length": 512, "vllm_mode": "server"},
                {"full_determinism": True, "vllm_mode": "server"},
                {"vllm_importance_sampling_mode": "token"},
                {"vllm_importance_sampling_clip_max": 0.0},
                {"vllm_importance_sampling_clip_min": 0.5, "vllm_importance_sampling_correction": False},
                {"temperature": 2.5},
                {"top_p": 0.8},
            ]
        ),
    ],
    ids=str,
)
def test_an_impossible_setting_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        config(**options)


@pytest.mark.parametrize(
    ("strategy", "options"),
    [
        ("flat", {"max_staleness": 2, "uucb_cost": 0.1}),
        ("aero", {"scale_rewards": "none"}),
        ("rc-grpo", {"rescue": "allocator", "rescue_share": 0.5, "allocator_refit_steps": 5}),
        ("infotree", {}),
    ],
)
def test_what_a_strategy_does_not_use_is_named_in_one_warning(caplog, strategy, options):
    assert config(strategy=strategy, **options).build_strategy() == Strategy.preset(strategy)
    assert re.findall(r"does not use: (.*)\.", caplog.text) == [", ".join(options)] * bool(options)


def test_a_servers_address_may_be_written_as_for_openais_client():
    args = config(use_vllm=True, vllm_mode="server", vllm_server_base_url="http://127.0.0.1:8002/v1/")
    assert args.vllm_server_base_url == "http://127.0.0.1:8002"


@pytest.mark.parametrize(
    ("options", "trees", "updates"),
    [
        ({}, 1, 1),
        ({"prompts_per_step": 3, "num_generations": 17}, 3, 1),
        ({"per_device_train_batch_size": 4, "gradient_accumulation_steps": 16}, 4, 1),
        ({"per_device_train_batch_size": 8, "gradient_accumulation_steps": 4, "steps_per_generation": 8}, 2, 2),
        ({"prompts_per_step": 2, "generation_batch_size": 96}, 2, 3),
    ],
)
def test_trls_batch_options_keep_their_meaning(options, trees, updates):
    written = config(**options)
    args = make_plan(written, EnvSource.rules, None, None, None).args
    assert (args.prompts_per_step, args.steps_per_generation) == (trees, updates)
    assert written.prompts_per_step == trees
    assert all(getattr(written, name) == value for name, value in options.items())


def test_trees_that_must_repeat_cannot_speculate():
    with pytest.raises(ValueError, match="set max_staleness to 0"):
        config(repeatable_trees=True, max_staleness=2)
    assert config(repeatable_trees=True, strategy="flat", max_staleness=2).build_strategy() == Strategy.preset("flat")


def test_episodes_without_any_limit_get_a_warning(caplog):
    InfoTreeConfig(use_cpu=True, history_turns=1, max_completion_length=None, max_turns=9)
    assert "Only the environment" not in caplog.text
    InfoTreeConfig(use_cpu=True, history_turns=1, max_completion_length=None)
    assert "Only the environment" in caplog.text
