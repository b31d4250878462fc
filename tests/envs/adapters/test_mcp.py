import gc
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium
import pytest

from infotree import tool, tool_call
from infotree.envs.adapters.mcp import MCPEnv
from infotree.errors import ForkError, InfrastructureError
from infotree.search import TreeSearchEnv
from tests.envs.adapters.servers import MCP_SERVER, serving, train
from tests.envs.test_pickling import check_pickling

COMMAND = [sys.executable, MCP_SERVER]
ROWS = [{"question": "Count to 3.", "answer": "-1.5"}]


@pytest.fixture(scope="module")
def url():
    with serving(MCP_SERVER) as (address, _):
        yield f"{address}/mcp"


@pytest.fixture
def start():
    envs = []

    def start(server, data=ROWS, **options):
        made = gymnasium.make("InfoTree/MCP-v0", server=server, data=data, **{"max_tool_calls": 20} | options)
        envs.append(TreeSearchEnv(made))
        envs[-1].reset(options={"index": 0})
        return envs[-1]

    yield start
    for env in envs:
        env.close()


def call(env, name, **arguments):
    return env.step(tool_call(name, **arguments))[0]


def have_ended(pids, seconds=10):
    def is_alive(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
        except OSError:
            return False

    deadline = time.monotonic() + seconds
    while any(map(is_alive, pids)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return not any(map(is_alive, pids))


def test_it_can_be_pickled_during_an_episode(start, url):
    check_pickling(start(url, state="session").unwrapped)


def test_structured_content_is_shown_unless_the_text_repeats_it(start, url):
    env, jar = start(url, state="session"), {"name": "Café", "n": 1}
    assert call(env, "find", texts=["Found 1 jar."], data=jar) == 'Found 1 jar.\n{"name": "Café", "n": 1}'
    assert call(env, "find", texts=[], data=jar) == '{"name": "Café", "n": 1}'
    assert call(env, "find", texts=["1"], data={"result": [1, 2]}) == '1\n{"result": [1, 2]}'
    for texts, data in [
        (["Found.", '{\n  "n": 1,\n  "name": "Caf\\u00e9"\n}'], jar),
        (["5"], {"result": 5}),
        (["5"], {"content": "5"}),
        (["a", '{"n": 1}'], {"result": ["a", {"n": 1}]}),
    ]:
        assert call(env, "find", texts=texts, data=data) == "\n".join(texts)


def test_each_branch_has_a_session_of_its_own(start, url):
    env = start(url, state="session")
    assert call(env, "add", n=1) == "1"
    fork = env.fork()
    assert [call(fork, "add", n=10), call(env, "add", n=2), call(fork, "add", n=10)] == ["11", "3", "21"]
    fork.close()
    _, info = env.reset()
    assert call(env, "add", n=5) == "5"
    add = info["tools"][0]["function"]
    assert (add["name"], add["description"], add["parameters"]["required"]) == ("add", "Add to the counter.", ["n"])


@pytest.mark.slow
def test_each_branch_has_a_process_and_a_folder_of_its_own(start, tmp_path):
    (tmp_path / "notes").write_text("a")
    env = start(COMMAND, folder=tmp_path, variables={"MARK": "!"})
    assert [call(env, "add", n=1), call(env, "note", text="b")] == ["1", "ab!"]
    fork = env.fork()
    assert [call(fork, "add", n=10), call(env, "add", n=2)] == ["11", "3"]
    assert [call(fork, "note", text="c"), call(env, "note", text="d")] == ["ab!c!", "ab!d!"]
    assert (tmp_path / "notes").read_text() == "a"
    pids = call(fork, "processes").split()
    with pytest.raises(ForkError, match="differs from its source at step 5"):
        fork.fork()
    assert not have_ended(pids, 0)
    del fork
    gc.collect()
    assert have_ended(pids)


@pytest.mark.slow
def test_a_command_leaves_no_process_and_its_death_is_our_failure(start):
    env = start(COMMAND, state="none")
    pids = call(env, "processes").split()
    with pytest.raises(InfrastructureError, match="out of luck"):
        call(env, "close", kind="die")
    assert have_ended(pids)
    env.reset()
    pids = call(env, "processes").split()
    env.close()
    assert have_ended(pids)


@pytest.mark.slow
def test_a_server_that_hangs_is_our_failure_and_is_killed(start):
    env = start(COMMAND, tool_timeout=0.5)
    pids = call(env, "processes").split()
    with pytest.raises(InfrastructureError, match="did not answer in time"):
        call(env, "wait", seconds=300, hang=True)
    assert have_ended(pids)


@pytest.mark.slow
def test_a_busy_server_ends_with_a_run_that_is_killed():
    program = f"""
from infotree.envs.adapters.mcp import MCPEnv
env = MCPEnv({ROWS!r}, server={COMMAND!r}, tool_timeout=300)
env.reset()
print(env.call("processes"), flush=True)
env.call("wait", seconds=300, hang=True)
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True) as run:
        pids = run.stdout.readline().split()
        time.sleep(0.5)
        run.kill()
    assert len(pids) == 2
    assert have_ended(pids)


def test_a_url_is_refused_until_its_state_is_known(start, url):
    with pytest.raises(ValueError, match=r'does not mark add, close.*state="session"'):
        start(url)
    assert start(url, tools=["echo"]).fork_by == "copy"


@pytest.mark.slow
def test_a_url_without_sessions_is_refused_and_its_death_is_our_failure(start, monkeypatch):
    monkeypatch.setenv("STATELESS", "1")
    with serving(MCP_SERVER) as (address, process):
        with pytest.raises(ValueError, match="no session ids"):
            start(f"{address}/mcp", state="session")
        env = start(f"{address}/mcp?key=secret", state="none")
        assert call(env, "echo", text="hi") == "hi"
        process.kill()
        process.wait()
        with pytest.raises(InfrastructureError, match=r"127\.0\.0\.1:\d+/mcp failed") as caught:
            call(env, "echo", text="hi")
        assert "secret" not in str(caught.value)


def test_branches_without_state_share_a_connection_and_replay_nothing(start, url):
    env = start(url, state="none")
    count = int(call(env, "add", n=1))
    forks = [env.fork() for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda i: call(forks[i], "echo", text=f"é{i}"), range(8))) == [f"é{i}" for i in range(8)]
    forks[0].close()
    assert call(env, "add", n=0) == str(count)


def test_state_on_a_server_is_never_copied(url):
    env = TreeSearchEnv(MCPEnv(ROWS, server=url, state="session"), fork_by="copy")
    env.reset()
    with pytest.raises(TypeError, match="the MCP server holds this episode's state"):
        env.fork()


@pytest.mark.parametrize("state", ["session", "none"])
def test_the_models_mistakes_are_observations(start, url, state):
    env = start(url, state=state, tool_timeout=0.5)
    assert "no such door" in call(env, "close", kind="tool")
    assert call(env, "close", kind="protocol") == "Error: no such key"
    assert "valid integer" in call(env, "add", n="many")
    assert "timed out after 0.5 s" in call(env, "wait", seconds=30)
    assert call(env, "close", kind="picture").startswith("[A picture cannot be shown: it is broken")
    observation, *_, info = env.step(tool_call("close", kind="dot"))
    assert (observation, info["images"][0].getpixel((0, 0))) == ("[picture]", (255, 0, 0))
    for value, fault in [(r'"\ud800"', "surrogate"), ("[" * 300 + "]" * 300, "too deeply"), ("1e999", "too large")]:
        assert fault in env.step(f'<tool_call>{{"name": "echo", "arguments": {{"text": {value}}}}}</tool_call>')[0]
    assert call(env, "echo", text="still here") == "still here"


@pytest.mark.parametrize("status", [404, 429, 500, 503])
@pytest.mark.parametrize("state", ["session", "none"])
def test_an_outage_is_never_an_observation(start, url, state, status):
    env = start(url, state=state)
    call(env, "fail_next", status=status)
    with pytest.raises(InfrastructureError):
        call(env, "echo", text="hi")
    env.reset()
    assert call(env, "echo", text="hi") == "hi"


def test_the_default_grader(start, url):
    rows = [{"question": "?", "answer": gold} for gold in ("-1.5", "New York", "1200", "007", "A+", "é")]
    env = start(url, rows, tools=["echo"])
    replies = [
        (["FINAL ANSWER: -1.50", "-1.5"], ["FINAL ANSWER: 15", "1.5", ""]),
        (["So.\n**Final answer:** new  york."], ["York", "<think>FINAL ANSWER: New York"]),
        (["1,200"], ["1,20,0"]),
        (["007"], ["7"]),
        (["a+"], ["A-", "A"]),
        (["e\u0301"], ["e"]),
    ]
    for index, (right, wrong) in enumerate(replies):
        for reply in right + wrong:
            assert "FINAL ANSWER" in env.reset(options={"index": index})[0]
            assert env.step(reply)[1] == (1 if reply in right else -1), reply


def test_a_grader_reads_the_state_through_a_tool_that_the_model_lacks(start, url):
    async def grade(task, answer, env):
        return int(env.call("add", n=0)) / task.metadata["target"]

    env = start(url, [{"prompt": "Count.", "target": 4}], state="session", grade=grade, tools=["echo"])
    assert (env.unwrapped.task.prompt, env.unwrapped.task.answer) == ("Count.", None)
    assert "there is no tool 'add'" in call(env, "add", n=1)
    env.unwrapped.call("add", n=3)
    assert env.step("Done.")[1:3] == (0.75, True)
    env = start(url, state="session", grade=lambda task, answer, env: env.call("close", kind="tool") == "")
    with pytest.raises(InfrastructureError, match="no such door"):
        env.step("Done.")


def test_a_subclass_sets_the_server_up_and_adds_tools(url):
    class Started(MCPEnv):
        def setup(self, task):
            self.call("add", n=int(self.np_random.integers(1000)))

        @tool
        def double(self) -> str:
            """Double the counter."""
            return self.call("add", n=int(self.call("add", n=0)))

    with TreeSearchEnv(Started(ROWS, server=url, state="session")) as env:
        env.reset(seed=1)
        count = int(call(env, "double"))
        with env.fork() as fork:
            assert int(call(fork, "double")) == 2 * count > 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"server": "python server.py"}, TypeError, "a command such as"),
        ({"server": COMMAND, "state": "session"}, ValueError, "'process' or 'none'"),
        ({"server": COMMAND, "headers": {"a": "b"}}, ValueError, "headers has no effect"),
        ({"server": COMMAND, "data": [{"question": "?"}]}, ValueError, "answer_column"),
        ({"server": COMMAND, "data": [{"question": "?", "answer": "a\nb"}]}, ValueError, "several lines"),
        ({"server": [sys.executable, "absent.py"]}, InfrastructureError, "can't open file"),
        ({"server": ["absent; echo $HOME"]}, InfrastructureError, r"absent; echo \$HOME: .*not found"),
        ({"tools": ["eco"]}, ValueError, "Did you mean 'echo'"),
        pytest.param(
            {"server": ["sleep", "300"], "start_timeout": 0.2}, InfrastructureError, "in time", marks=pytest.mark.slow
        ),
    ],
)
def test_bad_options(url, options, error, message):
    with pytest.raises(error, match=message):
        MCPEnv(**{"data": ROWS, "server": url} | options)


@pytest.mark.slow
def test_a_training_step(url, tmp_path):
    rows = [{"question": "Count.", "answer": "3"}]
    words = [tool_call("add", n=1), "\nFINAL ANSWER: 3\n"]
    kwargs = {"server": url, "state": "session", "data": rows, "tools": ["add"]}
    tree = train(tmp_path, words, "InfoTree/MCP-v0", kwargs, leaves=12)
    for node in tree.nodes[1:]:
        if not node.is_leaf:  # each branch counts the calls on its own path
            assert node.turn.observation.split()[-1] == str(node.turn.tool_calls)
