import inspect

import pytest
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer

from infotree.train import InfoTreeConfig, InfoTreeTrainer
from tests.agents.families import tokenizer_of
from tests.train import toys
from tests.train.drop_in import scripts
from tests.train.drop_in.test_equality import reward_model

ROWS = Dataset.from_dict({"prompt": list("ab")})
SCRIPT = {"reward_funcs": scripts.length, "train_dataset": ROWS}


def test_every_argument_of_trls_has_its_place():
    ours, theirs = (list(inspect.signature(kind.__init__).parameters) for kind in (InfoTreeTrainer, GRPOTrainer))
    assert ours[: len(theirs)] == ["env" if name == "reward_funcs" else name for name in theirs]


@pytest.mark.parametrize(("family", "warns"), [("qwen3_coder", True), ("glm4moe", True), ("qwen3", False)])
def test_a_script_is_warned_if_trls_parser_changes_arguments(tmp_path, caplog, family, warns):
    model, _ = scripts.model_and_tokenizer()
    tokenizer, args = tokenizer_of(family), toys.make_config(tmp_path)
    InfoTreeTrainer(model, args=args, processing_class=tokenizer, tools=[scripts.halve], **SCRIPT)
    assert ("reaches the tool as \"return 'a'\"" in caplog.text, "TRL's parser" in caplog.text) == (warns, warns)


def test_the_second_argument_may_name_a_reward_model(tmp_path):
    for part in reward_model():
        part.save_pretrained(tmp_path / "judge")
    model, tokenizer = scripts.model_and_tokenizer()
    args = toys.make_config(tmp_path, num_generations=2, max_completion_length=4)
    graders = [str(tmp_path / "judge"), scripts.length, scripts.length]
    trainer = InfoTreeTrainer(model, graders, args, ROWS, None, tokenizer)
    trainer.train()
    assert {"rewards/judge/mean", "rewards/length/mean", "rewards/length_3/mean"} <= set(trainer.state.log_history[0])
    assert isinstance(graders[0], str)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 6},
        {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 8, "num_generations": 4},
        {"per_device_train_batch_size": 16, "num_generations": 16},
        {"generation_batch_size": 24},
        {"gradient_accumulation_steps": 2, "steps_per_generation": 4},
    ],
    ids=str,
)
def test_a_script_keeps_its_batch(tmp_path, options):
    model, tokenizer = scripts.model_and_tokenizer()
    theirs, args = (kind(tmp_path, use_cpu=True, bf16=False, **options) for kind in (GRPOConfig, InfoTreeConfig))
    ours = InfoTreeTrainer(model, args=args, processing_class=tokenizer, **SCRIPT).args
    assert (ours.num_generations, ours.generation_batch_size) == (theirs.num_generations, theirs.generation_batch_size)
    per_step = theirs.per_device_train_batch_size * theirs.gradient_accumulation_steps
    assert ours.prompts_per_step * ours.num_generations == per_step


@pytest.mark.parametrize(
    ("second", "named", "options", "message"),
    [
        ([], SCRIPT | {"env": "Toy/Counter-v0"}, {}, "either env= or TRL's"),
        ([], {"env": lambda **_: 0, "train_dataset": ROWS}, {}, "either env= or TRL's"),
        (["Toy/Counter-v0"], {"train_dataset": ROWS}, {}, "either env= or TRL's"),
        ([toys.CounterEnv], {"tools": [scripts.halve]}, {}, "either env= or TRL's"),
        ([lambda: toys.CounterEnv()], {"train_dataset": ROWS}, {}, "either env= or TRL's"),
        ([], SCRIPT | {"eval_env": "Toy/Counter-v0"}, {}, "either env= or TRL's"),
        ([scripts.length], SCRIPT, {}, "given twice"),
        ([lambda completions, **_: []], {}, {}, "train_dataset is required"),
        ([], SCRIPT | {"rollout_func": print}, {}, "rollout_func"),
        ([], SCRIPT | {"reward_funcs": [1.0]}, {}, "reward_funcs takes"),
        ([], SCRIPT | {"train_dataset": ROWS.rename_column("prompt", "text")}, {}, 'column "prompt"'),
        ([], SCRIPT | {"eval_dataset": ROWS.select([])}, {}, "no rows"),
        ([], SCRIPT | {"train_dataset": ROWS.to_iterable_dataset()}, {"max_steps": -1}, "max_steps"),
        ([], SCRIPT | {"train_dataset": ROWS.to_iterable_dataset()}, {"strategy": "dps"}, "known length"),
        ([], SCRIPT | {"reward_funcs": "judge"}, {"fsdp": True}, "reward model"),
        ([], SCRIPT | {"fork_by": "clone"}, {}, "fork_by"),
        ([], SCRIPT, {"eval_strategy": "steps"}, "eval_dataset"),
        ([], SCRIPT, {"cutoff_reward": 0.0}, "cutoff_reward"),
        ([], SCRIPT, {"system_prompt": "Be brief."}, "system_prompt"),
        ([], SCRIPT, {"multi_objective_aggregation": "normalize_then_sum"}, "multi_objective_aggregation"),
        ([], SCRIPT, {"prompts_per_step": None, "per_device_train_batch_size": 4}, "no whole number of trees"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments_are_refused_before_the_model_loads(tmp_path, second, named, options, message):
    args = toys.make_config(tmp_path, **options)
    with pytest.raises((TypeError, ValueError), match=message):
        InfoTreeTrainer(str(tmp_path / "no-model"), *second, args=args, **named)
