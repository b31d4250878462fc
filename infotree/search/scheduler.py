"""Grows many trees at once. No branch waits for another, but for the end of its own tree's round."""

import random
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack, closing

from infotree.agents.loop import Player
from infotree.agents.runner import Runner, Work
from infotree.errors import InfrastructureError
from infotree.search.env import TreeSearchEnv
from infotree.search.growth import Growth
from infotree.search.mixture import Envs, locate, named
from infotree.search.rollout import Rollout
from infotree.search.strategy import Strategy
from infotree.search.tree import Tree


class RolloutsFailedError(InfrastructureError):
    """No rollout of these `trees` came to an end."""

    def __init__(self, trees: list[Tree]) -> None:
        self.trees = trees
        last = [error for tree in trees for error in tree.errors][-1]
        super().__init__(f"Every rollout of {len(trees)} trees failed. The last error was {last}")


class TreeSearch:
    """Grows rollout trees with an agent.

    Args:
        agent: Plays the episodes.
        strategy: How trees are grown and credited. By default InfoTree's, with 16 leaves.
        max_branches: No further tree starts while it would take the live episodes past this. Twice as many trees as
            fill it may hold snapshots.
        threads: How many tool calls run at once.
        lockstep: Wait for all tool calls before sampling. It is slower, but batches are the same in every run, and so
            is their rounding.

    Attributes:
        seconds: The time of the last run spent sampling ("generate"), and waiting with nothing to sample ("tools").
    """

    def __init__(
        self,
        agent: Player,
        strategy: Strategy | None = None,
        max_branches: int = 128,
        threads: int = 16,
        *,
        lockstep: bool = False,
    ) -> None:
        if min(max_branches, threads) < 1:
            raise ValueError(f"max_branches and threads must be 1 or more, not {max_branches} and {threads}.")
        self.agent, self.strategy = agent, strategy or Strategy()
        self.max_branches, self.threads, self.lockstep = max_branches, threads, lockstep
        self.seconds: dict[str, float] = {}

    def grow(self, env: Envs, tasks: Iterable[int], seed: int | Sequence[int] = 0) -> list[Tree]:
        """Grow one tree for each task index, on forks of `env`. `seed` is one for all, or one for each tree.

        With a list or dict of environments, the indices run through the tasks of each in turn.

        Raises:
            InfrastructureError: Every rollout failed. Single failures are retried, then dropped and counted.
        """
        with closing(self.as_finished(env, tasks, seed)) as finished:
            trees = [tree for _, tree in sorted(finished, key=lambda pair: pair[0])]
        if any(tree.errors for tree in trees) and not any(tree.leaves for tree in trees):
            raise RolloutsFailedError(trees)
        return trees

    def as_finished(
        self, env: Envs, tasks: Iterable[int], seed: int | Sequence[int] = 0
    ) -> Generator[tuple[int, Tree], None, None]:
        """As `grow`, but yield each tree with its place in `tasks` as soon as it is whole. Close it to stop early."""
        tasks, envs = list(tasks), named(env)
        seeds = [int(s) for s in seed] if isinstance(seed, Iterable) else tree_seeds(len(tasks), seed)
        if len(seeds) != len(tasks):
            raise ValueError(f"Give one seed, or one for each of the {len(tasks)} tasks, not {len(seeds)}.")
        with ExitStack() as stack:
            blanks = {
                name: stack.enter_context((e if isinstance(e, TreeSearchEnv) else TreeSearchEnv(e)).snapshot())
                for name, e in dict(envs).items()
            }
            forest = stack.enter_context(closing(_Forest(self.agent)))
            # It ends first: no thread may use a sandbox that is closing.
            runner = stack.enter_context(Runner(self.agent.policy, self.threads, self.lockstep))
            self.seconds = runner.seconds
            waiting = deque(enumerate(zip(tasks, seeds, strict=True)))
            while waiting or runner.is_busy:
                while waiting and self._has_room(forest):
                    place, (task, tree_seed) = waiting.popleft()
                    name, index = locate(envs, task)
                    forest.plant(place, Growth(blanks[name], index, tree_seed, self.strategy, name), runner)
                runner.advance()
                while forest.finished:
                    yield forest.finished.popleft()

    def _has_room(self, forest: "_Forest") -> bool:
        initial = self.strategy.budget.initial
        if len(forest.growing) >= 2 * max(self.max_branches // initial, 1):
            return False
        return not forest.growing or forest.branches + initial * (forest.starting + 1) <= self.max_branches


class _Forest:
    """The trees that are growing."""

    def __init__(self, agent: Player) -> None:
        self._agent = agent
        self.growing: dict[Growth, int] = {}
        self.finished: deque[tuple[int, Tree]] = deque()
        self.starting = self.branches = 0

    def plant(self, place: int, growth: Growth, runner: Runner) -> None:
        self.growing[growth] = place
        self.starting += 1
        runner.spawn(self._set_up(growth, runner))

    def close(self) -> None:
        with ExitStack() as stack:
            for growth in self.growing:
                stack.callback(growth.close)

    def _set_up(self, growth: Growth, runner: Runner) -> Work[None]:
        yield from growth.set_up(self._agent)
        self.starting -= 1
        yield from self._go_on(growth, runner)

    def _play(self, rollout: Rollout, growth: Growth, runner: Runner) -> Work[None]:
        yield from rollout.play(self._agent)
        self.branches -= 1
        yield from self._go_on(growth, runner)

    def _go_on(self, growth: Growth, runner: Runner) -> Work[None]:
        for rollout in growth.advance():
            self.branches += 1
            runner.spawn(self._play(rollout, growth, runner))
        if not growth.running:
            growth.credit()
            self.finished.append((self.growing[growth], growth.tree))
            yield growth.close
            del self.growing[growth]
        elif growth.needs_sweep:
            yield growth.sweep


def tree_seeds(count: int, *origin: object) -> list[int]:
    """Unrelated seeds for a batch of trees. The same origin, such as a seed and a step, gives the same ones."""
    generator = random.Random("/".join(map(str, origin)))
    return [generator.getrandbits(63) for _ in range(count)]
