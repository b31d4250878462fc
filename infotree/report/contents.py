"""Converts runs and trees to the JSON data that `page.js` draws."""

import io
from collections import Counter
from contextlib import suppress
from typing import Any

from infotree.agents.image_spans import ImageSpan
from infotree.agents.loop import Turn
from infotree.envs.pictures import as_url
from infotree.report.runs import Run, metrics_of
from infotree.search.graph import states_of
from infotree.search.nodes import Node, Origin
from infotree.search.tree import Tree

_THUMBNAIL_SIDE, _PICTURE_BYTES = 640, 16 << 20
CURVES = {
    "reward": "Reward",
    "tree/mixed_ratio": "Mixed-outcome ratio",
    "tree/tool_calls": "Tool calls in an episode",
    "eval_success_rate": "Success in evaluation",
    "time/generate": "Seconds sampling",
    "time/tools": "Seconds waiting for tools",
    "time/update": "Seconds updating",
}


def of_run(run: Run) -> dict[str, Any]:
    lines = run.metrics or metrics_of([tree for part, tree in run.trees if part == "training"])
    # If a step was evaluated twice, the later value is used.
    curves = {title: {line["step"]: line[name] for line in lines if name in line} for name, title in CURVES.items()}
    # Add a curve for each part of the reward, and for each environment of a mixture.
    names = dict.fromkeys(name for line in lines for name in line if name.endswith("/reward") or "rewards/" in name)
    curves |= {name: {line["step"]: line[name] for line in lines if name in line} for name in names}
    return {
        "name": run.name,
        "total": run.total,
        "curvesFromTrees": bool(lines) and not run.metrics,
        "curves": {title: sorted(points.items()) for title, points in curves.items()},
        "scores": run.scores,
        "trees": [_tree(tree) | {"part": part} for part, tree in run.trees],
    }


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


def _tree(tree: Tree) -> dict[str, Any]:
    nodes = list(map(_node, tree.nodes))
    states = states_of(tree)
    repeated = (state for state, count in Counter(states).items() if count > 1)
    merged = {state: number for number, state in enumerate(repeated, start=1)}
    for node, state in zip(nodes, states, strict=True):
        node |= {"state": merged[state]} if state in merged else {}
    for expansion in tree.rolled_back:
        for turns in expansion.rollouts:
            parent = expansion.start
            for turn in turns:
                nodes.append({"id": len(nodes), "parent": parent, "rolledBack": True} | _turn(turn))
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


def _pictures(shown: tuple[ImageSpan, ...]) -> dict[str, Any]:
    return {"pictures": [each.name for each in shown]} if shown else {}


def _turn(turn: Turn) -> dict[str, Any]:
    shown = {name: getattr(turn, name) for name in ("text", "widths", "observation", "reward", "ending", "tool_calls")}
    shown |= {"won": turn.is_win} if turn.ending else {}
    shown |= _pictures(turn.pictures)
    shown |= {"cut": True} if turn.cut else {}
    shown |= {"parts": turn.reward_parts} if turn.reward_parts else {}
    return shown | {"centinats": [int(100 * entropy + 0.5) for entropy in turn.entropies]}
