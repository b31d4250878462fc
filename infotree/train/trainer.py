"""`InfoTreeTrainer`: GRPO on trees of rollouts.

A task becomes a gradient on this path. `RowTrainer.training_step` calls `roll_out`, which draws starts and has a
sampler run `grow_batch`. There `TreeSearch` grows the trees, and gives each its advantages as it finishes. `roll_out`
scales those over the batch and makes rows. `MicroBatcher` lays them out, and `trl_seams.loss` takes the gradient.

A batch is all the trees that are grown at once, which TRL calls a generation. It serves one optimiser step or more.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from accelerate.utils import gather_object
from torch.utils.data import DataLoader
from transformers import TrainerCallback
from transformers.trainer_utils import EvalLoopOutput

from infotree import signals
from infotree.agents.chat.chat_format import ChatFormat
from infotree.agents.loop import Agent
from infotree.agents.policies.transformers.policy import TransformersPolicy
from infotree.agents.policies.vllm.engine import VLLMPolicy
from infotree.agents.policy import Policy
from infotree.search.records.tree_files import save_trees
from infotree.search.starts import Start, named, starts_of, tree_seeds
from infotree.search.strategies.applying import one_each
from infotree.search.strategies.estimators import GroupAdvantage
from infotree.search.strategies.strategy import Strategy, name_of
from infotree.search.tree import Tree
from infotree.train.archive.training import ArchiveTraining
from infotree.train.config import InfoTreeConfig
from infotree.train.config.plan import SourceRules, describe, make_plan, pass_on_edits
from infotree.train.drop_in.arguments import NOT_BOTH, check_trl_arguments, takes_reward_funcs_second
from infotree.train.drop_in.source import DropInSource
from infotree.train.learners.state import LearnedState
from infotree.train.outputs.best_model import SaveBest, check_best_metric, loaded_step
from infotree.train.outputs.console import Console, library_bars_only_on_a_terminal
from infotree.train.outputs.earlier_runs import SetAside
from infotree.train.outputs.metrics_log import MetricsLog
from infotree.train.outputs.plan_file import SavePlan
from infotree.train.outputs.provenance import provenance
from infotree.train.outputs.run_warnings import RunWarnings
from infotree.train.packing.rows import Row, rows_of
from infotree.train.rollouts.batch import Batch, BatchRequest, batch_metrics, grow_batch
from infotree.train.rollouts.batch_advantages import credit_over_batch
from infotree.train.rollouts.outages import outlast
from infotree.train.rollouts.process_group import ProcessGroup
from infotree.train.rollouts.samplers import LocalSampler, ServerSampler
from infotree.train.rollouts.weight_server import WeightServer
from infotree.train.sources.base import BatchReport, TaskSource, count_tasks, without_secrets
from infotree.train.sources.environments import EnvSource
from infotree.train.sources.order import task_indices
from infotree.train.sources.programs import ProgramSource
from infotree.train.trl_seams.checkpointing import RunState
from infotree.train.trl_seams.renamed_weights import RenamedWeightsTrainer
from infotree.train.trl_seams.row_trainer import RowTrainer
from infotree.train.trl_seams.vllm import WeightSync


class InfoTreeTrainer(RenamedWeightsTrainer, RowTrainer):
    """A `GRPOTrainer` that grows a tree of episodes for each task, and trains on the tokens that the model sampled.

    Give it `env`, or `agent` and `train_dataset`, or TRL's `reward_funcs` and `train_dataset`. The arguments that are
    not described here work as in `GRPOTrainer`.

    Args:
        model: A model, or its name or folder.
        env: A `ToolEnv` or any text environment, with its wrappers, or its id, or a function that makes one. A list or
            dict mixes several. A TRL script may pass `reward_funcs` in this position.
        args: The training options.
        rollout_func: Not supported. It is here so that positional arguments match those of `GRPOTrainer`.
        agent: Your own agent program, a function of `(task, endpoint)` that returns the reward. It is run on each row
            of `train_dataset`, and calls the model through the endpoint's `base_url`, `api_key` and `model`.
        eval_env: The environment to evaluate on, by independent rollouts of all its tasks.
        strategy: A strategy of your own, in place of the preset that `args` names.
        fork_by: "copy", "replay" or "root", in place of the environments' own setting.
    """

    _tag_names = ["trl", "grpo", "infotree"]  # noqa: RUF012
    env: Any
    eval_env: Any

    @takes_reward_funcs_second
    @library_bars_only_on_a_terminal()
    def __init__(
        self,
        model: Any,
        env: Any = None,
        args: InfoTreeConfig | None = None,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        processing_class: Any = None,
        reward_processing_classes: Any = None,
        callbacks: list[TrainerCallback] | None = None,
        optimizers: tuple[Any, Any] = (None, None),
        quantization_config: Any = None,
        peft_config: Any = None,
        tools: list[Callable[..., Any]] | None = None,
        rollout_func: None = None,
        environment_factory: Any = None,
        *,
        reward_funcs: Any = None,
        agent: Callable[..., Any] | None = None,
        eval_env: Any = None,
        strategy: Strategy | None = None,
        fork_by: str | None = None,
    ) -> None:
        self._users_config = InfoTreeConfig() if args is None else args  # `self.args` will be a resolved copy of it
        given = {
            "reward_funcs": reward_funcs,
            "train_dataset": train_dataset,
            "eval_dataset": eval_dataset,
            "reward_processing_classes": reward_processing_classes,
            "tools": tools,
            "rollout_func": rollout_func,
            "environment_factory": environment_factory,
        }
        rules, make_source = _choose_source(env, eval_env, agent, given, self._users_config)
        self._plan = plan = make_plan(self._users_config, rules, strategy, fork_by, peft_config)
        args, self._known_values = plan.args, self._users_config._values()  # to notice the user's later edits
        if (args.eval_strategy != "no" or args.eval_on_start) and eval_env is None and eval_dataset is None:
            raise ValueError("Evaluation during training needs an eval_env, or else an eval_dataset.")
        check_best_metric(args, eval_dataset)
        self._source = source = make_source(args)
        if source.task_count is None and (plan.strategy.chooser or plan.strategy.resample):
            raise ValueError("resample, and a strategy that chooses its tasks, need a train_dataset of known length.")
        if args.archive and source.task_count is None:
            raise ValueError("archive returns to earlier tasks, so it needs a train_dataset of known length.")
        self._archive = ArchiveTraining(plan, self._agent) if args.archive else None
        self._set_aside = SetAside(lambda: [name for name, _ in named(self.env)])
        self._console, warnings = Console(), RunWarnings(args)
        self._metrics_log = MetricsLog([self._console.see, warnings.see])
        own_callbacks = [self._set_aside, SavePlan(source.recipes), self._metrics_log, warnings, SaveBest()]
        super().__init__(
            model,
            args,
            source.batches_per_epoch,
            processing_class=processing_class,
            callbacks=[*own_callbacks, *(callbacks or [])],
            optimizers=optimizers,
            quantization_config=quantization_config,
            peft_config=peft_config,
            **source.trl_arguments,
        )
        self._console.take_over(self.callback_handler.callbacks)
        source.attach(self)
        args.plan_summary = {"strategy": describe(plan.strategy), "envs": source.describe()}
        self.env, self.eval_env, self.chat = source.env, source.eval_env, source.chat
        if self._archive:
            self._archive.attach(self.env, self._chat_format)
        self._env_to_evaluate = self.eval_env  # `get_eval_dataloader` sets it, for the `evaluation_loop` that follows
        self._group = ProcessGroup(args, own_channel=bool(args.async_steps))
        self._group.before_giving_up = self._save_before_ending
        self._sampler: LocalSampler | ServerSampler
        self._sampler = LocalSampler(self._grow, lambda: self._local_policy(), self._group)
        if args.use_vllm and args.vllm_mode == "server":
            server = WeightServer(args, WeightSync(self.vllm_generation), self._group, len(self.text_tokenizer))
            self._sampler = ServerSampler(self._grow, server, self._group, args.vllm_server_timeout)
        self._learned = LearnedState(plan.strategy, args, args.allocator, args.allocator_refit_steps)
        self.strategy = self._learned.attach(self.model, self.evaluating, self._group.gather)
        fixed_reference = None if args.sync_ref_model else self.ref_model
        self._provenance = provenance(self.env, self.eval_env, self.model, fixed_reference)
        self._weights_version = 0  # of the weights that sampled the present batch
        self._best_step: int | None = None  # whose weights `load_best_model_at_end` has put back

    @library_bars_only_on_a_terminal()
    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        """Train the model. `resume_from_checkpoint` is a checkpoint's folder, or True for the newest one."""
        self._pass_on_edits()
        self._best_step = None
        with signals.deferred(), closing(self._sampler), closing(self._console), closing(self._metrics_log):
            result = super().train(resume_from_checkpoint, *args, **kwargs)
        self._best_step = loaded_step(self.args, self.state)
        return result

    def roll_out(self, batch: int) -> list[list[Row]]:
        """Grow, scale and save the run's batch of that number, and return its rows for each optimiser step."""
        args, step = self.args, self.state.global_step
        sampled = self._sampler.sample(self._request(batch), step)  # which calls `_grow`
        trees, self._weights_version = sampled.trees, sampled.version
        if self._plan.normalises_over_batch:
            credit_over_batch(trees, self.strategy.estimator, self._source.reward_weights)
        self._learned.scale(trees)
        if args.rifb_steps and any(n % args.rifb_steps == 0 for n in range(step, step + args._steps_per_batch)):
            self._measure_rifb(trees)
        report = self._report(sampled, "trees")
        self.record(report.metrics | self._teach_strategy(sampled, batch))
        imitated = self._imitated_rows(sampled, report.metrics["turns/sampled"])
        # Only now, so that the strategy has learned from these trees, and does not change while the next ones grow.
        if args.async_steps and (batch + 1) * args._steps_per_batch < self.state.max_steps:
            assert isinstance(self._sampler, ServerSampler)
            self._sampler.prefetch(self._request(batch + 1), step)
        trees_of_steps: list[list[Tree]] = [[] for _ in range(args.steps_per_generation)]
        step_of_task = {each.tree.task_id: each.step_in_batch for each in sampled.grown}
        for each in sampled.grown:
            trees_of_steps[each.step_in_batch].append(each.tree)
        for tree in report.unrewarded:
            trees_of_steps[step_of_task[tree.task_id]].append(tree)
        return [self._rows(trees) + rows for trees, rows in zip(trees_of_steps, imitated, strict=True)]

    def get_eval_dataloader(self, eval_dataset: Any = None) -> DataLoader:
        """Choose what `evaluation_loop` plays, and return a placeholder of as many items as it has tasks."""
        self._pass_on_edits()
        self._env_to_evaluate = self._source.evaluation_env(self.eval_env, self.eval_dataset, eval_dataset)
        tasks: Any = range(count_tasks(self._env_to_evaluate))
        return DataLoader(tasks)

    def evaluation_loop(self, *_: Any, metric_key_prefix: str = "eval", **__: Any) -> EvalLoopOutput:
        """Play every task independently: the leaves of a searched tree are correlated and selected."""
        env = self._env_to_evaluate
        assert env is not None
        self.model.eval()  # which also tells TRL that the next log is an evaluation's
        if hasattr(self.optimizer, "eval"):  # as transformers does, for schedule-free optimisers
            self.optimizer.eval()
        count = count_tasks(env)
        starts = starts_of(env, range(count), tree_seeds(count, self.args.seed, "eval"))
        independent = Strategy(self.strategy.budget.independent(self.num_generations_eval), estimator=GroupAdvantage())
        version = self._best_step or self.state.global_step
        with signals.deferred(), self._interruptible():
            batch = self._sampler.sample(BatchRequest(env, lambda _: starts, independent), version)
        report = self._report(batch, self._source.evaluation_folder(metric_key_prefix))
        metrics = {f"{metric_key_prefix}_{name}": value for name, value in report.metrics.items()}
        self.write_metrics(metrics)
        self._set_aside.note_evaluation()
        return EvalLoopOutput(predictions=None, label_ids=None, metrics=metrics, num_samples=count)

    def write_metrics(self, metrics: dict[str, float]) -> None:
        if self.is_world_process_zero():
            self._metrics_log.add(Path(self.args.output_dir), self.state.global_step, metrics)

    @library_bars_only_on_a_terminal()
    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the model to this folder, or to the config's `output_dir`."""
        self._pass_on_edits()
        super().save_model(output_dir, _internal_call)

    def _pass_on_edits(self) -> None:
        self._known_values = pass_on_edits(self._users_config, self._known_values, self.args)

    def _run_state(self) -> RunState:
        names = ("prompts_per_step", "steps_per_generation", "num_iterations", "shuffle_dataset", "seed", "data_seed")
        schedule = {name: getattr(self.args, name) for name in names}
        schedule |= {"tasks": self._source.task_count, "chooses_tasks": self.strategy.chooser is not None}
        return RunState(schedule, [self._learned, *filter(None, [self._archive])], self._provenance)

    def _weights_age(self) -> int:
        return self.state.global_step - self._weights_version

    def _request(self, batch: int) -> BatchRequest:
        return BatchRequest(self.env, partial(self._draw, batch, self.args._prompts_per_batch), self.strategy, batch)

    def _draw(self, batch: int, count: int, attempt: int) -> Sequence[Start]:
        """Return a batch's starts. A later attempt replaces uniform trees, and takes the tasks in a new order."""
        origin = (self.args.seed, batch, attempt) if attempt else (self.args.seed, batch)
        if attempt:
            order_seed: int | None = tree_seeds(1, *origin)[0]
        else:  # a stream shuffles itself
            order_seed = None if self._source.task_count is None else self.args._task_order_seed
        draw = partial(task_indices, batch, task_count=count_tasks(self.env), seed=order_seed)
        if (chooser := self.strategy.chooser) is None:
            tasks = draw(count)
        else:
            tasks = one_each(f"The chooser {name_of(chooser)}", chooser.choose(draw, count), count, "a task", "trees")
        starts = starts_of(self.env, tasks, tree_seeds(count, *origin))
        return self._archive.with_restarts(starts, batch, attempt) if self._archive else starts

    def _agent(self, policy: Policy) -> Agent:
        return self._source.agent(policy, self.chat)

    def _chat_format(self) -> ChatFormat:
        """Return a format that can write whole turns, which a TRL script's `chat` cannot."""
        if isinstance(self.chat, ChatFormat):
            return self.chat
        return ChatFormat(self.processing_class, self.eos_token_ids, template_kwargs=self.args.chat_template_kwargs)

    def _teach_strategy(self, batch: Batch, number: int) -> dict[str, float]:
        """Show the strategy's learning parts the trees that began at a prompt, and return their metrics."""
        shown = [each for each in batch.grown if not each.start.is_restart]
        trees = without_secrets([each.tree for each in shown], self.env)  # what is learned goes into checkpoints
        return self._learned.learn(trees, [each.start.number for each in shown], number)

    def _imitated_rows(self, batch: Batch, sampled_turns: float) -> list[list[Row]]:
        """Teach the archive from a batch, and return the rows of kept wins for each of its optimiser steps."""
        steps = self.args.steps_per_generation
        if self._archive is None:
            return [[] for _ in range(steps)]
        trees, metrics = self._archive.learn(batch, sampled_turns)
        self.record(metrics)
        if trees:
            self._save_trees(trees, "imitated")
        return [[replace(row, is_imitated=True) for row in self._rows(trees[step::steps])] for step in range(steps)]

    def _grow(self, request: BatchRequest, policy: Policy, version: int) -> Batch:
        def grow(request: BatchRequest) -> Batch:
            return grow_batch(request, self._agent(policy), version, self._plan, self._group.gather)

        # Before the first step, a failure is more likely a mistake in the set-up, and there is nothing to lose.
        patience = self.args.outage_timeout if version else 0.0
        return outlast(grow, request, self._group.gather, patience, self._group.is_main)

    @contextmanager
    def _local_policy(self) -> Iterator[Policy]:
        if self.args.use_vllm:
            with WeightSync(self.vllm_generation).colocated_engine() as llm:
                yield VLLMPolicy(llm)  # a new policy finds nothing that an earlier one left in the prefix cache
        else:
            model = self.accelerator.unwrap_model(self.model_wrapped)
            yield TransformersPolicy(model, self.processing_class, self.args.rollout_batch_size)

    def _report(self, batch: Batch, folder: str) -> BatchReport:
        """Save this process's trees in that folder of the run, and return the metrics of all processes."""
        for tree in batch.trees:
            tree.step = self.state.global_step
            tree.weights_version = None if batch.version == tree.step else batch.version
        self._save_trees(trees := without_secrets(batch.trees, batch.request.env), folder)
        report = self._source.report(batch.agent, trees, batch_metrics(batch), batch.request.number is not None)
        if report.episodes is not None:
            self.record_episodes(report.episodes)
        return report

    def _save_trees(self, trees: list[Tree], folder: str) -> None:
        for tree in trees:
            tree.step = self.state.global_step
        name = f"step-{self.state.global_step:06}-{self.args.process_index:03}.jsonl"
        save_trees(trees, Path(self.args.output_dir, folder, name))

    def _rows(self, trees: list[Tree]) -> list[Row]:
        return rows_of(trees, self.args.mask_truncated_completions, self.strategy.ratio_per_turn)

    def _measure_rifb(self, trees: list[Tree]) -> None:
        start, batcher = time.perf_counter(), self.batcher()
        for tree in trees:
            tree.rifb = batcher.rifb(self._rows([tree])) if tree.leaves else None
        measured = gather_object([tree.rifb for tree in trees if tree.rifb is not None])
        self.record({"time/rifb": time.perf_counter() - start} | ({"tree/rifb": fmean(measured)} if measured else {}))


def _choose_source(
    env: Any, eval_env: Any, agent: Any, trl_arguments: dict[str, Any], config: object
) -> tuple[SourceRules, Callable[[InfoTreeConfig], TaskSource]]:
    """Return the rules of the task source that the arguments call for, and a function that makes it once they apply."""
    if not isinstance(config, InfoTreeConfig):
        raise TypeError(f"args must be an InfoTreeConfig, not {type(config).__name__}.")
    given = {name: value for name, value in trl_arguments.items() if value is not None}
    if agent is not None:
        others = given.keys() - {"train_dataset", "eval_dataset"}
        if others := others | {name for name, each in (("env", env), ("eval_env", eval_env)) if each is not None}:
            raise ValueError(f"An agent program has its own tools and reward. Leave out {', '.join(sorted(others))}.")
        if "train_dataset" not in given:
            raise TypeError("An agent program needs a train_dataset, whose rows are its tasks.")
        return ProgramSource.rules, partial(ProgramSource, agent, given["train_dataset"], given.get("eval_dataset"))
    if given and (env is not None or eval_env is not None):
        raise ValueError(f"{NOT_BOTH}: {'env' if env is not None else 'eval_env'} came with {', '.join(given)}.")
    if given:
        check_trl_arguments(given, config)
        return DropInSource.rules, partial(DropInSource, given)
    if env is None:
        raise TypeError("InfoTreeTrainer needs an env, or TRL's reward_funcs and train_dataset.")
    return EnvSource.rules, partial(EnvSource, env, eval_env)
