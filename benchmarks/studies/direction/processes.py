"""Small decision processes with a fixed policy, their exact advantages, and an environment that plays one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from infotree import Task
from infotree.envs.task_env import TaskEnv
from infotree.errors import InfrastructureError

START = "start"


@dataclass(frozen=True)
class Outcome:
    """One possible result of a move. Without a `state` to go on in, it ends the episode."""

    chance: float = 1.0
    reward: float = 0.0
    state: str | None = None
    wins: bool = False
    truncated: bool = False  # the environment cuts the episode off
    failure_chance: float = 0.0  # that the infrastructure fails here, so that the rollout is dropped


@dataclass(frozen=True)
class Move:
    """A move that the policy makes with this `chance`. One with no outcomes runs out of tokens."""

    chance: float
    outcomes: Sequence[Outcome] = ()


@dataclass(frozen=True)
class Process:
    """The moves of each state, and how the search is to run on them."""

    states: Mapping[str, Sequence[Move]]
    cutoff_reward: float = -1.0
    fork_by: str = "copy"
    speculates: bool = False

    @property
    def moves(self) -> list[tuple[str, int]]:
        """Each state with the number of each of its moves. A move's place in this list is its token."""
        return [(state, number) for state, moves in self.states.items() for number in range(len(moves))]

    def values(self) -> dict[str, float]:
        """Return each state's expected return under the policy, by solving the Bellman equations."""
        places = {state: place for place, state in enumerate(self.states)}
        equations, rewards = np.eye(len(places)), np.zeros(len(places))
        for state, moves in self.states.items():
            for move in moves:
                for outcome in self._outcomes(move):
                    rewards[places[state]] += move.chance * outcome.chance * outcome.reward
                    if outcome.state is not None:
                        equations[places[state], places[outcome.state]] -= move.chance * outcome.chance
        return dict(zip(places, np.linalg.solve(equations, rewards).tolist(), strict=True))

    def advantages(self) -> list[float]:
        """Return Q - V for each of `moves`. It is exactly 0 where the two differ only by rounding."""
        values, advantages = self.values(), []
        for state, number in self.moves:
            outcomes = self._outcomes(self.states[state][number])
            q = sum(each.chance * (each.reward + values.get(each.state or "", 0.0)) for each in outcomes)
            size = max(abs(q), *(abs(each.reward) for each in outcomes), *map(abs, values.values()))
            advantages.append(q - values[state] if abs(q - values[state]) > 1e-9 * size else 0.0)
        return advantages

    def _outcomes(self, move: Move) -> Sequence[Outcome]:
        return move.outcomes or [Outcome(reward=self.cutoff_reward)]


class ProcessEnv(TaskEnv):
    """Plays a process. An observation is the name of a state, and an action is the number of a move."""

    shared_attributes = ("process",)

    def __init__(self, process: Process) -> None:
        self.process, self.tasks = process, [Task("process", START)]
        self.fork_by, self.cutoff_reward, self.state = process.fork_by, process.cutoff_reward, START

    def state_key(self) -> str:
        return self.state

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        self._open_step(action)
        outcomes = self.process.states[self.state][int(action)].outcomes
        outcome = outcomes[pick([each.chance for each in outcomes], self.np_random.random())]
        if outcome.failure_chance and self.np_random.random() < outcome.failure_chance:
            raise InfrastructureError("The process failed on purpose.")
        self.state, self._running = outcome.state or "", outcome.state is not None
        terminated = not (self._running or outcome.truncated)
        return self.state, outcome.reward, terminated, outcome.truncated, {"is_success": outcome.wins}

    def _open_episode(self, task: Task) -> tuple[str, dict[str, Any]]:
        self.state = START
        return START, {"task_id": task.id}


def pick(chances: Sequence[float], draw: float) -> int:
    """Return the index on which a uniform draw from 0 to 1 falls."""
    for index, chance in enumerate(chances):
        if (draw := draw - chance) < 0:
            return index
    return len(chances) - 1
