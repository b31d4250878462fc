import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from infotree.search import Budget, Strategy, Tree
from infotree.search.records.tallies import summarise, tally
from infotree.search.strategies.pooling import NodeOutcomes, Pooled, PooledBid
from infotree.search.strategies.rescue import Rescue
from tests.search.test_failures import flaky
from tests.search.trees import SumEnv, add_or_answer, add_times, end, search_of, step


class Uneven(SumEnv):
    """Task 0 is hopeless, task 1 is hard, and the others are won half the time."""

    def grade(self, task, answer):
        return {"task-0": False, "task-1": self.total % 20 == 0}.get(task.id, self.total % 2 == 0)


@pytest.mark.parametrize("options", [{}, {"eager": True, "lockstep": True}], ids=["rounds", "eager"])
@pytest.mark.slow_after_first
def test_pooled_leaves_go_to_uniform_trees_and_hopeless_ones_are_given_up(options):
    tasks = [0, *[1] * 7, *[2] * 24]
    pooled, flat = (
        search_of(add_times(2), Strategy.preset(name, 8), **options).grow(Uneven(), tasks)
        for name in ("infotree-pooled", "flat")
    )
    assert sum(len(tree.leaves) for tree in pooled) == 8 * 32
    assert 8 < len(pooled[0].leaves) <= 32
    assert sum(len(tree.leaves) for tree in pooled[1:8]) > 8 * 7
    assert sum(tree.is_mixed for tree in pooled) > sum(tree.is_mixed for tree in flat)
    assert any(tree.selections for tree in pooled)
    assert [tree.weight * len(tree.leaves) for tree in pooled] == pytest.approx([8] * 32)


def test_a_tree_stops_at_four_times_the_mean_budget():
    bids = [PooledBid([NodeOutcomes(0, 0, 4)], 4, 0), *[PooledBid([NodeOutcomes(0, 2, 2)], 4, 1)] * 20]
    assert [order.rollouts for order in Pooled(8, rounds=1, refinement=1e-9).share(bids, 0)[0]] == [28]


def test_leaves_that_no_tree_gains_from_are_spread_evenly():
    shares = Pooled(8, rounds=1, refinement=0).share([PooledBid([NodeOutcomes(0, 2, 2)], 4, 1)] * 20, 0)
    assert [[order.rollouts for order in orders] for orders in shares] == [[4]] * 20


@pytest.mark.parametrize(
    ("start", "chance"),
    [
        (NodeOutcomes(0, 0, 4), 0.25),
        (NodeOutcomes(0, 4, 0), 0.75),
        (NodeOutcomes(1, 1, 0, entropy_share=0.5), 0.5),
        (NodeOutcomes(1, 0, 1, entropy_share=0.5), 0.5 / 3),  # of the losses, a third went wrong only after the node
        (NodeOutcomes(1, 0, 1, entropy_share=0.0), 0.0),
        (NodeOutcomes(1, 1, 1, entropy_share=0.5), 0.25),
    ],
)
def test_the_chance_of_contrast(start, chance):
    assert start.chance_of_contrast(0.25) == pytest.approx(chance)


def test_a_leaf_starts_late_if_the_doubt_lies_late_and_at_the_root_if_it_lies_early():
    def choice(entropies):
        tree = Tree("won")
        node, _ = tree.add_rollout(tree.root, [step(entropies=entropies[:9]), end(1, entropies[9:])])
        pool = Pooled(2, rounds=1)
        [[order]] = pool.share(pool.bids([tree], [[node]], 0), 0)
        return order.node

    assert (choice((0.0,) * 9 + (1.0,)), choice((1.0,) + (0.0,) * 9)) == (1, 0)


@pytest.mark.parametrize("name", ["infotree-pooled", "xrpo"])
def test_two_processes_share_one_pool_as_one_would(name):
    barrier, parts = threading.Barrier(2, timeout=60), [None, None]

    def grow(rank):
        def gather(items):
            parts[rank] = items
            barrier.wait()
            joined = parts[0] + parts[1]
            barrier.wait()
            return joined

        search = search_of(add_or_answer(0.7), Strategy.preset(name), gather=gather)
        return search.grow(Uneven(), [[0, 1], [2, 3]][rank], [[4, 5], [6, 7]][rank])

    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(grow, range(2))
    alone = search_of(add_or_answer(0.7), Strategy.preset(name), max_branches=1).grow(Uneven(), range(4), range(4, 8))
    assert first + second == alone
    assert sum(len(tree.leaves) for tree in first) != 32


def test_a_rescue_is_one_hotter_rollout_from_the_root_of_each_uniform_tree():
    search = search_of(add_times(1), Strategy.preset("infotree", rescue="all"))
    hopeless, mixed = search.grow(Uneven(), [0, 2])
    assert (len(hopeless.leaves), len(mixed.leaves), mixed.rescue) == (17, 16, None)
    assert hopeless.path(hopeless.rescue)[0].origin.temperature == 1.2
    temperatures = [request.temperature for batch in search.agent.policy.batches for request in batch]
    assert temperatures[-3:] == [1.0, 1.2, 1.2]
    figures = summarise(tally([hopeless, mixed]))
    assert (figures["rescue/share"], figures["rescue/success_rate"]) == (0.5, 0)


@pytest.mark.parametrize(("share", "rescued"), [(None, [0.9]), (0.5, [0.4, 0.9]), (0.0, [])])
def test_the_allocator_fires_above_one_half_or_on_its_best_share(share, rescued):
    rescue = Rescue(at_random=0.0, best_share=share, allocator=lambda trees: [0.1, 0.4, 0.9, 0.2])
    trees = search_of(add_times(1), Strategy(Budget(2, 2), pools=(rescue,))).grow(Uneven(), [0] * 4)
    assert [tree.rescue_chance for tree in trees if tree.rescue] == rescued


@pytest.mark.parametrize("options", [{"best_share": 0.0}, {"allocator": list}])
def test_a_rescue_of_all_trees_refuses_what_would_pick_among_them(options):
    with pytest.raises(ValueError, match="Without at_random"):
        Rescue(**options)


def test_the_lot_does_not_depend_on_the_allocator():
    def by_lot(chance):
        rescue = Rescue(at_random=0.25, allocator=lambda trees: [chance] * len(trees))
        trees = search_of(add_times(0), Strategy(Budget(1, 1), pools=(rescue,))).grow(Uneven(), [0] * 80)
        return [bool(tree.rescue) and tree.origin(tree.rescue).rescue == "lot" for tree in trees]

    assert by_lot(0.0) == by_lot(1.0) == by_lot(None)
    assert 10 < sum(by_lot(0.0)) < 30


def test_a_task_that_cannot_be_set_up_stays_out_of_the_pool():
    strategy = Strategy.preset("infotree-pooled", rescue="all")
    trees = search_of(add_times(1), strategy).grow(flaky("setup", lambda env, n: env.task.id == "task-1"), range(3))
    assert (sum(len(tree.leaves) - bool(tree.rescue) for tree in trees), trees[1].dropped) == (32, 16)
