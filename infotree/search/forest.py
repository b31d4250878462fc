"""The trees of one search, on their way from waiting to growing, resting and finished."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from infotree.agents.loop import AgentLike
from infotree.agents.runner import Runner, Work, close_all
from infotree.search.builder import Expansion, TreeBuilder
from infotree.search.pacing import Rounds
from infotree.search.rollout import Rollout, tidy_up
from infotree.search.strategies.applying import assign_advantages, ranked, recorded, scores_of
from infotree.search.strategies.budgets import Order
from infotree.search.tree import Tree


class Forest:
    """Plays the trees' rollouts on a runner. A tree that has used its budget rests if a pool may give it more."""

    def __init__(
        self, builders: Iterable[TreeBuilder], pacing: Rounds, agent: AgentLike, runner: Runner, max_branches: int
    ) -> None:
        self._pacing, self._agent, self._runner, self._max_branches = pacing, agent, runner, max_branches
        self.waiting = deque(enumerate(builders))
        self.growing: dict[TreeBuilder, int] = {}  # each with its index in the batch; resting trees are among them
        self.resting: dict[TreeBuilder, None] = {}  # in the order in which they came to rest
        self.finished: deque[tuple[int, Tree]] = deque()
        self.room = max_branches  # how many more episodes may run at once
        self.has_changed = False  # whether a rollout or set-up has ended since a pool last cleared this
        self._setting_up = 0

    @property
    def is_idle(self) -> bool:
        return not (self.waiting or self._runner.is_busy)

    def admit(self) -> None:
        """Set up as many waiting trees as there is room for."""
        while self.waiting:
            index, builder = self.waiting[0]
            initial, active = builder.strategy.budget.initial, len(self.growing) - len(self.resting)
            is_crowded = active >= 2 * max(self._max_branches // initial, 1)  # each may hold snapshots
            if is_crowded or (active and initial * (self._setting_up + 1) > self.room):
                return
            self.waiting.popleft()
            self.growing[builder] = index
            self._setting_up += 1
            self._runner.spawn(self._set_up(builder))

    def grant(self, builder: TreeBuilder, orders: Sequence[Order], waits: bool) -> None:
        """Start the rollouts that a pool has ordered for a resting tree."""
        strategy, tree = builder.strategy, builder.tree
        if nodes := [order.node for order in orders if order.node]:
            tree.selections.append(recorded(scores_of(strategy.selector, tree, builder.candidates), nodes))
        expansions = [Expansion(order, waits=waits) for order in orders]
        self._spawn(builder, builder.start_round(expansions, strategy._pooled_snapshots > 0))

    def until_idle(self) -> Iterator[None]:
        """Yield for as long as there is work. Each item asks `TreeSearch` to move the runner on once more."""
        while not self.is_idle:
            yield

    def run_to_end(self) -> Iterator[None]:
        """Yield until no rollout is left, and then until the trees that rested for a pool are finished too."""
        yield from self.until_idle()
        for builder in list(self.growing):
            self._runner.spawn(self._finish(builder))
        yield from self.until_idle()

    def close(self) -> None:
        close_all([close for builder in self.growing for close in builder.closers()])

    def _spawn(self, builder: TreeBuilder, rollouts: list[Rollout]) -> None:
        self.room -= len(rollouts)
        for rollout in rollouts:
            self._runner.spawn(self._play(builder, rollout))

    def _set_up(self, builder: TreeBuilder) -> Work[None]:
        yield from builder.set_up()
        self._setting_up -= 1
        yield from self._on_work_done(builder)

    def _play(self, builder: TreeBuilder, rollout: Rollout) -> Work[None]:
        yield from rollout.play(self._agent)
        self.room += 1
        yield from self._on_work_done(builder)

    def _on_work_done(self, builder: TreeBuilder) -> Work[None]:
        """Start the tree's next rollouts, or else finish it or let it rest."""
        self._spawn(builder, self._pacing.next_rollouts(builder))
        self.has_changed = True
        if not (builder.expansions or builder.strategy.pools):
            yield from self._finish(builder)
        elif not any(each.waits for each in builder.expansions):
            self._rest(builder)
        if builder.snapshots.unused:
            yield from tidy_up(builder.snapshots.close_unused)

    def _rest(self, builder: TreeBuilder) -> None:
        """Keep only the snapshots that a pool may ask for, since all trees of the step rest at once."""
        strategy = builder.strategy
        scores = scores_of(strategy.selector, builder.tree, builder.candidates) if strategy._pooled_snapshots else {}
        builder.keep_candidates([node for node in ranked(scores, builder.rng) if node][: strategy._pooled_snapshots])
        self.resting[builder] = None

    def _finish(self, builder: TreeBuilder) -> Work[None]:
        yield lambda: assign_advantages(builder.tree, builder.strategy)  # on a worker thread, as it may ask a judge
        self.finished.append((self.growing[builder], builder.tree))
        yield from tidy_up(builder.close)
        del self.growing[builder]
