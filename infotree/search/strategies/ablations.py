"""The paper's replacements for UUCB and its terms. Each selector here starts from UUCB's five terms."""

import math
import random
import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from infotree.search.nodes import Node
from infotree.search.spread import centred
from infotree.search.strategies.selectors import UUCB, Selector, z_scores_by_depth
from infotree.search.tree import Tree

_WORD_SLOTS = 64


@dataclass(frozen=True)
class OtherTerm:
    """UUCB with one term measured in another way, under the same weight."""

    uucb: UUCB
    term: str
    measure: Callable[[Tree], dict[int, float]]

    def __call__(self, tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
        weight, values = getattr(self.uucb, self.term), self.measure(tree)
        pairs = zip(candidates, self.uucb(tree, candidates), strict=True)
        return [terms | {self.term: weight * values[node.id]} for node, terms in pairs]


def _noise(tree: Tree) -> dict[int, float]:
    return z_scores_by_depth(tree, lambda node: random.Random(f"{tree.seed} {node.id}").gauss())


def _low_confidence(tree: Tree) -> dict[int, float]:
    """Score a node by 1 minus its children's mean sampled-token probability. The top token's is not recorded."""

    def doubt(node: Node) -> float:
        logprobs = [logprob for child in node.children for logprob in tree.nodes[child].turn.logprobs]
        return 1 - sum(map(math.exp, logprobs)) / max(len(logprobs), 1)

    return z_scores_by_depth(tree, doubt)


def _calls(tree: Tree) -> dict[int, float]:
    return {node.id: -node.turn.tool_calls / max(tree.max_tool_calls, 1) for node in tree.nodes}


def _raw_depth(tree: Tree) -> dict[int, float]:
    return {node.id: -node.depth for node in tree.nodes}


@dataclass(frozen=True)
class Lookahead:
    """UUCB plus the best child's score: its UUCB score if the child is a candidate, and otherwise its value."""

    uucb: UUCB

    def __call__(self, tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
        scores = self.uucb(tree, candidates)
        standings = tree.standings
        totals = {node.id: sum(terms.values()) for node, terms in zip(candidates, scores, strict=True)}
        return [
            terms | {"next": max(totals.get(child, standings[child]) for child in node.children)}
            for node, terms in zip(candidates, scores, strict=True)
        ]


@dataclass
class Learned:
    """A ridge regression that predicts, from UUCB's terms and their products, whether an expansion gives contrast."""

    uucb: UUCB
    state: dict[str, Any] = field(default_factory=dict)

    def __call__(self, tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
        scores = self.uucb(tree, candidates)
        if not self.state:
            return scores
        weights = np.linalg.solve(self.state["gram"], self.state["moments"])
        # The five terms stay in the record, to be learned from. The sixth makes their sum the prediction.
        return [terms | {"learned": _products(terms) @ weights - sum(terms.values())} for terms in scores]

    def report(self, tree: Tree, task: int) -> list[tuple[np.ndarray, bool]]:
        return [(_products(terms), differs) for terms, differs in _expansions(tree)]

    def learn(self, reports: Sequence[list[tuple[np.ndarray, bool]]]) -> None:
        if examples := [example for report in reports for example in report]:
            x, y = (np.array(column, float) for column in zip(*examples, strict=True))
            gram, moments = self.state.get("gram", 0.1 * np.eye(x.shape[1])), self.state.get("moments", 0)
            self.state = {"gram": (x.T @ x + gram).tolist(), "moments": (x.T @ y + moments).tolist()}


@dataclass
class PerPrompt:
    """UUCB whose entropy, cost and depth weights depend on the prompt's words. REINFORCE learns how, from contrast."""

    uucb: UUCB
    spread: float = 0.5  # the standard deviation of the noise on the scales' logarithms
    rate: float = 0.5
    state: dict[str, Any] = field(default_factory=lambda: {"weights": np.zeros((3, _WORD_SLOTS)).tolist()})

    def __call__(self, tree: Tree, candidates: Sequence[Node]) -> list[dict[str, float]]:
        logarithms = np.array(self.state["weights"]) @ _hashed_words(tree) + self.spread * _scale_noise(tree)
        scales = dict(zip(("entropy", "cost", "depth"), np.exp(logarithms.clip(-5, 5)), strict=True))
        return [{name: scales.get(name, 1) * t for name, t in terms.items()} for terms in self.uucb(tree, candidates)]

    def report(self, tree: Tree, task: int) -> tuple[np.ndarray, np.ndarray, int]:
        return _scale_noise(tree), _hashed_words(tree), sum(differs for _, differs in _expansions(tree))

    def learn(self, reports: Sequence[tuple[np.ndarray, np.ndarray, int]]) -> None:
        gains = centred([gain for *_, gain in reports])
        steps = [gain * np.outer(draw, words) for gain, (draw, words, _) in zip(gains, reports, strict=True)]
        self.state = {"weights": (self.state["weights"] + self.rate * np.mean(steps, axis=0)).tolist()}


def _expansions(tree: Tree) -> list[tuple[dict[str, float], bool]]:
    """Return each expanded node's terms, and whether its children's values differ in the finished tree."""
    undone = {expansion.start for expansion in tree.rolled_back}
    return [
        (selection.scores[node], any(centred([tree.nodes[child].value for child in tree.nodes[node].children])))
        for selection in tree.selections
        for node in selection.chosen
        if node in selection.scores and not (selection.stale and node in undone)
    ]


def _products(terms: dict[str, float]) -> np.ndarray:
    values = [1.0, *(terms[name] for name in ("value", "exploration", "entropy", "cost", "depth"))]
    return np.array([a * b for a, b in combinations_with_replacement(values, 2)])


def _hashed_words(tree: Tree) -> np.ndarray:
    slots = [zlib.crc32(word.encode()) % _WORD_SLOTS for word in re.findall(r"\w+", tree.prompt.lower())]
    counts = np.bincount([0, *slots], minlength=_WORD_SLOTS)
    return counts / np.linalg.norm(counts)


def _scale_noise(tree: Tree) -> np.ndarray:
    rng = random.Random(f"weights {tree.seed}")
    return np.array([rng.gauss() for _ in range(3)])


ABLATIONS: dict[str, Callable[[UUCB], Selector]] = {
    "noise": lambda uucb: OtherTerm(uucb, "entropy", _noise),
    "confidence": lambda uucb: OtherTerm(uucb, "entropy", _low_confidence),
    "constant-cost": lambda uucb: OtherTerm(uucb, "cost", _calls),
    "raw-depth": lambda uucb: OtherTerm(uucb, "depth", _raw_depth),
    "lookahead": Lookahead,
    "learned": Learned,
    "per-prompt": PerPrompt,
}


def ablated(uucb: UUCB, name: str | None) -> Selector:
    if name is not None and name not in ABLATIONS:
        raise ValueError(f"There is no ablation {name!r}. Choose from: {', '.join(ABLATIONS)}.")
    return uucb if name is None else ABLATIONS[name](uucb)
