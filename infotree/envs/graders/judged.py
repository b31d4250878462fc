"""What a judge is asked: whether two answers agree, and how many points a proof earns."""

from collections.abc import Sequence
from dataclasses import dataclass

from infotree.envs.graders.judge import Judge, JudgeError
from infotree.envs.graders.replies import without_reasoning

_COMPARE = """You check a candidate's reply to a question against the reference answer. Take the reference as true, \
and do not solve the question yourself. Find the final answer that the reply commits to, and compare only that.

It is correct if it means the same as the reference. Wording, notation, and a small rounding difference in a number \
do not matter. For multiple choice, the option's letter or its text will do.
It is incorrect if it differs in substance, lacks a part of the reference, is ambiguous, offers several answers, or \
is missing."""

_MARK = """You mark a proof from a mathematical olympiad against a rubric. Check each step. Give each item of the \
rubric a whole number from 0 to its maximum, for what the proof establishes: a claim without justification, a check \
of examples or an appeal to a computer run earns nothing. A sample solution, if given, is only one way. A complete \
and valid proof by another route earns every point, and a partial one earns the points of equivalent progress."""


@dataclass(frozen=True)
class Rubric:
    """How a proof is marked."""

    items: Sequence[tuple[int, str]]  # each item's maximum points, and what earns them
    sample_solution: str = ""

    @property
    def points(self) -> int:
        return sum(points for points, _ in self.items)


def is_same_answer(judge: Judge, question: str, gold: str, reply: str) -> bool:
    """Ask the judge whether the reply's final answer means the same as the gold answer."""
    if not (reply := without_reasoning(reply)):
        return False
    texts = {"QUESTION": question, "REFERENCE": gold, "REPLY": reply}
    return judge.ask(_COMPARE, texts, "<correct or incorrect>", "correct|incorrect") == "correct"


def proof_points(judge: Judge, problem: str, rubric: Rubric, reply: str) -> int:
    """Ask the judge to mark a proof, and return the sum of its points over the rubric's items."""
    if not (reply := without_reasoning(reply)):
        return 0
    items = "\n".join(f"Item {n} (0 to {most} points): {text}" for n, (most, text) in enumerate(rubric.items, 1))
    texts = {"PROBLEM": problem, "RUBRIC": items, "SAMPLE": rubric.sample_solution or "(none)", "REPLY": reply}
    form = ", ".join(f"<points for item {n + 1}>" for n in range(len(rubric.items)))
    verdict = judge.ask(_MARK, texts, form, ", *".join(["[0-9]{1,4}"] * len(rubric.items)))
    given = [int(points) for points in verdict.split(",")]
    if any(points > most for points, (most, _) in zip(given, rubric.items, strict=True)):
        raise JudgeError(f"{judge} gave an item more points than it is worth. A stronger model may be needed.")
    return sum(given)


def check_judge(judge: Judge) -> None:
    """Raise unless the judge tells a plainly right answer from a plainly wrong one."""
    for reply, expected in (("42", True), ("57", False)):
        if is_same_answer(judge, "What is 6 times 7?", "42", reply) != expected:
            raise JudgeError(f"{judge} misjudged {reply} as an answer to 6 times 7. Use a stronger model.")
