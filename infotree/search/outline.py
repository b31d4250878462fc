"""A tree as an outline, for a terminal or a notebook. All text from a model, tool or task is escaped."""

from collections.abc import Iterator
from html import escape
from typing import Protocol

from infotree.agents.loop import Turn
from infotree.search.nodes import Node, RolledBack, Selection

_WIDTH = 60  # characters of a turn on its line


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


def as_text(tree: Outlined) -> str:
    def below(node: Node, indent: str) -> Iterator[str]:
        branches = _branches(tree, node)
        for place, branch in enumerate(branches, start=1):
            joint, stem = ("└─ ", "   ") if place == len(branches) else ("├─ ", "│  ")
            if isinstance(branch, list):
                yield f"{indent}{joint}{_rolled_back(branch)}"
            else:
                yield f"{indent}{joint}{_label(tree, branch)}"
                yield from below(branch, indent + stem)

    return "\n".join([_title(tree), _label(tree, tree.root), *below(tree.root, "")])


def as_html(tree: Outlined) -> str:
    """Render the outline as HTML without scripts, which untrusted notebooks drop. A click shows a line's full text."""

    def item(label: str, *texts: str) -> str:
        blocks = "".join(f'<pre style="white-space:pre-wrap">{_html(text)}</pre>' for text in texts if text)
        return f"<details><summary><code>{escape(label)}</code></summary>{blocks}</details>"

    def below(node: Node) -> str:
        own = item(_label(tree, node), node.turn.text if node.depth else tree.prompt, node.turn.observation)
        rest = [
            item(_rolled_back(each), *(turn.text for turn in each)) if isinstance(each, list) else below(each)
            for each in _branches(tree, node)
        ]
        return f'{own}<div style="margin-left:.3em;padding-left:1em;border-left:1px solid gray">{"".join(rest)}</div>'

    # The classes keep MathJax from reading a model's text as TeX.
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(_title(tree))}</b>{below(tree.root)}</div>'


def _html(text: str) -> str:
    return escape("\n".join(map(printable, text.expandtabs(4).split("\n"))))


def _title(tree: Outlined) -> str:
    wins = sum(leaf.turn.is_win for leaf in tree.leaves)
    dropped = f", {tree.dropped} dropped" if tree.dropped else ""
    return printable(f"Task {tree.task_id}, step {tree.step}: {wins} of {len(tree.leaves)} won{dropped}")


def _branches(tree: Outlined, node: Node) -> list[Node | list[Turn]]:
    undone = [turns for each in tree.rolled_back if each.start == node.id for turns in each.rollouts if turns]
    return [*(tree.nodes[child] for child in node.children), *undone]


def _label(tree: Outlined, node: Node) -> str:
    turn = node.turn
    marks = [f"{'WIN' if turn.is_win else 'LOSS'} {turn.reward:+g}"] if node.is_leaf else [f"Q {node.value:+.2f}"]
    if node.advantage is not None:
        marks.append(f"A {node.advantage:+.2f}")
    if turn.ending not in (None, "answer"):
        marks.append(printable(str(turn.ending)))
    if node.origin and node.origin.rescue:
        marks.append("rescue")
    marks += [f"round {n}" for n, selection in enumerate(tree.selections, start=1) if node.id in selection.chosen]
    result = f" → {_short(turn.observation, _WIDTH // 2)}" if turn.observation else ""
    return f"{node.id} [{', '.join(marks)}] {_short(turn.text if node.depth else tree.prompt)}{result}"


def _rolled_back(turns: list[Turn]) -> str:
    return f"[rolled back] {_short(turns[0].text)}"


def _short(text: str, width: int = _WIDTH) -> str:
    """Shorten a text to `width`. Keep both ends, since a call's arguments and a final answer come last."""
    text = " ".join(text.split())
    return printable(text if len(text) <= width else f"{text[: width // 4]}…{text[width // 4 + 1 - width :]}")
