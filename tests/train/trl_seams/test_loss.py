"""The loss and its gradient, against stock TRL and against the formula."""

import numpy as np
import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from trl import GRPOConfig, GRPOTrainer

from infotree.search import load_trees
from infotree.train.config.options import LOSS_TYPES
from infotree.train.packing.rows import FILLER, Row
from infotree.train.trl_seams.loss import backward
from infotree.train.update.importance import Mismatch
from tests.train import toys

NO_CALLS = [word for word in toys.WORDS if "tool_call" not in word]
PLAIN = {"max_grad_norm": 0.0, "optim": "sgd", "learning_rate": 0.5}


def stock_trainer(model, trees, output_dir, **options):
    """`GRPOTrainer`, fed the samples of these single-turn trees. It works out the advantages for itself."""
    by_prompt = {tree.prompt: tree for tree in trees}

    def replay(prompts, trainer):
        leaves = [(by_prompt[p], by_prompt[p].leaves[prompts[:i].count(p)].turn) for i, p in enumerate(prompts)]
        return {
            "prompt_ids": [list(tree.prompt_ids) for tree, _ in leaves],
            "completion_ids": [list(turn.ids) for _, turn in leaves],
            "logprobs": [list(turn.logprobs) for _, turn in leaves],
            "outcome": [turn.reward for _, turn in leaves],
        }

    same = {"max_steps": 1, "lr_scheduler_type": "constant", "logging_steps": 1, "save_strategy": "no", "bf16": False}
    args = GRPOConfig(str(output_dir), use_cpu=True, disable_tqdm=True, disable_dropout=True, **same | options)
    return GRPOTrainer(
        model,
        lambda outcome, **_: outcome,
        args,
        train_dataset=Dataset.from_dict({"prompt": list(by_prompt)}),
        rollout_func=replay,
    )


@pytest.mark.filterwarnings("ignore:You are using 'rollout_func'")
@pytest.mark.parametrize(
    "options",
    [
        *({"loss_type": name} for name in LOSS_TYPES),
        {"scale_rewards": "none"},
        {"temperature": 0.6},
        {"entropy_coef": 0.1},
        {"mask_truncated_completions": True, "max_completion_length": 6},
        {"num_iterations": 2, "max_steps": 2, "beta": 0.3, "epsilon": 0.02, "epsilon_high": 0.03},
        {"num_iterations": 2, "max_steps": 2, "importance_sampling_level": "sequence", "loss_type": "grpo"},
    ],
    ids=str,
)
@pytest.mark.slow_after_first
def test_flat_on_single_turns_equals_stock_grpo(tmp_path, options):
    model = toys.save_model(tmp_path / "model", words=NO_CALLS)
    options = PLAIN | {"num_generations": 8, "max_completion_length": 24} | options
    ours = toys.make_trainer(
        tmp_path,
        model,
        trainer={"processing_class": None},
        strategy="flat",
        prompts_per_step=3,
        per_device_train_batch_size=5,
        **options,
    )
    our_gradients = toys.train_for_gradients(ours)
    trees = list(load_trees(tmp_path / "trees"))
    stock = stock_trainer(model, trees, tmp_path / "stock", per_device_train_batch_size=24, **options)
    stock_gradients = toys.train_for_gradients(stock)

    assert our_gradients[0].norm() > 1e-3
    torch.testing.assert_close(our_gradients, stock_gradients, atol=2e-6, rtol=1e-4)
    for step in range(len(stock_gradients)):
        assert ours.state.log_history[step]["loss"] == pytest.approx(stock.state.log_history[step]["loss"], abs=1e-5)


def policy_gradient(model, trees, temperature=1.0):
    """The gradient of the token-mean loss, one unpadded episode at a time."""
    total, tokens = 0, 0
    for tree in trees:
        for leaf in tree.leaves:
            ids, places = list(tree.prompt_ids), []
            for node, credit in zip(tree.path(leaf), tree.credits(leaf), strict=True):
                places += [(len(ids) + n, credit) for n in range(len(node.turn.ids)) if credit is not None]
                ids += node.turn.ids + node.turn.observation_ids
            logprobs = (model(torch.tensor([ids])).logits[0] / temperature).log_softmax(-1)
            total -= sum(credit * logprobs[place - 1, ids[place]] for place, credit in places)
            tokens += len(places)
    return torch.cat([gradient.flatten() for gradient in torch.autograd.grad(total / tokens, model.parameters())])


@pytest.mark.parametrize("family", ["qwen2", "llama", "gpt2"])
@pytest.mark.parametrize("options", [{}, {"num_generations": 17, "temperature": 1.2, "pad_to_multiple_of": 8}], ids=str)
@pytest.mark.slow_after_first
def test_a_whole_tree_trains_on_its_sampled_tokens_alone(tmp_path, family, options):
    tokenizer = toys.make_tokenizer()
    trainer = toys.make_trainer(tmp_path, toys.make_model(tokenizer, family), **PLAIN | options)
    (gradient,) = toys.train_for_gradients(trainer)

    trees = list(load_trees(tmp_path / "trees"))
    assert [len(tree.leaves) for tree in trees] == [trainer.args.num_generations] * 2
    assert any(len(node.children) > 1 for tree in trees for node in tree.nodes[1:])
    expected = policy_gradient(toys.make_model(tokenizer, family).eval(), trees, trainer.args.temperature)
    assert expected.norm() > 1e-2
    torch.testing.assert_close(gradient, expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("loss_type", LOSS_TYPES)
@pytest.mark.slow_after_first
def test_the_size_of_micro_batches_does_not_change_the_gradient(tmp_path, loss_type):
    gradients = [
        toys.train_for_gradients(
            toys.make_trainer(tmp_path, loss_type=loss_type, per_device_train_batch_size=size, **PLAIN)
        )
        for size in (5, 64)
    ]
    assert gradients[0][0].norm() > 1e-3
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("peft_config", [None, LoraConfig(r=4, target_modules="all-linear")], ids=["full", "lora"])
@pytest.mark.slow_after_first
@pytest.mark.slow
def test_kl_is_zero_at_the_start_and_then_holds_the_model_back(tmp_path, peft_config):
    model, kl = toys.save_model(tmp_path / "model"), {}
    for beta in (1e-6, 5.0):
        trainer = toys.make_trainer(
            tmp_path, model, trainer={"peft_config": peft_config}, beta=beta, max_steps=5, learning_rate=2e-3
        )
        trainer.train()
        kl[beta] = [entry["kl"] for entry in trainer.state.log_history if "kl" in entry]
    assert kl[5.0][0] == pytest.approx(0, abs=1e-9)
    assert 0 < kl[5.0][-1] < kl[1e-6][-1]


def test_padding_does_not_count_in_the_entropy_of_one_token_episodes(tmp_path):
    trainer = toys.make_trainer(tmp_path)
    trainer.train()
    row = Row(np.array([3, 4, 5]), np.array([2]), np.zeros(1, np.float32), 1.0)
    for rows in ([row], [FILLER, row]):
        backward(trainer, trainer.model, [trainer.batcher().micro_batch(rows, 1.0)], Mismatch())
    alone, padded = trainer._metrics["train"]["entropy"]
    assert alone > 0
    assert padded == pytest.approx(alone, abs=1e-6)


@pytest.mark.parametrize("strategy", ["treerl", "infotree"])
@pytest.mark.slow_after_first
def test_a_tree_that_branches_inside_turns_trains_each_segment_with_its_credit(tmp_path, strategy):
    trainer = toys.make_trainer(tmp_path, strategy=strategy, branch_tokens=2, **PLAIN)
    (gradient,) = toys.train_for_gradients(trainer)
    trees, model = list(load_trees(tmp_path / "trees")), toys.make_model(toys.make_tokenizer()).eval()
    assert any(node.turn.cut and len(node.children) > 1 for tree in trees for node in tree.nodes)
    torch.testing.assert_close(gradient, policy_gradient(model, trees), atol=1e-5, rtol=1e-4)
