"""Any two features either work together, or are refused by the name of one of them."""

import itertools
import math
import os
import random

import pytest
from datasets import Dataset
from peft import LoraConfig

from infotree.search import Budget, Strategy, load_trees
from infotree.search.strategies.presets import PRESETS
from infotree.train import InfoTreeTrainer
from infotree.train.update.micro_batches import MicroBatcher
from tests.train import toys

OPTIONS = [
    *({"strategy": name} for name in [*PRESETS, "flat+dps", "infotree+cw-grpo"]),
    *({name: value} for name, value in {"history_turns": 1, "branch_tokens": 3, "state_key": "observation"}.items()),
    *({name: value} for name, value in {"max_turns": 2, "resample": 1, "rescue": "all", "discount": 0.9}.items()),
    *({name: value} for name, value in {"pack_trees": False, "max_tokens_per_batch": 32, "rifb_steps": 1}.items()),
    *({name: value} for name, value in {"steps_per_generation": 2, "num_iterations": 2, "async_steps": 1}.items()),
    *({name: value} for name, value in {"scale_rewards": "batch", "loss_type": "grpo", "entropy_coef": 0.01}.items()),
    *({name: True} for name in ("mask_truncated_completions", "shaped_rewards", "shared_luck", "log_completions")),
    {"archive": True},
    *({"fork_by": way} for way in ("replay", "root")),
    {"rescue": "allocator", "allocator_refit_steps": 1},
    {"max_staleness": 2, "repeatable_trees": False},
    {"multi_objective_aggregation": "normalize_then_sum"},
    {"system_prompt": "ab"},
]
ARGUMENTS = {
    "peft_config": lambda: LoraConfig(target_modules=["q_proj"]),
    "strategy": lambda: Strategy(Budget(4, 2), lambda tree, nodes: [node.depth for node in nodes]),
    "reward_funcs": lambda: lambda completions, **_: [each.count("a") % 2 for each in completions],
}
FEATURES = [*OPTIONS, *({name: make} for name, make in ARGUMENTS.items())]
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if not pair[0].keys() & pair[1].keys()]
random.Random(0).shuffle(PAIRS)
DRAWN = int(os.environ.get("INFOTREE_TEST_PAIRS", 40))  # set it to 1000 for all


def names(pair):
    return "-".join(f"{name}={'own' if callable(value) else value}" for each in pair for name, value in each.items())


def build(folder, features):
    arguments = {name: make() for name, make in features.items() if callable(make)}
    options = {name: value for name, value in features.items() if name not in arguments}
    if "reward_funcs" in arguments:
        arguments["train_dataset"] = Dataset.from_dict({"prompt": ["a", "bb", "ab", "b"]})
    else:
        arguments["env"] = "Toy/Counter-v0"
    # At a rate of 0, the trainer's probabilities stay the sampler's.
    args = toys.make_config(folder, num_generations=4, max_steps=2, learning_rate=0.0, **options)
    tokenizer = toys.make_tokenizer()
    return InfoTreeTrainer(toys.make_model(tokenizer), args=args, processing_class=tokenizer, **arguments)


@pytest.mark.parametrize("pair", PAIRS[:DRAWN], ids=names)
@pytest.mark.slow_after_first
def test_a_pair_works_or_is_refused_by_name(tmp_path, monkeypatch, pair):
    features, gaps, lay_out = pair[0] | pair[1], [0.0], MicroBatcher.micro_batch
    try:
        trainer = build(tmp_path, features)
    except ValueError as error:
        refusal = str(error)
        assert any(name in refusal for name in features), refusal
        return

    def compare(batcher, rows, weight):
        batch = lay_out(batcher, rows, weight)
        gap = batcher.logprobs(batcher.model, batch.layout) - batch.inputs["sampling_per_token_logps"]
        on_policy = [not (row.off_policy or row.is_imitated) for row in rows]
        gaps.extend((gap * batch.inputs["completion_mask"])[on_policy].abs().flatten().tolist())
        return batch

    monkeypatch.setattr(MicroBatcher, "micro_batch", compare)
    gradients = toys.train_for_gradients(trainer)
    trees = list(load_trees(tmp_path / "trees"))
    assert len(gradients) == 2
    assert all(math.isfinite(gradient.norm()) for gradient in gradients)
    assert trees
    assert all(tree.leaves and not (tree.errors or tree.dropped) for tree in trees)
    assert max(gaps) < 1e-4
