"""Trees as JSON Lines, one a line. `docs/file-formats.md` describes the fields."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import pydantic

from infotree import storage
from infotree.agents.image_spans import Rewrite
from infotree.agents.loop import Context, Turn
from infotree.search.nodes import FirstTurn, Node, Origin, RolledBack, Selection
from infotree.search.records import picture_files
from infotree.search.tree import Tree

FORMAT_VERSION = 3
# The fields that came with version 2. They are written only when set, and a tree with none is a record of version 1.
_LATER: dict[str, Any] = {"won": None, "reward_parts": {}, "key": None, "history_turns": None, "weights_version": None}
_LATER |= {"cut": False, "pictures": ()}
_LATEST = {"rewrite": None, "restart_turns": None}  # the same for version 3
# Fields that a reader of any version may ignore. They too are written only when set.
_OPTIONAL = _LATER | _LATEST | {"round": 0, "action": "", "luck": None}
_OPTIONAL |= {"said": None, "results": (), "request": None, "artifact": "", "served_tokens": 0}
_OPTIONAL |= {"first_turns": [], "task_index": None, "reset_seed": None, "messages": (), "tools": ()}
_BETWEEN_OUTPUTS = "\n\n"
_Kind = TypeVar("_Kind")


def save_trees(trees: Iterable[Tree], path: str | os.PathLike[str]) -> None:
    """Write trees to a JSON Lines file, atomically. Their pictures go in the folder `pictures` beside it."""
    storage.write_whole(Path(path), (as_line(tree, Path(path)) for tree in trees))


def load_trees(path: str | os.PathLike[str]) -> Iterator[Tree]:
    """Read the trees of a file, or of a folder's `*.jsonl` files in the order of their names."""
    return (from_line(text, line) for line, text in lines_of(Path(path)))


def lines_of(path: Path) -> Iterator[tuple[storage.Line, bytes]]:
    for file in sorted(path.glob("*.jsonl")) if path.is_dir() else [path]:
        yield from storage.json_lines(file)


def as_line(tree: Tree, path: Path | None = None) -> bytes:
    """Return the tree's record as a line of JSON. Given the `path` of its file, store its pictures there first."""
    if path:
        picture_files.save(tree.all_pictures, path)
    return json.dumps(_record(tree), separators=(",", ":"), allow_nan=False).encode() + b"\n"


def from_line(text: bytes, where: storage.Line) -> Tree:
    try:
        return _tree(json.loads(text), where.path)
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{where}: cannot read this tree record: {cause}") from error


def _record(tree: Tree) -> dict[str, Any]:
    record: dict[str, Any] = {
        "format_version": 1,
        "task_id": tree.task_id,
        "env": tree.env,
        "step": tree.step,
        "sample": tree.sample,
        "seed": tree.seed,
        "weight": tree.weight,
        "rescue_chance": tree.rescue_chance,
        "rifb": tree.rifb,
        "prompt": tree.prompt,
        "prompt_ids": tree.prompt_ids,
        "max_tool_calls": tree.max_tool_calls,
        "dropped": tree.dropped,
        "errors": tree.errors,
        "selections": [
            vars(s) | {"scores": [{"node": node, "terms": terms} for node, terms in s.scores.items()]}
            for s in tree.selections
        ],
        "rolled_back": [
            {
                "start": each.start,
                "rollouts": [[_turn_record(turn, turn.rewrite) for turn in turns] for turns in each.rollouts],
            }
            for each in tree.rolled_back
        ],
        "nodes": [
            {"id": n.id, "parent": n.parent, "depth": n.depth, "visits": n.visits, "value": n.value}
            | {"advantage": n.advantage, "turn_advantages": n.turn_advantages, "origin": n.origin and vars(n.origin)}
            | _turn_record(n.turn, implied)
            | _set({"key": n.key, "round": n.round, "luck": n.luck})
            for n, implied in zip(tree.nodes, _implied_rewrites(tree), strict=True)
        ],
    } | _set({"history_turns": tree.history_turns, "weights_version": tree.weights_version, "pictures": tree.pictures})
    record |= _set({"restart_turns": tree.restart_turns, "task_index": tree.task_index, "reset_seed": tree.reset_seed})
    first_turns = [_turn_record(each.turn, None) | _set({"luck": each.luck}) for each in tree.first_turns]
    record |= _set({"messages": tree.messages, "tools": tree.tools, "first_turns": first_turns})
    if any(_LATEST.keys() & part for part in _parts(record)):
        return record | {"format_version": 3}
    is_later = any(_LATER.keys() & part for part in _parts(record))
    is_later |= any(None in node.turn_advantages for node in tree.nodes)
    return record | {"format_version": 2} if is_later else record


def _parts(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the records of the tree and of each of its turns, in which the fields of version 2 can stand."""
    undone = [turn for each in record["rolled_back"] for turns in each["rollouts"] for turn in turns]
    return [record, *record["nodes"], *undone]


def _turn_record(turn: Turn, implied: Rewrite | None) -> dict[str, Any]:
    rewrite = _set(vars(turn.rewrite)) if turn.rewrite and turn.rewrite != implied else None
    said, request = turn.said and asdict(turn.said), turn.request and vars(turn.request)
    return _set(vars(turn) | {"rewrite": rewrite, "said": said, "request": request, "results": _result_records(turn)})


def _result_records(turn: Turn) -> tuple[dict[str, Any], ...]:
    """Return the records of a turn's results. Outputs that make up its observation are stored as their lengths."""
    if _BETWEEN_OUTPUTS.join(each.output for each in turn.results) != turn.observation:
        return tuple(map(vars, turn.results))
    return tuple({"name": each.name, "length": len(each.output), "failed": each.failed} for each in turn.results)


def _turn(record: dict[str, Any]) -> Turn:
    start = 0
    for result in record.get("results", ()):
        if "length" in result:
            result["output"] = record["observation"][start : start + result["length"]]
            start += result["length"] + len(_BETWEEN_OUTPUTS)
    return _read(Turn, record)


def _implied_rewrites(tree: Tree) -> list[Rewrite | None]:
    """Return each node's rewrite as far as it follows from `history_turns` or a hint. Records leave those out."""
    rewrites: list[Rewrite | None] = [None]
    contexts = [Context(tree.prompt_ids, (), 0, history_turns=tree.history_turns)]
    for node in tree.nodes[1:]:
        context = contexts[node.parent or 0]
        if node.origin and (ids := node.origin.prompt_ids):
            context = replace(context, ids=ids, rewrite=Rewrite(0, len(tree.prompt_ids), ids, tree.pictures))
        rewrites.append(context.rewrite)
        contexts.append(context.after(node.turn) if tree.history_turns else contexts[0])
    return rewrites


def _set(given: dict[str, Any]) -> dict[str, Any]:
    """Return the fields without the optional ones that are not set, and with pictures as their records."""
    kept = {name: value for name, value in given.items() if name not in _OPTIONAL or value != _OPTIONAL[name]}
    return kept | {"pictures": picture_files.as_records(kept["pictures"])} if "pictures" in kept else kept


def _tree(record: dict[str, Any], path: Path) -> Tree:
    storage.check_version("it", record["format_version"], FORMAT_VERSION)
    for part in [*_parts(record), *(node["rewrite"] for node in record["nodes"] if "rewrite" in node)]:
        if "pictures" in part:
            part["pictures"] = picture_files.from_records(part["pictures"], path)
    selections = [s | {"scores": {each["node"]: each["terms"] for each in s["scores"]}} for s in record["selections"]]
    rolled_back = [
        each | {"rollouts": [list(map(_turn, turns)) for turns in each["rollouts"]]} for each in record["rolled_back"]
    ]
    tree = _read(
        Tree,
        record,
        nodes=list(map(_node, record["nodes"])),
        selections=[_read(Selection, each) for each in selections],
        rolled_back=[_read(RolledBack, each) for each in rolled_back],
        first_turns=[_read(FirstTurn, each, turn=_turn(each)) for each in record.get("first_turns", ())],
    )
    if not tree.nodes:
        raise ValueError("it has no root node")
    for place, node in enumerate(tree.nodes):
        if node.id != place or (node.parent not in range(place) if place else node.parent is not None):
            raise ValueError(f"node {place} is out of order")
        if not len(node.turn.ids) == len(node.turn.logprobs) == len(node.turn.entropies):
            raise ValueError(f"node {place} does not have one log-probability and one entropy for each id")
        if node.parent is not None:
            if tree.nodes[node.parent].is_leaf or node.depth != tree.nodes[node.parent].depth + 1:
                raise ValueError(f"node {place} does not follow on from its parent")
            tree.nodes[node.parent].children.append(node.id)
        if node.is_leaf:
            tree.back_up(node)
    for node, implied in zip(tree.nodes, _implied_rewrites(tree), strict=True):
        node.turn = replace(node.turn, rewrite=implied) if implied and not node.turn.rewrite else node.turn
    return tree


def _node(record: dict[str, Any]) -> Node:
    origin = record["origin"] and _read(Origin, record["origin"])
    return _read(Node, record, turn=_turn(record), origin=origin, children=[], visits=0, total=0.0)


def _read(kind: Callable[..., _Kind], record: dict[str, Any], **given: Any) -> _Kind:
    """Build a dataclass from a record, which must have each field that is not optional, with the right type."""
    names, adapter = _schema(kind)
    values = {
        name: record[name] for name in names if name not in given and (name in record or name not in _OPTIONAL)
    } | given
    try:
        return cast(_Kind, adapter.validate_python(values))
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{first['loc'][0]} has {first['input']!r:.40}: {first['msg']}") from None


@cache
def _schema(kind: Any) -> tuple[list[str], Any]:
    return [field.name for field in fields(kind) if field.init], pydantic.TypeAdapter(kind)
