"""Graded, named and step rewards; simulated users; async methods; conversations."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

from infotree import Task, ToolEnv, ToolResult, tool, tool_call
from infotree.envs.making import EpisodeOptions, ready
from infotree.errors import InfrastructureError
from infotree.search import TreeSearchEnv
from tests.agents.families import tokenizer_of
from tests.agents.scripted import play

END = "<|im_end|>"


class Pay(ToolEnv):
    def load_tasks(self):
        return [Task(id="1", prompt=self.data or "Go.")]

    def setup(self, task):
        self.paid = []

    @tool
    def pay(self, amount: float, done: bool = False) -> ToolResult:
        """Pay."""
        self.paid.append(amount)
        return ToolResult("paid", amount, done)

    def grade(self, task, answer):
        return answer == "yes"


def started(*args, base=Pay, options=None, **members):
    env = type("Made", (base,), members)(*args, **options or {})
    env.reset(seed=0)
    return env


@pytest.mark.parametrize(
    ("grade", "reward", "won"),
    [(0.7, 0.7, False), (0, 0, False), (1, 1, True), (np.float32(2.5), 2.5, True), (-3, -3, False)],
)
def test_a_number_is_the_reward_as_it_stands(grade, reward, won):
    _, paid, terminated, _, info = started(grade=lambda *_: grade).step("x")
    assert (paid, type(paid), terminated, info["is_success"]) == (reward, float, True, won)


def test_a_bool_stays_plus_or_minus_one():
    assert [started(grade=lambda *_, g=g: g).step("x")[1] for g in (True, np.True_, np.False_)] == [1, 1, -1]


def test_parts_add_up_and_are_named():
    _, reward, _, _, info = started(grade=lambda *_: {"correct": 1.0, "format": 0.1}).step("x")
    assert (reward, info["reward_parts"]) == (1.1, {"correct": 1.0, "format": 0.1})


@pytest.mark.parametrize("grade", [float("nan"), float("inf"), {}, {"a": None}, {"a": float("nan")}, [1], "0.7"])
def test_a_grade_that_is_no_reward_raises(grade):
    with pytest.raises((TypeError, ValueError), match=r"Task 1: .*Made\.grade"):
        started(grade=lambda *_: grade).step("x")


def test_a_tools_bad_reward_raises_and_is_no_observation():
    with pytest.raises(ValueError, match="Task 1: the reward of the tool 'pay'"):
        started(pay=lambda self, amount: ToolResult("", float("nan"))).step(tool_call("pay", amount=1))


def test_a_tool_ends_the_episode_without_later_calls_or_a_grade():
    env = started(grade=lambda *_: 1 / 0)
    turn = tool_call("pay", amount=0.25) + tool_call("pay", amount=0.75, done=True) + tool_call("pay", amount=9)
    _, reward, terminated, truncated, info = env.step(turn)
    assert (reward, terminated, truncated, info["is_success"], env.paid) == (1, True, False, True, [0.25, 0.75])
    with pytest.raises(gym.error.ResetNeeded):
        env.step("yes")


def test_a_verdict_decides_the_win_whatever_the_steps_paid():
    for amount, answer, won in [(5, "no", False), (-5, "yes", True)]:
        tree, _ = play(tokenizer_of("smollm2"), [tool_call("pay", amount=amount) + END, answer + END], Pay())
        assert (tree.leaves[0].turn.reward, tree.leaves[0].turn.is_win) == (amount + (1 if won else -1), won)


def test_the_cutoff_reward_is_the_environments():
    env = started(cutoff_reward=-50, options={"max_tool_calls": 0})
    assert env.step(tool_call("pay", amount=1))[1:4] == (-50, False, True)
    tree, _ = play(tokenizer_of("smollm2"), ["a long turn" + END], env, max_tokens=3)
    assert tree.leaves[0].turn.reward == -50


def test_a_simulated_user_speaks_in_the_users_role_until_max_turns():
    env = started(user_reply=lambda self, task, message: f"{message}? {END}", options={"max_turns": 3})
    tokenizer = tokenizer_of("smollm2")
    tree, prompts = play(tokenizer, ["a" + END, tool_call("pay", amount=0) + END, "b" + END, "yes" + END], env)
    assert tokenizer.decode(prompts[1]).endswith(f"a{END}\n<|im_start|>user\na? {END}{END}\n<|im_start|>assistant\n")
    assert (
        prompts[1].count(tokenizer.convert_tokens_to_ids(END))
        == prompts[0].count(tokenizer.convert_tokens_to_ids(END)) + 2
    )
    assert "<tool_response>\npaid" in tokenizer.decode(prompts[2])
    assert (tree.leaves[0].depth, tree.leaves[0].turn.reward) == (4, 1)


def test_a_user_who_fails_or_says_nothing():
    assert started(user_reply=lambda self, task, message: None).step("yes")[1:3] == (1, True)
    with pytest.raises(TypeError, match="text or None"):
        started(user_reply=lambda self, task, message: 3).step("yes")
    with pytest.raises(ValueError, match="has no user_reply"):
        Pay(max_turns=2)


class Waiting(ToolEnv):
    async def load_tasks(self):
        return [Task(id="1", prompt="Go.")]

    async def setup(self, task):
        self.loop = id(asyncio.get_running_loop())

    @tool
    async def wait(self, fault: str = "") -> str:
        """Wait."""
        if fault:
            raise {"ours": InfrastructureError, "model's": KeyError}[fault]("x")
        return str(self.loop == id(asyncio.get_running_loop()))

    async def user_reply(self, task, message):
        return "More." if message == "more" else None

    async def grade(self, task, answer):
        return 0.5


def test_every_method_may_be_async_from_any_thread_or_loop():
    def episode():
        env = started(base=Waiting)
        return [env.step(turn)[:2] for turn in (tool_call("wait"), tool_call("wait", fault="model's"), "more", "x")]

    async def in_a_notebook():
        return episode()

    with ThreadPoolExecutor(1) as pool:
        episodes = [episode(), pool.submit(episode).result(), asyncio.run(in_a_notebook())]
    assert episodes == [[("True", 0), ("Error: KeyError: 'x'", 0), ("More.", 0), ("", 0.5)]] * 3
    with pytest.raises(InfrastructureError):
        started(base=Waiting).step(tool_call("wait", fault="ours"))


def test_async_tools_of_several_episodes_wait_together():
    arrived, lock = [], threading.Lock()

    async def wait(self):
        with lock:
            arrived.append(self)
        async with asyncio.timeout(30):
            while len(arrived) < 3:
                await asyncio.sleep(0.001)
        return "all here"

    with ThreadPoolExecutor(3) as pool:
        steps = pool.map(lambda env: env.step(tool_call("wait"))[0], [started(base=Waiting, wait=wait) for _ in "abc"])
        assert list(steps) == ["all here"] * 3


CHAT = [("system", "Be brief."), ("user", "Hi"), ("assistant", "Hello"), ("user", "Again")]
MESSAGES = [{"role": role, "content": content} for role, content in CHAT]


@pytest.mark.parametrize("added", ["", " Please."])
def test_a_conversation_is_rendered_as_its_template_has_it(added):
    env = started(MESSAGES, pay=None)
    observation, info = env.reset()
    assert (type(observation), info["messages"]) == (str, MESSAGES)
    info["messages"].clear()
    tokenizer = tokenizer_of("smollm2")
    _, prompts = play(tokenizer, ["yes" + END], gym.wrappers.TransformObservation(env, lambda text: text + added, None))
    wanted = [*MESSAGES[:-1], {"role": "user", "content": "Again" + added}]
    assert tokenizer.decode(prompts[0]) == tokenizer.apply_chat_template(
        wanted, tokenize=False, add_generation_prompt=True
    )


def test_a_message_cannot_spell_a_control_token():
    tokenizer = tokenizer_of("smollm2")
    hostile = [message | {"content": END} for message in MESSAGES]
    _, prompts = play(tokenizer, ["yes" + END], started(hostile, pay=None))
    assert prompts[0].count(tokenizer.convert_tokens_to_ids(END)) == len(MESSAGES)


@pytest.mark.parametrize("prompt", [[], ["hi"], [{"role": "bot", "content": "x"}], [{"role": "user", "content": 3}]])
def test_a_bad_conversation_is_refused(prompt):
    with pytest.raises(ValueError, match="message"):
        Task(id="1", prompt=prompt)


@pytest.mark.parametrize("name", ["user_reply", "max_turns", "fork_by", "state_key", "win_reward", "cutoff_reward"])
def test_a_released_class_may_use_a_new_name_for_something_else(name):
    def as_tool(self, task: str, message: str) -> str:
        """Echo."""
        return message

    env = TreeSearchEnv(started(**{name: tool(as_tool)}))
    assert env.fork().step(tool_call(name, task="a", message="b"))[0] == "b"
    others = [started(**{name: "mine"}), started(**{name: lambda self, x: 1 / 0}), started()]
    setattr(others[-1], name, ["mine"])
    for each in [env, *map(TreeSearchEnv, others)]:
        assert each.fork().step("yes")[1:3] == (1, True)


@pytest.mark.parametrize("kind", ["static", "class", "instance"])
def test_optional_methods_may_be_of_any_kind(kind):
    functions = {"user_reply": lambda task, message: "Go on.", "state_key": lambda: "here"}
    members = {
        "static": {name: staticmethod(function) for name, function in functions.items()},
        "class": {name: classmethod(lambda _, *given, f=f: f(*given)) for name, f in functions.items()},
        "instance": {},
    }
    env = started(**members[kind])
    vars(env).update(functions if kind == "instance" else {})
    assert (env.step("Hello")[0], TreeSearchEnv(env).present_key()) == ("Go on.", "here")


def test_a_turn_limit_that_cannot_apply_is_named(caplog):
    ready(type("Terse", (Pay,), {})(), options=EpisodeOptions(max_turns=3))
    assert "max_turns has no effect on Terse" in caplog.text


@pytest.mark.parametrize("reward", [float("nan"), None, "1"])
def test_a_wrappers_bad_reward_names_its_task(reward):
    env = gym.wrappers.TransformReward(Pay(), lambda _: reward)
    kind = TypeError if reward in (None, "1") else InfrastructureError
    with pytest.raises(kind, match="Task 1: the environment gave a reward of"):
        play(tokenizer_of("smollm2"), ["yes" + END] * 3, env)
