"""`InfoTree/Practice-v0`: generated tasks that need no download, and that a tiny model can learn.

The sandbox holds a list of cards. The agent changes it one instruction at a time, and each call reveals the next. So a
task takes a call for each instruction, and the cards that a wrong call threw away are gone for good.
"""

import random
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from infotree.envs.schema import tool
from infotree.envs.task_env import Task
from infotree.envs.tools import PythonTool
from infotree.errors import SandboxError

LAST_NOTE = "That was the last instruction."
_PROMPT = (
    "The Python variable `cards` holds a list of numbers. Carry out one instruction with each call, and store each "
    "change in `cards`. Every call reveals the next instruction. At the end, give the number that you printed in "
    "\\boxed{}.\nFirst: "
)


class Rule(NamedTuple):
    text: str
    expression: str  # in Python
    apply: Callable[[list[int], int], Any]


# Each pair of rules are opposites that are easy to mix up.
_FILTERS = [
    Rule("Keep the even cards.", "[c for c in cards if c % 2 == 0]", lambda cs, k: [c for c in cs if c % 2 == 0]),
    Rule("Keep the odd cards.", "[c for c in cards if c % 2 == 1]", lambda cs, k: [c for c in cs if c % 2 == 1]),
    Rule("Drop the first {k} cards.", "cards[{k}:]", lambda cs, k: cs[k:]),
    Rule("Drop the last {k} cards.", "cards[:-{k}]", lambda cs, k: cs[:-k]),
    Rule("Sort the cards and drop the lowest {k}.", "sorted(cards)[{k}:]", lambda cs, k: sorted(cs)[k:]),
    Rule("Sort the cards and drop the highest {k}.", "sorted(cards)[:-{k}]", lambda cs, k: sorted(cs)[:-k]),
    Rule("Keep every second card, starting with the first.", "cards[::2]", lambda cs, k: cs[::2]),
    Rule("Keep every second card, starting with the second.", "cards[1::2]", lambda cs, k: cs[1::2]),
]
_MAPS = [
    Rule("Add {k} to each card.", "[c + {k} for c in cards]", lambda cs, k: [c + k for c in cs]),
    Rule("Subtract {k} from each card.", "[c - {k} for c in cards]", lambda cs, k: [c - k for c in cs]),
    Rule("Multiply each card by {k}.", "[c * {k} for c in cards]", lambda cs, k: [c * k for c in cs]),
    Rule("Divide each card by {k}, rounding down.", "[c // {k} for c in cards]", lambda cs, k: [c // k for c in cs]),
    Rule("Add {k} cards of value 1 at the start.", "[1] * {k} + cards", lambda cs, k: [1] * k + cs),
    Rule("Add {k} cards of value 1 at the end.", "cards + [1] * {k}", lambda cs, k: cs + [1] * k),
]
_QUESTIONS = [
    Rule("Print the sum of the cards.", "sum(cards)", lambda cs, k: sum(cs)),
    Rule("Print the sum of the distinct values.", "sum(set(cards))", lambda cs, k: sum(set(cs))),
]
RULES = _FILTERS + _MAPS + _QUESTIONS


@dataclass(frozen=True)
class Instruction:
    rule: int  # an index into RULES
    k: int

    @property
    def text(self) -> str:
        return RULES[self.rule].text.format(k=self.k)

    @property
    def code(self) -> str:
        expression = RULES[self.rule].expression.format(k=self.k)
        return f"print({expression})" if RULES[self.rule] in _QUESTIONS else f"cards = {expression}"

    @property
    def opposite(self) -> "Instruction":
        return Instruction(self.rule ^ 1, self.k)


def outcome(cards: Sequence[int], instructions: Sequence[Instruction]) -> Any:
    """Return the cards after these instructions, or the printed number if the last instruction asks for one."""
    state: Any = list(cards)
    for instruction in instructions:
        state = RULES[instruction.rule].apply(state, instruction.k)
    return state


def reveal(instructions: Sequence[Instruction], calls: int) -> str:
    """Return the note that follows the output of the episode's `calls`-th call."""
    return f"Next: {instructions[calls].text}" if calls < len(instructions) else LAST_NOTE


class PracticeEnv(PythonTool):
    """The generated card tasks of the demo. Each has three to five instructions, and at most `max_tool_calls`.

    Doing the opposite of the first instruction always changes the sum. The answer may be boxed or on its own.
    `max_tool_calls` must be at least 3.

    Args:
        split: "train" or "test". No series of instructions is in both.
        size: How many tasks to generate. A larger size only adds tasks.
    """

    def __init__(self, data: None = None, *, split: str = "train", size: int = 2000, **options: Any) -> None:
        if data is not None:
            raise ValueError("Practice generates its tasks, and takes no data.")
        if split not in ("train", "test"):
            raise ValueError(f'split must be "train" or "test", not {split!r}.')
        if not isinstance(size, int) or size < 1:
            raise ValueError(f"size must be a whole number of 1 or more, not {size!r}.")
        self.split, self.size = split, size
        super().__init__(**options)

    def load_tasks(self) -> list[Task]:
        if self.max_tool_calls < 3:
            raise ValueError("A Practice task takes three calls or more, so max_tool_calls cannot be below 3.")
        drawn = islice(_draw(self.split, min(self.max_tool_calls, 5)), self.size)
        return [
            Task(
                id=f"{self.split}-{number}",
                prompt=_PROMPT + instructions[0].text,
                answer=outcome(cards, instructions),
                metadata={"cards": cards, "instructions": instructions},
            )
            for number, (cards, instructions) in enumerate(drawn)
        ]

    def setup(self, task: Task) -> None:
        self.calls = 0
        result = self.sandbox.run("python", f"cards = {list(task.metadata['cards'])}", timeout=60)
        if result.status != "ok":
            raise SandboxError(f"The cards could not be dealt ({result.status}): {result.output}")

    @tool
    def python(self, code: str) -> str:
        """Run Python code and return its output, then the next instruction. Variables persist between calls.

        Args:
            code: The code to run.
        """
        output = super().python(code)
        self.calls += 1
        return f"{output}\n{reveal(self.task.metadata['instructions'], self.calls)}"

    def grade(self, task: Task, answer: str) -> bool:
        boxed = {text.strip() for text in re.findall(r"\\boxed\{([^{}]*)\}", answer)}
        saw_every_instruction = self.calls >= len(task.metadata["instructions"])  # otherwise the answer is a guess
        return saw_every_instruction and (boxed or {answer.strip()}) == {str(task.answer)}


def _draw(split: str, longest: int) -> Iterator[tuple[tuple[int, ...], tuple[Instruction, ...]]]:
    generator = random.Random(split)
    changes = len(_FILTERS) + len(_MAPS)
    while True:
        rules = [generator.randrange(len(_FILTERS))]
        rules += generator.choices(range(changes), k=generator.randint(3, longest) - 2)
        rules.append(generator.randrange(changes, len(RULES)))
        instructions = tuple(Instruction(rule, generator.randint(2, 4)) for rule in rules)
        held_out = zlib.crc32(" ".join(instruction.text for instruction in instructions).encode()) % 4 == 0
        if held_out != (split == "test"):
            continue
        cards = tuple(generator.choices(range(1, 20), k=14))
        left = outcome(cards, instructions[:-1])
        first_choice_decides = outcome(cards, instructions) != outcome(
            cards, [instructions[0].opposite, *instructions[1:]]
        )
        if len(left) >= 2 and min(left) >= 0 and first_choice_decides:
            yield cards, instructions
