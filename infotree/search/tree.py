"""The rollout tree: plain data, with no model or sandbox in it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from infotree.agents.image_spans import ImageSpan, Tokens, shifted
from infotree.agents.loop import Turn
from infotree.agents.transcripts import Said, read_text
from infotree.search import outline
from infotree.search.nodes import FirstTurn, Node, Origin, RolledBack, Selection
from infotree.search.spread import centred
from infotree.search.starts import Trace


def _only_the_root() -> list[Node]:
    return [Node(0, None, 0, Turn("", (), (), ()))]


@dataclass
class Tree:
    """The finished rollouts of one task. Every path ends in a leaf.

    Attributes:
        task_id: The id of the task.
        prompt: The text of the prompt.
        prompt_ids: The tokens of the prompt.
        max_tool_calls: The environment's limit on tool calls.
        env: The environment's name.
        sample: In `infotree eval`, which of the task's independent episodes this is.
        step: The number of optimiser steps that the trainer had taken.
        seed: The seed that the tree was grown with.
        weight: Multiplies the tree's advantages in the loss.
        rescue_chance: The allocator's estimate that a rescue would have a different outcome, if it was asked.
        rifb: The squared norm of the tree's policy gradient, if it was measured.
        nodes: All nodes, with the root first.
        selections: The record of which nodes were chosen for expansion, and their scores.
        rolled_back: The speculative expansions that were undone.
        dropped: The number of rollouts that failed and were given up. They have no node and no reward.
        errors: Each failure of the infrastructure, whether or not it was retried.
        history_turns: If set, each turn was sampled from the prompt and only this many turns before it.
        weights_version: The optimiser steps taken by the weights that sampled the tree, if that is not `step`.
        pictures: The pictures in `prompt_ids`.
        restart_turns: If the archive chose the tree's start, the turns that were played first and are in `prompt_ids`.
        first_turns: The turns that were played before the root.
        task_index: The task's index in its environment. Trees from releases that did not store it have None.
        reset_seed: The seed that `reset` got, or None likewise.
        messages: The chat messages that the model saw first, unless that was only `prompt` as the user's message.
        tools: The schemas of the tools that it was offered.
    """

    task_id: str
    prompt: str = ""
    prompt_ids: tuple[int, ...] = ()
    max_tool_calls: int = 5
    env: str = ""
    sample: int = 0
    step: int = 0
    seed: int = 0
    weight: float = 1.0
    rescue_chance: float | None = None
    rifb: float | None = None
    nodes: list[Node] = field(default_factory=_only_the_root)
    selections: list[Selection] = field(default_factory=list)
    rolled_back: list[RolledBack] = field(default_factory=list)
    dropped: int = 0
    errors: list[str] = field(default_factory=list)
    history_turns: int | None = None
    weights_version: int | None = None
    pictures: tuple[ImageSpan, ...] = ()
    restart_turns: int | None = None
    first_turns: list[FirstTurn] = field(default_factory=list)
    task_index: int | None = None
    reset_seed: int | None = None
    messages: tuple[dict[str, Any], ...] = ()
    tools: tuple[dict[str, Any], ...] = ()
    _trace: Trace | None = field(default=None, init=False, repr=False, compare=False)

    def __str__(self) -> str:
        return outline.as_text(self)

    def _repr_html_(self) -> str:
        return outline.as_html(self)

    @property
    def root(self) -> Node:
        """The node of the prompt."""
        return self.nodes[0]

    @property
    def leaves(self) -> list[Node]:
        """The nodes at which an episode ended: one for each rollout."""
        return [node for node in self.nodes if node.is_leaf]

    @property
    def is_mixed(self) -> bool:
        """Whether its leaves' rewards differ by more than rounding, so that there is something to learn from."""
        return any(centred([leaf.turn.reward for leaf in self.leaves]))

    @property
    def standings(self) -> list[float]:
        """Each node's value on the tree's own scale, from -1 for its worst leaf to +1 for its best.

        Where all leaves are alike, it is +1 if they won and otherwise -1. Rules that were written for wins and losses
        read this, and so hold for rewards on any scale.
        """
        leaves = self.leaves
        if not self.is_mixed:
            return [1.0 if any(leaf.turn.is_win for leaf in leaves) else -1.0] * len(self.nodes)
        low, high = min(leaf.turn.reward for leaf in leaves), max(leaf.turn.reward for leaf in leaves)
        return [(node.value - (high + low) / 2) / ((high - low) / 2) for node in self.nodes]

    @property
    def better_leaves(self) -> list[Node]:
        """The leaves in the upper half of the tree's range of rewards. With rewards of +1 and -1, they are the wins."""
        standings = self.standings
        return [leaf for leaf in self.leaves if standings[leaf.id] > 1e-9]

    @property
    def spent(self) -> int:
        """The rollouts that have used up their part of the budget: the leaves, and those that were dropped."""
        return self.root.visits + self.dropped

    @property
    def rescue(self) -> Node | None:
        """The leaf of the tree's rescue, an extra rollout at a higher temperature, if it had one."""
        return next((leaf for leaf in self.leaves if self.origin(leaf).rescue), None)

    def origin(self, node: Node) -> Origin:
        """Return the special settings of the rollout from the root that leads to a node."""
        return (node.depth and self.path(node)[0].origin) or Origin()

    def credits(self, leaf: Node) -> Sequence[float | None]:
        """Return the advantage with which a leaf trains each turn of its path, or None where it does not."""
        return leaf.turn_advantages or [leaf.advantage] * leaf.depth

    def transcript(self, leaf: Node) -> str:
        """Return the text of the turns and observations on the path to a leaf, without the prompt."""
        turns = [node.turn for node in self.path(leaf)]
        parts = (text + "\n" * (not turn.cut) for turn in turns for text in (turn.text, turn.observation) if text)
        return "".join(parts).removesuffix("\n")

    def turns(self, leaf: Node) -> list[list[Node]]:
        """Return the path to a node, with the segments of each turn together."""
        turns: list[list[Node]] = []
        for node in self.path(leaf):
            if turns and turns[-1][-1].turn.cut:
                turns[-1].append(node)
            else:
                turns.append([node])
        return turns

    def said(self, node: Node) -> Said:
        """Return the words, reasoning and calls of the whole turn that ends at a node."""
        texts, above = [node.turn.text], node
        while (above := self.nodes[above.parent or 0]).turn.cut:
            texts.append(above.turn.text)
        return node.turn.said or read_text("".join(reversed(texts)))

    def path(self, node: Node) -> list[Node]:
        """Return the nodes from below the root down to `node`."""
        path = []
        while node.parent is not None:
            path.append(node)
            node = self.nodes[node.parent]
        return path[::-1]

    def add_rollout(self, start: Node, turns: Sequence[Turn], origin: Origin | None = None) -> list[Node]:
        """Add a finished rollout below `start`, update the values of the nodes above it, and return its nodes."""
        if start.is_leaf or not turns or turns[-1].ending is None or any(turn.ending for turn in turns[:-1]):
            raise ValueError("A rollout starts at an inner node, and its last turn alone ends the episode.")
        node = start
        for turn in turns:
            node.children.append(len(self.nodes))
            node = Node(len(self.nodes), node.id, node.depth + 1, turn)
            self.nodes.append(node)
        self.nodes[-len(turns)].origin = origin
        self.back_up(node)
        return self.nodes[-len(turns) :]

    def back_up(self, leaf: Node) -> None:
        for node in (self.root, *self.path(leaf)):
            node.visits += 1
            node.total += leaf.turn.reward

    def without_text(self) -> "Tree":
        """Return a copy with the shape and rewards alone, for tasks that may not be stored in the clear."""
        blank: Any = dict.fromkeys(["ids", "logprobs", "entropies", "widths", "observation_ids", "pictures"], ())
        blank |= {"text": "", "observation": "", "action": "", "rewrite": None}
        blank |= {"said": None, "results": (), "request": None, "artifact": ""}
        nodes = [
            replace(n, turn=replace(n.turn, **blank), origin=n.origin and replace(n.origin, hint="", prompt_ids=()))
            for n in self.nodes
        ]
        rolled_back = [
            RolledBack(each.start, [[replace(turn, **blank) for turn in turns] for turns in each.rollouts])
            for each in self.rolled_back
        ]
        errors = [error.partition(":")[0] for error in self.errors]
        first_turns = [replace(each, turn=replace(each.turn, **blank)) for each in self.first_turns]
        unprompted = replace(self, prompt="", prompt_ids=(), pictures=(), messages=(), tools=())
        return replace(unprompted, nodes=nodes, rolled_back=rolled_back, first_turns=first_turns, errors=errors)

    def sequences(self, leaf: Node) -> Iterator[tuple[Tokens, list[tuple[Node, int]]]]:
        """Yield each token sequence of an episode, with the nodes that were sampled in it and where their ids start.

        A turn whose input was rewritten, as by `history_turns`, begins a new sequence.
        """
        ids, pictures, sampled = list(self.prompt_ids), self.pictures, list[tuple[Node, int]]()
        for node in self.path(leaf):
            if node.turn.rewrite:
                before = Tokens(tuple(ids), pictures)
                if sampled:
                    yield before, sampled
                after = before.rewritten(node.turn.rewrite)
                ids, pictures, sampled = list(after.ids), after.pictures, []
            sampled.append((node, len(ids)))
            pictures += shifted(node.turn.pictures, len(ids) + len(node.turn.ids))
            ids += node.turn.ids + node.turn.observation_ids
        yield Tokens(tuple(ids), pictures), sampled

    def views(self, leaf: Node) -> list[tuple[list[Node], int]]:
        """Return each window of `history_turns` as its nodes, and how many of the last were sampled in it.

        Training reads `sequences`, which covers every kind of rewritten input.
        """
        turns = self.turns(leaf)
        size = min(len(turns), (self.history_turns or len(turns)) + 1)
        windows = [list(chain(*turns[end - size : end])) for end in range(size, len(turns) + 1)]
        return list(zip(windows, [len(windows[0]), *map(len, turns[size:])], strict=True))

    def tokens(self, leaf: Node, nodes: Sequence[Node] | None = None) -> tuple[list[int], list[bool], list[float]]:
        """Return an episode's exact ids from its prompt on, whether each was sampled, and its log-probability or 0.

        With `nodes`, only those of its path follow the prompt.
        """
        ids = list(self.origin(leaf).prompt_ids or self.prompt_ids)
        sampled, logprobs = [False] * len(ids), [0.0] * len(ids)
        for turn in (node.turn for node in (self.path(leaf) if nodes is None else nodes)):
            ids += turn.ids + turn.observation_ids
            sampled += [True] * len(turn.ids) + [False] * len(turn.observation_ids)
            logprobs += turn.logprobs + (0.0,) * len(turn.observation_ids)
        return ids, sampled, logprobs

    def shown(self, leaf: Node, nodes: Sequence[Node] | None = None) -> tuple[ImageSpan, ...]:
        """Return the pictures in the ids that `tokens` gives."""
        shown, length = self.pictures, len(self.origin(leaf).prompt_ids or self.prompt_ids)
        for turn in (node.turn for node in (self.path(leaf) if nodes is None else nodes)):
            shown += shifted(turn.pictures, length + len(turn.ids))
            length += len(turn.ids) + len(turn.observation_ids)
        return shown

    @property
    def all_pictures(self) -> list[ImageSpan]:
        undone = [turn for each in self.rolled_back for turns in each.rollouts for turn in turns]
        return [*self.pictures, *(each for turn in (*(n.turn for n in self.nodes), *undone) for each in turn.pictures)]
