"""`TaskSource`: all that the trainer knows of where its tasks and rewards come from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from trl import GRPOTrainer

from infotree.agents.loop import Agent
from infotree.agents.policy import Policy
from infotree.search.starts import Envs, named
from infotree.search.tree import Tree
from infotree.train.config.plan import SourceRules
from infotree.train.trl_seams.row_trainer import LoggedEpisode


class BatchReport(NamedTuple):
    """What a source adds to a batch of trees that its agent has grown."""

    metrics: dict[str, float]  # of all processes
    episodes: Sequence[LoggedEpisode] | None  # this process's part of the table of `log_completions`
    unrewarded: Sequence[Tree] = ()  # episodes that joined no tree, but whose tokens count in the step's mean


class TaskSource(ABC):
    """Gives the trainer environments to start trees in, and an agent that plays them and gets their rewards.

    A source is made before the model loads, so that bad input is refused early. `attach` then completes it.
    """

    rules: ClassVar[SourceRules]
    trl_arguments: dict[str, Any]  # the data sets, rewards and tools to build `GRPOTrainer` with
    task_count: int | None  # None for an endless stream
    batches_per_epoch: int
    env: Envs
    eval_env: Envs | None = None
    chat: Any  # the model's chat format
    reward_weights: dict[str, float] | None = None  # of the reward's parts, with `normalize_then_sum`
    recipes: Mapping[str, Any] = {}  # for "training" and "evaluation", how to make each environment again

    @abstractmethod
    def attach(self, trainer: GRPOTrainer) -> None:
        """Set whatever needs the model or its tokenizer, which `GRPOTrainer` has now loaded."""

    @abstractmethod
    def agent(self, policy: Policy, chat: Any) -> Agent:
        """Return an agent for one batch of trees."""

    @abstractmethod
    def evaluation_env(self, eval_env: Envs | None, eval_dataset: Any, asked: Any) -> Envs:
        """Return what to evaluate on, given the trainer's attributes and the data set `asked` of `evaluate`."""

    def evaluation_folder(self, metric_key_prefix: str) -> str:
        return "eval"

    @abstractmethod
    def report(self, agent: Any, trees: Sequence[Tree], metrics: dict[str, float], is_training: bool) -> BatchReport:
        """Complete the `metrics` of a batch that `agent` has grown. Every process calls this with its saved trees."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return, as JSON, what the run trains on."""


def count_tasks(envs: Envs) -> int:
    return sum(len(env.unwrapped.tasks) for _, env in named(envs))


def without_secrets(trees: Sequence[Tree], envs: Envs) -> list[Tree]:
    """Return the trees as they may be stored, which for confidential tasks is without their text."""
    confidential = {name for name, env in named(envs) if env.unwrapped.confidential}
    return [tree.without_text() if tree.env in confidential else tree for tree in trees]
