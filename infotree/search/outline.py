"""A tree as an outline, for a terminal or a notebook. All text from a model, tool or task is escaped."""

from collections import defaultdict
from collections.abc import Iterator
from html import escape
from typing import NamedTuple, Protocol

from infotree.agents.loop import Turn
from infotree.search.nodes import Node, RolledBack, Selection

_WIDTH = 60  # characters of a turn on its line
_FORK, _LAST = "├─ ", "└─ "
_BRANCH = '<div style="margin:.2em 0 .2em .3em;padding-left:1em;border-left:1px solid gray">'


class Outlined(Protocol):
    """What an outline shows of a `Tree`."""

    task_id: str
    prompt: str
    step: int
    dropped: int
    nodes: list[Node]
    selections: list[Selection]
    rolled_back: list[RolledBack]

    @property
    def root(self) -> Node: ...

    @property
    def leaves(self) -> list[Node]: ...


def printable(text: str) -> str:
    """Escape the unprintable characters, such as control characters and those that reverse the text direction."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


class _Line(NamedTuple):
    """A node, or the turns of a rollout that was rolled back, at its place in the outline."""

    shown: Node | list[Turn]
    label: str
    level: int  # the branchings above it
    joint: str  # "├─ " or "└─ " where a branch starts, and "" where one goes on


def as_text(tree: Outlined) -> str:
    lines, stems = [_title(tree)], list[str]()
    for _, label, level, joint in _lines(tree):
        del stems[level - bool(joint) :]
        lines.append(f"{''.join(stems)}{joint}{label}")
        if joint:
            stems.append("│  " if joint == _FORK else "   ")
    return "\n".join(lines)


def as_html(tree: Outlined) -> str:
    """Render the outline as HTML without scripts, which untrusted notebooks drop. A click shows a line's full text."""
    parts, opened = [], 0
    for shown, label, level, joint in _lines(tree):
        parts += ["</div>" * (opened - level + bool(joint)), _BRANCH * bool(joint)]
        if isinstance(shown, list):
            texts = [turn.text for turn in shown]
        else:
            texts = [shown.turn.text if shown.depth else tree.prompt, shown.turn.observation]
        blocks = "".join(f'<pre style="white-space:pre-wrap">{_html(text)}</pre>' for text in texts if text)
        parts.append(f"<details><summary><code>{escape(label)}</code></summary>{blocks}</details>")
        opened = level
    body = "".join(parts) + "</div>" * opened
    # The classes keep MathJax from reading a model's text as TeX.
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(_title(tree))}</b>{body}</div>'


def _lines(tree: Outlined) -> Iterator[_Line]:
    """Yield the lines from top to bottom. Only a branching adds a level, so a chain of any length has one."""
    rounds, undone = defaultdict[int, list[int]](list), defaultdict[int, list[list[Turn]]](list)
    for number, selection in enumerate(tree.selections, start=1):
        for node in set(selection.chosen):
            rounds[node].append(number)
    for each in tree.rolled_back:
        undone[each.start] += filter(None, each.rollouts)
    pending: list[tuple[Node | list[Turn], int, str]] = [(tree.root, 0, "")]
    while pending:
        shown, level, joint = pending.pop()
        if isinstance(shown, list):
            yield _Line(shown, f"[rolled back] {_short(shown[0].text)}", level, joint)
            continue
        yield _Line(shown, _label(tree, shown, rounds[shown.id]), level, joint)
        branches: list[Node | list[Turn]] = [*(tree.nodes[child] for child in shown.children), *undone[shown.id]]
        if len(branches) == 1:
            pending.append((branches[0], level, ""))
        else:
            pending += [(each, level + 1, _FORK if place else _LAST) for place, each in enumerate(branches[::-1])]


def _html(text: str) -> str:
    return escape("\n".join(map(printable, text.expandtabs(4).split("\n"))))


def _title(tree: Outlined) -> str:
    wins = sum(leaf.turn.is_win for leaf in tree.leaves)
    dropped = f", {tree.dropped} dropped" if tree.dropped else ""
    return printable(f"Task {tree.task_id}, step {tree.step}: {wins} of {len(tree.leaves)} won{dropped}")


def _label(tree: Outlined, node: Node, rounds: list[int]) -> str:
    turn = node.turn
    marks = [f"{'WIN' if turn.is_win else 'LOSS'} {turn.reward:+g}"] if node.is_leaf else [f"Q {node.value:+.2f}"]
    if node.advantage is not None:
        marks.append(f"A {node.advantage:+.2f}")
    if turn.ending not in (None, "answer"):
        marks.append(printable(str(turn.ending)))
    if node.origin and node.origin.rescue:
        marks.append("rescue")
    marks += [f"round {n}" for n in rounds]
    result = f" → {_short(turn.observation, _WIDTH // 2)}" if turn.observation else ""
    return f"{node.id} [{', '.join(marks)}] {_short(turn.text if node.depth else tree.prompt)}{result}"


def _short(text: str, width: int = _WIDTH) -> str:
    """Shorten a text to `width`. Keep both ends, since a call's arguments and a final answer come last."""
    text = " ".join(text.split())
    return printable(text if len(text) <= width else f"{text[: width // 4]}…{text[width // 4 + 1 - width :]}")
