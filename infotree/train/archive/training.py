"""Runs the archive beside training. A kept win is played again before each use, so only a true win is ever imitated."""

import math
import random
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from accelerate.utils import gather_object

from infotree.agents.chat.chat_format import ChatFormat
from infotree.agents.loop import Agent
from infotree.agents.policy import Completion, Policy, Request
from infotree.search.archive.files import load_archive, save_archive
from infotree.search.archive.findings import findings_of
from infotree.search.archive.store import Archive, Win
from infotree.search.scheduler import RolloutsFailedError, TreeSearch
from infotree.search.starts import Envs, Start, named, tree_seeds
from infotree.search.strategies.budgets import Budget
from infotree.search.strategies.strategy import Strategy
from infotree.search.tree import Tree
from infotree.train.archive.demonstrations import as_wins, read_demonstrations
from infotree.train.config.plan import Plan
from infotree.train.rollouts.batch import Batch

_FILE = "archive.json"
_CHECKS = 3  # replays, each with other luck, that a new win must all win
_IMITATED_SHARE = 0.25  # of the turns that a batch samples


class Replayed(NamedTuple):
    """How the replays of one win went. All processes get a copy."""

    has_won: bool | None  # in every replay; None if the infrastructure failed, which says nothing of the win
    total_reward: float
    turns: int
    tokens: int  # of all replays, without observations

    def reaches(self, total_reward: float) -> bool:
        return bool(self.has_won) and (
            self.total_reward > total_reward or math.isclose(self.total_reward, total_reward)
        )


class _NoSampling:
    """Stands for the policy where every turn is given, and only its context's length matters."""

    def __init__(self, context_length: int | None) -> None:
        self.context_length = context_length

    def generate(self, requests: Sequence[Request]) -> list[Completion]:
        raise AssertionError("A replay has all its turns, and never samples.")


class ArchiveTraining:
    """Puts restarts into each batch, and returns wins to imitate after it. All processes call each method together."""

    restart_share = 0.5  # of a batch's trees

    def __init__(self, plan: Plan, agent_with: Callable[[Policy], Agent]) -> None:
        """Read any demonstrations now, before the model loads. `attach` then writes them in its tokens."""
        self._plan, self._args, self._agent_with = plan, plan.args, agent_with
        self._transcripts = read_demonstrations(plan.args.demonstrations) if plan.args.demonstrations else []
        self.archive = Archive()
        self.demonstrations: dict[str, Win] = {}  # that are still to be checked, by the line that each came from
        self._counts: Counter[str] = Counter()

    def attach(self, envs: Envs, chat: Callable[[], ChatFormat]) -> None:
        for name in (name for name, env in named(envs) if env.unwrapped.confidential):
            raise ValueError(
                f"archive would write the episodes of {name}, whose tasks are confidential, to checkpoints."
            )
        if not (transcripts := self._transcripts):
            return
        self.demonstrations, unknown = as_wins(transcripts, envs, chat())
        if unknown:
            self._args._warn_once(
                f"{len(unknown)} of {len(transcripts)} demonstrations name no training task, and are left out: "
                f"{'; '.join(unknown)}."
            )

    def with_restarts(self, starts: Sequence[Start], batch: int, attempt: int) -> list[Start]:
        """Return the batch's starts, with some of them, at random places, given over to the archive."""
        share, starts = self.restart_share * len(starts), [replace(start, is_traced=True) for start in starts]
        # An odd batch gives one more every other time. A later attempt replaces uniform trees with new tasks.
        count = 0 if attempt else int((batch + 1) * share) - int(batch * share)
        places = random.Random(f"restarts {self._args.seed} {batch}").sample(range(len(starts)), count)
        for place, restart in zip(places, self.archive.restarts([starts[n].seed for n in places]), strict=False):
            starts[place] = restart
        return starts

    def learn(self, batch: Batch, sampled_turns: float) -> tuple[list[Tree], dict[str, float]]:
        """Keep what the batch has found, and return this process's episodes to imitate, with metrics to log."""
        self._counts, number = Counter(), batch.request.number
        envs, policy = batch.request.env, _NoSampling(batch.agent.policy.context_length)
        found = [findings_of(each.tree, each.start) for each in batch.grown]
        if None in found:
            self._args._warn_once('The archive keeps nothing of an environment with fork_by = "root".')
        everyones = sorted(gather_object([each for each in found if each]), key=lambda each: each.start.seed)
        self._check_demonstrations(envs, policy)
        candidates = self.archive.candidates(everyones)
        while candidates:  # a shortened win first, and then the whole one if that loses or earns less
            results = self._keep_true_wins([versions[0] for versions in candidates], envs, policy, f"check {number}")
            pairs = zip(candidates, results, strict=True)
            candidates = [rest for (win, *rest), result in pairs if rest and not result.reaches(win.total_reward)]
        for each in everyones:
            self.archive.observe(each, len(everyones))
        rng = random.Random(f"lessons {self._args.seed} {number}")
        lessons = self.archive.lessons(_IMITATED_SHARE * sampled_turns, rng)
        trees, results = self._replay(lessons, 1, envs, policy, f"imitate {number}")
        for win, result in zip(lessons, results, strict=True):
            self.archive.note_imitation(win, result.has_won is not False)
            self._counts.update(imitated=result.tokens * bool(result.has_won), rejected=result.has_won is False)
        return [tree for tree in trees if tree.leaves and tree.leaves[0].turn.is_win], self._metrics(batch)

    def saver(self) -> Callable[[Path], None]:
        archive = self.archive.copy()
        return lambda folder: save_archive(archive, folder / _FILE)

    def load(self, folder: Path) -> None:
        """Load a checkpoint's archive, which has its demonstrations. A run that had no archive starts an empty one."""
        if (folder / _FILE).is_file():
            self.archive = load_archive(folder / _FILE)
            self.demonstrations = {
                line: win for line, win in self.demonstrations.items() if line in self.archive.unchecked
            }

    def _check_demonstrations(self, envs: Envs, policy: Policy) -> None:
        given = self.demonstrations
        results = dict(zip(given, self._keep_true_wins(list(given.values()), envs, policy, "demos"), strict=True))
        self.archive.unchecked = [line for line, result in results.items() if result.has_won is None]
        self.demonstrations = {line: given[line] for line in self.archive.unchecked}
        if lost := [line for line, result in results.items() if result.has_won is False]:
            self._args._warn_once(
                f"{len(lost)} of {len(given)} demonstrations do not win when they are played, and are left out: "
                f"{'; '.join(lost)}."
            )

    def _keep_true_wins(self, wins: list[Win], envs: Envs, policy: Policy, purpose: str) -> list[Replayed]:
        _, results = self._replay(wins, _CHECKS, envs, policy, purpose)
        for win, result in zip(wins, results, strict=True):
            self._counts.update(rejected=result.has_won is False)
            if result.has_won:  # perhaps before its last turn
                start = replace(win.start, forced=win.start.forced[: result.turns])
                self.archive.add_win(replace(win, start=start, total_reward=result.total_reward))
        return results

    def _replay(
        self, wins: list[Win], times: int, envs: Envs, policy: Policy, purpose: str
    ) -> tuple[list[Tree], list[Replayed]]:
        """Play each win under fresh luck. Return this process's share of the trees, and the results of all wins."""
        if not wins:
            return [], []
        args, seeds = self._args, tree_seeds(len(wins), self._args.seed, purpose)
        indices = range(args.process_index, len(wins), args.world_size)
        strategy = Strategy(Budget(times, times), estimator=lambda tree: [1.0] * len(tree.leaves))
        agent = self._agent_with(policy)
        search = TreeSearch(agent, strategy, args.rollout_batch_size, args.tool_threads, lockstep=self._plan.lockstep)
        try:
            trees = search.grow_from(envs, [replace(wins[index].start, seed=seeds[index]) for index in indices])
        except RolloutsFailedError as error:
            trees = error.trees
        results = dict(gather_object([(index, _result(tree)) for index, tree in zip(indices, trees, strict=True)]))
        self._counts.update(replayed=sum(result.tokens for result in results.values()))
        return trees, [results[index] for index in range(len(wins))]

    def _metrics(self, batch: Batch) -> dict[str, float]:
        ours = [
            (bool(t.leaves), any(n.turn.is_win for n in t.leaves), s.turns) for t, s, _ in batch.grown if s.is_restart
        ]
        restarts = gather_object([(grew, won, sum(len(move.ids) for move in way)) for grew, won, way in ours])
        return {
            "archive/unsolved": len(self.archive.unsolved),
            "archive/solved": len(self.archive.wins),
            "archive/restarts": len(restarts),
            "archive/restarts_won": sum(won for _, won, _ in restarts),
            "archive/rejected": self._counts["rejected"] + sum(not grew for grew, _, _ in restarts),
            "tokens/replayed": self._counts["replayed"] + sum(tokens for _, _, tokens in restarts),
            "tokens/imitated": self._counts["imitated"],
        }


def _result(tree: Tree) -> Replayed:
    leaves = tree.leaves
    has_lost = not all(leaf.turn.is_win for leaf in leaves) or (tree.dropped > 0 and not tree.errors)
    has_won = False if has_lost else None if tree.dropped else True
    reward, turns = min((n.turn.reward for n in leaves), default=0.0), max((n.depth for n in leaves), default=0)
    return Replayed(has_won, reward, turns, sum(len(node.turn.ids) for node in tree.nodes))
