"""Every preset and figure, on rewards that are not +1 and -1."""

import json
from dataclasses import replace

import pytest

from infotree import tool_call
from infotree.evaluation import evaluate
from infotree.evaluation.summary import describe
from infotree.search import Strategy, Tree, load_trees, save_trees
from infotree.search.records.tallies import summarise, tally
from infotree.search.strategies.presets import EXTRAS, PRESETS
from tests.envs.test_open_contract import Pay
from tests.search.trees import SumEnv, add_or_answer, end, search_of


class Graded(SumEnv):
    def grade(self, task, answer):
        low, high = self.data
        return {"parity": high if self.total % 2 == 0 else low}


def grown(preset, low, high):
    env = Graded((low, high), max_tool_calls=50)
    env.win_reward = high
    return search_of(add_or_answer(0.6), Strategy.preset(preset, 8), lockstep=True).grow(env, range(4))


@pytest.mark.parametrize("preset", [*PRESETS, *EXTRAS])
@pytest.mark.slow_after_first
def test_a_preset_grows_and_credits_alike_on_any_scale(preset):
    plain = grown(preset, -1, 1)
    assert any(tree.is_mixed for tree in plain)
    for scale in [(0.6, 0.9), (100.6, 100.9), (-700, -200)]:
        for one, other in zip(plain, grown(preset, *scale), strict=True):
            assert [(n.parent, n.turn.text) for n in other.nodes] == [(n.parent, n.turn.text) for n in one.nodes]
            assert other.is_mixed == one.is_mixed
            assert [n.advantage for n in other.leaves] == pytest.approx([n.advantage for n in one.leaves], abs=5e-3)


def tree_of(*rewards):
    tree = Tree("rewards")
    for reward in rewards:
        tree.add_rollout(tree.root, [end(reward)])
    return tree


def test_mixed_means_that_rewards_differ_by_more_than_rounding():
    cases = [(0.6, 0.9), (100.6, 100.9), (-3, -2), (0.3, 0.1 + 0.2), (5,)]
    assert [tree_of(*rewards).is_mixed for rewards in cases] == [True, True, True, False, False]


def test_step_rewards_count_once_on_each_branch():
    def write(context, rng):
        if "paid" not in context:
            return tool_call("pay", amount=0.1)
        return tool_call("pay", amount=rng.choice([0.2, 1]), done=True)

    [tree] = search_of(write).grow(Pay(), [0])
    assert any(len(node.children) > 1 for node in tree.nodes[1:])
    assert {(round(leaf.turn.reward, 9), leaf.turn.is_win) for leaf in tree.leaves} == {(0.3, False), (1.1, True)}


def test_wins_and_parts_are_stored_and_counted(tmp_path):
    trees = grown("flat", 0.6, 0.9)
    save_trees(trees, tmp_path / "trees.jsonl")
    assert json.loads((tmp_path / "trees.jsonl").read_text().splitlines()[0])["format_version"] == 2
    assert list(load_trees(tmp_path / "trees.jsonl")) == trees
    figures = summarise(tally(trees))
    assert 0 < figures["success_rate"] < 1
    assert figures["reward"] == figures["rewards/parity/mean"] == pytest.approx(0.6 + 0.3 * figures["success_rate"])


def test_a_cutoff_that_pays_best_is_counted():
    tree = tree_of(-20, -10)
    assert "truncated/paid_best" not in summarise(tally([tree]))
    tree.add_rollout(tree.root, [end(-1, ending="token_limit")])
    assert summarise(tally([tree]))["truncated/paid_best"] == 1


def test_evaluation_gives_the_mean_reward_and_counts_only_full_marks_as_wins(tmp_path):
    summary = evaluate(Graded((0.5, 1.0), max_tool_calls=50), search_of(add_or_answer(0.6)).agent, tmp_path, 4)
    share, reward = summary["scores"]["mean@4"]["value"], summary["rewards"]["reward"]
    assert 0 < share < 1
    assert reward["low"] < reward["value"] == pytest.approx(0.5 + share / 2)
    assert "mean reward, parity" in describe(summary)


@pytest.mark.parametrize(("won", "is_counted"), [(False, True), (True, False)])
def test_a_turn_limit_that_pays_best_is_counted_unless_lasting_so_long_wins(won, is_counted):
    tree = tree_of(-20, -10)
    tree.add_rollout(tree.root, [replace(end(0, ending="truncated"), won=won)])
    assert ("truncated/paid_best" in summarise(tally([tree]))) == is_counted
