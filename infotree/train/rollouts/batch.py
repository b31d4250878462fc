"""Growing one process's share of a batch of trees. It touches nothing of the trainer's, so any thread may do it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from accelerate.utils import gather_object

from infotree.agents.loop import Agent
from infotree.search.records.tallies import summarise_envs, tally
from infotree.search.scheduler import RolloutsFailedError, TreeSearch
from infotree.search.sharing import Gather
from infotree.search.starts import Envs, Start, named
from infotree.search.strategies.strategy import Strategy
from infotree.search.tree import Tree
from infotree.train.config.plan import Plan


@dataclass(frozen=True)
class BatchRequest:
    """The trees that all processes are to grow together."""

    env: Envs
    draw: Callable[
        [int], Sequence[Start]
    ]  # gives all processes' starts for attempt 0, or for a later one of `resample`
    strategy: Strategy
    number: int | None = None  # its place in the run; None for an evaluation


class Grown(NamedTuple):
    """A finished tree, and its place in the batch."""

    tree: Tree
    start: Start
    step_in_batch: int  # which of the batch's optimiser steps trains it


@dataclass
class Batch:
    """The trees that this process grew for a request."""

    request: BatchRequest
    agent: Agent
    version: int  # the optimiser steps taken by the weights that sampled it
    grown: list[Grown] = field(default_factory=list)
    own_metrics: dict[str, float] = field(default_factory=dict)  # of this process alone

    @property
    def trees(self) -> list[Tree]:
        return [each.tree for each in self.grown]


def grow_batch(request: BatchRequest, agent: Agent, version: int, plan: Plan, gather: Gather) -> Batch:
    """Grow this process's trees. With `resample`, a tree of equal rewards is replaced, and is not trained."""
    args, batch, retries = plan.args, Batch(request, agent, version), request.strategy.resample
    strategy = replace(request.strategy, shared_scale=False)  # `LearnedState.scale` does that, and is checkpointed
    search = TreeSearch(
        agent,
        strategy,
        args.rollout_batch_size,
        args.tool_threads,
        lockstep=plan.lockstep,
        eager=plan.eager,
        gather=gather,
        snapshot_memory=args.snapshot_memory,
    )
    starts = request.draw(0)
    indices = list(range(args.process_index, len(starts), args.world_size))
    for attempt in range(1 + retries):
        starts = request.draw(attempt) if attempt else starts
        try:
            trees = search.grow_from(request.env, [starts[index] for index in indices])
        except RolloutsFailedError as error:  # the other processes may have done better
            trees = error.trees
        for phase, seconds in search.seconds.items():
            batch.own_metrics[f"time/{phase}"] = batch.own_metrics.get(f"time/{phase}", 0.0) + seconds
        # Trees go to optimiser steps by their index in the whole batch, so the number of processes changes nothing.
        pairs = list(zip(trees, indices, strict=True))
        batch.grown += [Grown(tree, starts[i], i * args.steps_per_generation // len(starts)) for tree, i in pairs]
        indices = [index for tree, index in pairs if not tree.is_mixed]
        if attempt == retries or not gather(indices):  # a pool needs every process in every attempt
            break
    if retries:
        for leaf in (leaf for tree in batch.trees if not tree.is_mixed for leaf in tree.leaves):
            leaf.advantage, leaf.turn_advantages = None, ()
    return batch


def batch_metrics(batch: Batch) -> dict[str, float]:
    """Return the metrics of all processes, each of which calls this."""
    totals: dict[str, Counter[str]] = {name: Counter() for name, _ in named(batch.request.env)}
    ours = {name: tally(tree for tree in batch.trees if tree.env == name) for name in totals}
    for parts in gather_object([ours]):
        for name, part in parts.items():
            totals[name].update(part)
    return summarise_envs(totals) | batch.own_metrics
