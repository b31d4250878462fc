import json
import time
from typing import Annotated, Literal

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env
from pydantic import Field

from infotree import Task, ToolEnv, tool, tool_call
from infotree.envs.calls import ToolCall, parse_calls
from infotree.envs.tools import BashTool, PythonTool
from infotree.errors import InfrastructureError, SandboxError
from infotree.executors import Executor, LocalExecutor
from infotree.search import TreeSearchEnv


class CounterEnv(ToolEnv):
    def load_tasks(self) -> list[Task]:
        return [Task(id="1", prompt="Bring the counter to 3.", answer="3")]

    def setup(self, task: Task) -> None:  # at each reset; self.sandbox starts on first use
        self.count = 0

    @tool
    def add(self, n: int) -> str:
        """Add to the counter.

        Args:
            n: How much to add.
        """
        self.count += n
        return str(self.count)

    def grade(self, task: Task, answer: str) -> bool:
        return self.count == int(task.answer)


class Workshop(PythonTool, BashTool, CounterEnv):
    @tool(cost=2.5)
    def fail(self, fault: Literal["model", "ours"], note: str = "") -> str:
        """Raise.

        Args:
            fault: Whose fault
                it is.
        """
        raise (ValueError if fault == "model" else InfrastructureError)("no luck")


class Many(CounterEnv):
    def load_tasks(self):
        return [Task(f"t{i}", f"prompt {i}", i) for i in range(50)]


def started(cls=CounterEnv, **options):
    env = cls(**options)
    env.reset(seed=0)
    return env


def test_an_episode_gives_0_on_the_way_and_1_at_the_end():
    env = CounterEnv()
    assert env.reset()[0] == "Bring the counter to 3."
    assert env.step(tool_call("add", n=1))[:4] == ("1", 0.0, False, False)
    assert env.step("First " + tool_call("add", n=3) + " then " + tool_call("add", n=-1))[0] == "4\n\n3"
    assert env.step("Done.")[1:4] == (1.0, True, False)
    env.reset()
    assert env.step("Done.")[1:4] == (-1.0, True, False)


def test_a_new_env_passes_the_checker_and_forks_with_no_further_code():
    check_env(CounterEnv(), skip_render_check=True)
    env = TreeSearchEnv(started())
    env.step(tool_call("add", n=2))
    branch = env.fork()
    branch.step(tool_call("add", n=1))
    assert (branch.step("Done.")[1], env.step("Done.")[1]) == (1.0, -1.0)


def test_the_schema_comes_from_hints_and_docstring():
    schemas = {schema["function"]["name"]: schema for schema in Workshop().reset()[1]["tools"]}
    assert sorted(schemas) == ["add", "bash", "fail", "python"]
    assert schemas["fail"] == {
        "type": "function",
        "function": {
            "name": "fail",
            "description": "Raise.",
            "parameters": {
                "type": "object",
                "properties": {
                    "fault": {"type": "string", "enum": ["model", "ours"], "description": "Whose fault it is."},
                    "note": {"type": "string", "default": ""},
                },
                "required": ["fault"],
            },
        },
    }


def test_a_pydantic_field_gives_its_default_its_bounds_and_its_description():
    class Shop(CounterEnv):
        @tool
        def order(
            self,
            to: Annotated[str, Field(description="Who gets it.")],
            n: int = Field(gt=0),
            size: str = Field(default="small", description="The cup."),
            extras: list[str] = Field(default_factory=list),  # noqa: B008
        ) -> str:
            """Order."""
            extras.append("lid")
            return f"{to} {n} {size} {extras}"

    env = started(Shop)
    assert [env.step(tool_call("order", to="A", n=1))[0] for _ in range(2)] == ["A 1 small ['lid']"] * 2
    assert env.step(tool_call("order", to="A", n=2, size="big"))[0] == "A 2 big ['lid']"
    assert "n: Input should be greater than 0" in env.step(tool_call("order", to="A", n=0))[0]
    schema = env.reset()[1]["tools"][-1]["function"]["parameters"]
    assert (schema["required"], schema["properties"]["to"]["description"]) == (["to", "n"], "Who gets it.")
    assert schema["properties"]["size"] == {"type": "string", "default": "small", "description": "The cup."}


def test_editing_info_does_not_change_the_env():
    env = CounterEnv()
    env.reset()[1]["tools"].clear()
    assert len(env.reset()[1]["tools"]) == 1


def test_tools_that_cannot_be_described_are_refused():
    def silent(self, n: int): ...

    def untyped(self, n):
        """Do."""

    def fine(self):
        """Do."""

    for name, method, message in [("a", silent, "docstring"), ("a", untyped, "type hint"), ("close", fine, "uses")]:
        with pytest.raises(TypeError, match=message):
            type("Bad", (CounterEnv,), {name: tool(method)})()


def test_a_call_past_the_cap_truncates_and_does_not_run():
    env = started(max_tool_calls=2)
    env.step(tool_call("add", n=1))
    assert env.step(tool_call("add", n=2))[1:4] == (0.0, False, False)
    _, reward, terminated, truncated, info = env.step(tool_call("add", n=5))
    assert (reward, terminated, truncated, info["tool_calls"], env.count) == (-1.0, False, True, 2, 3)
    with pytest.raises(gym.error.ResetNeeded):
        env.step("Done.")


def test_an_answer_after_the_last_allowed_call_counts():
    env = started(max_tool_calls=1)
    env.step(tool_call("add", n=3))
    assert env.step("Done.")[1:4] == (1.0, True, False)


def test_several_calls_in_a_turn_cannot_pass_the_cap():
    env = started(max_tool_calls=2)
    assert env.step(tool_call("add", n=1) * 3)[1:4] == (-1.0, False, True)
    assert env.count == 0


@pytest.mark.parametrize(
    ("action", "says"),
    [
        ('<tool_call>{"name": "python", "arguments": {"code": "print(', "not valid JSON"),
        ("<tool_call></tool_call>", "not valid JSON"),
        ("<tool_call>[1]</tool_call>", "JSON object"),
        ('<tool_call>{"name": "add", "n": 1}</tool_call>', "JSON object"),
        ('<tool_call>{"name": "add", "arguments": {"n": NaN}}</tool_call>', "not finite"),
        ('<tool_call>{"name": "add", "arguments": {"n": 1e999}}</tool_call>', "bad arguments"),
        pytest.param("<tool_call>" + "[" * 100_000, "nested too deeply", id="deep"),
        (tool_call("subtract", n=1), "no tool 'subtract'"),
        (tool_call("grade", task="1", answer="3"), "no tool 'grade'"),
        (tool_call("\ud800"), "no tool"),
        (tool_call("add"), "n: Field required"),
        (tool_call("add", n="3"), "valid integer"),
        (tool_call("add", n=True), "valid integer"),
        (tool_call("add", n=1, m=2), "no argument 'm'"),
        (tool_call("fail", fault="model"), "ValueError: no luck"),
    ],
    ids=ascii,
)
def test_a_bad_call_is_an_observation_and_counts(action, says):
    env = started(Workshop)
    observation, reward, terminated, truncated, info = env.step(action)
    assert says in observation
    assert (reward, terminated, truncated, info["tool_calls"], env.count) == (0.0, False, False, 1, 0)
    assert env.step(tool_call("add", n=3))[0] == "3"


def test_costs_add_up():
    assert started(Workshop).step(tool_call("add", n=1) + tool_call("fail", fault="model"))[4]["cost"] == 3.5


@pytest.mark.parametrize("code", ["print('</tool_call>')", 'x = "<tool_call>\\"', "a\nb\t\\", "naïve 🙂 \u2028"])
def test_any_text_survives_a_call(code):
    assert parse_calls(tool_call("python", code=code) * 2) == [ToolCall("python", {"code": code})] * 2


def test_near_misses_with_one_reading_are_accepted():
    nested = json.dumps({"name": "add", "arguments": '{"n": 1}'})
    assert parse_calls(f"<tool_call>\n{nested}") == [ToolCall("add", {"n": 1})]
    raw_break = '<tool_call>{"name": "python", "arguments": {"code": "a\nb"}}</tool_call>'
    assert parse_calls(raw_break) == [ToolCall("python", {"code": "a\nb"})]


@pytest.mark.parametrize("piece", ['<tool_call>"', '<tool_call>\\"', '<tool_call>"\\"'])
def test_parsing_a_long_turn_is_quick(piece):
    start = time.process_time()
    assert parse_calls(piece * 20_000)
    assert time.process_time() - start < 2


def test_python_and_bash_keep_their_state_until_the_next_reset():
    with started(Workshop) as env:
        assert env.step(tool_call("python", code="x = 6; open('f', 'w').write('hi');"))[1] == 0
        assert env.step(tool_call("python", code="x * 7"))[0] == "42"
        assert env.step(tool_call("bash", command="cat f"))[0] == "hi"
        assert "ZeroDivisionError" in env.step(tool_call("python", code="1 / 0"))[0]
        env.reset()
        assert "NameError" in env.step(tool_call("python", code="x"))[0]
        assert env.step(tool_call("bash", command="ls"))[0] == "(no output)"


def test_a_timeout_is_an_observation_and_keeps_the_state():
    with started(Workshop) as env:
        env.step(tool_call("python", code="x = 1"))
        env.tool_timeout = 0.2
        observation, *rest, _ = env.step(tool_call("python", code="while True: pass"))
        assert "timed out after 0.2 s" in observation
        assert rest == [0.0, False, False]
        env.tool_timeout = 10
        assert env.step(tool_call("python", code="x"))[0] == "1"


def test_a_call_that_a_tool_prints_stays_text():
    with started(Workshop) as env:
        printed = tool_call("add", n=3)
        assert env.step(tool_call("python", code=f"print({printed!r})"))[0] == printed
        assert env.count == 0


def test_our_failure_in_a_tool_raises_and_ends_the_episode():
    env = started(Workshop)
    with pytest.raises(InfrastructureError):
        env.step(tool_call("add", n=3) + tool_call("fail", fault="ours"))
    with pytest.raises(gym.error.ResetNeeded):
        env.step("Done.")


def test_a_dead_sandbox_raises():
    with LocalExecutor(preload=()) as executor, started(Workshop, executor=executor) as env:
        env.step(tool_call("python", code="1"))
        executor.close()
        with pytest.raises(SandboxError):
            env.step(tool_call("python", code="1"))


def test_a_sandbox_that_cannot_start_raises():
    class Full(Executor):
        def start(self):
            raise OSError("no room")

        check = close = start

    with pytest.raises(SandboxError, match="no room"):
        started(Workshop, executor=Full()).step(tool_call("python", code="1"))


@pytest.mark.parametrize(
    ("grade", "error"),
    [(lambda *_: 1 / 0, ZeroDivisionError), (lambda *_: None, TypeError), (lambda *_: "1", TypeError)],
)
def test_a_broken_grader_is_never_a_reward(grade, error):
    with pytest.raises(error):
        started(type("Broken", (CounterEnv,), {"grade": grade})).step("Done.")


def test_reset_picks_by_index_id_or_seed():
    env = Many()
    assert env.reset(options={"index": 3})[1]["task_id"] == "t3"
    assert env.reset(options={"task_id": "t7"})[0] == "prompt 7"
    drawn = [env.reset(seed=seed)[0] for seed in range(10)]
    assert drawn == [Many().reset(seed=seed)[0] for seed in range(10)]
    assert len(set(drawn)) > 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index": 50}, "from 0 to 49"),
        ({"index": -1}, "from 0 to 49"),
        ({"index": 1.0}, "whole number"),
        ({"task_id": "x"}, "No task has the id 'x'"),
        ({"idx": 1}, "Did you mean 'index'"),
        ({"index": 1, "task_id": "t1"}, "not both"),
    ],
)
def test_bad_reset_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Many().reset(options=options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_tool_call": 3}, "Did you mean 'max_tool_calls'"),
        ({"max_tool_calls": -1}, "max_tool_calls"),
        ({"tool_timeout": 0}, "tool_timeout"),
        ({"tool_timeout": "10"}, "tool_timeout"),
        ({"executor": "locl"}, "locl"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CounterEnv(**options)
