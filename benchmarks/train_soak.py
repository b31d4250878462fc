"""Train for hundreds of steps amid hangs, errors, outages and signals, by only repeating one command.

Afterwards it checks every stored reward against the rule, and that no ending but SIGKILL lost a finished step. The
second half of the run has only the troubles that should not end it, so that a leak has time to show.
"""

import argparse
import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any

import psutil

from infotree import Task, ToolEnv, tool
from infotree.search import Tree, load_trees
from infotree.search.records import metrics_file

ROOT = Path(__file__).parents[1]
CHANCES = {"hang": 0.002, "connection": 0.01, "nan": 0.005, "huge": 0.002, "bug": 0.0004}  # for each call
OUTAGE_TIMEOUT = 4.0
_chance = random.SystemRandom()  # a fork would copy any other generator, and a retry would meet the same trouble


class TroubledCounter(ToolEnv):
    """An episode wins if its count and its answer's a's add up to an even number. `data` is the soak's folder."""

    def load_tasks(self) -> list[Task]:
        return [Task(id=str(index), prompt="ab"[index % 2] * (1 + index)) for index in range(8)]

    def setup(self, task: Task) -> None:
        self.count = 0
        self._trouble("hang", "connection")

    @tool
    def add(self, n: int) -> str:
        """Add to the counter.

        Args:
            n: How much to add.
        """
        self.count += n
        return "1" * 20_000_000 if self._trouble("hang", "connection", "huge") else str(self.count % 4)

    def grade(self, task: Task, answer: str) -> Any:
        return float("nan") if self._trouble("hang", "connection", "nan", "bug") else wins(self.count, answer)

    def _trouble(self, *kinds: str) -> bool:
        """Perhaps hang or raise. Return whether the caller is to give a bad result."""
        folder = Path(self.data)
        if (folder / "outage").exists():
            raise ConnectionRefusedError("the soak's outage")
        kind = next((kind for kind in kinds if _chance.random() < CHANCES[kind]), None)
        if kind is None or (kind == "bug" and (folder / "calm").exists()):
            return False
        with (folder / "troubles").open("a") as log:
            log.write(f"{kind}\n")
        if kind == "hang":
            threading.Event().wait()
        if kind in ("connection", "bug"):
            raise ConnectionResetError("the soak's reset") if kind == "connection" else KeyError("the soak's bug")
        return True


def wins(count: int, answer: str) -> bool:
    return (count + answer.count("a")) % 2 == 0


def false_rewards(tree: Tree) -> int:
    """Count the leaves whose reward does not follow from their text. One that was cut off must have lost."""
    wrong = 0
    for leaf in tree.leaves:
        turns = [node.turn for node in tree.path(leaf)]
        count = sum(int(n) for turn in turns[:-1] for n in re.findall(r'"n": (\d)', turn.text))
        has_won = leaf.turn.ending == "answer" and wins(count, leaf.turn.text)
        has_seen_trouble = any(re.search("soak|Error(?!: not run, because an episode)", t.observation) for t in turns)
        wrong += has_seen_trouble or leaf.turn.reward != (1 if has_won else -1)
    return wrong


def command(folder: Path, steps: int, processes: int) -> list[str]:
    flags = f"""--env {__file__}:TroubledCounter --data {folder} --eval_data {folder} --output_dir {folder / "run"}
        --model_name_or_path {folder / "model"} --max_steps {steps} --prompts_per_step 2 --num_generations 6
        --max_completion_length 64 --learning_rate 1e-4 --logging_steps 1 --use_cpu --step_timeout 1
        --outage_timeout {OUTAGE_TIMEOUT} --save_steps 25 --save_total_limit 2 --eval_strategy steps --eval_steps 10
        --num_generations_eval 1 --resume_from_checkpoint true"""
    launcher = ""
    if processes > 1:
        with socket.create_server(("127.0.0.1", 0)) as server:
            launcher = f"""-m accelerate.commands.launch --multi_gpu --num_processes {processes} --num_machines 1
                --mixed_precision no --dynamo_backend no --main_process_ip 127.0.0.1
                --main_process_port {server.getsockname()[1]}"""
    return [sys.executable, *launcher.split(), str(ROOT / "train.py"), *flags.split()]


class Attempt:
    """One run of the command, whose printed lines tell which steps have finished."""

    def __init__(self, words: list[str], log: Path) -> None:
        self._log, self._start = log, log.stat().st_size if log.exists() else 0
        with log.open("ab") as file:
            variables = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
            self.process = psutil.Popen(words, stdout=file, stderr=subprocess.STDOUT, env=variables)

    def output(self) -> bytes:
        with self._log.open("rb") as file:
            file.seek(self._start)
            return file.read()

    def finished_step(self) -> int:
        return max(map(int, re.findall(rb"^step +(\d+)/", self.output(), re.MULTILINE)), default=0)

    def family(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            return [self.process, *self.process.children(recursive=True)]
        return []

    def megabytes(self) -> float:
        with suppress(psutil.Error):
            return sum(each.memory_info().rss for each in self.family()) / 2**20
        return 0.0

    def send(self, number: signal.Signals) -> None:
        """Signal the launcher, as a user does, or every process, as Slurm does."""
        everyone = number == signal.SIGKILL or (number == signal.SIGTERM and _chance.random() < 0.5)
        for each in self.family() if everyone else [self.process]:
            with suppress(psutil.Error):
                each.send_signal(number)


def torment(attempt: Attempt, folder: Path, calm_from: int, blow: str, memory: dict[int, float]) -> str:
    """Start outages, and deal the blow at a random step. Return what ended the attempt."""
    first, wait, outage_end, ending = 0, _chance.randint(10, 30), 0.0, "bug"
    while attempt.process.poll() is None:
        time.sleep(_chance.uniform(0.05, 0.25))
        step, now = attempt.finished_step(), time.monotonic()
        first = first or step
        if step >= calm_from and ending == "bug":
            (folder / "calm").touch()
            memory.setdefault(step, attempt.megabytes())
        elif first and step >= first + wait and ending == "bug":
            ending = blow
            if blow == "long outage":
                outage_end = float("inf")
            else:
                attempt.send(signal.Signals[blow])
        if step and now > outage_end + 2 * OUTAGE_TIMEOUT and _chance.random() < 0.02:
            outage_end = now + _chance.uniform(0.2, OUTAGE_TIMEOUT / 2)
            with (folder / "troubles").open("a") as log:
                log.write("short outage\n")
        (folder / "outage").touch() if now < outage_end else (folder / "outage").unlink(missing_ok=True)
    (folder / "outage").unlink(missing_ok=True)
    if b"the soak's bug" in attempt.output():  # perhaps just before the blow
        return "bug"
    return ending.replace("bug", "unexplained") if attempt.process.returncode else "finished"


def newest_checkpoint(run: Path) -> int:
    return max(
        (int(path.parent.name.split("-")[1]) for path in run.glob("checkpoint-*/infotree_state.json")), default=0
    )


def soak(folder: Path, steps: int, processes: int) -> dict[str, Any]:
    words, run = command(folder, steps, processes), folder / "run"
    endings: Counter[str] = Counter()
    lost: Counter[str] = Counter()
    blows, memory = ["SIGTERM", "long outage", "SIGINT", "SIGTERM", "SIGKILL", "SIGTERM"], dict[int, float]()
    while "finished" not in endings:
        if endings.total() > steps // 5:
            raise SystemExit(f"The run makes no progress. See {folder / 'log'}.")
        attempt, memory = Attempt(words, folder / "log"), {}
        ending = torment(attempt, folder, steps // 2, blows[(endings.total() - endings["bug"]) % len(blows)], memory)
        endings[ending] += 1
        lost[ending] += max(attempt.finished_step() - newest_checkpoint(run), 0)
        print(f"{ending} at step {attempt.finished_step()}, saved {newest_checkpoint(run)}", file=sys.stderr)
    trees = [*load_trees(run / "trees"), *load_trees(run / "eval")]
    lines = list(metrics_file.read(run))
    sizes = [size for step, size in memory.items() if size and step < steps]
    return {
        "endings": endings,
        "troubles": Counter((folder / "troubles").read_text().splitlines()),
        "steps lost": lost,
        "leaves": sum(len(tree.leaves) for tree in trees),
        "dropped": sum(tree.dropped for tree in trees),
        "false rewards": sum(map(false_rewards, trees)),
        "each step logged once": [line["step"] for line in lines if "step_time" in line] == list(range(steps)),
        "each evaluation once": [line["step"] for line in lines if "eval_reward" in line]
        == [*range(10, steps + 1, 10)],
        "steps in the last process": len(sizes),
        "megabytes by quarter": [
            round(median(sizes[n * len(sizes) // 4 : (n + 1) * len(sizes) // 4])) for n in range(4)
        ],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="a new folder in which to keep the run and its log")
    options = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's & would have the runs ignore it
    sys.path.insert(0, str(ROOT))
    from tests.train import toys

    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        toys.save_model(folder / "model")
        result = soak(folder, options.steps, options.processes)
    print(json.dumps(result, indent=2))
    is_whole = result["each step logged once"] and result["each evaluation once"]
    if result["false rewards"] or not is_whole or any(n for end, n in result["steps lost"].items() if end != "SIGKILL"):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
