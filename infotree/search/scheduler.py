"""`TreeSearch`: the loop that grows many trees at once. A slow episode delays only its own tree."""

import itertools
import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from numbers import Real

import gymnasium

from infotree.agents.loop import AgentLike
from infotree.agents.runner import Runner
from infotree.envs.base import ToolEnv
from infotree.envs.optional import is_a
from infotree.envs.programs.env import ProgramEnv
from infotree.errors import InfrastructureError
from infotree.executors.base import Executor
from infotree.search.builder import TreeBuilder
from infotree.search.candidates import MEGABYTE, SNAPSHOT_MEMORY
from infotree.search.env import TreeSearchEnv
from infotree.search.forest import Forest
from infotree.search.pacing import Rounds, Speculation
from infotree.search.sharing import Gather, share_as_rollouts_end, share_in_rounds
from infotree.search.starts import Envs, Start, named, starts_of, tree_seeds
from infotree.search.strategies.budgets import StreamingPool
from infotree.search.strategies.scaling import RunningScale
from infotree.search.strategies.strategy import Strategy
from infotree.search.tree import Tree

_TREES_TO_POOL = 8  # with fewer trees each, processes share one pool, in rounds


class RolloutsFailedError(InfrastructureError):
    """No rollout of these `trees` came to an end."""

    def __init__(self, trees: list[Tree]) -> None:
        self.trees = trees
        last = [error for tree in trees for error in tree.errors][-1]
        super().__init__(f"Every rollout of {len(trees)} trees failed. The last error was {last}")


class TreeSearch:
    """Grows rollout trees with an agent.

    Args:
        agent: An `Agent` or `ServerAgent`, which samples the rollouts.
        strategy: How trees are grown and their advantages computed. By default `infotree`, with 16 leaves.
        max_branches: A new tree waits while it would take the running episodes past this number. Up to twice as many
            trees as reach that number may keep snapshots.
        threads: How many tool calls run at once.
        lockstep: Start new turns only when no call or turn is running. It is slower, but batches are the same in every
            run, and so is their rounding.
        eager: Let a pooled budget start rollouts as others end, and not in rounds. The trees then depend on timing.
        gather: If several processes share a pooled budget, a function that joins the lists from all of them.
        snapshot_memory: The megabytes that one tree's snapshots may take. Past that, fewer nodes can be expanded.

    Attributes:
        seconds: The time of the last run spent sampling ("generate"), and waiting with nothing to sample ("tools").
    """

    def __init__(
        self,
        agent: AgentLike,
        strategy: Strategy | None = None,
        max_branches: int = 128,
        threads: int = 16,
        *,
        lockstep: bool = False,
        eager: bool = False,
        gather: Gather = list,
        snapshot_memory: float = SNAPSHOT_MEMORY,
    ) -> None:
        if min(max_branches, threads) < 1:
            raise ValueError(f"max_branches and threads must be 1 or more, not {max_branches} and {threads}.")
        if not (is_a(snapshot_memory, Real) and snapshot_memory >= 0):
            raise ValueError(f"snapshot_memory must be 0 or more megabytes, not {snapshot_memory!r}.")
        self._memory = snapshot_memory * MEGABYTE
        self.agent, self.strategy = agent, strategy or Strategy()
        self.max_branches, self.threads, self.lockstep = max_branches, threads, lockstep
        self.eager, self._gather = eager, gather
        self.seconds: dict[str, float] = {}
        self._scale = RunningScale()

    def grow(self, env: Envs, tasks: Iterable[int], seed: int | Sequence[int] = 0) -> list[Tree]:
        """Grow one tree for each task index, on forks of `env`. `seed` is one for all, or one for each tree.

        With a list or dict of environments, the indices run through the tasks of each in turn.

        Raises:
            InfrastructureError: Every rollout failed. Single failures are retried, then dropped and counted.
        """
        return self.grow_from(env, _numbered_starts(env, tasks, seed))

    def grow_from(self, env: Envs, starts: Sequence[Start]) -> list[Tree]:
        """As `grow`, but with a `Start` for each tree. The trainer uses this."""
        with closing(self._as_finished(env, starts)) as finished:
            trees = [tree for _, tree in sorted(finished, key=lambda pair: pair[0])]
        if self.strategy.shared_scale:
            self._scale.apply(trees, self._gather)
        if any(tree.errors for tree in trees) and not any(tree.leaves for tree in trees):
            raise RolloutsFailedError(trees)
        return trees

    def as_finished(
        self, env: Envs, tasks: Iterable[int], seed: int | Sequence[int] = 0
    ) -> Generator[tuple[int, Tree], None, None]:
        """As `grow`, but yield each tree with its place in `tasks` as soon as it is whole. Close it to stop early.

        A strategy's `shared_scale` needs the whole batch, so it is not applied here.
        """
        yield from self._as_finished(env, _numbered_starts(env, tasks, seed))

    def _as_finished(self, env: Envs, starts: Sequence[Start]) -> Generator[tuple[int, Tree], None, None]:
        """Grow a tree from each start, and yield it with the start's index as soon as it is finished."""
        envs, budget = dict(named(env)), self.strategy.budget
        pacing = Speculation(budget) if budget.max_staleness and budget.max_rollbacks else Rounds(budget)
        with ExitStack() as stack:
            blanks = {
                name: stack.enter_context((each if isinstance(each, TreeSearchEnv) else TreeSearchEnv(each)).blank())
                for name, each in envs.items()
            }
            builders = (
                TreeBuilder(start, blanks[start.env], self.strategy, self.agent, self._memory) for start in starts
            )
            runner = Runner(self.agent.policy, _threads_for(envs.values(), self.threads), self.lockstep)
            forest = stack.enter_context(closing(Forest(builders, pacing, self.agent, runner, self.max_branches)))
            stack.enter_context(runner)  # it ends first: no thread may use a sandbox that is closing
            self.seconds = runner.seconds
            # The generators yield for as long as there is work, and a pool's grants its rollouts between two yields.
            # A tree's own rounds need nothing here: `Forest` starts the next whenever a rollout ends.
            for _ in itertools.chain(*self._sharing(forest), forest.run_to_end()):
                forest.admit()
                runner.advance()
                while forest.finished:
                    yield forest.finished.popleft()

    def _sharing(self, forest: Forest) -> Iterator[Iterator[None]]:
        """Yield a phase of the loop for each of the strategy's pools. Only the first can go without rounds."""
        for index, pool in enumerate(self.strategy.pools):
            if self.eager and index == 0 and isinstance(pool, StreamingPool):
                counts = self._gather([len(forest.waiting)])
                if len(counts) == 1 or min(counts) >= _TREES_TO_POOL:
                    yield share_as_rollouts_end(pool, forest, self.strategy.budget.leaves)
                    continue
            yield share_in_rounds(pool, forest, self._gather)


def _numbered_starts(env: Envs, tasks: Iterable[int], seed: int | Sequence[int]) -> list[Start]:
    tasks = list(tasks)
    seeds = [int(each) for each in seed] if isinstance(seed, Iterable) else tree_seeds(len(tasks), seed)
    if len(seeds) != len(tasks):
        raise ValueError(f"Give one seed, or one for each of the {len(tasks)} tasks, not {len(seeds)}.")
    return starts_of(env, tasks, seeds)


def _threads_for(envs: Iterable[gymnasium.Env], threads: int) -> int:
    """Lift the limit where calls may queue for a sandbox or a program's lock, and so could hold every thread."""

    def may_queue(env: object) -> bool:
        executor = env.executor if isinstance(env, ToolEnv) else None
        return isinstance(env, ProgramEnv) or (isinstance(executor, Executor) and executor._queues)

    return sys.maxsize if any(may_queue(env.unwrapped) for env in envs) else threads
