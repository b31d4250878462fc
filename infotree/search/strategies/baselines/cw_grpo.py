"""CW-GRPO (Wang et al. 2026): a winning episode's advantage goes to the turns that a judge says contributed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from infotree.agents.loop import Turn
from infotree.envs.graders.judge import Judge, JudgeError
from infotree.envs.graders.shaping import has_failed
from infotree.search.rollout import record_error
from infotree.search.strategies.estimators import Credit, Estimator, by_turn
from infotree.search.tree import Tree

_INSTRUCTIONS = (
    "An agent solved a task with tools. Assess only the turn marked as the latest. Did its call bring new information "
    "that bears on the task? Was its reasoning sound, given what came before?"
)


@dataclass(frozen=True)
class Contribution:
    base: Estimator
    judge: str | None = None  # the judge model's name; without a judge, rules decide which turns contributed

    def __call__(self, tree: Tree) -> list[Credit]:
        marks: dict[int, bool] = {}  # a turn that several episodes share is judged once
        credits, better = list(self.base(tree)), {leaf.id for leaf in tree.better_leaves}
        for place, (leaf, credit) in enumerate(zip(tree.leaves, credits, strict=True)):
            if leaf.id not in better or not credit:
                continue
            *calls, answer = tree.turns(leaf)
            whole = [replace(nodes[-1].turn, text="".join(node.turn.text for node in nodes)) for nodes in calls]
            firsts = {_turn_key(turn): count for count, turn in reversed(list(enumerate(whole, start=1)))}
            try:
                for count, nodes in enumerate(calls, start=1):
                    if self.judge is None:
                        turn = whole[count - 1]
                        marks[nodes[-1].id] = firsts[_turn_key(turn)] == count and not has_failed(turn.observation)
                    elif nodes[-1].id not in marks:
                        marks[nodes[-1].id] = _contributed(self.judge, tree.prompt, whole[:count])
            except JudgeError as error:  # the episode keeps its plain advantage
                record_error(tree, error)
                continue
            if marked := sum(marks[nodes[-1].id] for nodes in calls):
                weights = [len(calls) * marks[nodes[-1].id] / marked for nodes in calls for _ in nodes]
                weights += [1.0] * len(answer)
                credits[place] = [a and weight * a for weight, a in zip(weights, by_turn(credit, leaf), strict=True)]
        return credits


def _contributed(judge: str, task: str, turns: Sequence[Turn]) -> bool:
    *earlier, turn = turns
    texts = {
        "task": task,
        "earlier turns": "\n".join(f"{other.text}\n{other.observation}" for other in earlier),
        "latest turn": f"{turn.text}\n{turn.observation}",
    }
    form = "two digits, each 1 for yes or 0 for no, such as 10"
    return Judge(judge).ask(_INSTRUCTIONS, texts, form, "[01] ?[01]").count("1") == 2


def _turn_key(turn: Turn) -> tuple[str, ...]:
    return turn.text, turn.observation, *(each.name for each in turn.pictures)
