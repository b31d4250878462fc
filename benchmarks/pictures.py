"""Training on pictures: does a tiny model learn from them, and is a real one trained on what it sampled?

    python -m benchmarks.pictures [--parts tiny smolvlm] [--json]

`tiny` trains a model of random weights to name the colour of a card, and again with blank cards.
`smolvlm` takes steps on examples/count_dots.py, and then compares the gradient of `flat` with stock TRL's.
"""

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from datasets import Dataset
from transformers import AutoModelForImageTextToText, AutoProcessor, PrinterCallback
from trl import GRPOConfig, GRPOTrainer

from examples.count_dots import DotsEnv
from infotree.search import load_trees
from infotree.train import InfoTreeConfig, InfoTreeTrainer
from infotree.train.packing.rows import rows_of
from infotree.train.update.micro_batches import MicroBatcher
from tests.agents import seeing
from tests.train import toys
from tests.train.drop_in import scripts

MODEL = "HuggingFaceTB/SmolVLM-256M-Instruct"


def tiny(cards: str, seed: int, folder: Path, steps: int = 80) -> list[float]:
    """Success before and after, on cards with other noise."""
    model, processor = seeing.make("llava", seed)
    env, unseen = seeing.ColourEnv(cards, max_tool_calls=1), seeing.ColourEnv(cards, max_tool_calls=1)
    unseen.tasks = [replace(task, id=str(1000 + int(task.id))) for task in unseen.tasks]
    options = {"max_steps": steps, "prompts_per_step": 8, "learning_rate": 2e-3, "max_completion_length": 32}
    options |= {"num_generations_eval": 8, "per_device_train_batch_size": 128, "activation_checkpointing": False}
    config = toys.make_config(folder, seed=seed, strategy="infotree", entropy_coef=0.05, **options)
    trainer = InfoTreeTrainer(model, env, config, eval_env=unseen, processing_class=processor)
    trainer.remove_callback(PrinterCallback)
    before = trainer.evaluate()["eval_success_rate"]
    trainer.train()
    return [before, trainer.evaluate()["eval_success_rate"]]


def smolvlm() -> tuple[Any, Any]:
    """With one tile for a picture. The model's own setting makes 17, which is slow on a CPU."""
    tiles = {"do_image_splitting": False, "size": {"longest_edge": 512}, "padding_side": "left"}
    model = AutoModelForImageTextToText.from_pretrained(MODEL, dtype=torch.float32)
    return model, AutoProcessor.from_pretrained(MODEL, **tiles)


def real_steps(folder: Path) -> dict[str, Any]:
    model, processor = smolvlm()
    options = {
        "strategy": "infotree",
        "max_steps": 2,
        "num_generations": 8,
        "learning_rate": 1e-6,
        "max_completion_length": 48,
    }
    trainer = InfoTreeTrainer(model, DotsEnv(), toys.make_config(folder, **options), processing_class=processor)
    trainer.remove_callback(PrinterCallback)
    gaps, lay_out = [], MicroBatcher.micro_batch

    def scored(batcher: MicroBatcher, rows: Any, weight: float) -> Any:
        batch = lay_out(batcher, rows, weight)
        gap = batcher.logprobs(trainer.model, batch.layout) - batch.inputs["sampling_per_token_logps"]
        gaps.append((gap * batch.inputs["completion_mask"]).abs().max().item())
        return batch

    with patch.object(MicroBatcher, "micro_batch", scored):
        trainer.train()
    trees, logs = list(load_trees(folder / "trees")), trainer.state.log_history[:2]
    return {
        "forks": sum(len(node.children) > 1 for tree in trees for node in tree.nodes[1:]),
        "trained_tokens": sum(len(row.trained) for row in rows_of(trees) if row.token_advantages.any()),
        "widest_gap_nats": max(gaps),
        "gradient_norms": [log["grad_norm"] for log in logs],
        "success": [log["success_rate"] for log in logs],
    }


def beside_trl(folder: Path) -> dict[str, float]:
    """Both trainers get the same samples."""
    tasks = DotsEnv().tasks[:2]
    rows = [{"prompt": [{"role": "user", "content": t.prompt}], "image": t.images[0], "gold": t.answer} for t in tasks]

    def reward(completions: list[Any], gold: list[int], **_: Any) -> list[float]:
        return [float(str(n) in messages[0]["content"]) for messages, n in zip(completions, gold, strict=True)]

    def trainer(kind: Any, config: Any, **options: Any) -> Any:
        sizes = {"max_completion_length": 8, "per_device_train_batch_size": 2, "gradient_accumulation_steps": 6}
        model, processor = smolvlm()
        args = config(str(folder), **scripts.OPTIONS | sizes, **options)
        return kind(model, reward, args, Dataset.from_list(rows), processing_class=processor)

    with scripts.sampling_with() as samples:
        (ours,) = toys.train_for_gradients(trainer(InfoTreeTrainer, InfoTreeConfig, strategy="flat"))
    stock = trainer(GRPOTrainer, GRPOConfig)
    stock._generate_single_turn = lambda prompts, *_, **__: ([samples[tuple(p)].pop() for p in prompts], None, None)
    (theirs,) = toys.train_for_gradients(stock)
    return {"gradient_norm": theirs.norm().item(), "relative_gap": ((ours - theirs).norm() / theirs.norm()).item()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=["tiny", "smolvlm"], default=["tiny", "smolvlm"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--json", action="store_true")
    options, figures = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if "tiny" in options.parts:
            for cards in ("task", "blank"):
                figures[cards] = [tiny(cards, seed, folder / f"{cards}{seed}") for seed in options.seeds]
        if "smolvlm" in options.parts:
            figures |= {"steps": real_steps(folder / "steps"), "beside_trl": beside_trl(folder / "trl")}
    print(json.dumps(figures, indent=None if options.json else 2))


if __name__ == "__main__":
    main()
