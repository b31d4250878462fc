"""Values and credit on graphs that are small enough to solve by hand."""

import math
import random
from collections import Counter
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from infotree import tool_call
from infotree.agents import Turn
from infotree.envs.adapters import DiscreteText
from infotree.envs.making import EpisodeOptions, ready
from infotree.search import Frontier, GroupAdvantage, InheritedCredit, Strategy, Tree, load_trees, save_trees
from infotree.search.graph import states_of, turn_values
from infotree.search.records.tallies import summarise, tally
from infotree.search.strategies.baselines.gigpo import GroupInGroup
from tests.search.trees import SumEnv, add_times, search_of, starting_totals

RAW = InheritedCredit(discount=0.5, prior=1.0, scale=False)


def tree_of(*episodes):
    """An episode is its steps: a state's letter, or (letter, reward), and last a reward or (letter, reward, "cut")."""
    tree = Tree("graph")
    tree.root.key = ord("S")
    for episode in episodes:
        add(tree, tree.root, episode)
    return tree


def add(tree, start, episode):
    steps = [
        (each, 0) if isinstance(each, str) else each if isinstance(each, tuple) else (None, each) for each in episode
    ]
    turns, total = [], start.turn.reward
    for place, (_, reward, *cut) in enumerate(steps, start=1):
        total += reward
        ending = None if place < len(steps) else "truncated" if cut else "answer"
        turns.append(Turn("", (len(tree.nodes) + place,), (0.0,), (0.0,), reward=total, ending=ending))
    nodes = tree.add_rollout(start, turns)
    for node, (letter, *_) in zip(nodes, steps, strict=True):
        node.key = ord(letter) if letter and letter != "-" else None
    return nodes


def q(tree, discount=0.5):
    return turn_values(tree, states_of(tree), discount)[1:].tolist()


def test_a_loser_is_credited_for_reaching_a_state_from_which_another_won():
    tree = tree_of(["A", 1], ["A", 0], ["B", 0])
    assert q(tree) == [0.25, 1, 0.25, 0, 0, 0]
    # From S: 1/4 against the mean of 1/4 and 0. From A: 3/4 of the gap of 1, and half of the discounted 1/8.
    assert RAW.of_nodes(tree)[1:] == pytest.approx([0.125, 0.75 + 1 / 32, 0.125, -0.75 + 1 / 32, -0.25, -0.125])
    assert replace(RAW, merge=False).of_nodes(tree)[3] == pytest.approx(-0.25)
    assert np.square(replace(RAW, scale=True).of_nodes(tree)[1:]).mean() == pytest.approx(1)


def test_a_loop_has_its_exact_value_and_is_blamed():
    tree = tree_of(["S", 1])  # V = (1 + V / 2) / 2
    assert q(tree) == pytest.approx([1 / 3, 1])
    loop, win = RAW.of_nodes(tree)[1:]
    assert loop == pytest.approx(-2 / 3)
    assert q(tree, 1.0) == pytest.approx([1, 1])
    assert win == pytest.approx(0.75 * 2 / 3 + 0.5 * 0.5 * loop)


def test_a_cut_off_episode_takes_the_value_of_a_known_state():
    assert q(tree_of(["A", 1], [("A", 0, "cut")], [("B", 0, "cut")])) == [0.5, 1, 0.5, 0]
    endless = tree_of([("A", 1), ("S", 1, "cut")])
    assert all(map(math.isfinite, q(endless, 1.0) + q(endless, 0.99)))


@pytest.mark.parametrize("loss", [-1, 0.25, 100])
def test_what_a_cut_off_is_paid_as_an_ending_is_not_added_to_its_states_value(loss):
    tree = tree_of(["A", loss + 1], [("A", loss, "cut")], [("B", loss, "cut")])
    assert q(tree) == pytest.approx([0.5, 1, 0.5, 0])


def test_partial_credit_at_the_turn_limit_is_paid_once_so_stalling_never_beats_a_win():
    values = q(tree_of([1], [0], ["A", "A", ("A", 0.5, "cut")]), 0.95)
    assert values[-1] == 0.5
    assert max(values[1:]) < values[0]


def test_where_each_step_costs_a_cut_off_in_a_loop_is_not_as_good_as_the_goal():
    tree = tree_of([("A", -1), -1], [("B", -1), ("B", -1), ("B", -1, "cut")])
    assert q(tree) == pytest.approx([-1, 0, -2, -2, -2])


def test_step_rewards_count_from_their_own_turn_on():
    tree = tree_of([("-", 2), 1], [("-", 0), 0])
    assert q(tree) == [2.5, 1, 0, 0]
    assert RAW.of_nodes(tree)[1:] == pytest.approx([2.5, 1.25, -2.5, -1.25])


@pytest.mark.parametrize("estimator", [InheritedCredit(), GroupAdvantage(discount=0.9), GroupInGroup()])
def test_a_discount_never_pays_for_stalling_and_no_scale_matters(estimator):
    def credits(win, loss):
        tree = tree_of([loss], ["-", "-", loss], ["-", win])
        return [each if isinstance(each, float) else each[0] for each in estimator(tree)]

    quick, slow, won = credits(1, -1)
    assert quick == pytest.approx(slow)
    assert won > 0 > slow
    assert credits(100.9, 100.6) == pytest.approx(credits(1, -1), abs=2e-3) == credits(0.9, 0.6)


def test_all_lost_gives_nothing_and_all_won_prefers_the_shorter():
    assert not any(InheritedCredit().of_nodes(tree_of([-1], ["A", "S", -1])))
    short, long, _ = InheritedCredit().of_nodes(tree_of([1], ["A", 1]))[1:]
    assert short > 0 > long


@pytest.mark.parametrize("seed", range(5))
def test_with_no_discount_and_no_fork_it_is_leave_one_out_reinforce(seed):
    rng = random.Random(seed)
    tree = tree_of(*([*[("-", rng.random()) for _ in range(rng.randrange(4))], rng.gauss()] for _ in range(5)))
    rewards = [leaf.turn.reward for leaf in tree.leaves]
    for reward, turns in zip(rewards, InheritedCredit(1.0, scale=False)(tree), strict=True):
        assert turns == pytest.approx([reward - (sum(rewards) - reward) / 4] * len(turns))


def test_a_shared_turn_is_trained_once():
    tree = tree_of([0])
    shared, _ = add(tree, tree.root, ["A", 1])
    add(tree, shared, [0])
    assert [[each is not None for each in turns] for turns in InheritedCredit()(tree)] == [[1], [1, 1], [0, 1]]


def test_masking_an_episode_that_ran_out_of_tokens_leaves_its_shared_turns_trained():
    tree = tree_of(["A", -1])
    tree.nodes[2].turn = replace(tree.nodes[2].turn, ending="token_limit")
    add(tree, tree.nodes[1], [1])
    assert [[each is not None for each in turns] for turns in InheritedCredit()(tree)] == [[0, 1], [1, 1]]


def test_turns_whose_text_was_not_stored_do_not_look_alike():
    tree = tree_of(["-", 1], ["-", 0]).without_text()
    assert states_of(tree) == [0, 1, 2, 3, 4]


def test_equal_turns_merge_without_a_key_and_a_key_tells_them_apart():
    turn, end = Turn("a", (1,), (0.0,), (0.0,), "x", (2,)), Turn("b", (3,), (0.0,), (0.0,), ending="answer")
    tree = Tree("tokens")
    for turns in ([turn, turn, end], [turn, turn, end], [replace(turn, observation="y", observation_ids=(4,)), end]):
        tree.add_rollout(tree.root, turns)
    assert states_of(tree) == [0, 1, 2, 3, 1, 2, 6, 7, 8]
    tree.nodes[1].key, tree.nodes[4].key = 0, 1
    assert len(set(states_of(tree))) == len(tree.nodes)


def chances(tree):
    inner = [node for node in tree.nodes if node.children]
    weights = [math.exp(sum(terms.values())) for terms in Frontier()(tree, inner)]
    return [weight / sum(weights) for weight in weights]


def test_the_frontier_is_the_shallowest_node_of_states_seldom_left():
    assert chances(tree_of(["A", "B", 0], ["B", 0])) == pytest.approx([1 / 6, 4 / 6, 0, 1 / 6])


def test_after_a_win_it_is_on_the_rarer_outcomes_path():
    root, on_the_way = 0.375 * 0.625 / 3, 0.75 * 0.25
    wanted = [root / (root + on_the_way), on_the_way / (root + on_the_way), 0, 0]
    assert chances(tree_of(["A", 1], ["B", 0], ["C", 0])) == pytest.approx(wanted)


def test_gigpo_adds_each_turns_standing_among_those_from_its_state():
    credits = GroupInGroup(GroupAdvantage(scale=False), discount=0.5)(tree_of(["A", 1], ["A", 0], ["B", 0]))
    assert np.array(credits) == pytest.approx(np.array([[1, 2 / 3 + 0.5], [-0.5, -1 / 3 - 0.5], [-0.5, -1 / 3]]))


def lake(key):
    game = gym.make("FrozenLake-v1", render_mode="ansi", is_slippery=False, max_episode_steps=12)
    return ready(DiscreteText(game, ["left", "down", "right", "up"]), options=EpisodeOptions(state_key=key))


def wander(context, rng):
    return rng.choice(["left", "down", "right", "up", "down", "right", "hm"])


@pytest.mark.parametrize(
    "key", ["observation", lambda env: env.unwrapped.s, lambda env, observation: (env.unwrapped.s,)]
)
@pytest.mark.slow_after_first
def test_equal_squares_of_a_lake_are_one_state_and_are_stored(key, tmp_path):
    trees = search_of(wander, Strategy.preset("infotree-graph", 32)).grow(lake(key), range(4))
    for tree in trees:
        boards = [(n.turn.observation or tree.prompt).rpartition("up.\n")[2] for n in tree.nodes if n.key is not None]
        keys = [node.key for node in tree.nodes if node.key is not None]
        assert len(set(zip(boards, keys, strict=True))) == len(set(keys)) == len(set(boards))
        assert len(tree.leaves) == 32
    assert all(Counter(node.key for node in tree.nodes)[tree.root.key] > 1 for tree in trees)
    assert max(tree.nodes[node].depth for tree in trees for s in tree.selections for node in s.chosen) > 6
    figures = summarise(tally(trees))
    assert figures["tokens/trained"] == figures["tokens/sampled"]
    save_trees(trees, tmp_path / "trees.jsonl")
    assert list(load_trees(tmp_path / "trees.jsonl")) == trees


class Parity(SumEnv):
    def state_key(self):
        return self.total % 2


def test_a_tool_envs_own_key_is_read_and_must_be_hashable():
    [tree] = search_of(add_times(3), Strategy.preset("flat")).grow(Parity(), [0])
    assert {node.key for node in tree.nodes if not node.is_leaf} == {0, 1}
    with pytest.raises(TypeError, match="hashable value"):
        search_of(add_times(1)).grow(type("Listed", (SumEnv,), {"state_key": lambda self: []})(), [0])


def test_a_call_past_the_cap_is_a_loss_and_takes_no_states_value():
    [tree] = search_of(lambda *_: tool_call("add", n=2), Strategy.preset("flat", 2)).grow(Parity(), [0])
    assert [(leaf.turn.ending, leaf.key) for leaf in tree.leaves] == [("truncated", None)] * 2


def test_a_tree_that_only_wins_stops_early():
    env = type("Easy", (SumEnv,), {"grade": lambda *_: True})()
    [tree] = search_of(add_times(2), Strategy.preset("infotree-graph")).grow(env, [0])
    assert len(tree.leaves) == 2


@pytest.mark.parametrize("part", ["budget", "selector", "estimator"])
@pytest.mark.parametrize("other", ["infotree", "infotree-pooled", "at2po", "tree-grpo+cw-grpo", "gigpo"])
@pytest.mark.slow_after_first
def test_each_part_works_with_those_of_other_presets(part, other):
    graph, theirs = Strategy.preset("infotree-graph", 8), Strategy.preset(other, 8)
    for strategy in (replace(theirs, **{part: getattr(graph, part)}), replace(graph, **{part: getattr(theirs, part)})):
        trees = search_of(add_times(3), strategy).grow(Parity(), range(4))
        assert all(len(starting_totals(tree)) == 1 and not tree.errors for tree in trees)
        assert any(leaf.advantage for tree in trees for leaf in tree.leaves)


@pytest.mark.parametrize(("discount", "turns"), [(0.95, 200), (0.95, 1000), (0.5, 600)])
@pytest.mark.parametrize(("win", "loss"), [(2, None), (None, 2), (None, None)])
def test_the_deciding_turn_gets_the_most_at_any_length(discount, turns, win, loss):
    tree = tree_of(["-"] * ((win or turns) - 1) + [1], ["-"] * ((loss or turns) - 1) + [-1])
    won, lost = InheritedCredit(discount)(tree)
    assert won[0] == pytest.approx(-lost[0])
    assert won[0] > max(won[1:]) >= min(won[1:]) > 0.4
    assert lost[0] < min(lost[1:]) <= max(lost[1:]) < -0.4


def test_a_late_deciding_turn_gets_the_most_where_it_was_forked():
    tree = tree_of(["-"] * 199 + [1], ["-"] * 199 + [-1])
    first, *_ = add(tree, tree.nodes[150], ["-"] * 49 + [-1])
    gains = InheritedCredit().of_nodes(tree)
    assert max(range(len(gains)), key=lambda node: abs(gains[node])) in (151, first.id)
