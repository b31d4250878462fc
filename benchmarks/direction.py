"""Does each update point toward the better choice? `docs/direction.md` has the method and the results.

python benchmarks/direction.py                             # every preset, in about two hours
python benchmarks/direction.py --strategy mine.py:STRATEGY # a Strategy of your own, or a function that returns one
python benchmarks/direction.py --store                     # the same, resumably, and then rewrite the page's table

The exit status is 1 if a strategy fails that is not a preset with a known bias.
"""

import argparse
import json
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

from studies import results, tables
from studies.direction import verdict
from studies.direction.processes import Process

from infotree.errors import as_message
from infotree.search import Strategy
from infotree.search.strategies.biases import BIASES
from infotree.search.strategies.presets import DEFAULT, EXTRAS, PRESETS
from infotree.search.strategies.strategy import load_strategy

RESULTS = Path(__file__).parent / "studies" / "direction" / "results.jsonl"
PAGE = Path(__file__).parents[1] / "docs" / "direction.md"
NAMES = list(dict.fromkeys([DEFAULT, *PRESETS, *EXTRAS]))
PROCESSES, TREES = 200, 96


def find(name: str) -> Callable[[Process], Strategy]:
    """Return a function that gives the named strategy for a process. The name is a preset's, or FILE.py:NAME."""
    if ":" not in name:
        Strategy.preset(name)
        return verdict.preset_for(name)
    strategy = load_strategy(name)
    return lambda _: strategy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--strategy", nargs="+", default=NAMES, metavar="NAME", help="presets, or FILE.py:NAME (default: all presets)")
    add("--processes", type=int, default=PROCESSES, help="random processes (default: %(default)s)")
    add("--trees", type=int, default=TREES, help="trees for each random process (default: %(default)s)")
    add("--store", action="store_true", help="keep the results in the repository, and reuse those that are there")
    add("--json", action="store_true", help="add the results as a last line of JSON")
    options = parser.parse_args()
    if options.processes < 0 or options.trees < 1:
        parser.error("--processes must be 0 or more, and --trees 1 or more")
    logging.getLogger("infotree").setLevel(logging.ERROR)  # each failure that a process stages would give a warning
    with as_message(OSError, ValueError):
        strategies = {name: find(name) for name in options.strategy}
    done = []
    for name, strategy_for in strategies.items():
        job = {"strategy": name, "processes": options.processes, "trees": options.trees}
        judge = partial(verdict.judge, strategy_for, options.processes, options.trees)
        done.append(results.once(RESULTS, job, judge) if options.store else job | judge())
        print(verdict.describe(done[-1]), flush=True)
    if options.store:
        tables.fill(PAGE, {"direction": verdict.table(stored())})
    if options.json:
        print(json.dumps(done))
    if any(each["wrong"] and each["strategy"] not in BIASES for each in done):
        raise SystemExit(1)


def stored() -> list[results.Result]:
    """Return each preset's largest stored result, in the order of the page's table."""
    by_size = sorted(results.read(RESULTS), key=lambda each: each["processes"] * each["trees"])
    largest = {each["strategy"]: each for each in by_size}
    return [largest[name] for name in NAMES if name in largest]


if __name__ == "__main__":
    main()
