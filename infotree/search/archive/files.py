"""The archive as JSON, for checkpoints. Each move is written once, however many ways share it."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from infotree import storage
from infotree.search.archive.findings import Way
from infotree.search.archive.store import Archive, KnownState, Unsolved, Win
from infotree.search.starts import Move, Start

FORMAT_VERSION = 1
_START_FIELDS = ("env", "task", "number", "seed", "reset_seed")


def save_archive(archive: Archive, path: Path) -> None:
    moves: dict[Move, int] = {}

    def numbers(way: Way) -> list[int]:
        return [moves.setdefault(move, len(moves)) for move in way]

    def start(of: Start) -> dict[str, Any]:
        return {name: getattr(of, name) for name in _START_FIELDS} | {"forced": numbers(of.forced)}

    def states(task: Unsolved) -> dict[str, Any]:
        return {name: vars(state) | {"way": numbers(state.way)} for name, state in task.states.items()}

    record = {
        "format_version": FORMAT_VERSION,
        "unsolved": [vars(t) | {"start": start(t.start), "states": states(t)} for t in archive.unsolved.values()],
        "wins": [vars(win) | {"start": start(win.start)} for win in archive.wins.values()],
        "returns": archive.returns,
        "unchecked": archive.unchecked,
        "moves": [move._asdict() for move in moves],
    }
    storage.write_whole(path, [json.dumps(record, separators=(",", ":")).encode()])


def load_archive(path: Path) -> Archive:
    record = json.loads(path.read_bytes())
    storage.check_version(path, record["format_version"], FORMAT_VERSION)
    archive = Archive(returns=record["returns"], unchecked=record["unchecked"])
    moves = [Move(**each | {"ids": tuple(each["ids"])}) for each in record["moves"]]

    def way(numbers: list[int]) -> Way:
        return tuple(moves[number] for number in numbers)

    def start(of: dict[str, Any]) -> Start:
        return replace(Start(**of), forced=way(of["forced"]))

    for each in record["unsolved"]:
        states = {name: KnownState(**state | {"way": way(state["way"])}) for name, state in each["states"].items()}
        task = Unsolved(start(each["start"]), states, each["restarts"])
        archive.unsolved[task.start.env, task.start.task] = task
    for each in record["wins"]:
        win = Win(**each | {"start": start(each["start"])})
        archive.wins[win.start.env, win.start.task] = win
    return archive
