"""The task source for a trainer that is given TRL's arguments."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from datasets import IterableDataset
from trl import GRPOTrainer

from infotree.agents.chat.chat_format import TurnFormat
from infotree.agents.policy import Policy
from infotree.search.starts import Envs
from infotree.search.tree import Tree
from infotree.train.config.options import InfoTreeConfig
from infotree.train.config.plan import SourceRules
from infotree.train.drop_in.agent import DropInAgent
from infotree.train.drop_in.env import DatasetEnv
from infotree.train.drop_in.grading import Grader
from infotree.train.drop_in.metrics import logged_episodes, trl_metrics
from infotree.train.drop_in.parsing import parser_warning
from infotree.train.drop_in.rows import RowStream, RowTasks, check_data_set, is_endless
from infotree.train.sources.base import BatchReport, TaskSource
from infotree.train.trl_seams.conventions import Conventions

_REFUSED = {
    "prompts and calls are written as TRL writes them": "system_prompt fenced_python",
    "reward_funcs grade every episode, even one that is cut off": "shaped_rewards cutoff_reward",
    "tasks are the rows of a data set": "train_seeds eval_seeds",
    "reward_funcs that limit their time with signals would fail on a second thread": "async_steps",
}


class DropInSource(TaskSource):
    """Takes tasks from the rows of a data set, and rewards from `reward_funcs`, as `GRPOTrainer` does."""

    rules = SourceRules("TRL's arguments", _REFUSED, keeps_trls_batch=True, needs_lockstep=True)

    def __init__(self, given: dict[str, Any], args: InfoTreeConfig) -> None:
        rows: Any = given.get("train_dataset")
        self._args, self._rows = args, rows
        # TRL adds to the lists that it is given.
        self.trl_arguments = {name: list(v) if isinstance(v, list | tuple) else v for name, v in given.items()}
        if is_endless(self._rows):
            self.task_count, self.batches_per_epoch = None, -(-args.max_steps // args._steps_per_batch)
            size = args._prompts_per_batch
            self._rows = RowStream(self._rows, self.batches_per_epoch * size, size, args._task_order_seed)
        else:
            self.task_count = len(rows)
            self.batches_per_epoch = max(self.task_count // args._prompts_per_batch, 1)  # TRL rounds down

    def attach(self, trainer: GRPOTrainer) -> None:
        self._trl = Conventions(trainer)
        self.env, self.chat = self._env(self._rows), TurnFormat(trainer.processing_class, trainer.eos_token_ids)
        if self._trl.all_tools and (warning := parser_warning(self._trl, trainer.processing_class)):
            self._args._warn_once(warning, topic="parser")
        if self._args.multi_objective_aggregation == "normalize_then_sum":
            self.reward_weights = Grader(self._trl).weights

    def agent(self, policy: Policy, chat: Any) -> DropInAgent:
        return DropInAgent(policy, chat, self._args, self._trl)

    def evaluation_env(self, eval_env: Envs | None, eval_dataset: Any, asked: Any) -> Envs:
        rows = eval_dataset if asked is None else eval_dataset[asked] if isinstance(asked, str) else asked
        if rows is None:
            raise ValueError("There is nothing to evaluate on: give the trainer or evaluate() an eval_dataset.")
        check_data_set(rows := list(rows) if isinstance(rows, IterableDataset) else rows)
        return self._env(rows)

    def evaluation_folder(self, metric_key_prefix: str) -> str:
        """Give each named data set a folder, so that those of one step do not replace each other."""
        name = quote(metric_key_prefix, safe="").replace(".", "%2E")
        return "eval" if name == "eval" else f"eval/{name}"

    def report(
        self, agent: DropInAgent, trees: Sequence[Tree], metrics: dict[str, float], is_training: bool
    ) -> BatchReport:
        metrics = metrics | trl_metrics(agent, trees, bool(self._trl.all_tools))
        if unrewarded := metrics["failures/unrewarded"]:
            self._args._warn_once(
                f"Every reward function returned None for {unrewarded} episodes. They have no advantage and join no "
                "tree.",
                topic="unrewarded",
            )
        metrics["failures/dropped"] = max(metrics["failures/dropped"] - unrewarded, 0)
        return BatchReport(
            metrics, logged_episodes(agent, trees) if self._args.log_completions else None, agent.unrewarded
        )

    def describe(self) -> dict[str, Any]:
        tools = [tool.__name__ for tool in self._trl.all_tools]
        return {"DatasetEnv": {"tasks": self.task_count, "reward_weights": Grader(self._trl).weights, "tools": tools}}

    def _env(self, rows: Any) -> DatasetEnv:
        columns = self._trl.used_columns() if self._args.remove_unused_columns else None
        return DatasetEnv(RowTasks(rows, columns), self._trl, self._args)
