"""Episodes of `Practice` played by a teacher who often confuses an instruction with its opposite."""

import random
from dataclasses import dataclass

from infotree.envs.benchmarks.practice import outcome, reveal
from infotree.envs.calls import tool_call
from infotree.envs.task_env import Task, text_of

# The chance that the teacher follows each rule, cycling through the rules. The teacher usually gets every fifth rule
# wrong, so greedy decoding cannot fix a model that imitates it: only rewards can.
SKILL = (0.95, 0.7, 0.35, 0.8, 0.9)


@dataclass(frozen=True)
class Demonstration:
    prompt: str
    calls: list[tuple[str, str]]  # each action and its observation
    answer: str


def demonstrate(task: Task, generator: random.Random, skill: tuple[float, ...] = SKILL) -> Demonstration:
    """Return the teacher's episode for a task.

    Thousands of episodes are needed, so no sandbox runs: the observations that it would give are computed here.
    """
    instructions = task.metadata["instructions"]
    done = [step if generator.random() < skill[step.rule % len(skill)] else step.opposite for step in instructions]
    printed = outcome(task.metadata["cards"], done)
    outputs = ["(no output)"] * (len(done) - 1) + [str(printed)]
    calls = [
        (tool_call("python", code=step.code), f"{output}\n{reveal(instructions, number)}")
        for number, (step, output) in enumerate(zip(done, outputs, strict=True), start=1)
    ]
    return Demonstration(text_of(task), calls, f"\\boxed{{{printed}}}")
