"""One training run of the study, and the first stages that two of the methods need."""

import json
import random
import tempfile
from pathlib import Path
from typing import Any

import torch
from transformers import PrinterCallback

from infotree.demo.warm_start import fine_tune
from infotree.search import Strategy, load_trees
from infotree.search.records.informativeness import informativeness
from infotree.search.strategies.baselines.rc_grpo import tagged_examples
from infotree.train import InfoTreeConfig, InfoTreeTrainer
from infotree.train.learners.fit_allocator import fit, labelled

from ..clock import StepTimer
from ..jobs import made_once
from . import frozen, start


def train(folder: Path, options: dict[str, Any], seed: int, part: str) -> dict[str, Any]:
    """The learning curve, with running totals of training alone, and each step's figures."""
    model = _tagged_start(folder) if options.get("strategy") == "rc-grpo" else start.warm_start(folder)
    if options.get("rescue") == "allocator":
        options = options | {"allocator": str(allocator(folder))}
    env, options = start.tasks("train"), {"strategy": "infotree"} | options
    env.unwrapped.tasks = env.unwrapped.tasks[: options.pop("tasks", None)]
    with tempfile.TemporaryDirectory() as output:
        args = InfoTreeConfig(output_dir=output, seed=seed, **options)
        unseen = start.tasks(part, remembering=True)
        trainer = InfoTreeTrainer(str(model), env, args, eval_env=unseen, callbacks=[timer := StepTimer()])
        trainer._measure_rifb = timer.not_counting(trainer._measure_rifb)
        trainer.remove_callback(PrinterCallback)
        trainer.train()
        measured = [tree for tree in load_trees(Path(output, "trees")) if tree.rifb is not None]
    steps = [log for log in trainer.state.log_history if "step_time" in log]
    curve = [
        {
            "step": log["step"],
            "success": round(log["eval_success_rate"], 4),
            "tokens": int(sum(step["tokens/sampled"] for step in steps[: log["step"]])),
            "seconds": round(sum(timer.seconds[: log["step"]]), 2),
        }
        for log in trainer.state.log_history
        if "eval_success_rate" in log
    ]
    names = {"mixed": "tree/mixed_ratio", "leaves": "tree/leaves", "depth": "tree/depth", "calls": "tree/tool_calls"}
    series = {short: [round(step[name], 3) for step in steps] for short, name in names.items()}
    trees = [[tree.step, float(f"{tree.rifb:.3g}"), round(informativeness(tree), 2)] for tree in measured]
    return {"curve": curve, **series, "step, rifb, F": trees}


def allocator(folder: Path, prompts: int = 1000) -> Path:
    """Its file, fitted on the warm start's rescued trees. Its figures on held-out prompts go beside it."""

    def make(path: Path) -> None:
        agent: Any = start.agent_of(start.warm_start(folder))
        trees = frozen.grow(agent, start.tasks("train", True), Strategy.preset("infotree", rescue="all"), prompts, 32)
        (folder / "allocator.json").write_text(json.dumps(fit(agent.policy.model, labelled(trees), path)))

    return made_once(folder / "allocator.safetensors", make)


def _tagged_start(folder: Path) -> Path:
    """RC-GRPO's first stage: the warm start imitates its own episodes, each under the tag that it earned."""

    def make(path: Path) -> None:
        agent: Any = start.agent_of(start.warm_start(folder))
        trees = frozen.grow(agent, start.tasks("train", True), Strategy.preset("flat", 4), 1000, 32)
        examples = tagged_examples(trees, agent.chat, start.tools())
        pairs = [(torch.tensor(each["input_ids"]), torch.tensor(each["labels"])) for each in examples]
        fine_tune(agent.policy.model, pairs, 300, random.Random(0))
        agent.policy.model.save_pretrained(path)
        agent.policy.tokenizer.save_pretrained(path)

    return made_once(folder / "tagged-start", make)
