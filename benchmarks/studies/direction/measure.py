"""Runs a process through the real search and the real rows, and compares each move's mean update with the truth."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from infotree.agents.loop import Context, Episode, Step, Turn, out_of_tokens, with_result
from infotree.agents.policy import Completion, Request
from infotree.agents.runner import Work
from infotree.search import Strategy, TreeSearch
from infotree.search.starts import tree_seeds
from infotree.train.packing.rows import rows_of

from .processes import Process, ProcessEnv, pick

TREES_PER_STEP = 8
FALSE_ALARMS = 0.01  # the chance that a strategy without bias fails any comparison of one check


@dataclass(frozen=True)
class Update:
    """The mean change, for one tree, of a move's logit. It should have the sign of the exact `advantage`."""

    state: str
    move: int
    advantage: float
    mean: float
    error: float  # the standard error of the mean

    def is_wrong(self, bound: float) -> bool:
        """Say whether it is more than `bound` errors from 0, on the wrong side or for a move that is no better."""
        return abs(self.mean) > bound * self.error and self.mean * self.advantage <= 0

    def is_clearly_right(self, bound: float) -> bool:
        return abs(self.mean) > bound * self.error and self.mean * self.advantage > 0


def bound_for(comparisons: int) -> float:
    """Return how many standard errors count as a finding among so many comparisons, by Bonferroni's correction."""
    return NormalDist().inv_cdf(1 - FALSE_ALARMS / (2 * comparisons))


class TablePlayer:
    """An agent, and its own policy, that draws each move from the process's table and writes it as one token."""

    context_length = None

    def __init__(self, process: Process) -> None:
        self.policy, self._process, self._states = self, process, list(process.states)
        self._moves = process.moves
        self._tokens = {move: token for token, move in enumerate(self._moves)}

    def generate(self, requests: Sequence[Request]) -> list[Completion]:
        return [self._sample(self._states[request.prompt_ids[-1]], request.seed) for request in requests]

    def start(self, observation: str, info: dict[str, Any]) -> Context:
        return Context((0,), (), 10**9, cutoff_reward=self._process.cutoff_reward)

    def take_turn(self, episode: Episode) -> Work[Turn]:
        """Each turn takes one round of sampling, so short rollouts end first, as they do with a model."""
        context = episode.context
        sampled = yield Request(context.ids, 1, episode.rng.getrandbits(63))
        state, number = self._moves[sampled.ids[0]]
        turn = context.new_turn(str(number), ids=sampled.ids, logprobs=sampled.logprobs, entropies=sampled.entropies)
        if not self._process.states[state][number].outcomes:
            return out_of_tokens(turn, context)
        turn = with_result(turn, Step(*episode.step(turn.text)))
        if not turn.ending:
            turn = replace(turn, observation_ids=(self._states.index(turn.observation),))
            episode.context = context.after(turn)
        return turn

    def _sample(self, state: str, seed: int) -> Completion:
        chances = [move.chance for move in self._process.states[state]]
        number = pick(chances, random.Random(seed).random())
        entropy = -sum(chance * math.log(chance) for chance in chances)
        return Completion((self._tokens[state, number],), (math.log(chances[number]),), (entropy,), "stop_id")


def measure(process: Process, strategy: Strategy, trees: int, seed: object = 0) -> list[Update]:
    """Return the update of every move that has an alternative. Of two moves, the second only mirrors the first."""
    moves, env = process.moves, ProcessEnv(process)
    search = TreeSearch(TablePlayer(process), strategy, threads=1, lockstep=True)
    credit = np.zeros((trees, len(moves)))  # the sum of the advantages with which each tree trains each move
    seeds = tree_seeds(trees, seed)
    for first in range(0, trees, TREES_PER_STEP):
        of_step = seeds[first : first + TREES_PER_STEP]
        grown = search.grow(env, [0] * len(of_step), of_step)
        for row in rows_of(grown, by_turn=strategy.ratio_per_turn):
            np.add.at(credit[first + row.tree], row.ids[row.trained], row.token_advantages)
    updates = []
    for token, ((state, number), advantage) in enumerate(zip(moves, process.advantages(), strict=True)):
        choices = process.states[state]
        if len(choices) > 2 or (len(choices) == 2 and number == 0):
            # The gradient of log softmax: the move's own credit, less its share of the credit of the state's moves.
            of_state = credit[:, token - number : token - number + len(choices)].sum(axis=1)
            changes = credit[:, token] - choices[number].chance * of_state
            # The spread is taken around 0, which is the value under test. Rare wins would mislead the usual one.
            error = math.sqrt(np.square(changes).mean() / trees)
            updates.append(Update(state, number, advantage, float(changes.mean()), error))
    return updates
