"""Builds one self-contained HTML page from the runs, the JavaScript and the CSS. The page may load nothing else."""

import base64
import hashlib
import html
import json
import os
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

from infotree import storage
from infotree.report import contents
from infotree.report.runs import Run, read_run
from infotree.search.records.run_folders import TreeFilter
from infotree.search.tree import Tree

_SCRIPTS = ("elements.js", "curves.js", "result.js", "tree.js", "episode.js", "node.js", "finding.js", "page.js")


@dataclass(frozen=True)
class Page:
    """The self-contained HTML page that `view` returns. A notebook displays it if it is a cell's last value."""

    html: str = field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to a file."""
        storage.write_whole(Path(path), [self.html.encode()])

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts" style="width:100%;height:900px;border:0"'
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'


def view(
    *sources: str | os.PathLike[str] | Tree,
    step: int | None = None,
    task: str | None = None,
    max_trees: int | None = None,
) -> Page:
    """Make an HTML page that shows the curves and trees of one or more runs.

    Args:
        sources: Output folders of training or evaluation, files or folders of trees, or trees.
        step: Show only the trees of this step.
        task: Show only the trees with this task id.
        max_trees: The most trees to show from each run, evenly spread. By default, as many as open quickly.
    """
    if not sources or (max_trees is not None and max_trees < 1):
        raise ValueError("Give a run or a tree to view, and a max_trees of 1 or more.")
    choice, paths = TreeFilter(step, task), [Path(each) for each in sources if not isinstance(each, Tree)]
    runs = [read_run(path, _name(path, paths), choice, max_trees, 1 / len(paths)) for path in paths]
    given = (each for each in sources if isinstance(each, Tree))
    if trees := [("training", each) for each in given if choice.matches(each.step, each.task_id)]:
        runs.append(Run("trees", trees, len(trees)))
    if choice != TreeFilter() and not any(run.trees for run in runs):
        raise ValueError(f"There is no tree {choice}.")
    return Page(_html(runs, choice))


def _name(path: Path, paths: list[Path]) -> str:
    """Return the shortest ending of `path` that tells it from the other paths.

    Pages get shared, and a full path may be private.
    """
    parts, others = (
        path.resolve().parts,
        {other.resolve().parts for other in paths if other.resolve() != path.resolve()},
    )
    length = next(n for n in range(1, len(parts) + 1) if all(other[-n:] != parts[-n:] for other in others))
    return "/".join(parts[-length:])


def _html(runs: list[Run], choice: TreeFilter) -> str:
    folder = files("infotree.report") / "assets"
    script = '"use strict";\n' + "\n".join((folder / name).read_text("utf-8") for name in _SCRIPTS)
    style = (folder / "page.css").read_text("utf-8")
    data = {
        "runs": [contents.of_run(run) for run in runs],
        "choice": str(choice),
        "pictures": contents.thumbnails(runs),
    }
    # Escape "<", so that no text in the data can close the HTML element around it.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    policy = f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; img-src data:"
    template = (folder / "page.html").read_text("utf-8")
    return template.format(policy=policy, style=style, data=text, script=script)


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
