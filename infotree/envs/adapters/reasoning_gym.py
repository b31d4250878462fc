"""`InfoTree/ReasoningGym-v0`: reasoning-gym's generated questions, with its partial credit."""

import dataclasses
import functools
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from infotree.envs.adapters.reasoning_scores import Scorer
from infotree.envs.base import ToolEnv
from infotree.envs.copying.randomness import OwnRandom
from infotree.envs.optional import is_a
from infotree.envs.task_env import Task, unknown_name
from infotree.errors import require

_EVAL_OFFSET = 10**9  # item i has the seed `seed + i`, so neighbouring seeds give nearly the same tasks
_CLOSING_TAG = "</answer>"


class ReasoningGymEnv(ToolEnv):
    """Questions from reasoning-gym. The answer is read from the last `<answer>` tags, and is scored from 0 to 1.

    To mix data sets, pass `dataset="composite"` and `datasets=[{"name": "countdown", "weight": 2, "config": {}}]`. A
    data set with few possible questions can have the same one in both splits.

    Unlike in the package, a program, or an expression that makes the scorer do the work such as `Integral(2*x, x)`, is
    an unreadable answer. One that takes over 5 s of CPU time scores 0. So does one on which the scorer raises, unless
    it raises on the reference answer too, which drops the rollout.

    Args:
        dataset: reasoning-gym's name for it, such as "countdown".
        size: How many tasks. Each is generated when it is first used.
        seed: With split="train", the tasks are those of `create_dataset(dataset, size=size, seed=seed)`.
        split: "train" or "eval". They never share a seed, whatever `seed` and `size` each has.
        instruction: Goes before the question. By default it is reasoning-gym's, which asks for the tags.
        config: The data set's own options, and those of `ToolEnv`.
    """

    shared_attributes = ("_scorer",)

    def __init__(
        self,
        dataset: str | None = None,
        *,
        size: int = 1000,
        seed: int = 0,
        split: str = "train",
        instruction: str | None = None,
        **config: Any,
    ) -> None:
        require("reasoning-gym", "reasoning_gym")
        from reasoning_gym.factory import DATASETS
        from reasoning_gym.utils import SYSTEM_PROMPTS, extract_answer

        if not isinstance(dataset, str) or dataset not in DATASETS:
            raise ValueError(unknown_name("reasoning-gym has no dataset", dataset, sorted(DATASETS)))
        if split not in ("train", "eval"):
            raise ValueError(f'split must be "train" or "eval", not {split!r}.')
        if not is_a(size, Integral) or not 1 <= size <= _EVAL_OFFSET:
            raise ValueError(f"size must be a whole number from 1 to {_EVAL_OFFSET}, not {size!r}.")
        if not is_a(seed, Integral) or not 0 <= seed <= _EVAL_OFFSET - size:
            raise ValueError(f"seed must be a whole number from 0 to {_EVAL_OFFSET - size}, not {seed!r}.")
        if "data" in config:
            raise ValueError("reasoning-gym generates its tasks, and takes no data.")
        theirs = [field.name for field in dataclasses.fields(DATASETS[dataset][1])]
        options = {name: config.pop(name) for name in self._options() if name in config and name not in theirs}
        for name in config.keys() - set(theirs):
            raise TypeError(unknown_name(f"The dataset {dataset!r} has no option", name, theirs))
        config |= {"size": int(size), "seed": int(seed) + _EVAL_OFFSET * (split == "eval")}
        made = OwnRandom(dataset).run(lambda: _create(dataset, config), config["seed"])
        self.env_name, self._game_name = dataset, dataset if type(self) is ReasoningGymEnv else None
        self._scorer, self._extract = Scorer(made), extract_answer
        self.tasks = _GeneratedTasks(dataset, made, SYSTEM_PROMPTS["default"] if instruction is None else instruction)
        super().__init__(**options)

    def load_tasks(self) -> Sequence[Task]:
        return self.tasks

    def check_ready(self) -> None:
        super().check_ready()
        self.grade(self.tasks[0], "")

    def grade(self, task: Task, answer: str) -> float:
        # Drop the text after the last closing tag: it cannot match, and opening tags in it take quadratic time.
        before, tag, _ = answer.rpartition(_CLOSING_TAG)
        return self._scorer.score(self._extract(before + tag), task.metadata["entry"])


class _GeneratedTasks(Sequence[Task]):
    def __init__(self, name: str, dataset: Any, instruction: str) -> None:
        self._name, self._dataset, self._instruction = name, dataset, instruction.strip()
        self._task = functools.lru_cache(maxsize=4096)(self._generate)

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self))[index]  # reasoning-gym itself does not check bounds
        return [self._task(place) for place in places] if isinstance(places, range) else self._task(places)

    def _generate(self, index: int) -> Task:
        seed = self._dataset.seed + index
        # Some data sets use the global random generators.
        entry = OwnRandom(self._name).run(lambda: self._dataset[index], seed)
        prompt = f"{self._instruction}\n\n{entry['question']}" if self._instruction else entry["question"]
        subject = entry["metadata"].get("source_dataset", self._name)
        return Task(f"{self._name}-{seed}", prompt, entry["answer"], {"subject": subject, "entry": entry})


def _create(name: str, config: dict[str, Any]) -> Any:
    from reasoning_gym import create_dataset
    from reasoning_gym.composite import DatasetSpec

    if name == "composite":  # JSON gives its parts as dicts
        parts = [
            DatasetSpec(**{"weight": 1, "config": {}} | p) if isinstance(p, dict) else p
            for p in config.get("datasets", ())
        ]
        if any("seed" in part.config for part in parts):
            raise ValueError("A part of a composite cannot have a seed: training and evaluation would share its tasks.")
        config = config | {"datasets": parts}
    try:
        return create_dataset(name, **config)
    except AssertionError as error:
        raise ValueError(f"The dataset {name!r} refuses its options: {error}") from error
