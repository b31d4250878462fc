"""A rollout strategy is a budget, a selector and an estimator. Flat GRPO, InfoTree and the baselines are presets."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from infotree.agents.cuts import Cuts
from infotree.envs.making import import_module_or_file
from infotree.search.strategies.budgets import Budget, HasLeaves, Pool
from infotree.search.strategies.estimators import Estimator, HierarchicalAdvantage
from infotree.search.strategies.presets import parts_of
from infotree.search.strategies.selectors import UUCB, Selector
from infotree.search.tree import Tree


@runtime_checkable
class Learner(Protocol):
    """A part of a strategy that learns from each batch. The trainer keeps it alike on all processes, and saves it."""

    state: dict[str, Any]  # all that it has learned, as JSON

    def report(self, tree: Tree, task: int) -> Any:
        """Return what there is to learn from one tree. Other processes get a copy."""

    def learn(self, reports: Sequence[Any]) -> None: ...


class Chooser(Protocol):
    def choose(self, draw: Callable[[int], list[int]], count: int) -> list[int]:
        """Return a batch's `count` tasks. `draw(n)` gives the tasks that would be next if each batch had n."""


@dataclass(frozen=True)
class Strategy:
    """The rules for growing a tree and computing its advantages. The defaults are those of `infotree`.

    Use `Strategy.preset` to get a built-in strategy by name.

    Attributes:
        budget: How many rollouts a tree gets, and in which rounds.
        selector: Scores the nodes from which more rollouts could start.
        estimator: Computes the advantages of a finished tree.
        pools: Rules that share further rollouts among the trees of a batch. They run one after another.
        chooser: A rule that picks which tasks to train on.
        balance: A tree of n leaves has the weight `(leaves / n) ** balance` in the loss.
        ratio_per_turn: Whether the loss treats each turn as a sequence of its own.
        resample: The most rounds in which the trainer replaces trees whose rewards are all equal with new tasks.
        cuts: The rule that splits long turns into several nodes.
        shared_scale: Whether all advantages of a batch are divided by the root mean square of earlier batches'.
    """

    budget: Budget = field(default_factory=Budget)
    selector: Selector = field(default_factory=UUCB)
    estimator: Estimator = field(default_factory=HierarchicalAdvantage)
    pools: tuple[Pool, ...] = ()
    chooser: Chooser | None = None
    balance: float = 0.0
    ratio_per_turn: bool = False
    resample: int = 0
    cuts: Cuts | None = None
    shared_scale: bool = False
    # Set by `preset`. `dataclasses.replace` resets it, as the result is no longer that preset.
    _preset_name: str | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def leaves(self) -> int:
        """The rollouts of a tree, or their mean where the trees share them."""
        return max([self.budget.leaves, *(pool.leaves for pool in self.pools if isinstance(pool, HasLeaves))])

    @property
    def learners(self) -> list[Learner]:
        """The parts that learn during a run. An object that serves as two parts is listed once."""
        return list({id(part): part for part in self._parts if isinstance(part, Learner)}.values())

    @property
    def _parts(self) -> list[object]:
        return [self.selector, *self.pools, self.chooser, self.budget, self.estimator]

    @property
    def _pooled_snapshots(self) -> int:
        """How many snapshots a tree keeps for the pools once it has used its own budget."""
        return max((pool.snapshots for pool in self.pools), default=0)

    @staticmethod
    def preset(name: str, leaves: int = 16, *, scale_rewards: bool = True, **options: Any) -> "Strategy":
        """Return the built-in strategy `name`, with `leaves` rollouts for each tree.

        `options` are the search's training options, such as `max_depth`. One that this strategy does not use raises
        `ValueError` here, while the trainer drops it with a warning.
        """
        strategy = Strategy(**parts_of(name, leaves, scale_rewards, options))
        object.__setattr__(strategy, "_preset_name", name)
        return strategy


def load_strategy(name: str) -> Strategy:
    """Return the strategy that FILE.py:NAME or MODULE:NAME names, or that a function of that name returns."""
    place, _, attribute = name.rpartition(":")
    found = vars(import_module_or_file(place)).get(attribute)
    parameters = inspect.signature(found).parameters.values() if inspect.isfunction(found) else None
    is_factory = parameters is not None and all(each.default is not each.empty for each in parameters)
    strategy = found() if found and is_factory else found
    if not isinstance(strategy, Strategy):
        raise ValueError(f"strategy {name} must be a Strategy, or a function that returns one. It is {strategy!r:.80}.")
    return strategy


def name_of(part: object) -> str:
    """Return the name of a strategy's part, which is a function or an instance."""
    return part.__name__ if inspect.isroutine(part) else type(part).__name__
