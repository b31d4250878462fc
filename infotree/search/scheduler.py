"""Grows many trees at once: each pass samples one turn for every live branch in one batch, then runs the tools."""

import random
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager

import gymnasium

from infotree.agents.loop import Agent
from infotree.errors import InfrastructureError
from infotree.search.env import TreeSearchEnv
from infotree.search.growth import Growth, Rollout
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
        max_branches: No further tree starts while it would take the live episodes past this.
        threads: How many tool calls run at once.

    Attributes:
        seconds: The time spent on "generate", "tools" (with grading) and "forks" (with set-up) in the last `grow`.
    """

    def __init__(self, agent: Agent, strategy: Strategy | None = None, max_branches: int = 128, threads: int = 16):
        if min(max_branches, threads) < 1:
            raise ValueError(f"max_branches and threads must be 1 or more, not {max_branches} and {threads}.")
        self.agent, self.strategy = agent, strategy or Strategy()
        self.max_branches, self.threads = max_branches, threads
        self.seconds: dict[str, float] = defaultdict(float)

    def grow(self, env: gymnasium.Env, tasks: Iterable[int], seed: int | Sequence[int] = 0) -> list[Tree]:
        """Grow one tree for each task index, on forks of `env`. `seed` is one for all, or one for each tree.

        Raises:
            InfrastructureError: Every rollout failed. Single failures are retried, then dropped and counted.
        """
        tasks = list(tasks)
        seeds = [int(s) for s in seed] if isinstance(seed, Iterable) else tree_seeds(len(tasks), seed)
        if len(seeds) != len(tasks):
            raise ValueError(f"Give one seed, or one for each of the {len(tasks)} tasks, not {len(seeds)}.")
        self.seconds = defaultdict(float)
        with ExitStack() as stack:
            blank = stack.enter_context((env if isinstance(env, TreeSearchEnv) else TreeSearchEnv(env)).snapshot())
            growths = [Growth(blank, task, s, self.strategy) for task, s in zip(tasks, seeds, strict=True)]
            for growth in growths:
                stack.callback(growth.close)
            pool = stack.enter_context(_pool(self.threads))  # ends first: no thread may use a sandbox that is closing
            self._run(deque(growths), pool)
        trees = [growth.tree for growth in growths]
        if any(tree.errors for tree in trees) and not any(tree.leaves for tree in trees):
            raise RolloutsFailedError(trees)
        return trees

    def _run(self, waiting: deque[Growth], pool: ThreadPoolExecutor) -> None:
        active: list[Growth] = []
        closing: list[Future[None]] = []
        while waiting or active:
            with self._timed("forks"):
                active += self._admit(waiting, sum(len(growth.running) for growth in active), pool)
                ready = _prepare([rollout for growth in active for rollout in growth.running], pool)
            self._take_turns(ready, pool)
            for growth in list(active):
                if growth.advance():
                    closing.append(pool.submit(growth.sweep))
                else:
                    growth.credit()
                    active.remove(growth)
                    closing.append(pool.submit(growth.close))
        for future in closing:
            future.result()

    def _admit(self, waiting: deque[Growth], live: int, pool: ThreadPoolExecutor) -> list[Growth]:
        count = max((self.max_branches - live) // self.strategy.budget.initial, 0 if live else 1)
        admitted = [waiting.popleft() for _ in range(min(count, len(waiting)))]
        for growth, reset in zip(admitted, pool.map(Growth.reset, admitted), strict=True):
            if reset is not None:
                observation, info = reset
                task_id = str(info.get("task_id", growth.tree.task_id))
                growth.begin(observation, task_id, self.agent.start(observation, info))
        return admitted

    def _take_turns(self, rollouts: list[Rollout], pool: ThreadPoolExecutor) -> None:
        episodes = [rollout.episode for rollout in rollouts if rollout.episode is not None]
        with self._timed("generate"):
            completions = self.agent.sample(episodes)
        with self._timed("tools"):
            steps = [self.agent.act(episode, c, pool) for episode, c in zip(episodes, completions, strict=True)]
            # In order, however the threads finish, so that a seed always gives the same tree.
            for rollout, step in zip(rollouts, steps, strict=True):
                try:
                    rollout.turns.append(step())
                except InfrastructureError as error:  # any other exception is a bug, and ends the search
                    rollout.growth.fail(rollout, error)
                else:
                    if rollout.turns[-1].ending:
                        rollout.growth.finish(rollout)

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[phase] += time.perf_counter() - start


def tree_seeds(count: int, *origin: object) -> list[int]:
    """Unrelated seeds for a batch of trees. The same origin, such as a seed and a step, gives the same ones."""
    generator = random.Random("/".join(map(str, origin)))
    return [generator.getrandbits(63) for _ in range(count)]


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """A pool whose threads are all joined. `shutdown` alone misses one that was starting when Ctrl-C came."""
    workers: list[threading.Thread] = []
    pool = ThreadPoolExecutor(threads, "infotree", initializer=lambda: workers.append(threading.current_thread()))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        for worker in workers:
            worker.join()


def _prepare(rollouts: list[Rollout], pool: ThreadPoolExecutor) -> list[Rollout]:
    """Fork and snapshot for the next turn, and return the rollouts for which that worked."""
    futures = [pool.submit(rollout.prepare) for rollout in rollouts]
    wait(futures)  # a failure closes its node's snapshot, which a sibling may still be forking
    ready = []
    for rollout, future in zip(rollouts, futures, strict=True):
        try:
            future.result()
        except InfrastructureError as error:
            rollout.growth.fail(rollout, error)
        else:
            ready.append(rollout)
    return ready
