import json
import math
from dataclasses import replace

import numpy as np
import pytest

from infotree.search import UUCB, Strategy, Tree
from infotree.search.nodes import Selection
from infotree.search.strategies.ablations import ABLATIONS, ablated
from tests.search.trees import SumEnv, add_or_answer, end, search_of, step


def two_paths(seed=0):
    """The turn after a is likely and uncertain, and the one after b is neither. Each call costs 3."""
    tree = Tree("two", seed=seed)
    a, deeper, _ = tree.add_rollout(tree.root, [step(1, 3), replace(step(2, 6, (2.0,)), logprobs=(-0.1,)), end(1)])
    b, _ = tree.add_rollout(tree.root, [step(1, 3), end(-1)])
    return tree, [a, b, deeper]


@pytest.mark.parametrize(
    ("name", "term", "expected"),
    [
        ("confidence", "entropy", [-0.05, 0.05, 0]),
        ("constant-cost", "cost", [-0.07, -0.07, -0.14]),
        ("raw-depth", "depth", [-0.05, -0.05, -0.1]),
        ("lookahead", "next", [1 - 0.42 - 0.05 / 3, -1, 1]),
    ],
)
def test_each_changes_its_one_term(name, term, expected):
    scores, plain = ablated(UUCB(), name)(*two_paths()), UUCB()(*two_paths())
    assert [terms.pop(term) for terms in scores] == pytest.approx(expected)
    assert scores == [{key: value for key, value in terms.items() if key != term} for terms in plain]


def test_noise_is_as_large_as_the_entropy_term_and_follows_the_seed():
    firsts = [ablated(UUCB(), "noise")(*two_paths(seed))[0]["entropy"] for seed in [0, *range(20)]]
    assert firsts[0] == firsts[1]
    assert {round(first, 9) for first in firsts} == {0.05, -0.05}


def test_the_learned_selector_comes_to_prefer_what_gave_contrast():
    selector, (tree, nodes) = ablated(UUCB(), "learned"), two_paths()
    before = selector(tree, nodes)
    later = two_paths()[0]
    later.selections.append(Selection({n.id: terms for n, terms in zip(nodes, before, strict=True)}, [1, 4]))
    for node in (1, 4):
        later.add_rollout(later.nodes[node], [end(1)])  # which is news only below b
    selector.learn([selector.report(later, 0)] * 20)
    assert sum(before[0].values()) > sum(before[1].values())
    assert [sum(terms.values()) for terms in selector(tree, nodes)[:2]] == pytest.approx([0, 1], abs=0.02)


def test_per_prompt_weights_move_towards_the_draws_that_paid():
    selector = ablated(UUCB(), "per-prompt")
    trees = [replace(two_paths(seed)[0], prompt="apples") for seed in range(200)]
    reports = [selector.report(tree, 0) for tree in trees]
    selector.learn([(draw, words, int(draw[1] > 0)) for draw, words, _ in reports])  # a higher cost weight pays
    selector.spread = 0

    def cost_scale(prompt):
        tree, nodes = two_paths()
        return selector(replace(tree, prompt=prompt), nodes)[0]["cost"] / UUCB()(tree, nodes)[0]["cost"]

    assert cost_scale("apples") == pytest.approx(math.exp(0.5 / np.sqrt(2 * np.pi)), rel=0.05)
    assert cost_scale("apples") > cost_scale("pears")


@pytest.mark.parametrize("name", ABLATIONS)
@pytest.mark.slow_after_first
def test_each_grows_whole_trees_and_keeps_its_state_as_json(name):
    strategy = Strategy.preset("infotree", ablation=name)
    for _ in range(2):
        trees = search_of(add_or_answer(0.7), strategy).grow(SumEnv(), [0, 1])
        assert [len(tree.leaves) for tree in trees] == [16, 16]
        for learner in strategy.learners:
            learner.learn([learner.report(tree, 0) for tree in trees])
            assert json.loads(json.dumps(learner.state)) == learner.state
