"""The trainers that `step_time.py` compares. Each runs in a process of its own, and takes a step when it is told to."""

import asyncio
import resource
import sys
import tempfile
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from multiprocessing.connection import Connection
from typing import Any

import torch
from datasets import Dataset
from step_time_workload import ParityEnv, Workload, build_model, build_tokenizer
from transformers import PrinterCallback, TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from infotree.executors import LocalExecutor
from infotree.search import Budget, TreeSearchEnv
from infotree.train import InfoTreeConfig, InfoTreeTrainer

LEAVES, THREADS = 16, 16  # as many tool calls run at once as in InfoTree's scheduler
# On a CPU, TRL's update is fastest and smallest with one episode at a time. One episode's length is too little for a
# pack to share anything, so packs get a number of tokens.
CPU_EPISODES, CPU_PACK = 1, 2048
BRANCH_TOKENS = 64


def serve(name: str, sizes: tuple[int, int, int, bool], options: Namespace, pipe: Connection) -> None:
    workload, prompts, tokenizer = Workload(*sizes[:2], sizes[3]), options.prompts or sizes[2], build_tokenizer()
    model = build_model(tokenizer, workload, options.width, options.layers)
    with LocalExecutor(preload=()) as executor, tempfile.TemporaryDirectory() as folder:
        executor.check()  # starts it, outside the timed steps
        env = ParityEnv(workload, executor=executor)
        gpu = torch.cuda.is_available()
        shared = {
            "output_dir": folder,
            "max_steps": options.rounds,
            "num_generations": LEAVES,
            "max_completion_length": 8 * workload.turn,
            "per_device_train_batch_size": 8 if gpu else CPU_EPISODES,
            "learning_rate": 1e-6,
            "activation_checkpointing": False,
            "disable_dropout": True,
            "use_cpu": not gpu,
            "bf16": False,
            "pad_to_multiple_of": "auto" if gpu else None,  # on a CPU it is only more work
            "shuffle_dataset": False,
            "logging_steps": 1,
            "save_strategy": "no",
            "disable_tqdm": True,
        }
        figures: Counter[str] = Counter()
        if name == "trl":
            trainer = stock_trainer(model, tokenizer, env, prompts, shared | options.trl, figures)
        else:
            own = {"strategy": name, "prompts_per_step": prompts, "max_tokens_per_batch": None if gpu else CPU_PACK}
            own |= {"branch_tokens": BRANCH_TOKENS} if workload.single_turn and name != "flat" else {}
            trainer = tree_trainer(
                model, tokenizer, env, shared | own | getattr(options, name.replace("-", "_")), figures
            )
        train_in_turns(trainer, pipe, figures)


def train_in_turns(trainer: Any, pipe: Connection, figures: Counter[str]) -> None:
    count_tokens(trainer.model, figures)
    trainer.remove_callback(PrinterCallback)
    trainer.add_callback(TakeTurns(pipe, figures))
    trainer.train()


def stock_trainer(
    model: Any, tokenizer: Any, env: ParityEnv, prompts: int, settings: dict[str, Any], figures: Counter[str]
) -> Any:
    """One generation batch for each optimiser step, so that TRL needs no extra pass for old log-probabilities."""
    blank, pool = TreeSearchEnv(env).snapshot(), ThreadPoolExecutor(THREADS)

    class Episode:
        def __init__(self) -> None:
            self.env: Any = blank.fork().unwrapped

        def reset(self, index: int, **_: Any) -> None:
            self.env.reset(options={"index": index})

        async def python(self, code: str) -> str:  # TRL runs the calls of a turn at once only if they are async
            return await asyncio.wrap_future(pool.submit(self.env.python, code))

        python.__doc__ = ParityEnv.python.__doc__

    def reward(completions: list[Any], environments: list[Episode], **_: Any) -> list[float]:
        envs = [episode.env for episode in environments]
        rewards = [
            1.0 if each.grade(each.task, messages[-1].get("content") or "") else -1.0
            for each, messages in zip(envs, completions, strict=True)
        ]
        for each in envs:
            pool.submit(each.close)
        groups = [rewards[start : start + LEAVES] for start in range(0, len(rewards), LEAVES)]
        describe(figures, groups, [len(each.outputs) + 1 for each in envs])
        return rewards

    rows = [{"prompt": [{"role": "user", "content": task.prompt}], "index": n} for n, task in enumerate(env.tasks)]
    accumulation = prompts * LEAVES // settings["per_device_train_batch_size"]
    args = GRPOConfig(gradient_accumulation_steps=accumulation, max_tool_calling_iterations=5, **settings)
    trainer = GRPOTrainer(
        model, reward, args, Dataset.from_list(rows), processing_class=tokenizer, environment_factory=Episode
    )
    sample = trainer._generate_single_turn

    def counted(*args: Any, **kwargs: Any) -> Any:
        result = sample(*args, **kwargs)
        figures["sampled"] += sum(map(len, result[0]))
        return result

    trainer._generate_single_turn = counted
    clock(trainer, "_generate_single_turn", figures, "generate")
    clock(trainer, "_generate_and_score_completions", figures, "rollout")
    return trainer


def tree_trainer(model: Any, tokenizer: Any, env: Any, settings: dict[str, Any], figures: Counter[str]) -> Any:
    class Watched(InfoTreeTrainer):
        def _report(self, batch: Any, folder: str) -> Any:
            report = super()._report(batch, folder)
            trees, metrics = batch.trees, report.metrics
            rewards = [[leaf.turn.reward for leaf in tree.leaves] for tree in trees]
            describe(figures, rewards, [len(tree.turns(leaf)) for tree in trees for leaf in tree.leaves])
            figures["generate"] += metrics["time/generate"]
            figures["sampled"] += metrics["tokens/sampled"]
            return report

    trainer = Watched(model, env, InfoTreeConfig(**settings), processing_class=tokenizer)
    if settings["strategy"] == "infotree-graph":
        trainer.strategy = replace(trainer.strategy, budget=Budget(**asdict(trainer.strategy.budget)))  # no early stop
    clock(trainer, "roll_out", figures, "rollout")
    return trainer


def describe(figures: Counter[str], rewards: list[list[float]], turns: list[int]) -> None:
    figures["leaves"] += sum(map(len, rewards))
    figures["turns"] += sum(turns) / len(turns)
    figures["won"] += sum(reward > 0 for group in rewards for reward in group) / len(turns)
    figures["uniform"] += sum(len(set(group)) == 1 for group in rewards) / len(rewards)


def clock(owner: Any, method: str, figures: Counter[str], name: str) -> None:
    inner: Callable[..., Any] = getattr(owner, method)

    def timed(*args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter()
        result = inner(*args, **kwargs)
        figures[name] += time.perf_counter() - start
        return result

    setattr(owner, method, timed)


def count_tokens(model: Any, figures: Counter[str]) -> None:
    """All that enters the model, padding included, counted in the same way for every trainer."""

    def count(_module: Any, args: Any) -> None:
        trains = torch.is_grad_enabled()
        figures["update_tokens" if trains else "generate_tokens"] += args[0].numel()
        figures["generate_passes"] += not trains

    model.get_input_embeddings().register_forward_pre_hook(count)


class TakeTurns(TrainerCallback):
    def __init__(self, pipe: Connection, figures: Counter[str]) -> None:
        self._pipe, self._figures = pipe, figures

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._pipe.send("ready")

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._pipe.recv()
        self._figures.clear()
        self._start, self._cpu = time.perf_counter(), time.process_time()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        step, rollout = time.perf_counter() - self._start, self._figures.pop("rollout")
        phases = {"step": step, "tools": rollout - self._figures["generate"], "update": step - rollout}
        self._pipe.send(
            {**self._figures, **phases, "cpu": time.process_time() - self._cpu, "peak_mb": peak_bytes() / 1e6}
        )

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._pipe.recv()  # shutting down would disturb another's last step


def peak_bytes() -> int:
    if torch.cuda.is_available():
        return torch.cuda.max_memory_allocated()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
