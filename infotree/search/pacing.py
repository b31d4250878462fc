"""The scheduler's rules for one tree: when finished rollouts join it, and when its next round starts."""

from dataclasses import replace

from infotree.search.builder import Expansion, TreeBuilder
from infotree.search.nodes import Selection
from infotree.search.rollout import Rollout
from infotree.search.strategies.applying import check_orders, recorded, scores_of, select, total
from infotree.search.strategies.budgets import Budget, Order
from infotree.search.strategies.strategy import name_of


class Rounds:
    """Starts a round once all rollouts of the last one have ended, so that the seed fixes the tree."""

    ahead = 0  # the expansions that may still be running when the next one starts

    def __init__(self, budget: Budget) -> None:
        self._budget = budget

    def next_rollouts(self, builder: TreeBuilder) -> list[Rollout]:
        """Take in what has finished, and return the rollouts to start now. Call this whenever a rollout ends."""
        started: list[Rollout] = []
        if not builder.awaits_more_than(self.ahead):
            for expansion in [each for each in builder.expansions if each.is_done]:
                self._take_in(builder, expansion)
            while len(builder.expansions) <= self.ahead and (rollouts := self._next_round(builder)):
                started += rollouts
        if not self._may_expand_again(builder):
            builder.keep_candidates(())
        return started

    def _take_in(self, builder: TreeBuilder, expansion: Expansion) -> None:
        builder.add(expansion)

    def _orders(self, builder: TreeBuilder, spent: int) -> list[Order]:
        if spent >= self._budget.leaves:
            return []
        orders = self._budget.orders(builder.tree, spent, builder.candidates, builder.rng)
        return check_orders(f"The budget {name_of(self._budget)}", orders, builder.candidates)

    def _next_round(self, builder: TreeBuilder) -> list[Rollout]:
        tree, stale, spent = builder.tree, len(builder.expansions), builder.committed
        orders = self._orders(builder, spent)
        # A node that the budget names has no score that could go stale, so its rollouts are never rolled back.
        expansions = [Expansion(order) for order in orders if order.node is not None]
        if unplaced := [order for order in orders if order.node is None]:
            busy = builder.running_from  # their scores are about to change
            selection = select(builder.strategy.selector, tree, builder.candidates, len(unplaced), busy, builder.rng)
            # Without a free candidate, wait if other expansions are running, and otherwise sample from the root.
            if nodes := selection.chosen or ([] if stale else [0]):
                tree.selections.append(recorded(selection.scores, nodes, stale))
            expansions += [Expansion(replace(o, node=node), stale) for o, node in zip(unplaced, nodes, strict=False)]
        elif nodes := [order.node for order in orders if order.node]:
            tree.selections.append(Selection({}, nodes))
        spent += sum(each.order.rollouts for each in expansions)
        more_to_come = spent < self._budget.leaves or builder.strategy._pooled_snapshots > 0
        return builder.start_round(expansions, more_to_come) if expansions else []

    def _may_expand_again(self, builder: TreeBuilder) -> bool:
        """Return whether the budget, a pool or a fork that fails may still need a candidate."""
        has_budget = builder.committed < self._budget.leaves or builder.strategy._pooled_snapshots > 0
        return has_budget or builder.may_fail_to_fork


class Speculation(Rounds):
    """Starts an expansion while earlier ones are running, so that trees depend on timing. Training does by default.

    With the budget's `rolls_back`, an expansion is undone if its node then ranks too low. Without it, `max_rollbacks`
    only limits how many such expansions run at once.
    """

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self.ahead = budget.max_staleness

    def _take_in(self, builder: TreeBuilder, expansion: Expansion) -> None:
        if expansion.stale and self._budget.rolls_back and not self._still_ranks(builder, expansion.order.node or 0):
            builder.roll_back(expansion)
        else:
            builder.add(expansion)

    def _still_ranks(self, builder: TreeBuilder, node: int) -> bool:
        """Score the node again. The expansion's own leaves are not in the tree yet, so their rewards have no say."""
        scores = scores_of(builder.strategy.selector, builder.tree, builder.candidates)
        own = total(scores[node])
        better = sum(total(terms) > own for terms in scores.values())
        return better < max(self._budget.rollouts_per_node, self._budget.nodes_per_round)

    def _orders(self, builder: TreeBuilder, spent: int) -> list[Order]:
        """Return the budget's orders, but while others are running only as many as could all be rolled back."""
        orders = super()._orders(builder, spent)
        at_risk = len(builder.tree.rolled_back) + sum(each.stale > 0 for each in builder.expansions)
        return orders[: self._budget.max_rollbacks - at_risk] if builder.expansions else orders

    def _may_expand_again(self, builder: TreeBuilder) -> bool:
        may_roll_back = self._budget.rolls_back and any(each.stale for each in builder.expansions)
        return may_roll_back or super()._may_expand_again(builder)
