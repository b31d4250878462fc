"""What branching inside a turn does for learning: one reasoning task, at equal sampled tokens.

    python benchmarks/long_turns.py [--json]

A tiny model learns from a teacher to add 12 digits modulo 10, one line for each, in a single turn. The teacher slips in
one line of ten, and so does the model. Each strategy then trains it on the final answer alone, at two learning
rates. A run that is in `long_turns.jsonl` is not repeated.
"""

import argparse
import json
import random
import statistics
import tempfile
from itertools import product
from pathlib import Path
from typing import Any

import torch
from studies import results
from studies.curves import EqualTokens
from studies.settings import PLAIN_RUN
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast, PrinterCallback, set_seed

from infotree import Task, ToolEnv
from infotree.demo.warm_start import build_model, fine_tune
from infotree.train import InfoTreeConfig, InfoTreeTrainer

RESULTS = Path(__file__).with_suffix(".jsonl")
DIGITS, SLIPS, END = 12, 0.1, "<|end|>"
NAMES = "abcdefghijkl"  # of the digits, so that a tiny model can find each
UPDATES, TOKENS = 24, 8000  # sampled for each update
ARMS: dict[str, dict[str, Any]] = {
    "flat": {"strategy": "flat"},
    "treerl": {"strategy": "treerl", "branch_tokens": 14},
    "infotree": {"strategy": "infotree", "branch_tokens": 14, "initial_rollouts": 4, "nodes_per_round": 3},
}
RATES, SEEDS = (1e-3, 3e-3), (1, 2, 3)


class SumEnv(ToolEnv):
    """`data` is the seed and the number of its tasks."""

    def load_tasks(self) -> list[Task]:
        rng = random.Random(self.data[0])
        texts = ["".join(rng.choices("0123456789", k=DIGITS)) for _ in range(self.data[1])]
        prompts = ["".join(map("".join, zip(NAMES, text, strict=True))) for text in texts]
        return [Task(str(n), text, str(sum(map(int, text[1::2])) % 10)) for n, text in enumerate(prompts)]

    def grade(self, task: Task, answer: str) -> bool:
        return answer.endswith(f"#{task.answer}")


def worked(prompt: str, rng: random.Random) -> str:
    total, lines = 0, []
    for name, digit in zip(prompt[::2], prompt[1::2], strict=True):
        result = rng.randrange(10) if rng.random() < SLIPS else (total + int(digit)) % 10
        lines.append(f"{name}{digit}+{total}={result}\n")
        total = result
    return f"{''.join(lines)}#{total}"


def warm_start(folder: Path) -> None:
    backend = Tokenizer(models.WordLevel({word: n for n, word in enumerate([*"?0123456789+=\n#:", *NAMES, END])}, "?"))
    backend.pre_tokenizer, backend.decoder = pre_tokenizers.FixedLength(1), decoders.Fuse()
    template = "{% for message in messages %}{{ message.content }}<|end|>{% endfor %}{{ ':' * add_generation_prompt }}"
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend, eos_token=END, pad_token=END, chat_template=template)
    set_seed(0)
    model, rng, examples = build_model(tokenizer), random.Random(0), []
    for task in SumEnv((0, 30_000)).tasks:
        prompt, turn = (
            tokenizer.encode(text) for text in (f"{task.prompt}{END}:", worked(str(task.prompt), rng) + END)
        )
        examples.append((torch.tensor(prompt + turn), torch.tensor([-100] * len(prompt) + turn)))
    fine_tune(model, examples, 2000, rng)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def train(model: Path, arm: str, rate: float, seed: int) -> dict[str, Any]:
    if not (model / "tokenizer.json").exists():
        warm_start(model)
    with tempfile.TemporaryDirectory() as output:
        args = InfoTreeConfig(
            output_dir=output,
            seed=seed,
            learning_rate=rate,
            max_steps=UPDATES,
            prompts_per_step=TOKENS // (16 * 7 * DIGITS),
            max_completion_length=9 * DIGITS,
            num_generations_eval=1,
            eval_strategy="steps",
            eval_steps=UPDATES // 3,
            eval_on_start=True,
            per_device_train_batch_size=64,
            repeatable_trees=True,
            **PLAIN_RUN,
            **ARMS[arm],
        )
        unseen = SumEnv((1, 500))
        trainer = InfoTreeTrainer(str(model), SumEnv((3, 5000)), args, eval_env=unseen, callbacks=[EqualTokens(TOKENS)])
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    logs = trainer.state.log_history
    curve = [log["eval_success_rate"] for log in logs if "eval_success_rate" in log]
    return {"curve": curve, "tokens": sum(log.get("tokens/sampled", 0) for log in logs)}


def result(model: Path, arm: str, rate: float, seed: int) -> dict[str, Any]:
    return results.once(RESULTS, {"arm": arm, "rate": rate, "seed": seed}, lambda: train(model, arm, rate, seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", type=Path, default=Path("runs/long-turns"), help="where the warm start is kept")
    parser.add_argument("--json", action="store_true")
    options, figures = parser.parse_args(), {}
    torch.set_num_threads(1)
    for arm, rate in product(ARMS, RATES):
        runs = [result(options.model, arm, rate, seed) for seed in SEEDS]
        curve = [round(statistics.mean(points), 3) for points in zip(*(run["curve"] for run in runs), strict=True)]
        tokens = round(statistics.mean(run["tokens"] for run in runs))
        figures[f"{arm} at {rate}"] = {"curve": curve, "ends": [run["curve"][-1] for run in runs], "tokens": tokens}
    print(json.dumps(figures, indent=None if options.json else 2))


if __name__ == "__main__":
    main()
