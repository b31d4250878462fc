"""Explanations as JSON Lines, one a line. `docs/file-formats.md` describes the fields."""

import hashlib
import json
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Literal

import pydantic

from infotree import storage
from infotree.agents.observations import shortened
from infotree.search.nodes import Node
from infotree.search.outline import printable
from infotree.search.tree import Tree

FORMAT_VERSION = 1
FILE = Path("explain", "explanations.jsonl")  # in a subfolder, since `load_trees` reads every *.jsonl file of a folder
_PRINTED_CHARACTERS = 1000

# "turn": a turn is named. "never_likely": a win was unlikely throughout. "gradual": the chance fell over many turns.
# "undecided": the budget ran out first. "failed": the episode could not be replayed, or its rollouts kept failing.
Verdict = Literal["turn", "never_likely", "gradual", "undecided", "failed"]


@dataclass(frozen=True)
class Probe:
    """The rollouts that were sampled from one state of the episode.

    Attributes:
        turn: How many of the saved turns were played first. The prompt is 0.
        node: The id of that state's node in the saved tree.
        wins: The rollouts that won.
        rollouts: The rollouts that ended. One that the infrastructure failed is not counted.
        low: The lower end of a 95% interval for the chance of winning.
        high: The upper end of that interval.
    """

    turn: int
    node: int
    wins: int
    rollouts: int
    low: float
    high: float


@dataclass(frozen=True)
class Exchange:
    """What the model wrote in one turn, with its calls as code, and the environment's reply."""

    text: str
    observation: str


@dataclass(frozen=True)
class Explanation:
    """How the chance of winning changed along one lost episode, and the turn that lost it, if one stands out.

    Attributes:
        part: Whether the episode's tree is of "training" or of an "evaluation".
        env: The tree's `env`.
        task_id: The tree's `task_id`.
        step: The tree's `step`.
        sample: The tree's `sample`.
        seed: The tree's `seed`.
        leaf: The id of the node at which the episode ended.
        checksum: Tells the episode from another that a resumed run saved in its place.
        turns: The episode's length. The state after its last turn is the loss itself, and has no probe.
        model: The model that sampled the rollouts.
        verdict: "turn" if one is named, or else "never_likely", "gradual", "undecided" or "failed".
        reason: The verdict as a sentence.
        turn: The turn that lost the episode, counted from 1, or None. It leads from probe `turn - 1` to probe `turn`.
        probes: The states that were sampled from, in the order of the episode.
        played: The named turn, as it was saved.
        alternative: A rollout that won, from a turn in place of the named one to its end.
        budget: The most turns that were to be sampled.
        sampled_turns: The turns that were sampled.
        dropped: The rollouts that failed and were given up.
        notes: What to keep in mind, such as that other weights played the episode.
    """

    part: str
    env: str
    task_id: str
    step: int
    sample: int
    seed: int
    leaf: int
    checksum: str
    turns: int
    model: str
    verdict: Verdict
    reason: str
    turn: int | None = None
    probes: tuple[Probe, ...] = ()
    played: Exchange | None = None
    alternative: tuple[Exchange, ...] = ()
    budget: int = 0
    sampled_turns: int = 0
    dropped: int = 0
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        episode = f"Task {self.task_id}, step {self.step}, sample {self.sample}, node {self.leaf}"
        lines = [f"{episode}: a loss of {self.turns} turn{'s' * (self.turns != 1)}.", self.reason]
        lines += ["", "After turn    Won  Chance  95% interval"] * bool(self.probes)
        for each in self.probes:
            won, chance = f"{each.wins}/{each.rollouts}", each.wins / each.rollouts
            lines.append(f"{each.turn:>10} {won:>6} {chance:>7.0%}  {each.low:.0%} to {each.high:.0%}")
        if self.played:
            lines += ["", f"Turn {self.turn}, as it was played:", *_quoted(self.played)]
            later = f" {len(self.alternative) - 1} turns later" * (len(self.alternative) > 2)
            lines += [f"A turn in its place, which led to a win{later}:", *_quoted(self.alternative[0])]
        lines += ["", *self.notes, f"{self.model} sampled {self.sampled_turns} turns, of a budget of {self.budget}."]
        return "\n".join(map(printable, lines))

    def is_of(self, part: str, tree: Tree) -> bool:
        """Return whether the episode that this explains is in a tree."""
        ours = self.part, self.env, self.task_id, self.step, self.sample, self.seed
        if ours != (part, tree.env, tree.task_id, tree.step, tree.sample, tree.seed):
            return False
        return 0 < self.leaf < len(tree.nodes) and self.checksum == checksum(tree, tree.nodes[self.leaf])


def _quoted(exchange: Exchange) -> list[str]:
    texts = {"  > ": exchange.text, "  < ": shortened(exchange.observation, _PRINTED_CHARACTERS)}
    return [mark + line for mark, text in texts.items() for line in text.strip().expandtabs(4).splitlines()]


def checksum(tree: Tree, leaf: Node) -> str:
    """Return a checksum of the turns and observations that lead to a leaf."""
    said = [[node.turn.text, node.turn.observation] for node in tree.path(leaf)]
    return hashlib.sha256(json.dumps(said).encode()).hexdigest()[:16]


def load_explanations(run: Path) -> list[Explanation]:
    """Read the explanations in a run's folder. An episode that was explained several times has its latest."""
    latest = {}
    for line, text in storage.json_lines(run / FILE) if (run / FILE).is_file() else ():
        each = _from_line(text, line)
        latest[each.part, each.env, each.task_id, each.step, each.sample, each.seed, each.leaf, each.checksum] = each
    return list(latest.values())


def append_explanation(run: Path, explanation: Explanation) -> None:
    record = {"format_version": FORMAT_VERSION} | asdict(explanation)
    (run / FILE).parent.mkdir(exist_ok=True)
    storage.drop_torn_line(run / FILE)
    storage.append_line(run / FILE, json.dumps(record, separators=(",", ":"), allow_nan=False).encode() + b"\n")


def _from_line(text: bytes, where: storage.Line) -> Explanation:
    try:
        record = json.loads(text)
        storage.check_version("it", record["format_version"], FORMAT_VERSION)
        return _adapter().validate_python(record)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{where}: cannot read this explanation: {first['loc'][0]}: {first['msg']}") from None
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{where}: cannot read this explanation: {cause}") from error


@cache
def _adapter() -> pydantic.TypeAdapter[Explanation]:
    return pydantic.TypeAdapter(Explanation)
