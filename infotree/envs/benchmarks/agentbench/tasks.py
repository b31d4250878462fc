"""Reading AgentBench's task files."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from infotree.envs.benchmarks.agentbench.comparers import COMPARERS
from infotree.envs.task_env import Task
from infotree.envs.tasks.tables import read_tables

SPLITS = {"standard": "data/[1-7]/*.json", "dev": "data/dev.json", "train": "train_0317/training.json"}
_INSTRUCTIONS = (
    "You are working in a Linux shell. Use the bash tool, one call a turn, to carry out the request or to answer the "
    "question below. Commands cannot ask for input, and long output is cut. When you are done, reply without a tool "
    "call. If there is a question, that reply must be the exact answer alone, such as a single number, with no "
    "sentence or formatting around it.\n\n"
)


@dataclass(frozen=True)
class TaskScript:
    language: str  # "bash", "python", or "comparer", whose code is a key of COMPARERS
    code: str

    def argv(self, *arguments: str) -> list[str]:
        if self.language == "python":
            return ["python3", "-c", self.code, *arguments]
        return ["bash", "-c", self.code, *(("--", *arguments) if arguments else ())]


@dataclass(frozen=True)
class Match:
    text: str
    is_regex: bool = False
    strip: bool = True

    def accepts(self, answer: str) -> bool:
        answer = answer.strip() if self.strip else answer
        return re.search(self.text, answer) is not None if self.is_regex else answer == self.text


@dataclass(frozen=True)
class Rules:
    """How a task is set up and graded, stored in its `answer`."""

    init: tuple[TaskScript, ...]
    start: TaskScript | None
    match: Match | None
    check: tuple[TaskScript, ...]
    example: TaskScript | None


class _Unsupported(Exception):
    """A well-formed task that cannot be run from these files."""


def read_tasks(data: Any, split: str | None) -> tuple[list[Task], dict[str, str]]:
    """Return the usable tasks, and the reason for each skipped task by id."""
    tasks, skipped = [], {}
    for name, source, scripts in _sources(data, split):
        rows = [(table.source, *row) for table in read_tables(source, None, None, "test") for row in table.rows]
        for position, (file, place, row) in enumerate(rows):
            key = f"{name}:{position}" if name else str(position)
            try:
                if not (description := _text(row, "description")).strip():
                    raise ValueError("'description' is empty.")
                tasks.append(Task(key, _INSTRUCTIONS + description, _rules(row, scripts)))
            except _Unsupported as error:
                skipped[key] = str(error)
            except (ValueError, re.error) as error:
                raise ValueError(f"{file}: {place}: {error}") from None
    return tasks, skipped


def _sources(data: Any, split: str | None) -> Iterator[tuple[str, Any, Path | None]]:
    """Yield, for each task file, the prefix of its task ids, the file or its rows, and the folder of its scripts."""
    path = Path(data).expanduser().absolute() if isinstance(data, str | os.PathLike) else None
    if path is not None and path.is_dir():
        pattern = SPLITS[split or "standard"]
        for root in (path / "data" / "os_interaction", path, *([path.parent] if path.name == "data" else [])):
            if files := sorted(root.glob(pattern)):
                yield from (_source(file) for file in files)
                return
        raise FileNotFoundError(f"{path} has no {pattern}. Pass an AgentBench checkout, or its data/os_interaction.")
    if split is not None:
        raise ValueError("split= applies to a folder, not to one file or a list of rows.")
    yield _source(path) if path is not None and path.is_file() else ("", data, None)


def _source(file: Path) -> tuple[str, Path, Path]:
    folder = file.parent
    if folder.name.isdigit() and folder.parent.name == "data":
        return f"{folder.name}/{file.stem}", file, folder.parent.parent / "scripts" / folder.name
    upstream = {("data", "dev"): "dev", ("train_0317", "training"): "7"}.get((folder.name, file.stem))
    return file.stem, file, folder.parent / "scripts" / upstream if upstream else folder


def _rules(row: Mapping[str, Any], scripts: Path | None) -> Rules:
    create, evaluation = row.get("create") or {}, row.get("evaluation")
    if isinstance(create, list):  # upstream runs no set-up for such tasks, but still scores them
        create = {}
    if not isinstance(create, Mapping) or not isinstance(evaluation, Mapping):
        raise ValueError("a task needs an object 'evaluation', and its 'create' must be an object too.")
    init = tuple(_script(each, scripts) for each in _listed(create.get("init")))
    start = None if row.get("start") is None else _script(row["start"], scripts)
    if (start and start.language != "bash") or any(script.language == "comparer" for script in init):
        raise ValueError("'start' must be bash, and 'init' cannot be a comparer.")
    if evaluation.get("match") is not None:
        return Rules(init, start, _match(evaluation["match"]), (), None)
    example = None if evaluation.get("example") is None else _script(evaluation["example"], scripts)
    check: list[TaskScript] = []
    for each in _listed(evaluation.get("check")):
        script = example if each is None else _script(each, scripts)
        if script is None:
            raise ValueError("a null in 'check' stands for 'example', which is missing.")
        if script.language == "comparer" and not check:
            raise ValueError(f"{script.code} needs a script before it in 'check', whose output is the reference.")
        check.append(script)
    if not check:
        raise ValueError("'evaluation' needs 'match' or 'check'.")
    return Rules(init, start, None, tuple(check), example)


def _match(match: Any) -> Match:
    if isinstance(match, str):
        return Match(match)
    if not isinstance(match, Mapping) or not isinstance(strip := match.get("strip", True), bool):
        raise ValueError(f"'match' must be a string, or an object whose 'strip' is true or false, not {match!r:.60}.")
    if match.get("answer") is None and match.get("regex") is not None:
        return Match(re.compile(_text(match, "regex")).pattern, True, strip)
    return Match(_text(match, "answer"), False, strip)


def _script(script: Any, scripts: Path | None) -> TaskScript:
    if isinstance(script, str):
        return TaskScript("bash", script)
    if not isinstance(script, Mapping):
        raise ValueError(f"a script must be a string, or an object with 'code' or 'file', not {script!r:.60}.")
    language = script.get("language") or "bash"
    if language not in ("bash", "python"):
        raise _Unsupported(f"it has a script in {language!r}, and only bash and python are run")
    if script.get("file") is None:
        return TaskScript(language, _text(script, "code"))
    if (name := _text(script, "file")) in COMPARERS:
        return TaskScript("comparer", name)
    if scripts is None or not (scripts / name).is_file():
        raise _Unsupported(f"its script {name} is missing")
    if not (scripts / name).resolve().is_relative_to(scripts.resolve()):
        raise ValueError(f"the script {name} is outside {scripts}.")
    return TaskScript(language, (scripts / name).read_text(encoding="utf-8-sig"))


def _listed(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def _text(row: Mapping[str, Any], name: str) -> str:
    if not isinstance(text := row.get(name), str):
        raise ValueError(f"{name!r} must be a string, not {text!r:.60}.")
    return text
