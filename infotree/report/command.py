"""`infotree view`: write the page of some runs, or print their trees."""

import argparse
from pathlib import Path

from infotree.report.page import view
from infotree.report.runs import TreeFilter, chosen_lines, sample_evenly
from infotree.search.records.tree_files import from_line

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
        lines = list(chosen_lines(path, choice))
        if not lines:
            raise ValueError(f"{path} has no tree {choice}".strip() + ".")
        is_mixed = len({part for part, _ in lines}) > 1
        for part, line in sample_evenly(lines, most):
            print(f"From {part}:\n" * is_mixed, end="")
            print(from_line(line.read(), line), end="\n\n")
        if len(lines) > most:
            print(f"That is a sample of {most} of {len(lines):,} trees. See --step, --task and --max-trees.")
