"""A slow rollout holds up its own tree's next round, and nothing else."""

import itertools
import threading
import time

import pytest

from infotree import tool
from infotree.search import Strategy
from infotree.search.strategies.pooling import NodeOutcomes, Pooled, PooledBid
from tests.search.trees import SumEnv, add_or_answer, add_times, search_of, starting_totals


def held_up(until, nth=0):
    """All lose. The `nth` grading of task 0 lasts until so many of other tasks are done, and says if they came."""
    own, others, released, outcome = itertools.count(), itertools.count(1), threading.Event(), []

    class HeldUp(SumEnv):
        uses_global_random = False

        def grade(self, task, answer):
            if task.id != "task-0" and next(others) >= until:
                released.set()
            elif task.id == "task-0" and next(own) == nth:
                outcome.append(released.wait(20))
            return False

    return HeldUp(), outcome


# The pool gives them one round, of 6 leaves, and keeps the rest until it has seen every tree.
@pytest.mark.parametrize(("name", "leaves"), [("infotree", 24), ("infotree-graph", 24), ("infotree-pooled", 12)])
def test_other_trees_spend_their_budget_while_one_first_rollout_hangs(name, leaves):
    env, outcome = held_up(until=leaves)
    trees = search_of(add_times(2), Strategy.preset(name, 8), eager=True).grow(env, range(4))
    assert outcome == [True]
    assert sum(len(tree.leaves) for tree in trees) == 4 * 8


def test_the_pool_goes_on_while_one_of_its_own_leaves_hangs():
    env, outcome = held_up(until=20, nth=2)  # in rounds, the others would stop after 6 + 7 leaves
    trees = search_of(add_times(2), Strategy.preset("infotree-pooled", 8), eager=True).grow(env, range(4))
    assert outcome == [True]
    assert sum(len(tree.leaves) for tree in trees) == 4 * 8


@pytest.mark.parametrize("max_branches", [1, 5, 128])
def test_an_eager_pool_spends_exactly_its_budget_on_sound_forks(max_branches):
    strategy = Strategy.preset("infotree-pooled", 8, rescue="all")
    trees = search_of(add_or_answer(0.8), strategy, eager=True, max_branches=max_branches).grow(SumEnv(), [0, 1] * 5)
    assert sum(len(tree.leaves) - bool(tree.rescue) for tree in trees) == 80
    assert not any(tree.errors for tree in trees)
    assert all(len(starting_totals(tree)) <= 1 for tree in trees)
    assert any(node for tree in trees for selection in tree.selections for node in selection.chosen)


def test_quick_trees_leave_a_part_of_the_pool_to_slow_and_hard_ones():
    class SlowIsHopeless(SumEnv):
        def grade(self, task, answer):
            return task.id != "task-0" and super().grade(task, answer)

    def write(context, rng):
        return add_times(5 if "Game 0." in context else 1)(context, rng)

    def leaves_of_the_slow(eager):
        search = search_of(write, Strategy.preset("infotree-pooled"), eager=eager, lockstep=True)
        return sum(len(tree.leaves) for tree in search.grow(SlowIsHopeless(), [0] * 2 + [1] * 6)[:2])

    assert leaves_of_the_slow(eager=True) >= 0.9 * leaves_of_the_slow(eager=False) > 2 * 16


def test_a_node_that_cannot_be_forked_stays_open_for_the_rollouts_that_have_yet_to_try():
    class Unrepeatable(SumEnv):
        fork_by, uses_global_random = "replay", False

        @tool
        def add(self, n: int) -> str:
            """Add.

            Args:
                n: How much.
            """
            time.sleep(n / 100_000)  # so that rollouts end one by one
            return f"{super().add(n)} at {time.time_ns()}"

    search = search_of(add_times(2), Strategy.preset("infotree-pooled"), eager=True, threads=2)
    trees = search.grow(Unrepeatable(), range(4))
    assert any("ForkError" in error for tree in trees for error in tree.errors)
    assert sum(len(tree.leaves) for tree in trees) == 64


def test_a_round_that_goes_out_in_parts_is_shared_as_a_whole_one():
    pool, bids = (
        Pooled(8),
        [
            PooledBid([NodeOutcomes(0, 0, 4)], 4, 0),
            PooledBid([NodeOutcomes(0, 2, 2)], 4, 1),
            PooledBid([NodeOutcomes(0, 1, 0)], 1, 0),
        ],
    )
    none = [[], [], []], [0, 0, 0]
    first = pool.give(bids, 5, *none)
    then = pool.give(bids, 7, first, list(map(len, first)))
    assert [a + b for a, b in zip(first, then, strict=True)] == pool.give(bids, 12, *none)
    assert then != pool.give(bids, 7, *none)


@pytest.mark.parametrize(("theirs", "exchanges_bids"), [(8, False), (7, True)])
def test_processes_with_few_trees_still_share_one_pool(theirs, exchanges_bids):
    gathered = []

    def gather(items):
        gathered.append(items)
        return [*items, theirs] if len(gathered) == 1 else items

    search = search_of(add_times(1), Strategy.preset("infotree-pooled", 4), eager=True, gather=gather)
    assert sum(len(tree.leaves) for tree in search.grow(SumEnv(), [0] * 8)) == 32
    assert (len(gathered) > 1) == exchanges_bids
