"""One growing tree, with its running rollouts and the states from which more can start."""

import random
from collections import Counter, deque
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from infotree.agents.loop import AgentLike, Turn
from infotree.agents.runner import Work
from infotree.search.candidates import Allowance
from infotree.search.contexts import SavedContext
from infotree.search.env import EnvSnapshot
from infotree.search.nodes import Node, RolledBack
from infotree.search.rollout import Rollout, RolloutRules
from infotree.search.roots import Root
from infotree.search.snapshots import NodeState, SnapshotStore
from infotree.search.starts import Start, state_name
from infotree.search.strategies.budgets import Order
from infotree.search.strategies.strategy import Strategy
from infotree.search.tree import Tree

T = TypeVar("T")


@dataclass(eq=False)
class Expansion:
    """The rollouts of one order, which join their tree together. Each first rollout from the root is one too."""

    order: Order
    stale: int = 0  # the expansions that were still running when its node was scored
    waits: bool = True  # whether it joins the tree only with the other expansions of its round
    round: int = 0
    rollouts: list[Rollout] = field(default_factory=list)

    @property
    def is_done(self) -> bool:
        return all(rollout.result for rollout in self.rollouts)


class TreeBuilder:
    """Turns orders into rollouts, and finished rollouts into nodes. The rules in `pacing.py` decide when.

    `blank` is a snapshot of the environment. `Root` forks it, and resets the fork to the task. `memory` is the bytes
    that the tree's snapshots may take.
    """

    def __init__(self, start: Start, blank: EnvSnapshot, strategy: Strategy, agent: AgentLike, memory: float) -> None:
        self.tree = Tree(task_id=f"#{start.task}", env=start.env, seed=start.seed)
        self.tree.restart_turns = len(start.turns) if start.is_restart else None
        self.tree.task_index, self.tree.reset_seed = int(start.task), start.reset_seed
        self._forced = start.forced
        self.strategy, self.snapshots = strategy, SnapshotStore()
        self.expansions: list[Expansion] = []  # that have not joined the tree, in the order of their start
        self.rng = random.Random(start.seed)
        self.rng.getrandbits(32)  # `starts_of` has used this draw as the reset seed
        self._root = Root(self.tree, start, blank, agent, single=strategy.leaves == 1 and not strategy.pools)
        self._states: dict[int, NodeState] = {}  # of the root and the candidates, by node id
        self._key_numbers: dict[Hashable, int] = {}
        self._rounds = 0
        # Equal shares, fixed in advance, since handing out what is free would make the tree depend on timing.
        self._allowance = Allowance(strategy.budget.snapshots_per_rollout, memory / strategy.leaves)
        # A tree is looked at whenever one of its rollouts ends, and these spare it a pass over all the others.
        self.running_from: Counter[int] = Counter()  # how many of `running` start at each node
        self._awaited: deque[Expansion] = deque()  # those that wait for their round, and may not be done
        self._unforked: deque[Rollout] = deque()  # those whose fork may yet fail
        self._running = 0

    @property
    def running(self) -> list[Rollout]:
        """The rollouts that have started and have not joined the tree."""
        return [rollout for expansion in self.expansions for rollout in expansion.rollouts]

    @property
    def candidates(self) -> list[Node]:
        """The nodes below the root that have a snapshot, and so can be expanded."""
        return [self.tree.nodes[node] for node in self._states if node != 0]

    @property
    def committed(self) -> int:
        """The rollouts that have used up their part of the budget, or are running."""
        return self.tree.spent + self._running

    @property
    def may_fail_to_fork(self) -> bool:
        """Whether a running rollout has not got its environment, and so might give its leaf back to the budget."""
        return _has_more(self._unforked, 0, lambda each: not (each.has_forked or each.result == "leaf"))

    def awaits_more_than(self, count: int) -> bool:
        """Return whether more than this many of the expansions that join the tree by rounds are unfinished."""
        return _has_more(self._awaited, count, lambda each: not each.is_done)

    def set_up(self) -> Work[None]:
        if context := (yield from self._root.set_up()):
            self._states[0] = self.snapshots.keep(self._root, SavedContext(context))  # a `Root` forks like a snapshot
            self._set_key(self.tree.root, self._root.key)
        else:
            self.tree.dropped = self.strategy.leaves

    def start_round(self, expansions: Sequence[Expansion], more_to_come: bool) -> list[Rollout]:
        """Return the rollouts of these expansions, to be played. They take snapshots only if `more_to_come`."""
        for expansion in expansions:
            expansion.round, expansion.rollouts = self._rounds, self._rollouts(expansion.order, more_to_come)
        self.expansions += expansions
        self._rounds += 1
        rollouts = [rollout for expansion in expansions for rollout in expansion.rollouts]
        self._awaited += [expansion for expansion in expansions if expansion.waits]
        self._unforked += rollouts
        self.running_from.update(rollout.from_node.id for rollout in rollouts)
        self._running += len(rollouts)
        return rollouts

    def add(self, expansion: Expansion) -> None:
        """Add a finished expansion's rollouts to the tree."""
        self._remove(expansion)
        for rollout in expansion.rollouts:
            if rollout.result == "leaf":
                nodes = self.tree.add_rollout(rollout.from_node, rollout.turns, rollout.origin)
                nodes[-1].round = expansion.round
                next(node for node in nodes if not node.turn.cut).luck = rollout.seed
                self._states |= {nodes[index].id: state for index, state in rollout.states.items()}
                for index, key in rollout.keys.items():
                    self._set_key(nodes[index], None if nodes[index].turn.ending == "token_limit" else key)
            elif rollout.result == "dropped":
                self.tree.dropped += 1
            elif rollout.from_node.id in self._states:  # it cannot be forked, so the next round picks another node
                self.snapshots.release(self._states.pop(rollout.from_node.id))

    def roll_back(self, expansion: Expansion) -> None:
        """Discard a finished expansion, and keep its turns only as a record."""
        self._remove(expansion)
        self.tree.rolled_back.append(RolledBack(expansion.order.node or 0, [each.turns for each in expansion.rollouts]))
        self.snapshots.release(*(state for each in expansion.rollouts for state in each.states.values()))

    def keep_candidates(self, nodes: Collection[int]) -> None:
        """Give up all candidates but these, and those from which a rollout is running."""
        surplus = self._states.keys() - self.running_from.keys() - {0, *nodes}
        self.snapshots.release(*map(self._states.pop, surplus))

    def closers(self) -> list[Callable[[], None]]:
        """Return functions that together close all that the tree holds. They may run side by side."""
        envs = [rollout.close_env for rollout in self.running if rollout.has_env]
        # The store lacks the root if the set-up failed.
        return [self._root.close, partial(self.snapshots.close_unused, everything=True), *envs]

    def close(self) -> None:
        with ExitStack() as stack:  # closes the rest even if one fails or is interrupted
            for close in self.closers():
                stack.callback(close)

    def _remove(self, expansion: Expansion) -> None:
        self.expansions.remove(expansion)
        self._running -= len(expansion.rollouts)
        for rollout in expansion.rollouts:
            self.running_from[rollout.from_node.id] -= 1
            if not self.running_from[rollout.from_node.id]:
                del self.running_from[rollout.from_node.id]
            if not (rollout.has_forked or rollout.result == "leaf"):
                self._unforked.remove(rollout)

    def _set_key(self, node: Node, key: Hashable | None) -> None:
        """Give the node the number of its `state_key`, so that equal states of the tree have equal numbers."""
        if key is not None:
            node.key = self._key_numbers.setdefault(key, len(self._key_numbers))
            if (trace := self.tree._trace) and node.key == len(trace.keys):
                trace.keys.append(state_name(key))

    def _rollouts(self, order: Order, more_to_come: bool) -> list[Rollout]:
        tree, budget, root = self.tree, self.strategy.budget, self._root
        node, origin = tree.nodes[order.node or 0], order.origin
        snapshot, context = self._states[node.id].snapshot, self._states[node.id].context
        if origin and origin.hint:
            origin, hinted = root.with_hint(origin, context.whole())
            context = SavedContext(hinted)

        def is_candidate(depth: int, turn: Turn) -> bool:
            # A node with no calls left is not worth a fork, unless its turn goes on or a user may reply.
            has_choices = turn.cut or root.converses or turn.tool_calls < tree.max_tool_calls
            return more_to_come and order.forks and depth <= budget.max_depth and has_choices

        rules = RolloutRules(is_candidate, root.repeats_steps, self.strategy.cuts, self._allowance, self._forced)
        states = [self.snapshots.keep(snapshot, context) for _ in range(order.rollouts)]
        return [Rollout(tree, node, state, self.snapshots, self.rng.getrandbits(63), origin, rules) for state in states]


def _has_more(queue: deque[T], count: int, is_open: Callable[[T], bool]) -> bool:
    """Return whether more than `count` items are open. Those that are not never will be again, and leave the queue."""
    found: list[T] = []
    while queue and len(found) <= count:
        if is_open(item := queue.popleft()):
            found.append(item)
    queue.extendleft(reversed(found))
    return len(found) > count
