"""A call that hangs, or that cannot reach a service, is named and retried. It never becomes a reward."""

import asyncio
import errno
import gc
import itertools
import math
import re
import signal
import subprocess
import sys
import threading
import time
import urllib.error

import httpx
import pytest
import requests

from infotree import ToolResult, tool_call
from infotree.envs import timeouts
from infotree.envs.making import EpisodeOptions, env_factory, ready
from infotree.envs.web.errors import UnreadableError
from infotree.errors import is_outage
from infotree.evaluation.check.run import HANGS, check
from infotree.executors import waiting
from infotree.executors.waiting import watchdog
from infotree.search import Budget, Strategy
from tests.search.test_failures import SandboxSumEnv, Watched
from tests.search.test_failures import local as local
from tests.search.trees import SumEnv, add_times, search_of

LIMIT = 0.1
STRATEGY = Strategy(Budget(4, 2))
AFTER_THE_TEST = threading.Event()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(timeouts, "_LEAST_GRACE", 0)
    monkeypatch.setattr(watchdog, "_TICK", 0.01)
    monkeypatch.setattr(watchdog, "_named", {})
    AFTER_THE_TEST.clear()
    gc.disable()  # a full collection can take longer than the limit
    yield
    gc.enable()
    AFTER_THE_TEST.set()


def hang():
    AFTER_THE_TEST.wait()


def once(fault, at=1):
    count = itertools.count(1)
    return lambda: fault() if next(count) == at else None


def results(tree):
    return [(tree.tokens(leaf), leaf.turn.reward, leaf.advantage) for leaf in tree.leaves]


def grow(env, threads=4):
    [tree] = search_of(add_times(2), STRATEGY, threads=threads).grow(env, [0])
    return tree


def faulty(method, fault, **settings):
    def run(self, *arguments):
        fault()
        return getattr(SumEnv, method)(self, *arguments)

    return type("Faulty", (SumEnv,), {method: run, "step_timeout": LIMIT, **settings})()


def with_tool(function, **options):
    """The game, with a tool that first calls or awaits `function`."""

    class Plain(SumEnv):
        def add(self, n):
            return function() or super().add(n)

    class Async(SumEnv):
        async def add(self, n):
            return await function() or super().add(n)

    return (Async if asyncio.iscoroutinefunction(function) else Plain)(**options)


class Game:
    """A text environment, whose episodes step one at a time, since it might use the global generators."""

    fault = staticmethod(lambda: None)

    def reset(self, seed=None):
        self.steps = 0
        return "Go.", {}

    def step(self, action):
        Game.fault()
        self.steps += 1
        return "total=0", float(len(action)), self.steps == 3, False, {}


@pytest.mark.parametrize(
    ("method", "fork_by"),
    [("setup", "copy"), ("grade", "copy"), ("state_key", "copy"), ("step", "replay"), ("close", "replay")],
)
def test_a_call_that_hangs_is_named_and_changes_no_result(method, fork_by, caplog):
    fault = once(hang)
    if method == "state_key":
        env = type("Keyed", (SumEnv,), {"state_key": lambda self: fault(), "step_timeout": LIMIT})()
    else:
        env = faulty(method, fault, fork_by=fork_by)
    tree = grow(env, threads=1)  # the only thread is lost, and replaced
    assert results(tree) == results(grow(SumEnv()))
    assert re.search(r"Gave up .* of task .* step_timeout \(0.1 s\).*in hang", caplog.text, re.DOTALL)


def test_calls_that_are_slow_at_one_place_are_named_once(monkeypatch, caplog):
    monkeypatch.setattr(watchdog, "_SLOW", 0.01)

    def wait_to_be_named():
        while "in wait_to_be_named" not in caplog.text:
            time.sleep(0.03)
        time.sleep(0.03)

    assert not grow(with_tool(wait_to_be_named)).errors
    messages = [record.getMessage() for record in caplog.records if "in wait_to_be_named" in record.getMessage()]
    assert len(messages) == len({message.partition("It is at")[2] for message in messages})
    assert "Still waiting for the tool 'add' of task task-0" in messages[0]


@pytest.mark.parametrize("method", ["__reduce__", "__setstate__"])
def test_a_snapshot_or_a_fork_that_hangs(method):
    fault = once(hang, at=4)

    class State:
        def __reduce__(self):
            method == "__reduce__" and fault()
            return State, (), 1

        def __setstate__(self, _):
            method == "__setstate__" and fault()

    env = SumEnv()
    env.state, env.step_timeout = State(), LIMIT
    tree = grow(env)
    assert len(tree.leaves) == 4
    assert ("a snapshot" if method == "__reduce__" else "a fork") in " ".join(tree.errors)


def test_a_call_that_wakes_up_during_its_retry_touches_nothing():
    calls, woken, threads = itertools.count(1), threading.Event(), []

    def add():
        if (number := next(calls)) == 1:
            threads.append(threading.current_thread())
            try:
                woken.wait()
            except BaseException:
                return ToolResult("late", reward=100, done=True)
        if number == 2:
            woken.set()
            threads[0].join()
        return None

    env = with_tool(add)
    env.step_timeout = 3 * LIMIT
    assert results(grow(env, threads=1)) == results(grow(SumEnv()))


def test_a_busy_loop_is_ended_and_its_environment_closed():
    closed, threads = [], []

    def spin():
        threads.append(threading.current_thread())
        while True:
            pass

    env = faulty("grade", once(spin), fork_by="replay", close=lambda self: closed.append(self.task.id))
    grow(env)
    with_retry, closed[:] = len(closed), []
    grow(env)
    threads[0].join(10)
    assert not threads[0].is_alive()
    assert with_retry > len(closed)


def test_tool_timeout_limits_a_text_environment_whose_other_episodes_wait_uncounted(monkeypatch):
    env = ready(env_factory(f"{__name__}:Game", {"tool_timeout": LIMIT}, None))
    sound = grow(env)
    monkeypatch.setattr(Game, "fault", once(hang))
    tree = grow(env)
    assert results(tree) == results(sound)
    [error] = tree.errors
    assert "a step of task seed-1000000" in error
    assert "tool_timeout" in error


async def sleep_for_ever():
    await asyncio.sleep(999)


def test_an_async_tool_past_tool_timeout_is_the_models_mistake(caplog):
    async def add():
        await sleep_for_ever()

    env = with_tool(add, tool_timeout=LIMIT)
    env.reset()
    assert env.step(tool_call("add", n=1))[:4] == ("Error: timed out after 0.1 s.", 0, False, False)
    assert "Gave up the tool 'add'" in caplog.text


@pytest.mark.parametrize("kind", ["sync", "async", "blocks the loop"])
def test_a_tool_that_cannot_be_cancelled_is_our_failure(kind):
    fault = once(sleep_for_ever if kind == "async" else hang)

    async def add():
        if waited := fault():
            await waited

    env = with_tool(fault, tool_timeout=LIMIT) if kind == "sync" else with_tool(add)
    env.step_timeout = 999 if kind == "sync" else LIMIT
    tree = grow(env, threads=1)
    assert results(tree) == results(grow(SumEnv()))
    assert "the tool 'add' of task task-0" in " ".join(tree.errors)
    assert ("in sleep_for_ever" if kind == "async" else "in hang") in " ".join(tree.errors)


def test_the_default_tool_timeout_leaves_own_tools_alone():
    env = with_tool(once(lambda: time.sleep(LIMIT)))
    env.tool_timeout = type(env.tool_timeout)(LIMIT / 10)
    assert not grow(env).errors


def test_a_longer_limit_in_the_sandbox_is_not_cut_short(local):
    env = SandboxSumEnv(executor=local)
    env.step_timeout = LIMIT
    env.reset()
    dog = waiting.Watchdog()
    with dog.attached():
        step = lambda: env.step(tool_call("python", code="import time; time.sleep(0.3); print(7)"))  # noqa: E731
        assert waiting.watched("a step", step, waiting.Limit(2 * LIMIT))[0] == "7"
    dog.close()
    env.close()


def test_ctrl_c_ends_a_search_whose_calls_and_closes_hang(local):
    started = itertools.count(1)

    class Stuck(SandboxSumEnv):
        fork_by = "replay"

        def grade(self, task, answer):
            if next(started) == 1:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
            hang()

        def close(self):
            self._calls and hang()

    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with Watched(local, lambda *event: None) as executor:
        try:
            with pytest.raises(KeyboardInterrupt):
                grow(Stuck(executor=executor), threads=1)
        finally:
            signal.signal(signal.SIGUSR1, previous)
        deadline = time.monotonic() + 10
        while executor.open and time.monotonic() < deadline:
            time.sleep(0.01)
        assert not executor.open


@pytest.mark.slow
def test_calls_that_hang_do_not_hold_up_the_exit():
    code = """
import asyncio, contextlib, threading
from infotree.executors import waiting
from infotree.envs.awaiting import resolved
hang = threading.Event().wait
with waiting.Watchdog().attached():
    for call in (hang, lambda: resolved(asyncio.to_thread(hang))):
        print(waiting.Workers(1, "w").submit(lambda: waiting.watched("it", call, waiting.Limit(0.1))).exception())
"""
    assert subprocess.check_output([sys.executable, "-c", code], timeout=60, text=True).count("Gave up it") == 2


def test_check_names_a_call_that_hangs():
    report = check(ready(with_tool(hang), options=EpisodeOptions(step_timeout=LIMIT)))
    assert "the tool 'add'" in report.problems[HANGS]


def raised(error, cause=None):
    error.__cause__ = cause
    return error


def throw(error):
    raise error


@pytest.mark.parametrize("method", ["setup", "step", "grade", "tool"])
def test_a_connection_error_is_retried(method):
    fault = once(lambda: throw(ConnectionResetError("reset by peer")))
    tree = grow(with_tool(fault) if method == "tool" else faulty(method, fault, step_timeout=None))
    assert results(tree) == results(grow(SumEnv()))
    [error] = tree.errors
    assert "raised ConnectionResetError: reset by peer" in error


@pytest.mark.parametrize("reward", [math.nan, -math.inf])
def test_a_reward_that_is_not_finite_is_dropped_and_counted(reward):
    class Odd(SumEnv):
        def grade(self, task, answer):
            return reward if self.total % 2 else 1

    [tree] = search_of(add_times(1), Strategy.preset("flat", 8)).grow(Odd(), [0])
    assert 0 < tree.dropped == 8 - len(tree.leaves)
    assert {leaf.turn.reward for leaf in tree.leaves} == {1}


def status(code):
    return httpx.HTTPStatusError("", request=None, response=httpx.Response(code))


@pytest.mark.parametrize(
    ("error", "in_grader", "in_tool"),
    [
        (requests.ConnectionError(), True, True),
        (requests.ReadTimeout(), True, True),
        (httpx.ConnectTimeout(""), True, True),
        (urllib.error.URLError(OSError(errno.ENETUNREACH, "")), True, True),
        (raised(RuntimeError(), ConnectionError()), True, True),
        (status(503), True, True),
        (status(500), True, False),
        (TimeoutError(), True, False),
        (status(404), False, False),
        (urllib.error.HTTPError("", 429, "", {}, None), True, True),
        (urllib.error.URLError("unknown url type"), False, False),
        (raised(UnreadableError(), ConnectionError()), False, False),
        (FileNotFoundError(), False, False),
    ],
)
def test_which_errors_are_outages(error, in_grader, in_tool):
    assert (is_outage(error), is_outage(error, in_tool=True)) == (in_grader, in_tool)
