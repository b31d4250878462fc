"""The scheduler's rules for a pool. Each is a generator that grants rollouts, and yields to let them be played."""

import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterator
from typing import Any

from infotree.search.builder import TreeBuilder
from infotree.search.forest import Forest
from infotree.search.strategies.applying import check_orders, one_each
from infotree.search.strategies.budgets import Order, Pool, StreamingPool
from infotree.search.strategies.strategy import name_of

Gather = Callable[[list[Any]], list[Any]]  # joins the lists of all processes, each of which must call it

_PORTIONS = 8  # each grant ranks all trees, so it waits until this fraction of a round's rollouts can start


def share_in_rounds(pool: Pool, forest: Forest, gather: Gather) -> Iterator[None]:
    """Share a pool among the trees of all processes. Each gets all bids in one order, and works out the same shares."""
    part = f"The pool {name_of(pool)}"
    yield from forest.until_idle()
    for round in itertools.count():
        ours = {(each.tree.seed, index): each for each, index in forest.growing.items() if each.tree.leaves}
        bids = pool.bids([each.tree for each in ours.values()], [each.candidates for each in ours.values()], round)
        pairs = list(zip(ours, one_each(part, bids, len(ours), "a bid", "trees"), strict=True))
        all_bids = dict(sorted(gather(pairs), key=lambda pair: pair[0]))
        shares = pool.share(list(all_bids.values()), round) if all_bids else []
        shares = one_each(part, shares, len(all_bids), "a list of orders", "bids")
        if not any(shares):
            return
        queue = deque((ours[key], share) for key, share in zip(all_bids, shares, strict=True) if share and key in ours)
        while queue or not forest.is_idle:
            while queue and forest.room > 0:
                builder, orders = queue.popleft()
                forest.grant(builder, check_orders(part, orders, builder.candidates), waits=True)
            yield


def share_as_rollouts_end(pool: StreamingPool, forest: Forest, own_leaves: int) -> Iterator[None]:
    """Share a pool among this process's trees, which have `own_leaves` each, so that none waits for the slowest."""
    bids: dict[TreeBuilder, Any] = {}
    bid_states: dict[TreeBuilder, object] = {}  # the state of each tree when its bid was made
    recent: Counter[TreeBuilder] = Counter()  # the leaves granted in what would be this round

    def bid(builder: TreeBuilder) -> Any:
        state = builder.tree.spent, [node.id for node in builder.candidates]
        if bid_states.get(builder) != state:
            bid_states[builder], bids[builder] = state, pool.bids([builder.tree], [builder.candidates], 0)[0]
        return bids[builder]

    for _ in forest.until_idle():
        yield
        if forest.waiting or not forest.has_changed:
            continue
        forest.has_changed = False
        builders = [each for each in forest.resting if each.tree.root.visits]
        running = [[rollout.from_node.id for rollout in each.running] for each in builders]
        under_way = sum(map(len, running))
        left = pool.leaves * len(builders) - sum(each.tree.spent for each in builders) - under_way
        pooled = (pool.leaves - own_leaves) * len(builders)
        per_round = max(-(-pooled // pool.rounds), 1)
        # Until all trees have rested, only one round's worth is granted, or quick trees would leave slow ones little.
        free = left - max(pooled - per_round, 0) * (len(forest.resting) < len(forest.growing))
        count = min(free, forest.room, per_round - under_way)
        if count < max(min(free, min(per_round, forest.room + under_way) // _PORTIONS), 1):
            continue
        if recent.total() >= per_round:
            recent.clear()
        given = pool.give(list(map(bid, builders)), count, running, [recent[each] for each in builders])
        for builder, nodes in zip(builders, given, strict=True):
            if nodes:
                recent[builder] += len(nodes)
                forest.grant(builder, [Order(1, node, forks=left > per_round) for node in nodes], waits=False)
