"""The task source for a trainer that is given an agent program."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from infotree.agents.loop import Agent
from infotree.agents.policy import Policy
from infotree.agents.programs.agent import ProgramAgent
from infotree.envs.programs.env import ProgramEnv
from infotree.search.starts import Envs
from infotree.search.tree import Tree
from infotree.train.config.options import InfoTreeConfig
from infotree.train.config.plan import SourceRules
from infotree.train.sources.base import BatchReport
from infotree.train.sources.environments import EnvSource, ready_for_run

_REFUSED = {
    "the program gives the one reward": "reward_weights multi_objective_aggregation shaped_rewards",
    "max_turns is the cap on the program's calls": "max_tool_calling_iterations",
    "the program chooses what the model sees": "history_turns",
    "tasks are the rows of a data set": "train_seeds eval_seeds",
    "the program draws its own random numbers": "shared_luck",
    **EnvSource.rules.refused,  # last, since the first reason that fits is given
}
_MANY_DROPPED = 0.1  # of a step's episodes


class ProgramSource(EnvSource):
    """Takes tasks from the rows of a data set, and plays each by running `program(row, endpoint)`."""

    rules = SourceRules("an agent program", _REFUSED)

    def __init__(self, program: Callable[..., Any], rows: Any, eval_rows: Any, args: InfoTreeConfig) -> None:
        self._env_of = partial(ProgramEnv, program)
        super().__init__(self._env_of(rows), None if eval_rows is None else self._env_of(eval_rows, "test"), args)

    def agent(self, policy: Policy, chat: Any) -> Agent:
        return ProgramAgent(policy, chat, self._args.max_completion_length, self._args.temperature)

    def evaluation_env(self, eval_env: Envs | None, eval_dataset: Any, asked: Any) -> Envs:
        if asked is not None and asked is not eval_dataset:
            return ready_for_run(self._env_of(asked, "test"), self._args, "eval")
        if eval_env is None:
            raise ValueError("There is nothing to evaluate on: give the trainer or evaluate() an eval_dataset.")
        return eval_env

    def report(self, agent: Agent, trees: Sequence[Tree], metrics: dict[str, float], is_training: bool) -> BatchReport:
        dropped, spent = sum(tree.dropped for tree in trees), sum(tree.spent for tree in trees)
        if dropped > _MANY_DROPPED * spent:
            self._args._warn_once(
                f"{dropped} of this step's {spent} episodes were dropped, and count neither as wins nor as losses. "
                "If the program fails because of what the model wrote, the model is never taught to avoid that: catch "
                "the error in the program, and return a loss.",
                topic="dropped",
            )
        if metrics.get("failures/forks"):
            self._args._warn_once(
                "The program did not repeat its calls when it was run again, so some forks went to other nodes. "
                "`infotree check --agent` shows what differs.",
                topic="forks",
            )
        return super().report(agent, trees, metrics, is_training)
