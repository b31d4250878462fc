"""`infotree check --agent`: runs a program twice on made-up replies, and says whether it repeats itself."""

import json
import random
from collections.abc import Callable, Sequence
from contextlib import closing
from itertools import count
from typing import Any

from infotree.envs.calls import ToolCall, parse_calls
from infotree.envs.copying.ways import way_to_fork
from infotree.envs.programs.calls import Answer, ModelCall
from infotree.envs.programs.env import ProgramEnv
from infotree.errors import ForkError, ProgramError
from infotree.evaluation.check import moves
from infotree.evaluation.check.run import EMPTY, UNREPEATABLE, Report
from infotree.openai_api.reply import Call, Reply

FAILS = "a program that fails"
_TOOL_TURNS, _MOST_TURNS = 3, 8
_ADVICE = "Such an episode is dropped. If the model's reply is to blame, catch the error and return a loss."


def check_program(env: Any, tasks: int = 5, actions: Sequence[str] = (), seed: int = 0) -> Report:
    """Run the program on a few tasks, and report the problems found. `actions`, if given, are the model's replies."""
    program: ProgramEnv = env.unwrapped
    report, rng, difference = Report(way=way_to_fork(env)), random.Random(seed), ""

    def made_up(turn: int, call: ModelCall) -> str:
        if actions:
            return actions[min(turn, len(actions) - 1)]
        has_tools = call.tools and call.most_calls != 0 and turn < _TOOL_TURNS
        return moves.random_actions("", {"tools": call.tools}, 1, rng)[0] if has_tools else "Done."

    with closing(program):
        for index in sorted(rng.sample(range(len(program.tasks)), min(tasks, len(program.tasks)))):
            answers: list[Answer] = []
            where, report.tasks = f"In task {program.tasks[index].id}", report.tasks + 1
            try:
                waiting, _ = _play(program, index, made_up, answers, report)
                if _play(program, index, lambda *_: "", [], Report())[1]:
                    report.problems.setdefault(EMPTY, f"{where}, replies with no text are graded as a win.")
            except ProgramError as error:
                report.problems.setdefault(FAILS, f"{where}, {error}\n{_ADVICE if answers else ''}".rstrip())
                waiting = None
            # The last answer is for the call at which the first run was cut short, so that this one is compared too.
            recorded = answers + ([_answer(waiting, "")] if waiting else [])
            if found := _replay(program, index, recorded):
                difference = difference or f"{where}, {found[0].lower()}{found[1:]}"
    report.notes |= _verdict(report, difference)
    return report


def _verdict(report: Report, difference: str) -> dict[str, str]:
    """Return the note that says whether the program can be branched. Under "replay", a difference is a problem."""
    if not report.steps:
        return {}
    if not difference:
        advice = "" if report.way == "replay" else ' If it is safe to run again, set fork_by="replay".'
        return {"repeats": f"The program repeats itself, so it can be branched below the root.{advice}"}
    text = f"The program does not repeat itself, so it branches only at the root. {difference}"
    if report.way == "replay":
        report.problems[UNREPEATABLE] = text
        return {}
    return {"repeats": text}


def _play(
    env: ProgramEnv, index: int, write: Callable[[int, ModelCall], str], answers: list[Answer], report: Report
) -> tuple[ModelCall | None, bool]:
    """Run one episode into `answers`. Return the call that still waits, if it was cut short, and whether it won."""
    observation, info = env.reset(options={"index": index})
    report.opening = report.opening or observation
    for turn in count():
        if "call" not in info or turn == _MOST_TURNS:
            break
        report.tools += [name for tool in info["call"].tools if (name := tool["function"]["name"]) not in report.tools]
        answers.append(_answer(info["call"], write(turn, info["call"])))
        with report.timing_a_step():
            *_, info = env.step(answers[-1])
    return info.get("call"), info.get("is_success", False)


def _replay(env: ProgramEnv, index: int, answers: list[Answer]) -> str:
    """Run the program again on the recorded answers, and return how it differs, or "" if it does not."""
    try:
        if answers:
            env.reset(options={"index": index})
        for number, answer in enumerate(answers, start=1):
            if "call" not in env.step(answer)[-1] and number < len(answers):
                return f"A replay ended after {number} calls, and its source made {len(answers)}."
    except ForkError as error:
        return str(error)
    except ProgramError:  # the first run has reported it
        pass
    return ""


def _answer(call: ModelCall, text: str) -> Answer:
    calls = [
        Call(None, each.name, json.dumps(each.arguments)) for each in parse_calls(text) if isinstance(each, ToolCall)
    ]
    return Answer(call, Reply("" if calls else text, "", "", calls, "stop", 0, {}))
