"""The explanation of one lost episode: rounds of rollouts from its states, until a verdict is clear."""

import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from infotree.agents.loop import AgentLike, Context, Episode, NoRewardError, Turn
from infotree.agents.runner import Work
from infotree.agents.transcripts import read_text
from infotree.errors import InfrastructureError
from infotree.evaluation.explaining.chances import ChanceSearch
from infotree.evaluation.explaining.records import Exchange, Explanation, Probe, Verdict, checksum
from infotree.evaluation.explaining.replay import Replay, ReplayError
from infotree.evaluation.scores import estimate
from infotree.search.candidates import Allowance
from infotree.search.env import EnvSnapshot
from infotree.search.nodes import Node
from infotree.search.rollout import Rollout, RolloutRules, tidy_up
from infotree.search.tree import Tree

ROUND = 4  # rollouts at once. Larger rounds would waste turns on states that their own results rule out.
_BUDGET_PER_TURN, _LEAST_BUDGET = 60, 300
_MOST_DROPPED = 12
_RULES = RolloutRules(lambda depth, turn: False, True, None, Allowance(0, 0), ())


@dataclass(frozen=True)
class Loss:
    """A saved episode that did not win. `part` is "training" or "evaluation"."""

    part: str
    tree: Tree
    leaf: Node


class _Budgeted:
    """An agent that counts the turns it samples, and ends every episode once they reach the budget."""

    def __init__(self, agent: AgentLike, budget: int) -> None:
        self._agent, self.policy, self.budget = agent, agent.policy, budget
        self.sampled, self.has_run_out = 0, False

    def start(self, observation: str, info: dict[str, Any]) -> Context:
        return self._agent.start(observation, info)

    def take_turn(self, episode: Episode) -> Work[Turn]:
        if self.sampled >= self.budget:
            self.has_run_out = True
            raise NoRewardError
        self.sampled += 1
        return (yield from self._agent.take_turn(episode))


class Inquiry:
    """Samples from the states of one loss. `start` is its first work, and `spawn` must run any more beside it."""

    def __init__(
        self,
        loss: Loss,
        tasks: Any,
        blank: EnvSnapshot,
        agent: AgentLike,
        spawn: Callable[[Work[None]], None],
        budget: int | None,
        seed: int,
    ) -> None:
        self.loss, self._spawn = loss, spawn
        self._replay = Replay(loss.tree, loss.leaf, tasks, blank, agent)
        self._nodes = [loss.tree.root, *(nodes[-1] for nodes in loss.tree.turns(loss.leaf))]
        self._search = ChanceSearch(turns := len(self._replay.turns))
        self._agent = _Budgeted(agent, budget or max(_BUDGET_PER_TURN * turns, _LEAST_BUDGET))
        self._rng = random.Random(f"{seed}/{loss.tree.seed}/{loss.leaf.id}")
        self._scratch = Tree(loss.tree.task_id)  # collects the rollouts' errors
        self._round: list[tuple[int, Rollout]] = []
        self._winners: dict[int, list[list[Turn]]] = {}  # by the state that they began in
        self._dropped, self._failure = 0, ""
        self.is_done = False

    def start(self) -> Work[None]:
        yield from self._go_on(self._replay.set_up())

    def closers(self) -> list[Callable[[], None]]:
        return [self._replay.close, *(rollout.close_env for _, rollout in self._round)]

    def explanation(self, model: str, notes: tuple[str, ...]) -> Explanation:
        """Return what was found, once the inquiry `is_done`."""
        tree, leaf, search = self.loss.tree, self.loss.leaf, self._search
        probes = {state: self._probe(state) for state, count in enumerate(search.rollouts) if count}
        verdict, turn, reason = self._verdict(probes)
        notes += tuple(self._replay.notes)
        if tree.first_turns:
            notes += (f"The tree began after {len(tree.first_turns)} kept turns, which are not counted or examined.",)
        found = Explanation(
            *(self.loss.part, tree.env, tree.task_id, tree.step, tree.sample, tree.seed, leaf.id),
            *(checksum(tree, leaf), search.turns, model, verdict, reason, turn, tuple(probes.values())),
            budget=self._agent.budget,
            sampled_turns=self._agent.sampled,
            dropped=self._dropped,
            notes=notes,
        )
        return self._with_alternative(found, turn) if turn else found

    def _go_on(self, first: Work[None] | None = None) -> Work[None]:
        """Start the next round, or finish."""
        try:
            yield from first or ()
            is_stopped = self._agent.has_run_out or self._failure
            states = [] if is_stopped else self._search.next_states(ROUND, self._rng)
            self._round = []
            for state in states:
                begun = self._scratch.root if state == 0 else self._nodes[state]
                live, seed = (yield from self._replay.state(state)), self._rng.getrandbits(63)
                self._round.append(
                    (state, Rollout(self._scratch, begun, live, self._replay.snapshots, seed, None, _RULES))
                )
        except (ReplayError, InfrastructureError) as error:
            self._failure, self._round = str(error), []
        for _, rollout in self._round:
            self._spawn(self._play(rollout))
        if not self._round:
            yield from tidy_up(self._replay.close)
            self.is_done = True

    def _play(self, rollout: Rollout) -> Work[None]:
        yield from rollout.play(self._agent)
        if all(each.result for _, each in self._round):
            # If the budget cut a round off, only its short rollouts have ended. To count them would bias the chances.
            for state, each in () if self._agent.has_run_out else self._round:
                self._count(state, each)
            yield from self._go_on()

    def _count(self, state: int, rollout: Rollout) -> None:
        if rollout.result == "leaf":
            self._search.add(state, won := rollout.turns[-1].is_win)
            if won:
                self._winners.setdefault(state, []).append(rollout.turns)
            return
        self._dropped += 1
        if self._dropped >= max(_MOST_DROPPED, sum(self._search.rollouts)):
            self._failure = f"{self._dropped} rollouts failed. {' '.join(self._scratch.errors[-1:])}".strip()

    def _probe(self, state: int) -> Probe:
        wins, rollouts = self._search.wins[state], self._search.rollouts[state]
        interval = estimate([1.0] * wins + [0.0] * (rollouts - wins))
        return Probe(state, self._nodes[state].id, wins, rollouts, interval["low"], interval["high"])

    def _verdict(self, probes: dict[int, Probe]) -> tuple[Verdict, int | None, str]:
        verdict, turn, chance = self._search.leading()
        if self._failure:
            return "failed", None, self._failure
        if self._agent.has_run_out:
            lead = f" Turn {turn} is the likeliest so far ({chance:.0%})." if turn and chance > 0.5 and probes else ""
            return "undecided", None, f"No turn stands out within {self._agent.budget} sampled turns.{lead}"
        if turn:
            after = f"{probes[turn].wins} of {probes[turn].rollouts} after it" if turn in probes else "it ended there"
            before = f"{probes[turn - 1].wins} of {probes[turn - 1].rollouts} rollouts won from before it"
            return verdict, turn, f"Turn {turn} lost the episode: {before}, and {after}."
        if verdict == "gradual":
            return verdict, None, "No turn stands out: the chance of winning fell over several turns."
        won = f"{sum(self._search.wins)} of {sum(self._search.rollouts)} rollouts won"
        return verdict, None, f"No turn stands out: a win was unlikely from the start ({won})."

    def _with_alternative(self, found: Explanation, turn: int) -> Explanation:
        """Add the named turn and the shortest win from before it, by another turn if there is one."""
        played, winners = self._replay.turns[turn - 1].turn, self._winners[turn - 1]
        best = min(winners, key=lambda turns: (turns[0].text == played.text, len(turns)))
        is_luck = any(turns[0].text == played.text and turns[0].observation != played.observation for turns in winners)
        luck = ("The same turn got another reply in a rollout that won, so luck played a part.",) * is_luck
        return replace(
            found,
            played=_readable(played),
            alternative=tuple(map(_readable, best)),
            notes=found.notes + luck,
        )


def _readable(turn: Turn) -> Exchange:
    said = turn.said or read_text(turn.text)
    parts = [said.reasoning and f"<think>{said.reasoning}</think>", said.content, *(c.as_code() for c in said.calls)]
    return Exchange("\n".join(filter(None, parts)), turn.observation)
