"""Measures making an environment on 10,000 and 100,000 tasks, and making a second one on the same data.

python benchmarks/loading.py [--json] [--cases Math:jsonl SearchQA:jsonl] [--sizes 10000 100000]

Each figure comes from a new process with an empty cache, after a small environment has paid for the imports. SearchQA
has a corpus of one document a task, and its figures include a first search. Times are CPU times.
"""

import argparse
import csv
import gc
import json
import multiprocessing
import os
import random
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gymnasium
import psutil

import infotree

FORMATS = ("jsonl", "csv", "parquet", "xlsx", "list")
CASES = [f"Math:{kind}" for kind in FORMATS] + ["SearchQA:jsonl"]


def sentences(size: int, words: int) -> Iterator[str]:
    draw, vocabulary = random.Random(words), [f"w{number}" for number in range(20_000)]
    return (" ".join(draw.choices(vocabulary, k=words)) for _ in range(size))


def task_rows(size: int) -> list[dict[str, str]]:
    return [{"id": f"t{i}", "question": text, "answer": str(i)} for i, text in enumerate(sentences(size, 30))]


def save(rows: list[dict[str, str]], path: Path) -> str:
    table = [list(rows[0]), *(list(row.values()) for row in rows)]
    if path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    elif path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(table)
    elif path.suffix == ".parquet":
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path)
    else:
        import openpyxl

        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for cells in table:
            sheet.append(cells)
        book.save(path)
    return str(path)


def prepare(name: str, kind: str, size: int, folder: Path) -> dict[str, Any]:
    """The options of an environment, with its files written."""
    rows = task_rows(size)
    options: dict[str, Any] = {"data": rows if kind == "list" else save(rows, folder / f"tasks{size}.{kind}")}
    if name == "SearchQA":
        documents = [{"title": f"d{i}", "text": text} for i, text in enumerate(sentences(size, 60))]
        options["corpus"] = save(documents, folder / f"corpus{size}.jsonl")
    return options


def make(name: str, options: dict[str, Any]) -> tuple[gymnasium.Env, float]:
    gc.collect()
    start = time.process_time()
    env = gymnasium.make(f"InfoTree/{name}-v0", **options)
    env.reset(seed=0)
    if "corpus" in options:
        env.step(infotree.tool_call("search", query="w1 w2"))
    return env, time.process_time() - start


def measure(name: str, small: dict[str, Any], options: dict[str, Any]) -> dict[str, float]:
    make(name, small)
    memory = psutil.Process().memory_info
    before = memory().rss
    env, first = make(name, options)
    used = memory().rss - before
    _, second = make(name, options)
    start = time.process_time()
    env.reset(options={"task_id": env.unwrapped.tasks[-1].id})
    return {
        "first_seconds": round(first, 3),
        "megabytes": round(used / 1e6, 1),
        "second_seconds": round(second, 4),
        "second_percent": round(100 * second / first, 2),
        "reset_by_last_id_seconds": round(time.process_time() - start, 4),
    }


def run(case: str, size: int) -> dict[str, Any]:
    name, kind = case.split(":")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["INFOTREE_CACHE"] = folder
        small, options = (prepare(name, kind, count, Path(folder)) for count in (20, size))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return {"case": case, "tasks": size} | process.submit(measure, name, small, options).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="+", default=CASES, choices=CASES, metavar="ENV:FORMAT")
    parser.add_argument("--sizes", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    results = [run(case, size) for case in options.cases for size in options.sizes]
    if options.json:
        print(json.dumps(results, indent=1))
        return
    for cells in (results[0], *(result.values() for result in results)):
        print("  ".join(f"{cell!s:>{max(len(name), 14)}}" for name, cell in zip(results[0], cells, strict=True)))


if __name__ == "__main__":
    main()
