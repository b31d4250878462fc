"""Training with the tutorial's config, and scoring on maps that training does not use."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainerState

from infotree.agents import Agent, ChatFormat, TransformersPolicy
from infotree.envs.adapters import TextEnv
from infotree.envs.making import env_factory
from infotree.evaluation import evaluate
from infotree.search import load_trees
from infotree.train.script import build_trainer

from ..curves import StopAt
from ..jobs import Job

ROOT = Path(__file__).parents[3]
CONFIG = ROOT / "configs" / "laptop.yaml"
SETTINGS = yaml.safe_load(CONFIG.read_text())
MAPS = {"tune": range(1000, 1100), "report": range(200)}  # training's seeds start at 1,000,000


def make_lake() -> Any:
    return env_factory(str(ROOT / SETTINGS["env"]), {}, {})()


def load(name: str) -> tuple[Any, Any]:
    return AutoModelForCausalLM.from_pretrained(name, dtype="float32"), AutoTokenizer.from_pretrained(name)


def success(model: Any, tokenizer: Any, part: str, temperature: float = SETTINGS["temperature"]) -> float:
    return success_on(MAPS[part], model, tokenizer, temperature)


def success_on(seeds: Sequence[int], model: Any, tokenizer: Any, temperature: float = SETTINGS["temperature"]) -> float:
    chat = ChatFormat(tokenizer, system_prompt=SETTINGS["system_prompt"])
    agent = Agent(TransformersPolicy(model, tokenizer), chat, SETTINGS["max_completion_length"], temperature)
    env = TextEnv(make_lake(), seeds, max_turns=SETTINGS["max_turns"])
    with tempfile.TemporaryDirectory() as folder:
        return evaluate(env, agent, folder, concurrency=100)["scores"]["mean@1"]["value"]


def by_the_command(seed: int, folder: Path) -> Job:
    """The tutorial's own command, timed, and its model as plain transformers loads it."""
    command = [Path(sys.executable).with_name("infotree"), "train", "--config", CONFIG]
    started = time.monotonic()
    subprocess.run([*command, "--seed", str(seed), "--output_dir", folder], cwd=ROOT, check=True)
    seconds = round(time.monotonic() - started)
    logs = TrainerState.load_from_json(str(folder / "trainer_state.json")).log_history
    figures = {"seconds": seconds, "peak_mb": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024}
    figures |= {"maps_seen": _maps_seen(folder), "success": success(*load(str(folder)), "report")}
    return {"curve": [_spent(logs) | figures]}


def _maps_seen(folder: Path) -> int:
    """How many of the report's maps came up in training by chance, under another seed."""
    env = make_lake()

    def drawn(seed: int) -> bytes:
        env.reset(seed=seed)
        return env.unwrapped.desc.tobytes()

    trained = {drawn(int(tree.task_id.removeprefix("seed-"))) for tree in load_trees(folder / "trees")}
    return sum(drawn(seed) in trained for seed in MAPS["report"])


def to_a_token_budget(job: Job) -> Job:
    """The config with the job's options, up to the first step that reaches the job's sampled tokens."""
    with tempfile.TemporaryDirectory() as folder:
        options = job["options"] | {"strategy": job["method"], "seed": job["seed"], "output_dir": folder}
        options |= {"max_steps": 1000, "eval_strategy": "no", "eval_on_start": False, "save_strategy": "no"}
        flags = [word for name, value in options.items() for word in (f"--{name}", str(value))]
        trainer = build_trainer(["--config", str(CONFIG), *flags, "--disable_tqdm", "true"])
        trainer.add_callback(StopAt(job["tokens"]))
        trainer.train()
        score = success(trainer.model, trainer.processing_class, job["part"])
    return {"curve": [_spent(trainer.state.log_history) | {"success": score}]}


def _spent(logs: list[dict[str, float]]) -> Job:
    steps = [log for log in logs if "tokens/sampled" in log]
    return {"steps": len(steps), "tokens": sum(log["tokens/sampled"] for log in steps)}
