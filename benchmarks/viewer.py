"""How long `infotree view` takes on a large run, and Chromium to open its page, beside loading every tree.

The run is a real one, such as the demo's, with its trees repeated over more steps. `infotree --help` is timed too.
"""

import argparse
import itertools
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import median

from playwright.sync_api import sync_playwright

from infotree.search import load_trees, save_trees
from infotree.search.records import metrics_file

PER_STEP = 16


def enlarge(source: Path, run: Path, count: int) -> None:
    trees, lines = itertools.cycle(load_trees(source / "trees")), itertools.cycle(metrics_file.read(source))
    steps = range(count // PER_STEP)
    for step in steps:
        save_trees((replace(next(trees), step=step) for _ in range(PER_STEP)), run / "trees" / f"{step:06}.jsonl")
    metrics_file.write(run, [next(lines) | {"step": step} for step in steps])


def seconds(action: Callable[[], object], times: int = 3) -> float:
    def once() -> float:
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    return round(median(once() for _ in range(times)), 3)


def command(*words: object) -> Callable[[], object]:
    return lambda: subprocess.run(list(map(str, words)), check=True, capture_output=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--trees", type=int, default=10_000)
    parser.add_argument("--json", action="store_true")
    options, infotree = parser.parse_args(), Path(sys.executable).with_name("infotree")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        enlarge(options.run, run := Path(folder), options.trees)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))

        def open_page() -> None:
            with browser.new_page(offline=True) as page:
                page.goto((run / "report.html").as_uri())
                page.wait_for_selector("#tree svg")

        def search() -> float:
            """Time the first search of a page, which also prepares its text, for words that nothing has."""
            with browser.new_page(offline=True) as page:
                page.goto((run / "report.html").as_uri())
                return seconds(
                    lambda: (page.fill("#search", "nothing holds this"), page.wait_for_selector("#tree > p")), 1
                )

        result = {
            "view": seconds(command(infotree, "view", run)),
            "open": seconds(open_page),
            "search": median(search() for _ in range(3)),
            "load_trees": seconds(lambda: sum(1 for _ in load_trees(run / "trees")), 1),
            "run_mb": sum(path.stat().st_size for path in (run / "trees").iterdir()) >> 20,
            "page_mb": round((run / "report.html").stat().st_size / 2**20, 1),
            "help": seconds(command(infotree, "--help"), 9),
            "import_gymnasium": seconds(command(sys.executable, "-c", "import gymnasium"), 9),
        }
    print(json.dumps(result, indent=None if options.json else 2))


if __name__ == "__main__":
    main()
