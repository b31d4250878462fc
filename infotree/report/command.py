"""`infotree view`: write the page of some runs, or print their trees."""

import argparse
from pathlib import Path

from infotree.report.page import view
from infotree.report.runs import sample_evenly
from infotree.search.records.run_folders import TreeFilter, stored_trees

_PRINTED = 10


def run(options: argparse.Namespace) -> None:
    if options.print:
        _print(options.runs, TreeFilter(options.step, options.task), options.max_trees or _PRINTED)
        return
    first = options.runs[0]
    output = options.output or (first / "report.html" if first.is_dir() else first.with_name(f"{first.name}.html"))
    if output.is_dir() or (output.is_file() and output.suffix.lower() not in (".html", ".htm")):
        raise ValueError(f"{output} is there already and is not a page. Give --output a name that ends in .html.")
    view(*options.runs, step=options.step, task=options.task, max_trees=options.max_trees).save(output)
    print(f"Open {output} in a browser.")


def _print(runs: list[Path], choice: TreeFilter, most: int) -> None:
    for path in runs:
        lines = list(stored_trees(path, choice))
        if not lines:
            raise ValueError(f"{path} has no tree {choice}".strip() + ".")
        is_mixed = len({each.part for each in lines}) > 1
        for each in sample_evenly(lines, most):
            print(f"From {each.part}:\n" * is_mixed, end="")
            print(each.read(), end="\n\n")
        if len(lines) > most:
            print(f"That is a sample of {most} of {len(lines):,} trees. See --step, --task and --max-trees.")
