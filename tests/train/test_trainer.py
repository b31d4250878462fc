import json
import logging
import math
import re

import gymnasium
import pytest
import torch
from peft import LoraConfig, PeftModel
from transformers import AutoModelForCausalLM, TrainerCallback
from transformers.integrations import integration_utils
from trl import GRPOTrainer

from infotree.errors import InfrastructureError, SandboxError
from infotree.search import Budget, Strategy, load_trees
from infotree.train import InfoTreeTrainer
from tests.train import toys


def played(folder):
    return [(t.step, t.task_id, [node.turn.ids for node in t.nodes]) for t in load_trees(folder / "trees")]


@pytest.mark.slow
def test_it_learns_and_logs_what_happened(tmp_path):
    class OneA(toys.CounterEnv):
        def grade(self, task, answer):
            return answer.startswith("a")

    trainer = toys.make_trainer(tmp_path, env=OneA(), max_steps=15, prompts_per_step=3, per_device_train_batch_size=48)
    assert isinstance(trainer, GRPOTrainer)
    trainer.train()

    logs = [entry for entry in trainer.state.log_history if "reward" in entry]
    assert logs[0]["success_rate"] < 0.2
    assert logs[-1]["success_rate"] > 0.6
    trees = [tree for tree in load_trees(tmp_path / "trees") if tree.step == 0]
    leaves = [leaf for tree in trees for leaf in tree.leaves]
    expected = {
        "reward": sum(leaf.turn.reward for leaf in leaves) / 48,
        "tree/mixed_ratio": sum(tree.is_mixed for tree in trees) / 3,
        "tree/depth": sum(leaf.depth for leaf in leaves) / 48,
        "tree/tool_calls": sum(leaf.turn.tool_calls for leaf in leaves) / 48,
        "truncated/env": sum(leaf.turn.ending == "truncated" for leaf in leaves) / 48,
        "tokens/sampled": sum(len(node.turn.ids) for tree in trees for node in tree.nodes),
    }
    assert {name: logs[0][name] for name in expected} == pytest.approx(expected)
    assert {"time/generate", "time/tools", "time/update"} <= set(logs[0])


@pytest.mark.parametrize(("strategy", "version"), [("infotree", 1), ("infotree-unbiased", 2)])
def test_tree_files_have_the_promised_fields(strategy, version, tmp_path):
    toys.make_trainer(tmp_path, max_steps=2, strategy=strategy).train()
    records = [json.loads(line) for path in sorted(tmp_path.glob("trees/*.jsonl")) for line in path.open()]
    assert [(record["format_version"], record["step"]) for record in records] == [(version, s) for s in (0, 0, 1, 1)]
    assert all(record["task_id"] in "012345" and len(record["nodes"]) > 16 for record in records)


def test_an_epoch_plays_every_task_once(tmp_path):
    trainer = toys.make_trainer(tmp_path, max_steps=-1, num_train_epochs=2, num_generations=2, strategy="flat")
    trainer.train()
    tasks = [task for _, task, _ in played(tmp_path)]
    assert sorted(tasks[:6]) == sorted(tasks[6:]) == list("012345")
    assert tasks[:6] != tasks[6:]


@pytest.mark.parametrize("temperature", [0.6, 1.2])
def test_the_sampler_has_the_trainers_weights_and_temperature(tmp_path, temperature):
    gaps = []

    class Compare(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            for tree in load_trees(tmp_path / "trees"):
                for leaf in tree.leaves * (tree.step == state.global_step):
                    ids, sampled, logprobs = map(torch.tensor, tree.tokens(leaf))
                    scored = model(ids[None], labels=ids[None], fused_lm_head=True).log_probs[0]
                    gaps.append((scored - logprobs[1:])[sampled[1:]].abs().max().item())

    options = {"temperature": temperature, "max_steps": 2, "learning_rate": 0.05}
    toys.make_trainer(tmp_path, trainer={"callbacks": [Compare()]}, **options).train()
    assert len(gaps) == 64
    assert max(gaps) < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"beta": 0.1, "sync_ref_model": True, "ref_model_sync_steps": 1},
        {"steps_per_generation": 2, "save_steps": 1},
    ],
    ids=str,
)
@pytest.mark.slow_after_first
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, options):
    model = toys.save_model(tmp_path / "model")
    options = {"max_steps": 4, "save_strategy": "steps", "save_steps": 2, "num_generations": 8} | options
    options["full_determinism"] = True
    unbroken = toys.make_trainer(tmp_path, model, **options)
    unbroken.train()
    trees = played(tmp_path)

    resumed = toys.make_trainer(tmp_path, model, **options)
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    assert played(tmp_path) == trees
    assert torch.equal(toys.weights(resumed.model), toys.weights(unbroken.model))
    assert {tree.step for tree in load_trees(tmp_path / "trees" / "replaced-1")} <= {2, 3}
    assert sorted(path.name for path in tmp_path.glob("checkpoint-*")) == ["checkpoint-2", "checkpoint-4"]
    assert len(resumed.model.get_input_embeddings()._forward_hooks) <= 1  # none piles up

    with pytest.raises(ValueError, match="prompts_per_step=2, not 3"):
        toys.make_trainer(tmp_path, model, **options, prompts_per_step=3).train(resume_from_checkpoint=True)


def test_dropout_that_is_no_layer_is_off_too(tmp_path):
    def gradient(rate):
        model = toys.make_model(toys.make_tokenizer())
        for layer in model.model.layers:
            layer.self_attn.attention_dropout = rate
        return toys.train_for_gradients(toys.make_trainer(tmp_path, model))

    torch.testing.assert_close(gradient(0.5), gradient(0.0))


def test_a_step_whose_rollouts_all_fail_ends_the_run(tmp_path):
    class Broken(toys.CounterEnv):
        def setup(self, task):
            raise SandboxError("no room")

    with pytest.raises(InfrastructureError, match="no room"):
        toys.make_trainer(tmp_path, env=Broken()).train()


def test_lora_trains_the_adapter_alone_and_saves_it(tmp_path):
    model = toys.save_model(tmp_path / "model")
    lora = LoraConfig(r=4, target_modules="all-linear")
    trainer = toys.make_trainer(tmp_path, model, trainer={"peft_config": lora}, max_steps=2, save_strategy="epoch")
    trainer.train()

    base, ids = AutoModelForCausalLM.from_pretrained(model), torch.tensor([[1, 2, 3]])
    before, after = base(ids).logits, trainer.model(ids).logits
    assert not torch.allclose(before, after, atol=1e-3)
    with trainer.model.disable_adapter():
        torch.testing.assert_close(trainer.model(ids).logits, before)
    torch.testing.assert_close(PeftModel.from_pretrained(base, tmp_path / "checkpoint-2")(ids).logits, after)


def test_evaluation_uses_independent_rollouts_and_leaves_training_alone(tmp_path):
    quiet = toys.make_trainer(tmp_path / "quiet", max_steps=2)
    quiet.train()
    options = {"eval_strategy": "steps", "eval_steps": 1, "num_generations_eval": 3, "save_strategy": "best"}
    evaluated = toys.make_trainer(
        tmp_path, trainer={"eval_env": toys.CounterEnv(4)}, max_steps=2, metric_for_best_model="reward", **options
    )
    evaluated.train()

    assert torch.equal(toys.weights(evaluated.model), toys.weights(quiet.model))
    trees = list(load_trees(tmp_path / "eval"))
    assert [(tree.step, tree.task_id) for tree in trees] == [(step, task) for step in (1, 2) for task in "0123"]
    assert all(len(tree.root.children) == len(tree.leaves) == 3 for tree in trees)
    logged = [entry["eval_reward"] for entry in evaluated.state.log_history if "eval_reward" in entry]
    assert logged == pytest.approx([sum(tree.root.value for tree in trees[i : i + 4]) / 4 for i in (0, 4)])
    assert evaluated.state.best_metric == max(logged)


def test_report_to_gets_the_figures(tmp_path, monkeypatch):
    seen = {}

    class Tracker(TrainerCallback):
        def on_log(self, args, state, control, logs, **_):
            seen.update(logs)

    monkeypatch.setitem(integration_utils.INTEGRATION_TO_CALLBACK, "tensorboard", Tracker)
    toys.make_trainer(tmp_path, report_to="tensorboard", log_completions=True, num_completions_to_print=1).train()
    assert {"loss", "reward", "tree/mixed_ratio"} <= set(seen)
    assert list(tmp_path.glob("completions/*.parquet"))


def test_a_tight_token_cap_gives_a_finite_loss_and_a_warning_that_names_it(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        result = toys.make_trainer(tmp_path, max_completion_length=8, max_steps=2).train()
    assert math.isfinite(result.training_loss)
    assert caplog.text.count("max_completion_length (now 8)") == 1


def test_a_megabyte_of_tool_output_is_cut_off_and_never_trained(tmp_path):
    class Flood(gymnasium.ObservationWrapper):
        def observation(self, observation):
            return "3" * 2**20 if observation[:1].isdigit() else observation

    trainer = toys.make_trainer(tmp_path, env=Flood(toys.CounterEnv()), prompts_per_step=1, num_generations=4)
    (gradient,) = toys.train_for_gradients(trainer)
    (tree,) = load_trees(tmp_path / "trees")
    flooded = [leaf for leaf in tree.leaves if "characters were cut" in leaf.turn.observation]
    assert {round(len(leaf.turn.observation), -2) for leaf in flooded} == {65_500}
    assert all((leaf.turn.ending, leaf.turn.reward) == ("token_limit", -1) for leaf in flooded)
    assert all(len(tree.tokens(leaf)[0]) <= len(tree.prompt_ids) + 96 for leaf in tree.leaves)
    assert gradient.isfinite().all()


def test_several_environments_train_together(tmp_path):
    class Lost(toys.CounterEnv):
        confidential = True

        def grade(self, task, answer):
            return False

    small = Lost(1)
    trainer = toys.make_trainer(tmp_path, env=["Toy/Counter-v0", small, small], prompts_per_step=8, num_generations=4)
    trainer.train()
    trees = list(load_trees(tmp_path / "trees"))
    assert sorted(tree.env + tree.task_id for tree in trees) == [*(f"Counter{n}" for n in range(6)), "Lost0", "Lost0"]
    assert all(bool(tree.prompt or tree.nodes[1].turn.ids) == (tree.env == "Counter") for tree in trees)
    log = trainer.state.log_history[0]
    assert log["Lost/success_rate"] == 0 < log["success_rate"] == pytest.approx(log["Counter/success_rate"] * 6 / 8)


def test_a_strategy_of_ones_own_decides_the_tree_and_its_credit(tmp_path):
    strategy = Strategy(Budget(leaves=5, initial=3), estimator=lambda tree: [0.0] * len(tree.leaves))
    (gradient,) = toys.train_for_gradients(toys.make_trainer(tmp_path, trainer={"strategy": strategy}))
    assert [len(tree.leaves) for tree in load_trees(tmp_path / "trees")] == [5, 5]
    assert not gradient.any()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"env": "CartPole-v1"}, {}, "DiscreteText"),
        ({"env": 3}, {}, "ToolEnv"),
        ({"env": "Toy/Counter-v0"}, {"eval_strategy": "steps"}, "eval_env"),
        ({"env": "Toy/Counter-v0", "strategy": Strategy()}, {"uucb_cost": 1.0}, "strategy of your own"),
        ({"env": "Toy/Counter-v0", "strategy": Strategy.preset("at2po")}, {}, "importance_sampling_level=sequence"),
        ({"env": "Toy/Counter-v0"}, {"reward_weights": [1.0]}, "reward_weights"),
        ({"env": "Toy/Counter-v0"}, {"dataloader_num_workers": 2}, "dataloader_num_workers"),
        ({"env": "Toy/Counter-v0"}, {"max_tool_calling_iterations": 3}, "max_tool_calling_iterations"),
        ({"env": "Toy/Counter-v0"}, {"scale_rewards": "batch", "strategy": "tree-grpo"}, "scale_rewards"),
        ({"env": "Toy/Counter-v0"}, {"prompts_per_step": None, "per_device_train_batch_size": 24}, "whole number"),
        ({}, {}, "needs an env"),
    ],
)
def test_bad_arguments_are_refused_before_the_model_loads(tmp_path, arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        InfoTreeTrainer(str(tmp_path / "no-model"), args=toys.make_config(tmp_path, **options), **arguments)


def test_no_private_method_of_ours_hides_one_of_trls():
    assert [name for name in vars(InfoTreeTrainer) if re.match("_[a-z]", name) and hasattr(GRPOTrainer, name)] == [
        "_tag_names"
    ]
