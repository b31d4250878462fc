"""Decides from which states of a lost episode to sample, and what their wins and losses say. It runs no model.

State `t` is the one after `t` turns, so turn `t` leads from state `t - 1` to state `t`. A curve gives the chance of
winning from each state. We keep a posterior over a fixed family of curves, and sample where a rollout is expected to
tell most about the verdict for each turn that it costs. This is noisy binary search, with both levels unknown.
"""

import itertools
import random

import numpy as np
from numpy.typing import NDArray

from infotree.evaluation.explaining.records import Verdict

Floats = NDArray[np.float64]

CONFIDENCE = 0.95  # the posterior probability that a verdict needs
FEWEST_ROLLOUTS = 4  # on each side of a named turn, so that the verdict does not rest on the curves' shape alone
_BEFORE = (0.25, 0.4, 0.55, 0.75, 0.95)  # the chance before a fall
_AFTER = {0.005: 0.7, 0.06: 0.2, 0.2: 0.1}  # the chance after one, with its prior. It is at most a third of `_BEFORE`.
_NEVER = {0.005: 0.8, 0.06: 0.2}
_PRIOR = {"step": 0.62, "rise and step": 0.03, "slope": 0.1, "never": 0.25}
_CANDIDATES = 32  # states that are weighed for a rollout


class ChanceSearch:
    """The evidence about one lost episode of `turns` turns."""

    def __init__(self, turns: int) -> None:
        self.turns = turns
        self.wins, self.rollouts = [0] * turns, [0] * turns
        # A curve is at `after` before state `rise`, at `before` until `top`, and falls to `after` by `bottom`.
        *self._curves, self._verdicts, prior = np.array(_curves(turns)).T
        self._verdicts, self._belief = self._verdicts.astype(int), prior / prior.sum()

    def add(self, state: int, won: bool) -> None:
        self.wins[state] += won
        self.rollouts[state] += 1
        self._belief = self._updated(self._belief, state, won)

    def leading(self) -> tuple[Verdict, int | None, float]:
        """Return the most probable verdict, the turn that it names, and its probability."""
        chances = np.bincount(self._verdicts, self._belief)
        best = int(chances.argmax())
        verdict: Verdict = "never_likely" if best == 0 else "turn" if best <= self.turns else "gradual"
        return verdict, best if verdict == "turn" else None, float(chances[best])

    def next_states(self, count: int, rng: random.Random) -> list[int]:
        """Return up to `count` states to sample from at once, or none if the verdict is clear."""
        _, turn, chance = self.leading()
        if chance >= CONFIDENCE:
            return self._unconfirmed(turn)[:count] if turn else []
        belief, states = self._belief, []
        for _ in range(count):  # each choice supposes a likely outcome of the earlier ones, so that they spread out
            states.append(state := self._most_telling(belief))
            belief = self._updated(belief, state, rng.random() < belief @ self._chances([state])[:, 0])
        return states

    def _unconfirmed(self, turn: int) -> list[int]:
        """Return the rollouts that a named turn still lacks. One from just before it must have won."""
        missing = {
            state: FEWEST_ROLLOUTS - self.rollouts[state] for state in range(turn - 1, min(turn + 1, self.turns))
        }
        missing[turn - 1] = max(missing[turn - 1], 0 if self.wins[turn - 1] else 2)
        return [state for state, count in missing.items() for _ in range(count)]

    def _most_telling(self, belief: Floats) -> int:
        states = self._candidates(belief)
        weights = np.bincount(self._verdicts, belief) + 1e-300
        joint = np.stack([np.bincount(self._verdicts, belief * each) for each in self._chances(states).T])
        information = _entropy(joint.sum(axis=1)) - _entropy(joint / weights) @ weights
        return states[int((information / (self.turns - np.array(states) + 1)).argmax())]

    def _candidates(self, belief: Floats) -> list[int]:
        """Return every state of a short episode. In a long one, return those beside the likely falls."""
        if self.turns <= _CANDIDATES:
            return list(range(self.turns))
        falls = np.bincount(self._verdicts, belief)[1 : self.turns + 1].cumsum()
        shares = np.linspace(0.02, 0.98, _CANDIDATES // 2)
        before = np.searchsorted(falls, shares * falls[-1])
        evenly = np.linspace(0, self.turns - 1, 5).astype(int)
        return sorted({*np.minimum([*before, *(before + 1), *evenly], self.turns - 1).tolist()})

    def _chances(self, states: list[int]) -> Floats:
        """Return each curve's chance of winning from each of these states."""
        rise, top, bottom, before, after = (each[:, None] for each in self._curves)
        height = np.clip((bottom - states) / (bottom - top), 0, 1) * (rise <= states)
        return after + (before - after) * height

    def _updated(self, belief: Floats, state: int, won: bool) -> Floats:
        chances = self._chances([state])[:, 0]
        belief = belief * (chances if won else 1 - chances)
        return belief / belief.sum()


def _curves(turns: int) -> list[tuple[float, ...]]:
    """Return each curve as (rise, top, bottom, before, after, verdict, prior).

    A verdict is the turn that the curve names, or 0 for "never_likely", or `turns + 1` for "gradual".
    """
    levels = [(before, after, prior) for before in _BEFORE for after, prior in _AFTER.items() if after <= before / 3]
    steps = range(1, turns + 1)
    shapes = {
        "step": [(0, turn - 1, turn, turn) for turn in steps],
        "rise and step": sorted({(turn * n // 3, turn - 1, turn, turn) for turn in steps[2:] for n in (1, 2)}),
        "slope": [
            (0, top, top + width, turns + 1)
            for width in sorted({min(4**power, turns) for power in range(1, 7)} - {1, 2, 3})
            for top in range(0, turns - width + 1, width // 4)
        ],
    }
    curves: list[tuple[float, ...]] = [(0, 0, 1, low, low, 0, _PRIOR["never"] * prior) for low, prior in _NEVER.items()]
    for kind, found in shapes.items():
        total = len(found) * sum(prior for *_, prior in levels)
        for (*shape, verdict), (before, after, prior) in itertools.product(found, levels):
            curves.append((*shape, before, after, verdict, _PRIOR[kind] * prior / total))
    return curves


def _entropy(chances: Floats) -> Floats:
    chances = np.clip(chances, 1e-12, 1 - 1e-12)
    return -chances * np.log(chances) - (1 - chances) * np.log(1 - chances)
