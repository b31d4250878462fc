"""Each baseline on a small tree, with the values that its rule gives by hand."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from infotree.envs.graders.judge import Judge, JudgeError
from infotree.search import GroupAdvantage, HierarchicalAdvantage, Strategy, Tree, load_trees, save_trees
from infotree.search.nodes import Origin
from infotree.search.strategies.baselines import aero, at2po, cw_grpo, deepsearch, dps, rc_grpo, tree_grpo, xrpo
from infotree.search.strategies.presets import EXTRAS, PRESETS
from tests.search.trees import (
    CHAT,
    TOKENIZER,
    SumEnv,
    add_or_answer,
    add_times,
    end,
    flat_tree,
    search_of,
    starting_totals,
    step,
    worked_tree,
)


def grow(name, write=None, tasks=(0,), env=None, **options):
    return search_of(write or add_times(2), Strategy.preset(name, **options)).grow(env or SumEnv(), tasks)


def with_logprob(turn, logprob):
    return replace(turn, logprobs=(logprob,) * len(turn.ids))


class Hopeless(SumEnv):
    def grade(self, task, answer):
        return False


@pytest.mark.parametrize("name", [*PRESETS, *EXTRAS, "infotree+dps+cw-grpo"])
@pytest.mark.slow_after_first
def test_every_preset_keeps_its_budget_forks_soundly_and_is_recorded_whole(name, tmp_path):
    trees = grow(name, add_or_answer(0.7), range(4))
    leaves = sum(len(tree.leaves) for tree in trees)
    assert leaves == 64 or (name in ("aero", "infotree-graph") and leaves < 64)
    assert all(len(starting_totals(tree)) == 1 for tree in trees)
    assert any(leaf.advantage for tree in trees for leaf in tree.leaves)
    assert grow(name, add_or_answer(0.7), range(4)) == trees
    save_trees(trees, tmp_path / "trees.jsonl")
    assert list(load_trees(tmp_path)) == trees


@pytest.mark.parametrize(("children", "levels"), [(None, [4, 16, 16]), (2, [2, 4, 8, 16])])
def test_a_fixed_tree_fills_level_after_level(children, levels):
    [tree] = grow("fixed-tree", add_times(len(levels) - 1), initial_rollouts=children)
    assert list(Counter(node.depth for node in tree.nodes[1:]).values()) == levels


def test_tree_grpo_expands_each_of_four_trees_three_times_at_uniform_nodes():
    trees = grow("tree-grpo", tasks=[0] * 30)
    assert all(Counter(tree.origin(leaf).group for leaf in tree.leaves) == dict.fromkeys(range(4), 4) for tree in trees)
    depths = Counter(tree.nodes[node].depth for tree in trees for s in tree.selections for node in s.chosen)
    depths[0] = sum(len(tree.root.children) - 4 for tree in trees)
    assert depths.total() == 360
    assert all(90 < depths[depth] < 150 for depth in range(3))


def test_tree_grpo_adds_the_z_scores_within_a_tree_and_across_trees():
    tree = Tree("two")
    for group, reward in [(0, 1), (0, -1), (1, -1), (1, -1)]:
        tree.add_rollout(tree.root, [end(reward)], Origin(group=group))
    assert tree_grpo.advantages(tree) == pytest.approx([0.7071 + 1.5, -0.7071 - 0.5, -0.5, -0.5], abs=1e-3)


def test_at2po_weighs_children_by_a_softmax_of_their_surprise():
    tree = worked_tree()
    tree.nodes[2].turn = with_logprob(tree.nodes[2].turn, -1 - math.log(3))  # a1 weighs three times as much as a2
    a = 0.75 * 1.5 + 0.25 * -0.5
    assert sum(at2po.advantages(tree), []) == pytest.approx([a, 1.5, a, -0.5, -0.5, -0.5], abs=1e-3)  # noqa: RUF017
    assert at2po.most_surprising(tree, [tree.nodes[1]]) == [{"surprise": 1.0, "siblings": -0.1}]
    [grown] = grow("at2po", leaves=22)
    assert (len(grown.root.children), [len(s.chosen) for s in grown.selections]) == (10, [6, 6])


def test_deepsearch_lets_a_success_overwrite_and_outlast_failures():
    tree = Tree("deep")
    a, _ = tree.add_rollout(tree.root, [step(), end(-1)])
    assert deepsearch.values(tree) == pytest.approx([-1 / 3, -2 / 3, -1])
    for reward in (1, -1, 1):
        tree.add_rollout(a, [end(reward)])
    assert deepsearch.values(tree)[:2] == pytest.approx([2 / 3, 4 / 3])
    tree.add_rollout(tree.root, [end(1)])
    assert deepsearch.advantages(tree)[0] == pytest.approx([math.tanh(4 / 3) - 0.2, -1.2])


def test_deepsearch_restarts_below_the_best_parent_at_the_sibling_that_the_descent_takes():
    tree = Tree("frontier")
    won = tree.add_rollout(tree.root, [step(), step(), end(1)])
    lost = tree.add_rollout(tree.root, [step(), step(), end(-1)])
    scores = [sum(terms.values()) for terms in deepsearch.FrontierPriority(4)(tree, [*won[:2], *lost[:2]])]
    first, second = 0.4 * math.tanh(0.25) + 0.005, 0.01 * math.sqrt(0.5)
    assert scores == pytest.approx([first, 0.4 * math.tanh(0.5) + second, first - 1, -0.4 * math.tanh(0.5) + second])


def three_calls():
    tree = Tree("calls", prompt="Go.")
    turns = [replace(step(), text="x", observation=seen) for seen in ("1", "NameError: y", "1", "2")]
    tree.add_rollout(tree.root, [*turns, end(1)])
    tree.add_rollout(tree.root, [*turns, end(-1)])
    return tree


def test_cw_grpo_moves_a_winners_advantage_to_its_useful_turns():
    assert cw_grpo.Contribution(lambda tree: [0.5, -0.5])(three_calls()) == [[1.0, 0.0, 0.0, 1.0, 0.5], -0.5]
    assert Strategy.preset("infotree+cw-grpo").estimator.base == HierarchicalAdvantage()


def test_cw_grpo_multiplies_a_judges_marks_and_keeps_the_advantage_if_it_fails(monkeypatch):
    verdicts = ["11", "10", "01", "00"]

    def ask(*_):
        if not verdicts:
            raise JudgeError("down")
        return verdicts.pop(0)

    monkeypatch.setattr(Judge, "ask", ask)
    estimator, tree = cw_grpo.Contribution(lambda tree: [0.5, -0.5], "judge"), three_calls()
    assert estimator(tree) == [[2.0, 0.0, 0.0, 0.0, 0.5], -0.5]
    assert (estimator(tree), tree.errors) == ([0.5, -0.5], ["JudgeError: down"])


def test_xrpo_gives_rollouts_where_the_interval_narrows_most():
    narrowing = 3.1824 * 0.5 / 2 - 2.7764 * 0.5 / math.sqrt(5)
    assert xrpo.priority(4, 0.5, 0) == pytest.approx(narrowing + 0.1 * math.sqrt(math.log(2) / 4), abs=1e-4)
    pool, trees = xrpo.Uncertainty(leaves=8), [flat_tree(1, 3), flat_tree(0, 4)]
    mixed, uniform = pool.share(pool.bids(trees, [[], []], 0), 0)
    assert ([order.rollouts for order in mixed], uniform) == ([4], [])


def test_xrpo_shows_unsolved_tasks_the_most_similar_solved_ones():
    strategy = Strategy.preset("xrpo", 8)
    [pool] = strategy.learners
    pool.learn([("Game 0. Or so.", "alpha"), ("A Game", "beta"), ("Other", "third"), ("Game 0.", "its own")])
    [tree] = search_of(add_times(1), strategy).grow(Hopeless(), [0])
    prompts = [TOKENIZER.decode(tree.tokens(leaf)[0]) for leaf in tree.leaves]
    assert ["alpha" in prompt and "beta" in prompt for prompt in prompts] == [False] * 2 + [True] * 6
    assert not any("third" in prompt or "its own" in prompt for prompt in prompts)
    assert pool.report(tree, 0) is None


def test_xrpo_raises_the_advantage_of_unlikely_wins():
    tree = Tree("novel")
    for reward, logprob in [(1, -1.1), (1, -3.0), (1, -0.1), (-1, -0.4), (-1, -0.4)]:
        tree.add_rollout(tree.root, [with_logprob(end(reward), logprob)])
    win, *_, loss = GroupAdvantage()(tree)
    assert xrpo.Novelty()(tree) == pytest.approx([win + 2.5 * (1 - math.exp(-0.1)), 1.5 * win, win, loss, loss])


def test_dps_updates_its_beliefs_and_chooses_the_likeliest_mixed():
    chooser = dps.LikelyMixed()
    trees = {5: flat_tree(1, 1), 6: flat_tree(0, 2), 7: flat_tree(2, 0), 8: Tree("failed")}
    chooser.learn([chooser.report(tree, task) for task, tree in trees.items()])
    assert (chooser.state["tasks"], chooser.state["beliefs"]) == ([5, 6, 7], [[0, 1, 0], [1, 0, 0], [0, 0, 1]])
    np.testing.assert_allclose(chooser.state["counts"][0], [[1, 4 / 3, 1]] * 3)
    asked = []
    assert chooser.choose(lambda n: asked.append(n) or [7, 6, 9, 5, 8], 3) == [5, 9, 8]  # 0.4, then a third twice
    assert asked == [24]
    chooser.learn([(5, dps.ALL_RIGHT)])
    np.testing.assert_allclose(chooser.state["counts"][0], [[1, 7 / 6, 1], [1, 7 / 6, 2], [1, 7 / 6, 1]])
    np.testing.assert_allclose(chooser.state["beliefs"][1], [0.4, 0.3, 0.3])


def test_aero_samples_on_only_until_a_success():
    class Seldom(SumEnv):
        def grade(self, task, answer):
            return self.total % 9 == 0

    trees = grow("aero", tasks=[0] * 30, env=Seldom())
    assert {8, 10, 16} <= {len(tree.leaves) for tree in trees}
    for tree in trees:
        first = next((place for place, leaf in enumerate(tree.leaves) if leaf.turn.reward > 0), 15)
        assert len(tree.leaves) == max(8, first // 2 * 2 + 2)


@pytest.mark.parametrize(
    ("wins", "losses", "expected"),
    [(1, 7, [0.707, -0.707] + [None] * 6), (3, 1, [0.5] * 3 + [-1.5]), (0, 8, [-1 / 3] * 4 + [None] * 4)],
)
def test_aero_keeps_a_balanced_few(wins, losses, expected):
    assert aero.advantages(flat_tree(wins, losses)) == pytest.approx(expected, abs=1e-3)


def test_rc_grpo_tags_each_rollout_and_trains_it_under_its_tag():
    strategy = Strategy.preset("rc-grpo")
    search = search_of(add_times(1), strategy)
    [tree] = search.grow(SumEnv(), [0])
    assert {tree.origin(leaf).hint for leaf in tree.leaves} == {rc_grpo.HIGH, rc_grpo.LOW}
    asked = {request.prompt_ids for batch in search.agent.policy.batches for request in batch}
    for leaf in tree.leaves:
        ids = tree.tokens(leaf)[0]
        assert tuple(ids[: -len(leaf.turn.ids)]) in asked
        assert tree.origin(leaf).hint in TOKENIZER.decode(ids)
    assert "Reward" not in str(tree.without_text())

    [test] = search_of(add_times(1), Strategy(strategy.budget.independent(5))).grow(SumEnv(), [0])
    assert [test.origin(leaf).hint for leaf in test.leaves] == [rc_grpo.HIGH] * 5

    for leaf, example in zip(tree.leaves, rc_grpo.tagged_examples([tree], CHAT, []), strict=True):
        assert (rc_grpo.HIGH in TOKENIZER.decode(example["input_ids"])) == (leaf.turn.reward > 0)
        assert [i for i in example["labels"] if i != -100] == [i for node in tree.path(leaf) for i in node.turn.ids]
