"""The demo from top to bottom: build a model, warm-start it, measure it, train it on trees, measure it again."""

import random
import time
from pathlib import Path
from typing import Any

import gymnasium
from transformers import set_seed

from infotree import storage
from infotree.demo.demonstrations import demonstrate
from infotree.demo.warm_start import build_model, build_tokenizer, imitate
from infotree.executors import DockerExecutor, LandlockExecutor, LocalExecutor
from infotree.executors.auto import AutoExecutor
from infotree.train import InfoTreeConfig, InfoTreeTrainer
from infotree.train.config.options import CHECKPOINTING

ENV = "InfoTree/Practice-v0"


def run_demo(output_dir: Path, seed: int, steps: int, warm_steps: int = 900, heldout: int = 400) -> dict[str, Any]:
    start = time.perf_counter()
    plain_passes: dict[str, Any] = {CHECKPOINTING: False}
    args = InfoTreeConfig(
        output_dir=str(output_dir),
        seed=seed,
        repeatable_trees=True,
        max_steps=steps,
        prompts_per_step=16,
        num_generations=8,
        per_device_train_batch_size=128,
        max_completion_length=128,
        num_generations_eval=1,
        learning_rate=1.5e-3,
        warmup_steps=min(3, steps - 1),
        use_cpu=True,
        logging_steps=1,
        save_strategy="no",
        **plain_passes,
    )
    # The tasks need neither NumPy nor SymPy, and an interpreter without them forks faster.
    with AutoExecutor(LocalExecutor(preload=()), DockerExecutor(preload=()), LandlockExecutor(preload=())) as executor:
        executor.check()
        env: Any = gymnasium.make(ENV, executor=executor, size=4000)
        unseen = gymnasium.make(ENV, executor=executor, size=heldout, split="test")

        set_seed(seed)
        generator = random.Random(seed)
        demonstrations = [demonstrate(task, generator) for task in env.unwrapped.tasks]
        tokenizer = build_tokenizer(demonstrations)
        model = build_model(tokenizer)
        print(f"A transformer of {model.num_parameters():,} parameters imitates a teacher who makes mistakes.")
        imitate(model, tokenizer, demonstrations, env.reset(seed=seed)[1]["tools"], warm_steps, seed)

        trainer = InfoTreeTrainer(model, env, args, eval_env=unseen, processing_class=tokenizer)
        before = trainer.evaluate()["eval_success_rate"]
        print(f"It solves {before:.1%} of {heldout} unseen tasks. Now it learns from rewards alone.")
        trainer.train()
        after = trainer.evaluate()["eval_success_rate"]
    trainer.save_model()
    trainer.save_state()

    seconds = round(time.perf_counter() - start, 1)
    summary = {"before": before, "after": after, "heldout_tasks": heldout, "seed": seed, "seconds": seconds}
    storage.write_json(output_dir / "summary.json", summary)
    print(f"Success on {heldout} unseen tasks: {before:.1%} before, {after:.1%} after ({seconds:.0f} s).")
    return summary
