"""Seconds for a training step of stock TRL and of our default, with SmolLM2-135M and vLLM on both sides.

    PYTHONPATH=. .venv-vllm/bin/python benchmarks/step_time_vllm.py [--json]

The task is the tutorial's lake, with 16 episodes of each map. vLLM is the CPU build of `make test-vllm`,
colocated. SmolLM2 cannot write tool calls, so TRL plays the turns in a `rollout_func`, as its own examples of games do.
`step_time.py` explains the figures.
"""

import argparse
import json
import os
import tempfile
from collections import Counter
from multiprocessing.connection import Connection
from typing import Any

from tests.vllm.serving import free_port  # sets vLLM's variables

del os.environ["HF_HUB_OFFLINE"]  # the tests load no model by name

import torch
from datasets import Dataset
from step_time import measure, show
from step_time_trainers import CPU_PACK, LEAVES, clock, describe, train_in_turns, tree_trainer
from studies.laptop.runs import SETTINGS, make_lake
from trl import GRPOConfig, GRPOTrainer

from infotree.agents import ChatFormat
from infotree.envs.adapters import TextEnv
from infotree.envs.messages import conversation
from infotree.search import TreeSearchEnv
from infotree.train.config.options import CHECKPOINTING
from tests.vllm import on_cpu  # noqa: F401  # lets vLLM take new weights

TRAINERS = ("trl", "infotree-unbiased")


def serve(name: str, options: argparse.Namespace, pipe: Connection) -> None:
    os.environ["MASTER_PORT"] = str(free_port())  # both engines start at once
    figures: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        shared = {name: SETTINGS[name] for name in ("max_completion_length", "temperature")}
        shared |= {"use_cpu": True, "logging_steps": 1, "save_strategy": "no", "disable_tqdm": True}
        shared |= {"output_dir": folder, "max_steps": options.rounds, "num_generations": LEAVES, CHECKPOINTING: False}
        shared |= {"use_vllm": True, "vllm_max_model_length": 512, "bf16": False, "shuffle_dataset": False}
        shared |= {"model_init_kwargs": {"dtype": "float32"}, "disable_dropout": True}
        env = TextEnv(make_lake(), options.rounds * options.prompts, max_turns=SETTINGS["max_turns"])
        if name == "trl":
            trainer = stock_trainer(options, env, shared, figures)
        else:
            own = {"strategy": name, "prompts_per_step": options.prompts, "max_tokens_per_batch": CPU_PACK}
            own |= {"system_prompt": SETTINGS["system_prompt"]}
            trainer = tree_trainer(options.model, None, env, shared | own, figures)
        torch.set_num_threads(len(os.sched_getaffinity(0)))  # vLLM has set its own number
        train_in_turns(trainer, pipe, figures)


def stock_trainer(options: argparse.Namespace, env: Any, settings: dict[str, Any], figures: Counter[str]) -> Any:
    """Return TRL's trainer, with one batch for each optimiser step and no extra pass for importance weights."""
    blank, most = TreeSearchEnv(env).blank(), settings["max_completion_length"]

    def play(indices: list[str], trainer: Any) -> dict[str, list[Any]]:
        chat = ChatFormat(trainer.processing_class, system_prompt=SETTINGS["system_prompt"])  # the same tokens as ours
        games = [blank.fork() for _ in indices]
        openings = [game.reset(options={"index": int(index)}) for game, index in zip(games, indices, strict=True)]
        prompts = [list(chat.prompt(conversation(*opening), ())) for opening in openings]
        ids, logprobs, masks = ([[] for _ in games] for _ in range(3))
        rewards, turns, playing = [0.0] * len(games), [0] * len(games), list(range(len(games)))
        while playing:
            trainer.vllm_generation.max_completion_length = most - min(len(ids[n]) for n in playing)
            inputs = [prompts[n] + ids[n] for n in playing]
            _, replies, scores, *_ = trainer.vllm_generation.generate(inputs, None, 1)
            for n, reply, score in zip(list(playing), replies, scores, strict=True):
                observation, rewards[n], terminated, truncated, _ = games[n].step(chat.text(reply))
                between = [] if terminated or truncated else list(chat.between(tuple(reply), observation))
                ids[n] += reply + between
                logprobs[n] += [each[0] for each in score] + [0.0] * len(between)
                masks[n] += [1] * len(reply) + [0] * len(between)
                turns[n], figures["sampled"] = turns[n] + 1, figures["sampled"] + len(reply)
                if not between or len(ids[n]) >= most:
                    playing.remove(n)
        describe(figures, [rewards[start : start + LEAVES] for start in range(0, len(games), LEAVES)], turns)
        lists = {"completion_ids": ids, "logprobs": logprobs, "env_mask": masks}
        return {name: [row[:most] for row in rows] for name, rows in lists.items()} | {
            "prompt_ids": prompts,
            "paid": rewards,
        }

    args = GRPOConfig(
        per_device_train_batch_size=options.episodes,
        gradient_accumulation_steps=options.prompts * LEAVES // options.episodes,
        vllm_importance_sampling_correction=False,
        **settings,
    )
    rows = Dataset.from_list([{"prompt": str(index)} for index in range(len(env.tasks))])
    trainer = GRPOTrainer(options.model, lambda paid, **_: paid, args, rows, rollout_func=play)
    clock(trainer.vllm_generation, "generate", figures, "generate")
    clock(trainer, "_generate_and_score_completions", figures, "rollout")
    return trainer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--rounds", type=int, default=3, help="steps of each trainer")
    parser.add_argument("--prompts", type=int, default=2, help="maps in a step")
    parser.add_argument("--episodes", type=int, default=4, choices=(1, 2, 4, 8, 16), help="in a micro-batch of TRL's")
    parser.add_argument("--json", action="store_true", help="end with one line that has all figures")
    options = parser.parse_args()
    os.environ.update(HF_HUB_DISABLE_TELEMETRY="1", TRL_EXPERIMENTAL_SILENCE="1")
    show(results := measure(TRAINERS, serve, options))
    if options.json:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
