"""Runs on one core each, which can be stopped and started again."""

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock

from . import clock, results

Job = dict[str, Any]


def run_all(jobs: list[Job], play: Callable[[Job], Job], path: Path, cores: int) -> list[Job]:
    """Play those that the file of results lacks, and return them all with their results."""
    done = results.read(path)
    distinct = [job for place, job in enumerate(jobs) if job not in jobs[:place]]
    missing = [job for job in distinct if not any(results.answers(result, job) for result in done)]
    context = multiprocessing.get_context("spawn")
    free = context.SimpleQueue()
    for core in sorted(os.sched_getaffinity(0))[:cores]:
        free.put(core)
    with ProcessPoolExecutor(cores, context, _take_core, (free,)) as pool:
        futures = {pool.submit(play, job): job for job in missing}
        for future in as_completed(futures):
            done.append(result := futures[future] | future.result())
            results.append(path, result)
            print(result.get("env", ""), result["method"], result["seed"], result["curve"][-1], flush=True)
    return [next(result for result in done if results.answers(result, job)) for job in jobs]


def made_once(path: Path, make: Callable[[Path], None]) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{path}.lock"):
        if not path.exists():
            make(partial := path.with_name(f"{path.name}.partial"))
            partial.rename(path)
    return path


def _take_core(cores: Any) -> None:
    os.sched_setaffinity(0, {cores.get()})  # sandboxes inherit it, so that runs side by side keep their own time
    torch.set_num_threads(1)
    clock.seconds()
