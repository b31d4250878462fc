"""Reads demonstrations from chat transcripts or the wins of `infotree eval`, and writes them in a model's tokens."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from infotree.agents.chat.chat_format import ChatFormat
from infotree.envs.calls import ToolCall, parse_calls
from infotree.envs.copying.ways import way_to_fork
from infotree.envs.tasks.files.text import decode
from infotree.search.archive.store import Win
from infotree.search.records.tree_files import from_line, lines_of
from infotree.search.starts import Envs, Move, named, starts_of

_ROLES = ("system", "developer", "user", "assistant", "tool")


class Said(NamedTuple):
    """One turn of the assistant, in no model's format."""

    text: str
    calls: tuple[ToolCall, ...] = ()


class Transcript(NamedTuple):
    line: str  # where it came from, for messages
    task_id: str
    env: str | None  # its name, which is needed only where environments share task ids
    seed: int  # of the tree that it was played in, which decides what `reset` drew
    turns: list[Said]


def read_demonstrations(source: str) -> list[Transcript]:
    """Read a JSON Lines file of transcripts, or the winning episodes in the output folder of an evaluation."""
    path = Path(source).expanduser()
    if path.is_dir() and not (path / "episodes.jsonl").is_file():
        raise ValueError(
            f"demonstrations: {path} has no episodes.jsonl, so it is not the folder of an `infotree eval`."
        )
    found = list(_wins_of_evaluation(path / "episodes.jsonl") if path.is_dir() else _transcripts(path))
    if not found:
        raise ValueError(f"demonstrations: {path} has no {'winning episode' if path.is_dir() else 'transcript'}.")
    return found


def as_wins(demonstrations: list[Transcript], envs: Envs, chat: ChatFormat) -> tuple[dict[str, Win], list[str]]:
    """Return the demonstrations as unchecked wins by their lines, and the lines of those that name no known task."""
    numbers: dict[str, dict[str, int]] = {each.task_id: {} for each in demonstrations}  # by the environment's name
    tasks = ((name, task) for name, env in named(envs) for task in env.unwrapped.tasks)
    for number, (name, task) in enumerate(tasks):
        if task.id in numbers:
            numbers[task.id].setdefault(name, number)
    wins, unknown = {}, []
    unrepeatable = {name for name, env in named(envs) if way_to_fork(env) == "root"}
    for each in demonstrations:
        homes = numbers[each.task_id]
        if len(homes) > 1 and each.env not in homes:
            raise ValueError(f'{each.line}: {" and ".join(homes)} both have the task {each.task_id!r}. Add an "env".')
        if not homes:
            unknown.append(each.line)
            continue
        [start] = starts_of(envs, [homes.get(each.env or "", next(iter(homes.values())))], [each.seed])
        if start.env in unrepeatable:
            raise ValueError(
                f'{each.line}: {start.env} has fork_by = "root", so demonstrations cannot be played in it.'
            )
        moves = tuple(Move(chat.text(ids), ids) for ids in (chat._turn_ids(*turn) for turn in each.turns))
        wins[each.line] = Win(replace(start, forced=moves), 0.0, is_demonstration=True)
    return wins, unknown


def _wins_of_evaluation(path: Path) -> Iterator[Transcript]:
    for line, text in lines_of(path):
        tree = from_line(text, line)
        for leaf in (leaf for leaf in tree.leaves if leaf.turn.is_win):
            turns = [
                _said(nodes[-1].turn.action or "".join(node.turn.text for node in nodes)) for nodes in tree.turns(leaf)
            ]
            yield Transcript(str(line), tree.task_id, tree.env, tree.seed, turns)


def _transcripts(path: Path) -> Iterator[Transcript]:
    for number, text in enumerate(re.split("\r\n|\r|\n", decode(path.read_bytes(), str(path))), start=1):
        if not text.strip():
            continue
        try:
            record = json.loads(text)
            turns = [_turn(message) for message in record["messages"] if _role(message) == "assistant"]
            if not turns or not isinstance(record["task_id"], str | int):
                raise ValueError("it has no assistant message" if not turns else "its task_id is no text or number")
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f'{path}, line {number}: a demonstration is a JSON object with "task_id" and chat "messages": {cause}'
            ) from None
        yield Transcript(f"{path}, line {number}", str(record["task_id"]), record.get("env"), 0, turns)


def _role(message: dict[str, Any]) -> str:
    if (role := message["role"].strip().lower()) not in _ROLES:
        raise ValueError(f"the role {message['role']!r:.40} is none of {', '.join(_ROLES)}")
    return role


def _turn(message: dict[str, Any]) -> Said:
    content = message.get("content") or ""
    said = _said(content if isinstance(content, str) else "".join(part.get("text", "") for part in content))
    calls = []
    for call in message.get("tool_calls") or ():
        arguments = call["function"].get("arguments") or {}
        if not isinstance(arguments := json.loads(arguments) if isinstance(arguments, str) else arguments, dict):
            raise ValueError(f"the arguments of a call are {arguments!r:.40}, and not an object")
        if not (isinstance(name := call["function"]["name"], str) and name):
            raise ValueError(f"the name of a call is {name!r:.40}")
        calls.append(ToolCall(name, arguments))
    return Said(said.text, (*said.calls, *calls))


def _said(text: str) -> Said:
    """Split a turn into its words and its `<tool_call>` tags. Another model's reasoning is left out."""
    reasoning, mark, rest = text.partition("</think>")
    if mark and (reasoning.lstrip().startswith("<think>") or "<tool_call>" not in reasoning):
        text = rest.lstrip()
    calls = tuple(call for call in parse_calls(text) if isinstance(call, ToolCall))
    return Said(text.partition("<tool_call>")[0].rstrip(), calls) if calls else Said(text)
