"""Time training steps of few and of many prompts on the local executor, and weigh everything that they run."""

import argparse
import json
import os
import random
import statistics
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import gymnasium
import psutil
from studies.settings import PLAIN_RUN
from transformers import PrinterCallback, TrainerCallback, set_seed

from infotree.demo.demonstrations import demonstrate
from infotree.demo.warm_start import build_model, build_tokenizer, imitate
from infotree.executors import Executor, LocalExecutor, Result, Sandbox, Snapshot
from infotree.executors.base import Language, Resource
from infotree.train import InfoTreeConfig, InfoTreeTrainer

LEAVES = 16


class CountingExecutor(Executor):
    """Counts the sandboxes and snapshots of another executor that are open."""

    def __init__(self, inner: Executor) -> None:
        self._inner, self._lock = inner, threading.Lock()
        self._live: Counter[str] = Counter()
        self.peak: Counter[str] = Counter()

    def count(self, kind: str, change: int) -> None:
        with self._lock:
            self._live[kind] += change
            self.peak |= self._live

    def start(self) -> Sandbox:
        return CountedSandbox(self._inner.start(), self)

    def check(self) -> None:
        self._inner.check()

    def close(self) -> None:
        self._inner.close()


class Counted(Resource):
    kind: str

    def __init__(self, inner: Any, executor: CountingExecutor) -> None:
        self._inner, self._executor, self._is_open = inner, executor, True
        executor.count(self.kind, 1)

    def close(self) -> None:
        self._inner.close()
        if self._is_open:
            self._is_open = False
            self._executor.count(self.kind, -1)


class CountedSandbox(Counted, Sandbox):
    kind = "sandboxes"

    def run(self, language: Language, code: str, timeout: float) -> Result:
        return self._inner.run(language, code, timeout)

    def write_file(self, path: str, data: bytes) -> None:
        self._inner.write_file(path, data)

    def read_file(self, path: str) -> bytes:
        return self._inner.read_file(path)

    def snapshot(self) -> Snapshot:
        return CountedSnapshot(self._inner.snapshot(), self._executor)


class CountedSnapshot(Counted, Snapshot):
    kind = "snapshots"

    def fork(self) -> Sandbox:
        return CountedSandbox(self._inner.fork(), self._executor)


def weigh() -> Counter[str]:
    """The bytes of this process and its descendants with their page tables, and of the sandboxes' files.

    A shared page counts once (PSS). The kernel's own objects, such as namespaces, are left out.
    """
    sizes: Counter[str] = Counter()
    files: dict[int, int] = {}  # by tmpfs
    trainer = psutil.Process()
    for process in (trainer, *trainer.children(recursive=True)):
        folder = f"/proc/{process.pid}"
        with suppress(FileNotFoundError, ProcessLookupError):
            with open(f"{folder}/smaps_rollup") as pages, open(f"{folder}/status") as status:
                used = sum(int(line.split()[1]) for line in (*pages, *status) if line.startswith(("Pss:", "VmPTE:")))
            sizes["trainer" if process is trainer else "sandboxes"] += 1024 * used
            if (device := os.stat(f"{folder}/root/tmp").st_dev) != os.stat("/tmp").st_dev:
                disk = os.statvfs(f"{folder}/root/tmp")
                files[device] = (disk.f_blocks - disk.f_bfree) * disk.f_frsize
    sizes["files"] = sum(files.values())
    sizes["memory"] = sizes.total()
    return sizes


def peak_weights(until: threading.Event) -> Counter[str]:
    peak = weigh()
    while not until.wait(0.05):
        peak |= weigh()
    return peak


class Stopwatch(TrainerCallback):
    """Times a step from before its first rollout to after its update."""

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._start = time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.seconds = time.perf_counter() - self._start


class Workload:
    """The demo's model after its warm start. Every step begins from those weights."""

    def __init__(self, executor: Executor, warm_steps: int) -> None:
        env: Any = gymnasium.make("InfoTree/Practice-v0", executor=executor, size=4000)
        set_seed(0)
        generator = random.Random(0)
        demonstrations = [demonstrate(task, generator) for task in env.unwrapped.tasks]
        self._tokenizer = build_tokenizer(demonstrations)
        model = build_model(self._tokenizer)
        imitate(model, self._tokenizer, demonstrations, env.reset(seed=0)[1]["tools"], warm_steps, 0)
        env.close()
        self._env, self._weights = env, model.state_dict()

    def step(self, prompts: int, seed: int) -> dict[str, float]:
        """One step's log, with its "seconds"."""
        model, stopwatch = build_model(self._tokenizer), Stopwatch()
        model.load_state_dict(self._weights)
        with tempfile.TemporaryDirectory() as folder:
            args = InfoTreeConfig(
                output_dir=folder,
                seed=seed,
                strategy="infotree",
                max_steps=1,
                prompts_per_step=prompts,
                num_generations=LEAVES,
                per_device_train_batch_size=128,
                max_completion_length=128,
                repeatable_trees=True,
                **PLAIN_RUN,
            )
            trainer = InfoTreeTrainer(model, self._env, args, processing_class=self._tokenizer, callbacks=[stopwatch])
            trainer.remove_callback(PrinterCallback)
            trainer.train()
        log = trainer.state.log_history[0]
        if log["tree/leaves"] != LEAVES or log["failures/errors"]:
            raise SystemExit(f"Some rollouts failed, so this is no step of {prompts} x {LEAVES} leaves: {log}")
        return log | {"seconds": stopwatch.seconds}


def measure_time(workload: Workload, small: int, large: int, rounds: int) -> dict[str, float]:
    logs: dict[str, list[dict[str, float]]] = {"small": [], "large": []}
    for _ in range(rounds):  # in turns, so that other load on the machine falls on both sides
        for name, prompts in (("small", small), ("large", large), ("small", small)):
            logs[name].append(workload.step(prompts, seed=len(logs[name])))
    figures = {f"{name}_seconds": statistics.median(log["seconds"] for log in logs[name]) for name in logs}
    figures["time_ratio"] = figures["large_seconds"] / figures["small_seconds"]
    figures["calls_per_episode"] = statistics.mean(log["tree/tool_calls"] for log in logs["large"])
    if figures["calls_per_episode"] < 3:
        raise SystemExit(f"The model makes only {figures['calls_per_episode']:.1f} calls. Raise --warm-steps.")
    return figures


def measure_memory(workload: Workload, prompts: int) -> dict[str, float]:
    """This takes a step of its own, since weighing hundreds of processes would slow a timed one."""
    done = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        peaks = pool.submit(peak_weights, done)
        try:
            workload.step(prompts, seed=0)
        finally:
            done.set()
    return {f"peak_{part}_gb": peaks.result()[part] / 1e9 for part in ("memory", "trainer", "sandboxes", "files")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=13, help="prompts in the small step")
    parser.add_argument("--large", type=int, default=128, help="prompts in the large step")
    parser.add_argument("--rounds", type=int, default=3, help="timed large steps, each between two small ones")
    parser.add_argument("--warm-steps", type=int, default=900, help="steps of imitation before anything is measured")
    parser.add_argument("--no-preload", action="store_true", help="leave NumPy and SymPy out, as the demo does")
    parser.add_argument("--json", action="store_true", help="end with the figures as one line of JSON")
    args = parser.parse_args()
    if min(args.small, args.large, args.rounds, args.warm_steps) < 1:
        parser.error("--small, --large, --rounds and --warm-steps must be at least 1")
    with CountingExecutor(LocalExecutor(preload=()) if args.no_preload else LocalExecutor()) as executor:
        executor.check()
        workload = Workload(executor, args.warm_steps)
        workload.step(args.small, seed=0)  # the first step pays for imports
        figures = measure_time(workload, args.small, args.large, args.rounds) | measure_memory(workload, args.large)
    figures |= {f"peak_live_{kind}": count for kind, count in executor.peak.items()}
    has_targets = (args.small, args.large) == (13, 128)
    targets = {"time_ratio": "at most 12", "peak_memory_gb": "under 8"} if has_targets else {}
    for name, value in figures.items():
        print(f"{name:22}{value:9.2f}" + (f"  (target {targets[name]})" if name in targets else ""))
    if args.json:
        print(json.dumps({name: round(value, 3) for name, value in figures.items()}))


if __name__ == "__main__":
    main()
