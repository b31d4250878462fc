"""Trees that start after some turns."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest

from infotree import tool
from infotree.agents import Agent
from infotree.search import Budget, Strategy, TreeSearch, load_trees, save_trees
from infotree.search.archive.findings import ways_of
from infotree.search.nodes import Origin
from infotree.search.starts import starts_of
from infotree.search.strategies.budgets import Order
from infotree.train.packing.rows import rows_of
from tests.agents.scripted import ScriptedPolicy, logprob_of
from tests.search.trees import CHAT, TOKENIZER, SumEnv, add_or_answer, add_times, search_of, starting_totals


def midway(env, search, turns=2):
    """The start after the first turns of a longest episode, that episode's tree, and the node there."""
    start = replace(starts_of(env, [1], [7])[0], is_traced=True)
    [tree] = search.grow_from(env, [start])
    node = tree.turns(max(tree.leaves, key=lambda leaf: leaf.depth))[turns - 1][-1]
    return replace(start, seed=8, turns=tuple(ways_of(tree, start)[node.id])), tree, node


def test_tasks_are_numbered_through_the_environments():
    starts = starts_of({"a": SumEnv(), "b": SumEnv()}, [0, 3, 4, 7], range(4))
    assert [(each.env, each.task) for each in starts] == [("a", 0), ("a", 3), ("b", 0), ("b", 3)]


def test_a_tree_goes_on_from_the_state_and_the_tokens_after_its_first_turns():
    search = search_of(add_times(4), Strategy(Budget(6, 2)))
    start, earlier, node = midway(SumEnv(), search)
    [tree] = search.grow_from(SumEnv(), [start])
    assert list(tree.prompt_ids) == earlier.tokens(node)[0]
    assert starting_totals(tree) == {int(node.turn.observation.removeprefix("total="))}
    assert [(leaf.depth, leaf.turn.tool_calls) for leaf in tree.leaves] == [(3, 4)] * 6
    assert all(row.trained[0] >= len(tree.prompt_ids) for row in rows_of([tree]))


class Hinting(Budget):
    def orders(self, tree, spent, candidates, rng):
        return [Order(origin=Origin(hint="Try hard." * (n % 2))) for n in range(self.leaves)]


@pytest.mark.parametrize("history", [None, 1, 3])
def test_each_token_is_trained_on_the_input_that_it_was_sampled_from(history, tmp_path):
    policy = ScriptedPolicy(TOKENIZER, lambda *given: add_or_answer(0.85)(*given) + "<|im_end|>")
    search = TreeSearch(Agent(policy, CHAT, history_turns=history), Strategy(Hinting(6, 6)))
    start, *_ = midway(SumEnv(), TreeSearch(search.agent, Strategy(Budget(6, 6))))
    save_trees(grown := search.grow_from(SumEnv(), [start]), tmp_path / "trees.jsonl")
    for tree in (*grown, *load_trees(tmp_path / "trees.jsonl")):
        assert max(leaf.depth for leaf in tree.leaves) > 3
        assert sum(len(row.trained) for row in rows_of([tree])) == sum(len(node.turn.ids) for node in tree.nodes)
        for row in rows_of([tree]):
            wanted = [logprob_of(row.ids[:n].tolist(), row.ids[n]) for n in row.trained]
            assert list(row.logprobs) == pytest.approx(wanted)


class Dice(SumEnv):
    @tool
    def add(self, n: int) -> str:
        """Add.

        Args:
            n: Unused.
        """
        return f"total={self.np_random.integers(10**9)}"


def test_turns_that_lead_to_another_state_give_no_tree():
    search = search_of(add_times(3), Strategy(Budget(2, 2)))
    start, *_ = midway(Dice(), search)
    [tree] = search.grow_from(Dice(), [replace(start, turns=tuple(move._replace(luck=None) for move in start.turns))])
    assert (tree.leaves, tree.dropped, tree.errors) == ([], 2, [])


@pytest.mark.parametrize("options", [{}, {"branch_tokens": 4}])
def test_every_node_is_reached_again_with_the_luck_of_each_rollout_on_its_way(options):
    def write(context, rng):
        return "Let me think about this. " + add_times(3)(context, rng)

    strategy = Strategy.preset("infotree-unbiased", 8, initial_rollouts=1, **options)
    start = replace(starts_of(Dice(), [1], [7])[0], is_traced=True)
    [tree] = search_of(write, strategy).grow_from(Dice(), [start])
    ways = {node: tuple(way) for node, way in ways_of(tree, start).items() if not tree.nodes[node].is_leaf}
    assert max(sum(move.luck is not None for move in way) for way in ways.values()) > 1
    again = search_of(write, Strategy(Budget(1, 1))).grow_from(Dice(), [replace(start, turns=w) for w in ways.values()])
    assert [list(each.prompt_ids) for each in again] == [tree.tokens(tree.nodes[node])[0] for node in ways]


def test_a_states_name_is_the_same_in_every_process():
    code = "from infotree.search.starts import state_name; print(state_name((1, frozenset('abcdefg'))))"
    names = [
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": n}) for n in "12"
    ]
    assert names[0] == names[1]


def test_steps_that_must_not_be_repeated_never_are():
    start, *_ = midway(SumEnv(), search := search_of(add_times(3), Strategy(Budget(2, 2))))
    env = SumEnv()
    env.fork_by = "root"
    with pytest.raises(ValueError, match="kept turns cannot be played"):
        search.grow_from(env, [start])
