"""What the presets ask of the trainer: advantages by turn, weights, off-policy rescues, and state that is saved."""

import json

import pytest
import torch

from infotree.search import Budget, Strategy, load_trees
from infotree.train.packing.rows import rows_of
from tests.train import toys

EXACT = {"optim": "sgd", "max_grad_norm": 0.0, "full_determinism": True}


class Picky(toys.CounterEnv):
    """Tasks of b's are never won."""

    def grade(self, task, answer):
        return task.prompt[0] == "a" and super().grade(task, answer)


def by_hand(trees, cap=2.0):
    """Each tree's sum(A * grad log pi) on the first weights, a turn at a time, and the tokens that are trained."""
    model, gradients, tokens = toys.make_model(toys.make_tokenizer()), [], 0
    for tree in trees:
        total = 0
        for leaf in (leaf for leaf in tree.leaves if leaf.advantage is not None):
            ids = list(tree.origin(leaf).prompt_ids or tree.prompt_ids)
            for place, node in enumerate(tree.path(leaf)):
                logits = model(torch.tensor([ids + list(node.turn.ids)])).logits[0, len(ids) - 1 : -1]
                logprobs = logits.log_softmax(-1)[range(len(node.turn.ids)), node.turn.ids]
                ratios = (logprobs.detach() - torch.tensor(node.turn.logprobs)).exp().clamp(max=cap)
                advantage = leaf.turn_advantages[place] if leaf.turn_advantages else leaf.advantage
                total += tree.weight * advantage * (ratios * logprobs).sum()
                ids += node.turn.ids + node.turn.observation_ids
                tokens += len(node.turn.ids)
        gradients.append(torch.cat([each.flatten() for each in torch.autograd.grad(total, list(model.parameters()))]))
    return gradients, tokens


@pytest.mark.parametrize("strategy", ["infotree-pooled", "at2po", "deepsearch", "aero", "rc-grpo", "infotree+cw-grpo"])
@pytest.mark.slow_after_first
def test_the_gradient_and_rifb_are_those_of_the_recorded_advantages(tmp_path, strategy):
    trainer = toys.make_trainer(tmp_path, strategy=strategy, prompts_per_step=3, rifb_steps=1, **EXACT)
    (gradient,) = toys.train_for_gradients(trainer)
    trees = list(load_trees(tmp_path / "trees"))
    gradients, tokens = by_hand(trees)
    assert gradient.norm() > 1e-3
    torch.testing.assert_close(gradient, -sum(gradients) / tokens, atol=1e-5, rtol=1e-3)
    assert [tree.rifb for tree in trees] == pytest.approx([float(each.square().sum()) for each in gradients], rel=1e-3)
    assert trainer.state.log_history[0]["tree/rifb"] == pytest.approx(sum(tree.rifb for tree in trees) / 3)


def test_a_rescues_tokens_are_weighed_by_their_truncated_ratio(tmp_path):
    options = {"num_generations": 2, "prompts_per_step": 12, "rescue": "all", "rescue_temperature": 0.2}
    (gradient,) = toys.train_for_gradients(toys.make_trainer(tmp_path, **options, **EXACT))
    trees = list(load_trees(tmp_path / "trees"))
    assert any(tree.rescue and tree.is_mixed for tree in trees)
    gradients, tokens = by_hand(trees)
    torch.testing.assert_close(gradient, -sum(gradients) / tokens, atol=1e-5, rtol=1e-3)
    assert (gradient + sum(by_hand(trees, cap=1.0)[0]) / tokens).abs().max() > 1e-3


def test_at2po_clips_one_ratio_for_each_turn(tmp_path):
    trainer = toys.make_trainer(tmp_path, strategy="at2po", num_iterations=2, max_steps=2, **EXACT)
    assert (trainer.importance_sampling_level, trainer.epsilon_low, trainer.epsilon_high) == ("sequence", 0.003, 0.004)
    trainer.train()
    trees = list(load_trees(tmp_path / "trees"))
    turns = [node.turn.ids for tree in trees for leaf in tree.leaves for node in tree.path(leaf)]
    assert [tuple(row.ids[row.trained]) for row in rows_of(trees, by_turn=True)] == turns
    assert trainer.state.log_history[1]["clip_ratio/region_mean"] > 0


@pytest.mark.slow
def test_measuring_rifb_leaves_the_update_as_it_was(tmp_path):
    def weights(**options):
        model = toys.make_model(toys.make_tokenizer(), "gpt2")
        trainer = toys.make_trainer(tmp_path, model, max_steps=3, disable_dropout=False, **EXACT, **options)
        trainer.train()
        return toys.weights(trainer.model), ["tree/rifb" in log for log in trainer.state.log_history[:3]]

    (plain, _), (measured, logged) = weights(), weights(rifb_steps=2)
    assert torch.equal(plain, measured)
    assert logged == [True, False, True]


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "infotree+dps", "ablation": "learned"},
        {"strategy": "xrpo"},
        {"rescue": "allocator", "rescue_share": 0.5, "rescue_at_random": 0.7, "allocator_refit_steps": 1},
    ],
    ids=["dps and a learned selector", "xrpo", "allocator"],
)
@pytest.mark.slow_after_first
@pytest.mark.slow
def test_a_resumed_run_goes_on_with_what_the_strategy_had_learned(tmp_path, options):
    options |= {"max_steps": 4, "prompts_per_step": 4, "num_generations": 4, "save_strategy": "steps", "save_steps": 2}
    whole = toys.make_trainer(tmp_path / "whole", env=Picky(12), **options, **EXACT)
    whole.train()
    resumed = toys.make_trainer(tmp_path / "resumed", env=Picky(12), **options, **EXACT)
    resumed.train(resume_from_checkpoint=str(tmp_path / "whole" / "checkpoint-2"))
    assert torch.equal(toys.weights(whole.model), toys.weights(resumed.model))
    assert list(load_trees(tmp_path / "whole" / "trees"))[8:] == list(load_trees(tmp_path / "resumed" / "trees"))
    name = "allocator.safetensors" if "rescue" in options else "strategy_state.json"
    early, late, again = (
        (tmp_path / folder / name).read_bytes()
        for folder in ("whole/checkpoint-2", "whole/checkpoint-4", "resumed/checkpoint-4")
    )
    assert early != late == again


def test_dps_turns_away_from_tasks_that_are_never_won(tmp_path):
    toys.make_trainer(tmp_path, env=Picky(), strategy="dps", max_steps=5, prompts_per_step=3).train()
    assert {tree.prompt[0] for tree in load_trees(tmp_path / "trees") if tree.step == 4} == {"a"}


def test_xrpo_keeps_no_confidential_task(tmp_path):
    class Secret(toys.CounterEnv):
        confidential = True

    toys.make_trainer(tmp_path, env=Secret(), strategy="xrpo", save_strategy="steps", save_steps=1).train()
    assert json.loads((tmp_path / "checkpoint-1" / "strategy_state.json").read_text()) == {"Uncertainty": {}}


def test_only_training_gets_shaped_rewards(tmp_path):
    trainer = toys.make_trainer(tmp_path, trainer={"eval_env": "Toy/Counter-v0"}, shaped_rewards=True)
    trainer.train()
    trainer.evaluate()
    trained, measured = (
        {leaf.turn.reward for tree in load_trees(tmp_path / folder) for leaf in tree.leaves}
        for folder in ("trees", "eval")
    )
    assert measured == {1, -1}
    assert trained - measured


def test_dps_cannot_be_turned_on_in_the_middle_of_a_run(tmp_path):
    toys.make_trainer(tmp_path, save_strategy="steps", save_steps=1).train()
    with pytest.raises(ValueError, match="chooses_tasks=False"):
        toys.make_trainer(tmp_path, strategy="infotree+dps", max_steps=2).train(str(tmp_path / "checkpoint-1"))


@pytest.mark.parametrize(
    ("options", "speculates"),
    [
        ({}, True),
        ({"max_staleness": 0}, False),
        ({"repeatable_trees": True}, False),
        ({"full_determinism": True}, False),
    ],
)
@pytest.mark.slow_after_first
def test_infotree_does_not_wait_for_its_last_rollouts_unless_it_must_repeat(tmp_path, options, speculates):
    toys.make_trainer(tmp_path, **{"repeatable_trees": False, "num_generations": 8, "max_steps": 1} | options).train()
    selections = [each for tree in load_trees(tmp_path / "trees") for each in tree.selections]
    assert selections
    assert any(each.stale for each in selections) == speculates


def test_a_pool_without_rounds_gives_the_gradient_of_its_trees(tmp_path):
    options = EXACT | {"full_determinism": False, "repeatable_trees": False, "num_generations": 8}
    [gradient] = toys.train_for_gradients(toys.make_trainer(tmp_path, strategy="infotree-pooled", **options))
    trees = list(load_trees(tmp_path / "trees"))
    parts, tokens = by_hand(trees)
    assert sum(len(tree.leaves) for tree in trees) == 16
    assert gradient.any()
    torch.testing.assert_close(gradient, -sum(parts) / tokens, atol=1e-5, rtol=1e-3)


class CountingEstimator:
    def __init__(self):
        self.state = {"leaves": 0}

    def __call__(self, tree):
        return [leaf.turn.reward for leaf in tree.leaves]

    def report(self, tree, task):
        return len(tree.leaves)

    def learn(self, reports):
        self.state = {"leaves": self.state["leaves"] + sum(reports)}


def test_an_estimator_learns_and_is_saved(tmp_path):
    for steps in (1, 2):
        own = Strategy(Budget(4, 4), estimator=CountingEstimator())
        toys.make_trainer(tmp_path, trainer={"strategy": own}, max_steps=steps, save_strategy="steps").train(True)
        assert own.estimator.state == {"leaves": 8 * steps}
