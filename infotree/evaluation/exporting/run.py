"""Writes a run's wins or preference pairs as JSON Lines, in TRL's conversational formats."""

import hashlib
import json
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from infotree import storage
from infotree.evaluation.exporting.conversations import Exchange, exchanges
from infotree.evaluation.exporting.pairs import pairs
from infotree.search.nodes import Node
from infotree.search.records.run_folders import Stored, places, stored_trees
from infotree.search.tree import Tree

Row = dict[str, Any]


def export(run: Path, output: Path, kind: str, confidence: float) -> str:
    """Write the "sft" or "dpo" rows of a run to a file, and return a report of what was written and left out."""
    if not 0.5 < confidence <= 1:
        raise ValueError(f"--confidence must be above 0.5 and at most 1, not {confidence}.")
    _check_output(run, output)
    stored, notes = list(stored_trees(run)), Counter[str]()
    if any(each.part == "training" for each in stored):  # to train on held-out tasks would spoil later evaluations
        notes[f"held-out trees were left out; to export them, name {run / 'eval'}"] = sum(
            each.part != "training" for each in stored
        )
        stored = [each for each in stored if each.part == "training"]
    rows = _wins(stored, notes) if kind == "sft" else _preferences(stored, confidence, notes)
    if not (count := _write(_distinct(rows, notes), output)):
        lack = "no win" if kind == "sft" else "no turns that answer the same conversation and clearly differ"
        advice = " Try more samples of each task, or a lower --confidence." * (kind == "dpo")
        raise ValueError(" ".join([f"{run} has {lack} to export.{advice}", *_sentences(notes)]))
    what = "conversation" if kind == "sft" else "pair"
    return "\n".join([f"Wrote {count} {what}{'s' * (count > 1)} to {output}.", *_sentences(notes)])


def _wins(stored: Sequence[Stored], notes: Counter[str]) -> Iterator[Row]:
    """Yield each conversation of each win. Only an agent program's episode has more than one."""
    for tree in map(Stored.read, stored):
        for turns in _episodes(tree, [leaf for leaf in tree.leaves if leaf.turn.is_win], notes):
            continued = {each.continues for each in turns}
            for last in (each for number, each in enumerate(turns) if number not in continued):
                yield {"messages": [*last.before, last.reply]} | _common(tree, last)


def _preferences(stored: Sequence[Stored], confidence: float, notes: Counter[str]) -> Iterator[Row]:
    groups = defaultdict(list)
    for each in stored:  # outcomes are pooled only where the same weights played the same task
        groups[each.step, each.env, each.task_id].append(each)
    for group in groups.values():
        episodes = [(tree, turns) for tree in map(Stored.read, group) for turns in _episodes(tree, tree.leaves, notes)]
        for chosen, rejected, chance in pairs(episodes, confidence):
            better, worse = chosen.exchange, rejected.exchange
            row = {"prompt": better.before, "chosen": [better.reply], "rejected": [worse.reply]}
            yield row | _common(episodes[0][0], better) | {"confidence": chance}


def _episodes(tree: Tree, leaves: Sequence[Node], notes: Counter[str]) -> Iterator[list[Exchange]]:
    """Yield the episodes whose messages are all that their model saw."""
    for leaf in leaves:
        if not (tree.prompt or leaf.turn.text):
            notes["episodes were left out, as their tasks are confidential"] += 1
        elif tree.origin(leaf).hint:
            notes["episodes were left out, as they saw a hint"] += 1
        elif tree.pictures or any(node.turn.pictures for node in tree.path(leaf)):
            notes["episodes were left out, as they saw pictures"] += 1
        elif (tree.restart_turns or 0) > len(tree.first_turns):
            notes["episodes were left out, as their first turns were not stored"] += 1
        else:
            turns = exchanges(tree, leaf)
            if tree.task_index is None and any("tool_calls" in each.reply for each in turns):
                notes["episodes lack their tool schemas and any system prompt, which their release did not store"] += 1
            yield turns


def _common(tree: Tree, exchange: Exchange) -> Row:
    # As text, the schemas keep their exact form. As objects, `datasets` may give each tool the others' parameters.
    return {"tools": json.dumps(exchange.tools, ensure_ascii=False), "task_id": tree.task_id, "env": tree.env}


def _write(rows: Iterator[Row], output: Path) -> int:
    """Write the rows, if there are any, and count them.

    `datasets` infers its types from the start of a file, and would refuse a later row or fill its calls with nulls. So
    each row that has a new shape goes first.
    """
    first, shapes, count = list[bytes](), set[tuple[str, str]](), 0
    with tempfile.TemporaryFile() as rest:
        for row in rows:
            line = json.dumps(row, ensure_ascii=False, allow_nan=False).encode(errors="replace") + b"\n"
            if new := set(_shapes(row, "")) - shapes:
                first.append(line)
            else:
                rest.write(line)
            shapes.update(new)
            count += 1
        rest.seek(0)
        if first:
            storage.write_whole(output, chain(first, rest))
    return count


def _shapes(value: Any, path: str) -> Iterator[tuple[str, str]]:
    """Yield the keys of each object and the type of each other value, with its path."""
    yield path, json.dumps(sorted(value)) if isinstance(value, dict) else type(value).__name__
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else (("", each) for each in value):
            yield from _shapes(each, f"{path}/{key}")


def _distinct(rows: Iterator[Row], notes: Counter[str]) -> Iterator[Row]:
    written: set[bytes] = set()
    for row in rows:
        content = {name: value for name, value in row.items() if name != "confidence"}
        if (name := hashlib.blake2b(json.dumps(content).encode(), digest_size=16).digest()) in written:
            notes["repeats were left out"] += 1
        else:
            written.add(name)
            yield row


def _check_output(run: Path, output: Path) -> None:
    """Refuse to replace anything but an earlier export, or to put a file where it would be read as trees."""
    if any(output.resolve().parent == place.resolve() and output.suffix == ".jsonl" for _, place in places(run)):
        raise ValueError(f"{output} would be read as a file of trees. Put it in another folder.")
    if output.is_dir() or (output.is_file() and output.stat().st_size and not _is_export(output)):
        raise ValueError(f"{output} is there already, and is not an export. Give --output another name.")


def _is_export(path: Path) -> bool:
    with path.open("rb") as file:
        line = file.readline()
    return line.startswith((b'{"messages": ', b'{"prompt": ')) and b'"tools": "[' in line and b'"env": ' in line


def _sentences(notes: Counter[str]) -> list[str]:
    return [f"{count} {note}." for note, count in notes.items() if count]
