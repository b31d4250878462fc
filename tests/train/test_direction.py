"""The real trainer, with its default strategy, learns the better choice."""

import json
import logging
import math

import gymnasium as gym
import pytest
import torch

from infotree.search import Strategy, load_trees
from tests.train import toys

WORDS = ["?", "b", "x", "y"]


class Choice(gym.Env):
    """The first turn is x or y. Any other counts as y."""

    uses_global_random = False

    def __init__(self, scale=1.0):
        self.scale = scale

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.turns = 0
        return "?", {}

    def paying(self, chance, win, loss):
        won = self.np_random.random() < chance
        return "", self.scale * (win if won else loss), True, False, {"is_success": won}


class Roads(Choice):
    """x answers at once, and wins 20% of the time. y answers after two more turns, and wins 15%."""

    def step(self, action):
        self.turns += 1
        if self.turns == 1 and action == "x":
            return self.paying(0.2, 1, -1)
        return self.paying(0.15, 1, -1) if self.turns == 3 else ("?", 0, False, False, {})


class Gamble(Choice):
    """x pays 10 with a chance of 0.3, and y pays 1."""

    def step(self, action):
        return self.paying(0.3, 10, 0) if action == "x" else self.paying(1, 1, 0)


def trainer_of(folder, env, start=0.5, trainer=None, **options):
    """Return a trainer whose model writes x with the chance `start` and otherwise y, and then ends its turn.

    Each token has an embedding along an axis of its own and the layers add nothing, so the head is a table of logits.
    """
    tokenizer = toys.make_tokenizer(WORDS)
    model, (b, x, y, end) = toys.make_model(tokenizer), range(1, 5)
    model.requires_grad_(False)
    for parameter in model.model.layers.parameters():
        parameter.zero_()
    model.model.embed_tokens.weight.copy_(torch.eye(5, 32))
    model.model.norm.weight.fill_(32**-0.5)
    logits = model.lm_head.weight.fill_(-30)
    logits[x, b], logits[y, b], logits[end, x], logits[end, y] = math.log(start), math.log(1 - start), 0, 0
    logits.requires_grad_(True)
    options = {"learning_rate": 0.05, "per_device_train_batch_size": 512, "activation_checkpointing": False} | options
    return toys.make_trainer(folder, model, env, {"processing_class": tokenizer} | (trainer or {}), **options)


def chance_of_x(trainer):
    return trainer.model.lm_head.weight[:, 1].softmax(0)[2].item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "start", "prompts", "steps"), [(Roads, 0.5, 16, 70), (Gamble, 0.5, 4, 40), (Gamble, 0.08, 4, 80)]
)
def test_the_default_takes_the_better_choice_past_90_per_cent(env, start, prompts, steps, tmp_path):
    trainer = trainer_of(tmp_path, env, start, prompts_per_step=prompts, max_steps=steps)
    assert chance_of_x(trainer) == pytest.approx(start)
    trainer.train()
    assert chance_of_x(trainer) > 0.9


@pytest.mark.parametrize("scale_rewards", ["group", "batch"])
def test_the_gradient_is_the_same_on_any_scale_of_rewards(scale_rewards, tmp_path):
    trainers = [trainer_of(tmp_path, Gamble(scale), max_steps=2, scale_rewards=scale_rewards) for scale in (1, 1000)]
    small, large = (torch.stack(toys.train_for_gradients(trainer)) for trainer in trainers)
    assert small.abs().max() > 0
    assert torch.allclose(small, large, atol=1e-6)


def test_without_scaling_advantages_are_in_the_rewards_units(tmp_path):
    trainer_of(tmp_path, Gamble(), scale_rewards="none").train()
    for tree in load_trees(tmp_path / "trees"):
        first, *others = (leaf.turn.reward for leaf in tree.leaves[:12])
        assert tree.leaves[0].advantage == pytest.approx(first - sum(others) / 11)


def test_the_scale_is_saved_and_resumed(tmp_path):
    options = {"max_steps": 3, "save_strategy": "steps", "save_steps": 2}
    (whole := trainer_of(tmp_path, Gamble(), **options)).train()
    assert json.loads((tmp_path / "checkpoint-2" / "strategy_state.json").read_text())["RunningScale"]["squares"] > 0
    (resumed := trainer_of(tmp_path, Gamble(), **options)).train(str(tmp_path / "checkpoint-2"))
    assert chance_of_x(resumed) == chance_of_x(whole)


def test_resuming_a_run_of_the_earlier_default_says_that_the_strategy_changes(tmp_path, caplog):
    trainer_of(tmp_path, Gamble(), strategy="infotree", save_strategy="steps").train()
    with caplog.at_level(logging.WARNING):
        trainer_of(tmp_path, Gamble(), max_steps=2).train(True)
    assert "set strategy=infotree" in caplog.text


@pytest.mark.parametrize(
    ("options", "notices"),
    [
        ({}, 0),
        ({"strategy": "infotree"}, 1),
        ({"strategy": "flat", "scale_rewards": "batch"}, 0),
        ({"max_depth": 6, "discount": 0.9, "trainer": {"strategy": Strategy()}}, 1),
        ({"strategy": "infotree", "trainer": {"strategy": Strategy.preset("flat")}}, 1),
    ],
)
@pytest.mark.slow_after_first
def test_a_run_with_a_biased_strategy_says_so_once(options, notices, tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        trainer_of(tmp_path, Gamble(), **options).train()
    assert sum("docs/direction.md" in message for message in caplog.messages) == notices


@pytest.mark.parametrize(("shared_luck", "payouts"), [(None, {0, 10}), (True, None)])
def test_the_rollouts_of_a_tree_share_their_luck_only_if_asked(shared_luck, payouts, tmp_path):
    trainer_of(tmp_path, Gamble(), 0.99, shared_luck=shared_luck, num_generations=32).train()
    for tree in load_trees(tmp_path / "trees"):
        paid = {leaf.turn.reward for leaf in tree.leaves if leaf.turn.text == "x"}
        assert paid == payouts if payouts else len(paid) == 1
