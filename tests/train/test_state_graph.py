"""Training on a game whose states recur: credit for each turn, a short history, resampling and `state_key`."""

import json

import gymnasium
import pytest
import torch

from infotree.agents import TransformersPolicy
from infotree.search import GroupAdvantage, InheritedCredit, load_trees
from infotree.search.strategies.baselines.gigpo import GroupInGroup
from infotree.train.packing.rows import rows_of
from tests.train import toys
from tests.train.test_strategies import EXACT, Picky


class Corridor(gymnasium.Env):
    """A turn with an "a" goes right and one with a "b" goes left. Square 3 wins, and the sixth turn is the last."""

    def reset(self, *, seed=None, options=None):
        self.square, self.turns = 0, 0
        return "ab"[seed % 2] * (1 + seed % 3), {"state_text": "0"}

    def step(self, action):
        self.square, self.turns = max(self.square + ("a" in action) - ("b" in action[:2]), 0), self.turns + 1
        return str(self.square), float(self.square == 3), self.square == 3, self.turns == 6, {}


def square_of(env):
    return env.square


def trainer_of(folder, **options):
    defaults = {"env": Corridor, "state_key": "observation", "num_generations": 5, "max_completion_length": 400}
    return toys.make_trainer(folder, **defaults | EXACT | options)


@pytest.fixture
def asked(monkeypatch):
    """The prompt of every request that the real policy gets."""
    prompts, make = [], TransformersPolicy.stream

    def stream(policy):
        made = make(policy)
        add = made.add
        made.add = lambda key, request: (prompts.append(request.prompt_ids), add(key, request))[1]
        return made

    monkeypatch.setattr(TransformersPolicy, "stream", stream)
    return prompts


def seen_by(tree, node, history):
    before = tree.path(node)[:-1]
    return tree.prompt_ids + sum((on.turn.ids + on.turn.observation_ids for on in before[-(history or 99) :]), ())


def by_hand(trees, credits_of, history=None):
    """The gradient of the mean over tokens, with one plain pass of the first weights for each turn."""
    model, total, tokens = toys.make_model(toys.make_tokenizer()), 0, 0
    for tree in trees:
        for node, credit in credits_of(tree):
            seen, ids = seen_by(tree, node, history), node.turn.ids
            logits = model(torch.tensor([seen + ids])).logits[0, len(seen) - 1 : -1]
            logprobs = logits.log_softmax(-1)[range(len(ids)), ids]
            assert logprobs.tolist() == pytest.approx(node.turn.logprobs, abs=1e-4)
            total, tokens = total + credit * logprobs.sum(), tokens + len(ids)
    return torch.cat([each.flatten() for each in torch.autograd.grad(-total / tokens, list(model.parameters()))])


def each_node_once(tree):
    return list(zip(tree.nodes, InheritedCredit().of_nodes(tree), strict=True))[1:]


def along_paths(estimator):
    def credits_of(tree):
        for leaf, credit in zip(tree.leaves, estimator(tree), strict=True):
            yield from zip(tree.path(leaf), credit if isinstance(credit, list) else [credit] * leaf.depth, strict=True)

    return credits_of


def check(gradient, expected):
    assert gradient.norm() > 1e-3
    torch.testing.assert_close(gradient, expected, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize(("history", "packs"), [(1, True), (1, False), (2, True), (None, True)])
@pytest.mark.slow_after_first
def test_the_graph_trains_each_turn_once_on_what_it_was_sampled_from(tmp_path, asked, history, packs):
    options = {"strategy": "infotree-graph", "history_turns": history, "pack_trees": packs, "prompts_per_step": 4}
    trainer = trainer_of(tmp_path, **options)
    (gradient,) = toys.train_for_gradients(trainer)
    trees, log = list(load_trees(tmp_path / "trees")), trainer.state.log_history[0]
    turns = [(tree, node) for tree in trees for node in tree.nodes[1:]]
    assert trainer._packs == packs
    assert any(node.visits > 1 for _, node in turns)
    assert max(node.depth for _, node in turns) > 3
    assert sorted(asked) == sorted(seen_by(tree, node, history) for tree, node in turns)
    assert sorted(asked) == sorted(tuple(row.ids[: row.trained[0]]) for row in rows_of(trees, by_turn=True))
    check(gradient, by_hand(trees, each_node_once, history))
    assert log["tokens/trained"] == log["tokens/sampled"] == sum(len(node.turn.ids) for _, node in turns)
    assert log["turns/sampled"] == len(turns)


@pytest.mark.parametrize(
    ("options", "estimator"),
    [
        ({"strategy": "gigpo", "discount": 0.8, "gigpo_weight": 2}, GroupInGroup(discount=0.8, weight=2)),
        ({"strategy": "flat", "discount": 0.8}, GroupAdvantage(discount=0.8)),
        ({"strategy": "tree-grpo"}, lambda tree: [leaf.advantage for leaf in tree.leaves]),
    ],
    ids=["gigpo", "discounted flat", "a tree whose shared turns are trained by each leaf"],
)
@pytest.mark.slow_after_first
def test_the_rivals_gradients_with_a_short_history(tmp_path, options, estimator):
    (gradient,) = toys.train_for_gradients(trainer_of(tmp_path, history_turns=2, prompts_per_step=3, **options))
    trees = list(load_trees(tmp_path / "trees"))
    assert len({leaf.depth for tree in trees for leaf in tree.leaves if leaf.turn.is_win}) > 1
    check(gradient, by_hand(trees, along_paths(estimator), 2))


@pytest.mark.slow
def test_a_short_history_outlasts_the_models_context_even_where_cut_offs_are_masked(tmp_path):
    model = toys.make_model(toys.make_tokenizer(), "gpt2")
    model.config.n_positions = 30
    options = {"strategy": "flat", "history_turns": 1, "mask_truncated_completions": True, "prompts_per_step": 8}
    trainer_of(tmp_path, model=model, **options).train()
    trees = list(load_trees(tmp_path / "trees"))
    assert {leaf.turn.ending for tree in trees for leaf in tree.leaves} >= {"token_limit", "truncated"}
    assert max(len(tree.tokens(leaf)[0]) for tree in trees for leaf in tree.leaves) > 30
    assert max(len(row.ids) for row in rows_of(trees, mask_token_limit=True)) <= 30


def test_resampling_fills_the_step_with_mixed_trees_and_counts_the_rest_as_spent(tmp_path):
    options = {"strategy": "flat", "num_generations": 4, "prompts_per_step": 3, "resample": 20}
    trainer = toys.make_trainer(tmp_path, env=Picky(), **options, **EXACT)
    (gradient,) = toys.train_for_gradients(trainer)
    trees, log = list(load_trees(tmp_path / "trees")), trainer.state.log_history[0]
    mixed = [tree for tree in trees if tree.is_mixed]
    assert len(mixed) == 3 < len(trees) == len({tree.seed for tree in trees})
    assert all((leaf.advantage is not None) == tree.is_mixed for tree in trees for leaf in tree.leaves)
    check(gradient, by_hand(mixed, along_paths(GroupAdvantage())))
    sampled, trained = (sum(len(n.turn.ids) for tree in some for n in tree.nodes) for some in (trees, mixed))
    assert (log["tokens/sampled"], log["tokens/trained"]) == (sampled, trained)


@pytest.mark.slow
def test_resampling_gives_up_after_its_rounds(tmp_path):
    hopeless = type("Hopeless", (Corridor,), {"step": lambda self, action: ("", 0.0, True, False, {})})
    trainer = trainer_of(tmp_path, env=hopeless, strategy="flat", resample=2)
    (gradient,) = toys.train_for_gradients(trainer)
    assert len(list(load_trees(tmp_path / "trees"))) == 2 * 3
    assert not gradient.any()


@pytest.mark.parametrize(
    "options",
    [
        {"state_key": lambda env: env.square, "history_turns": 1},
        {"strategy": "infotree-graph+dps+cw-grpo", "rescue": "all", "resample": 1, "train_seeds": 12},
        {"strategy": "infotree-pooled", "resample": 2, "state_key": f"{__name__}:square_of"},
    ],
    ids=["a function as the key", "every extra", "a pool"],
)
@pytest.mark.slow_after_first
@pytest.mark.slow
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, options):
    options = {"strategy": "infotree-graph", "max_steps": 2, "save_strategy": "steps", "save_steps": 1} | options
    whole, resumed = trainer_of(tmp_path / "whole", **options), trainer_of(tmp_path / "resumed", **options)
    start = toys.weights(whole.model)
    whole.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "whole" / "checkpoint-1"))
    assert torch.equal(toys.weights(whole.model), toys.weights(resumed.model))
    assert not torch.equal(toys.weights(whole.model), start)
    later = list(load_trees(tmp_path / "resumed" / "trees"))
    assert later == [tree for tree in load_trees(tmp_path / "whole" / "trees") if tree.step == 1]
    for tree in later:
        pairs = {(node.key, node.turn.observation or "0") for node in tree.nodes if not node.is_leaf}
        assert len(pairs) == len(dict(pairs)) == len({square for _, square in pairs}) > 1
    saved = torch.load(tmp_path / "whole" / "checkpoint-1" / "training_args.bin", weights_only=False)
    assert type(saved.state_key) is str
    assert saved.state_key == json.loads(whole.args.to_json_string())["state_key"]


@pytest.mark.parametrize("name", ["<lambda>", "misspelled"])
def test_a_key_whose_name_leads_nowhere_is_refused(tmp_path, name):
    with pytest.raises(ValueError, match=f"state_key names .*{name}.*no function"):
        trainer_of(tmp_path, state_key=f"{__name__}:{name}")
