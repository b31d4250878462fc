"""Converts runs and trees to the JSON data that `page.js` draws."""

import hashlib
import io
import json
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from infotree.agents.image_spans import ImageSpan
from infotree.agents.loop import Turn
from infotree.agents.transcripts import Said, read_text, results_of
from infotree.envs.messages import Message
from infotree.envs.pictures import as_url
from infotree.evaluation.explaining.records import Explanation
from infotree.report.runs import Run, metrics_of
from infotree.search.graph import states_of
from infotree.search.nodes import Node, Origin
from infotree.search.tree import Tree

_THUMBNAIL_SIDE, _PICTURE_BYTES = 640, 16 << 20
_FOLDERS = re.compile(r"(?<!\S)/\S*/(?=[^\s/])")  # of a model's full path. Pages get shared, and it may be private.
CURVES = {
    "eval_success_rate": "Success in evaluation",
    "success_rate": "Success in training",
    "reward": "Reward",
    "tree/mixed_ratio": "Mixed-outcome ratio",
    "tree/tool_calls": "Tool calls in an episode",
    "time/generate": "Seconds sampling",
    "time/tools": "Seconds for tools",
    "time/update": "Seconds updating",
}


def of_run(run: Run) -> dict[str, Any]:
    lines = run.metrics or metrics_of([tree for part, tree in run.trees if part == "training"])
    # If a step was evaluated twice, the later value is used.
    curves = {title: {line["step"]: line[name] for line in lines if name in line} for name, title in CURVES.items()}
    # Add a curve for each part of the reward, and for each environment of a mixture.
    names = dict.fromkeys(name for line in lines for name in line if name.endswith("/reward") or "rewards/" in name)
    curves |= {name: {line["step"]: line[name] for line in lines if name in line} for name in names}
    explanations = defaultdict(list)
    for each in run.explanations:
        explanations[each.task_id].append(each)
    return {
        "name": run.name,
        "total": run.total,
        "curvesFromTrees": bool(lines) and not run.metrics,
        "curves": {title: sorted(points.items()) for title, points in curves.items()},
        "scores": run.scores,
        "evaluations": run.evaluations,
        "trees": [
            _tree(tree, [each for each in explanations[tree.task_id] if each.is_of(part, tree)])
            | {"part": part, "address": _address(run.name, part, tree)}
            for part, tree in run.trees
        ],
    }


def _address(run: str, part: str, tree: Tree) -> str:
    """Return a name for a tree that stays the same when the page is written again with other trees."""
    known_by = run, part, tree.env, tree.task_id, tree.step, tree.sample, tree.seed
    return hashlib.blake2b(json.dumps(known_by).encode(), digest_size=5).hexdigest()


def thumbnails(runs: list[Run]) -> dict[str, str]:
    """Return a thumbnail's data URL for each picture, by name.

    Skip missing pictures, and stop once the page's size limit for pictures is passed.
    """
    urls, room = {}, _PICTURE_BYTES
    for name, shown in {s.name: s for run in runs for _, tree in run.trees for s in tree.all_pictures}.items():
        with suppress(OSError, ValueError):
            image = shown.picture.image.copy()
            image.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
            image.save(file := io.BytesIO(), "WEBP", quality=85)
            urls[name] = as_url(file.getvalue(), "webp")
            if (room := room - len(urls[name])) < 0:
                break
    return urls


def _tree(tree: Tree, explanations: list[Explanation]) -> dict[str, Any]:
    nodes = [_node(node) | _calls(node.turn, tree.said(node)) for node in tree.nodes]
    for explanation in explanations:
        model, *notes = (_FOLDERS.sub("", text) for text in (explanation.model, *explanation.notes))
        nodes[explanation.leaf]["explanation"] = asdict(explanation) | {"model": model, "notes": notes}
    states = states_of(tree)
    repeated = (state for state, count in Counter(states).items() if count > 1)
    merged = {state: number for number, state in enumerate(repeated, start=1)}
    for node, state in zip(nodes, states, strict=True):
        node |= {"state": merged[state]} if state in merged else {}
    for expansion in tree.rolled_back:
        for turns in expansion.rollouts:
            parent = expansion.start
            for turn in turns:
                nodes.append({"id": len(nodes), "parent": parent, "rolledBack": True} | _played(turn))
                parent = len(nodes) - 1
    return {
        "task": tree.task_id,
        "env": tree.env,
        "step": tree.step,
        "sample": tree.sample,
        "prompt": tree.prompt,
        "wins": sum(leaf.turn.is_win for leaf in tree.leaves),
        "mixed": tree.is_mixed,
        "restartTurns": tree.restart_turns,
        "firstTurns": [_played(each.turn) for each in tree.first_turns],
        "messages": _messages(tree.messages),
        "leaves": len(tree.leaves),
        "weight": tree.weight,
        "dropped": tree.dropped,
        "errors": tree.errors,
        "rounds": [vars(selection) for selection in tree.selections],
        "nodes": [nodes[0] | _pictures(tree.pictures), *nodes[1:]],
    }


def _node(node: Node) -> dict[str, Any]:
    shown: dict[str, Any] = {"id": node.id, "parent": node.parent, "visits": node.visits, "value": round(node.value, 4)}
    if node.advantage is not None:
        shown["advantages"] = [
            each and round(each, 4) for each in node.turn_advantages or [node.advantage] * node.depth
        ]
    origin = node.origin or Origin()
    if origin != Origin():
        shown |= {"rescue": origin.rescue, "hint": origin.hint, "temperature": origin.temperature}
    return shown | _turn(node.turn)


def _played(turn: Turn) -> dict[str, Any]:
    return _turn(turn) | _calls(turn, turn.said or read_text(turn.text))


def _calls(turn: Turn, said: Said) -> dict[str, Any]:
    """Return a whole turn's calls as code, and how many of them failed."""
    if turn.cut:
        return {}
    # Earlier releases stored only the observation.
    results = turn.results or results_of([("", turn.observation)] if said.calls else [])
    found = {"calls": [call.as_code() for call in said.calls], "failed": sum(result.failed for result in results)}
    return {name: value for name, value in found.items() if value}


def _messages(messages: Sequence[Message]) -> list[list[str]]:
    def text(message: Message) -> str:
        functions = (call.get("function", call) for call in message.get("tool_calls") or ())
        return "\n".join([message["content"], *(f"{f.get('name')}({f.get('arguments')})" for f in functions)]).strip()

    return [[str(message.get("role")), text(message)] for message in messages]


def _pictures(shown: tuple[ImageSpan, ...]) -> dict[str, Any]:
    return {"pictures": [each.name for each in shown]} if shown else {}


def _turn(turn: Turn) -> dict[str, Any]:
    shown = {name: getattr(turn, name) for name in ("text", "widths", "observation", "reward", "ending", "tool_calls")}
    shown |= {"won": turn.is_win} if turn.ending else {}
    shown |= _pictures(turn.pictures)
    shown |= {"cut": True} if turn.cut else {}
    shown |= {"artifact": turn.artifact} if turn.artifact else {}
    if turn.request:
        shown["request"] = {"messages": _messages(turn.request.messages), "continues": turn.request.continues}
    shown |= {"parts": turn.reward_parts} if turn.reward_parts else {}
    return shown | {"centinats": [int(100 * entropy + 0.5) for entropy in turn.entropies]}
