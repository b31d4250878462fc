"""What a strategy learns during a run, beside the model. It is the same on all processes, and goes into checkpoints."""

import copy
import json
import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import torch
from accelerate.utils import broadcast_object_list, gather_object
from trl import GRPOConfig

from infotree.search.sharing import Gather
from infotree.search.strategies.rescue import Rescue
from infotree.search.strategies.scaling import RunningScale
from infotree.search.strategies.strategy import Learner, Strategy, name_of
from infotree.search.tree import Tree
from infotree.train.learners.allocator import Allocator, Labels, features_of, width_for
from infotree.train.learners.fit_allocator import labelled

logger = logging.getLogger(__name__)

_LEARNERS, _ALLOCATOR = "strategy_state.json", "allocator.safetensors"
_MOST_LABELS = 5000  # older ones describe a policy that is gone


@runtime_checkable
class _Learns(Protocol):
    def learn(self, reports: Sequence[Any]) -> None: ...


def needs_allocator(pool: Any) -> bool:
    return isinstance(pool, Rescue) and pool.at_random is not None and pool.allocator is None


class LearnedState:
    """Keeps the shared scale of advantages, teaches a strategy's learning parts, and saves and loads all that."""

    def __init__(self, strategy: Strategy, args: GRPOConfig, allocator_file: str | None, refit_steps: int) -> None:
        self._strategy, self._args = strategy, args
        self._allocator_file, self._refit_steps = allocator_file, refit_steps
        self._allocator: Allocator | None = None
        self._features: dict[int, torch.Tensor] = {}  # of this step's uniform trees, by their seeds
        self._labels: list[Labels] = []  # the allocator's training data, joined into at most one item
        self._scale = RunningScale() if strategy.shared_scale else None
        self._saved: dict[str, Any] = {}  # the parts that have a JSON `state`, by their names in a checkpoint
        for learner in [*strategy.learners, *filter(None, [self._scale])]:
            name = name_of(learner)
            self._saved[f"{name}-{len(self._saved)}" if name in self._saved else name] = learner
        for part in strategy._parts:
            if isinstance(part, _Learns) and not isinstance(part, Learner):
                logger.warning("%s will not learn: that needs all of state, report and learn.", name_of(part))

    def attach(self, model: Any, evaluating: Callable[[], AbstractContextManager[Any]], gather: Gather) -> Strategy:
        """Return the strategy with the allocator in place, if it needs one.

        While trees grow, `evaluating()` lends the model for a forward pass, and `gather` reaches the other processes.
        """
        if not any(map(needs_allocator, self._strategy.pools)):
            return self._strategy
        self._evaluating, self._gather, self._width = evaluating, gather, width_for(model)
        self._allocator = Allocator(self._width)
        if self._allocator_file is not None:
            self._load_allocator(Path(self._allocator_file))
        pools: list[Any] = list(self._strategy.pools)
        pools = [replace(pool, allocator=self._chances) if needs_allocator(pool) else pool for pool in pools]
        return replace(self._strategy, pools=tuple(pools))

    def scale(self, trees: Sequence[Tree]) -> None:
        """Put a batch's advantages on the strategy's shared scale, if it has one. Every process calls this."""
        if self._scale is not None:
            self._scale.apply(trees, gather_object)

    def learn(self, trees: Sequence[Tree], tasks: Sequence[int], batch: int) -> dict[str, float]:
        """Learn from a batch, and return metrics to log. Every process calls this with its own trees."""
        for learner in self._strategy.learners:
            reports = [(tree.seed, learner.report(tree, task)) for tree, task in zip(trees, tasks, strict=True)]
            learner.learn(_from_all(reports))
        if batch == 0:
            self._as_json()  # to refuse a state that is not JSON now, and not at the first checkpoint hours later
        features, self._features = self._features, {}
        period = self._refit_steps
        if self._allocator is None or not period:
            return {}
        new = _from_all([(tree.seed, Labels.of([tree], features[tree.seed][None])) for tree in labelled(trees)])
        self._labels = [Labels.joined(self._labels + new, _MOST_LABELS)] if new else self._labels
        steps = self._args.steps_per_generation * self._args.num_iterations
        if not self._labels or (batch + 1) * steps // period == batch * steps // period:
            return {}
        [labels] = self._labels
        self._allocator.fit(labels)
        [weights] = broadcast_object_list([self._allocator.state_dict()])  # processes may round differently
        self._allocator.load_state_dict(weights)
        return {f"allocator/{name}": value for name, value in self._allocator.assess(labels).items()}

    def saver(self) -> Callable[[Path], None]:
        states, allocator, labels = self._as_json(), copy.deepcopy(self._allocator), list(self._labels)

        def save(folder: Path) -> None:
            if self._saved:
                (folder / _LEARNERS).write_text(states)
            if allocator is not None:
                allocator.save(folder / _ALLOCATOR, *labels)

        return save

    def load(self, folder: Path) -> None:
        """Load a checkpoint's state. A part that the saved run did not have starts afresh."""
        states = json.loads((folder / _LEARNERS).read_text()) if (folder / _LEARNERS).is_file() else {}
        if self._scale is not None and RunningScale.__name__ not in states and self._args.process_index == 0:
            logger.warning(
                "%s was trained with another strategy than this run's. If that was the earlier default, set "
                "strategy=infotree to keep it.",
                folder,
            )
        for name, part in self._saved.items():
            part.state = states.get(name, part.state)
        if self._allocator is not None and (folder / _ALLOCATOR).is_file():
            self._load_allocator(folder / _ALLOCATOR)

    def _as_json(self) -> str:
        for name, part in self._saved.items():
            try:
                json.dumps(part.state)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"The state of {name} must be JSON, so that checkpoints can hold it: {error}"
                ) from None
        return json.dumps({name: part.state for name, part in self._saved.items()})

    def _load_allocator(self, path: Path) -> None:
        self._allocator, labels = Allocator.load(path)
        self._labels = [labels] if labels else []
        if (width := len(self._allocator.mean)) != self._width:
            raise ValueError(f"{path} is for a model of hidden size {width - 3}, and this one's is {self._width - 3}.")

    def _chances(self, trees: Sequence[Tree]) -> Sequence[float | None]:
        assert self._allocator is not None
        passes = max(self._gather([len(trees)]))  # a sharded model runs on all processes or on none
        with self._evaluating() as model:
            features = features_of(model, trees, passes)
        self._features |= {tree.seed: row for tree, row in zip(trees, features, strict=True)}
        return self._allocator.chances(features) if self._allocator.fits else [None] * len(trees)


def _from_all(seeded: list[tuple[int, Any]]) -> list[Any]:
    """Gather items in the order of their trees' seeds, which does not depend on the number of processes."""
    return [item for _, item in sorted(gather_object(seeded), key=lambda pair: pair[0])]
