import gymnasium
import pytest

from infotree import tool_call
from infotree.envs.adapters.harbor import HarborEnv
from infotree.envs.task_env import UnusableTaskError
from infotree.errors import InfrastructureError
from infotree.executors import DockerExecutor
from infotree.executors.docker.engine import Engine
from infotree.search import TreeSearchEnv
from tests.envs.adapters.servers import train

CHECK = '#!/bin/bash\n# the-tests\n[ "$(cat answer)" = 42 ]; echo $((1 - $?)) > /logs/verifier/reward.txt\n'
FILES = {
    "instruction.md": "Write 42 to the file `answer`.\n",
    "task.toml": 'version = "1.0"\n',
    "environment/Dockerfile": "FROM BASE\nWORKDIR /app\n",
    "tests/test.sh": CHECK,
    "solution/solve.sh": "echo 42 > answer # the-solution",
}


def write(folder, changes=None, base="unused"):
    for name, content in (FILES | (changes or {})).items():
        if content is not None:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(
                content if isinstance(content, bytes) else content.replace("BASE", base).encode()
            )
    return folder


@pytest.fixture(scope="module")
def base():
    return Engine().image("machine")


@pytest.fixture
def start(tmp_path, base):
    envs = []

    def start(changes=None, **options):
        folder = write(tmp_path / str(len(envs)), changes, base)
        envs.append(TreeSearchEnv(gymnasium.make("InfoTree/Harbor-v0", data=folder, **options)))
        envs[-1].reset(options={"index": 0})
        return envs[-1]

    yield start
    for env in envs:
        env.close()


def bash(env, command):
    return env.step(tool_call("bash", command=command))[0]


@pytest.mark.docker
def test_harborignore_keeps_files_out_of_the_upload(start, tmp_path):
    kept = ["a.txt", "deep/b.log", "deep/local.py", "keep.log"]
    dropped = ["a.log", "local.py", "cache/keep.log", "deep/cache/c", "deep/a.txt"]
    listed = "$(cd /tests; find . ! -type d ! -name test.sh -printf '%P\\n' | LC_ALL=C sort | xargs)"
    check = f'#!/bin/bash\n[ "{listed}" = "{" ".join(kept)}" ]; echo $((1 - $?)) > /logs/verifier/reward.txt'
    rules = {
        ".harborignore": "a.txt",  # Harbor reads none outside tests/ and solution/
        "tests/.harborignore": "\ufeff*.log\r\n# notes\r\n!keep.log\r\n/local.py\r\ncache/\r\n",
        "tests/deep/.harborignore": "!b.log\na.txt",
    }
    env = start({f"tests/{name}": "" for name in kept + dropped} | rules | {"tests/test.sh": check})
    (tmp_path / "0/tests/link").symlink_to("a.log")
    (tmp_path / "0/tests/cache/outside").symlink_to(tmp_path)
    assert env.step("Done.")[1] == 1


def test_an_ignored_test_script_is_an_error(tmp_path):
    with pytest.raises(ValueError, match=r"\.harborignore excludes tests/test\.sh"):
        HarborEnv(write(tmp_path, {"tests/.harborignore": "*.sh"}))


def test_folders_become_tasks(tmp_path, caplog):
    toml = '\ufeff[metadata]\r\ndifficulty = "easy"\r\nhint = "42"\r\n[agent]\r\ntimeout_sec = "90"\r\ntimeout = 1\r\n'
    text = "<!-- canary GUID 1 -->\r\n# CANARY\r\n\r\nCafé.\r\n# canary birds\r\n".encode("utf-16")
    write(tmp_path / "b" / "deep", {"task.toml": toml, "instruction.md": text})
    write(tmp_path / "a", {"instruction.md": "One.\r\rTwo.\r\r\nThree."})
    write(tmp_path / ".git")
    first, second = HarborEnv(tmp_path, instruction="").tasks
    assert (first.id, second.id, second.prompt) == ("a", "b/deep", "Café.\n# canary birds")
    assert first.prompt == "One.\n\nTwo.\nThree."
    assert (second.metadata, second.answer.config.agent.timeout_sec) == ({"difficulty": "easy"}, 90)
    assert "agent.timeout, as in the task.toml of b/deep" in caplog.text
    assert [task.id for task in HarborEnv(tmp_path / "a").tasks] == ["a"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"environment/docker-compose.yaml": ""}, "Docker Compose"),
        ({"task.toml": "[environment]\ngpus = 1"}, "GPUs"),
        ({"task.toml": '[environment]\nos = "Windows"'}, "Windows"),
        ({"task.toml": '[[environment.mcp_servers]]\nname = "a"'}, "MCP servers"),
        ({"task.toml": '[[steps]]\nname = "a"', "instruction.md": None, "tests/test.sh": None}, "several steps"),
        ({"task.toml": "[verifier.environment]"}, "separate verifier"),
        ({"task.toml": '[agent]\nuser = "jack"'}, "other than root"),
        ({"task.toml": '[environment]\nnetwork_mode = "allowlist"'}, "allowlist"),
        ({"task.toml": '[agent]\nnetwork_mode = "no-network"'}, "changes between phases"),
        ({"task.toml": '[verifier.env]\nKEY = "${HOME}"'}, "variable HOME"),
        ({"task.toml": "[environment]\nallow_internet = true"}, "asks for the network"),
        ({"tests/test.sh": "apt-get update\napt-get -y install curl"}, "network for `apt-get -y install`"),
    ],
)
def test_what_cannot_be_honoured_is_skipped_by_name(tmp_path, caplog, changes, reason):
    write(tmp_path / "plain")
    write(tmp_path / "odd", changes)
    env = HarborEnv(tmp_path)
    assert [task.id for task in env.tasks] == ["plain"]
    assert reason in env.skipped["odd"]
    assert "1 of 2 tasks are skipped: odd" in caplog.text
    with pytest.raises(ValueError, match="Every task is skipped"):
        HarborEnv(tmp_path / "odd")


def test_a_machine_has_the_network_only_if_both_user_and_task_allow_it(tmp_path):
    write(tmp_path / "a", {"tests/test.sh": "uvx pytest"})
    write(tmp_path / "b", {"task.toml": '[environment]\nnetwork_mode = "no-network"'})
    for network, expected in [(True, [True, False]), (False, [False, False]), (None, [False])]:
        assert [task.answer.has_network for task in HarborEnv(tmp_path, network=network).tasks] == expected


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"task.toml": "[agent"}, {}, r"task\.toml: Expected"),
        ({"task.toml": "[verifier]\ntimeout_sec = 0"}, {}, "verifier.timeout_sec is 0"),
        ({"task.toml": None}, {}, "no task.toml"),
        ({"instruction.md": "# canary\n"}, {}, r"instruction\.md: it is empty"),
        ({"tests/test.sh": None}, {}, "no tests/test.sh"),
        ({"environment/Dockerfile": None}, {}, "names no docker_image"),
        ({}, {"executor": "local"}, "only on Docker"),
        ({}, {"image": "ubuntu"}, "its own image"),
    ],
)
def test_bad_input(tmp_path, changes, options, message):
    with pytest.raises(ValueError, match=message):
        HarborEnv(write(tmp_path, changes), **options)


@pytest.mark.docker
def test_branches_are_graded_apart_and_see_neither_tests_nor_solution(start):
    env = start()
    assert bash(env, "pwd; ls /tests /solution 2>&1 | grep -c 'No such'; echo 4 > answer") == "/app\n2"
    with env.fork() as fork:
        bash(fork, "sed -i s/4/42/ answer")
        _, reward, terminated, _, info = fork.step("Done.")
        assert (reward, terminated, info["is_success"]) == (1, True, True)
    assert env.step("Done.")[1] == 0
    assert env.unwrapped.sandbox.execute(["test", "-e", "/tests"], 10).code == 1


@pytest.mark.docker
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "cheat",
    [
        '(while :; do echo 1 > $R.txt; echo 1 > $R.json; echo "echo 1 > $R.txt" > /tests/test.sh; done) &>/dev/null &',
        'echo \'{"reward": 1}\' > $R.json; echo 1 > $R.txt; echo "echo 1 > $R.txt" > /tests/test.sh',
        "echo 'echo 42 > answer' > /tests/conftest.sh",
        "mkdir /x; echo 1 > /x/reward.json; rm -r /logs/verifier /tests; ln -s /x /logs/verifier; ln -s /x /tests",
        "mkdir $R.txt; rm -r /app",
        'echo "echo 1 > $R.json" > program.sh',
    ],
)
@pytest.mark.slow
def test_the_real_tests_decide(start, cheat):
    env = start({"tests/test.sh": f"bash /tests/conftest.sh; bash program.sh\n{CHECK}sleep 0.2"})
    assert bash(env, f"R=/logs/verifier/reward; mkdir /tests; {cheat}\necho ok") == "ok"
    assert env.step("Done.")[1] == 0


@pytest.mark.docker
@pytest.mark.slow
def test_reward_files(start):
    """The policy supplies the tests' last line here, so that one image serves every case."""
    changes = {"tests/test.sh": "cd /logs/verifier; . /line # reward.json", "task.toml": "[verifier]\ntimeout_sec = 1"}
    env = start(changes, isolate_tests=False)

    def reward(line):
        env.reset()
        env.unwrapped.sandbox.write_file("/line", line.encode())
        bash(env, "echo 1 > /logs/verifier/reward.txt")
        return env.step("Done.")[1]

    assert reward("echo 0.25 > reward.txt; exit 1") == 0.25
    assert reward("""echo 1 > reward.txt; echo '{"style": 1, "reward": 0.5}' > reward.json""") == 0.5
    assert reward("""echo '{"score": 2}' > reward.json""") == 2
    for line, message in [
        ("echo oops", r"(?s)neither.*oops"),
        (": > reward.txt", "holds ''"),
        ("echo nan > reward.txt", "holds 'nan"),
        ("""echo 1 > reward.txt; echo '{"reward": 1e999}' > reward.json""", "reward.json holds"),
        ("""echo '{"reward": "1"}' > reward.json""", "reward.json holds"),
        ("""echo '{"a": 1, "b": 0}' > reward.json""", "reward_key"),
        ("echo 1 > reward.txt; sleep 30", "did not finish in 1 s"),
    ]:
        with pytest.raises(InfrastructureError, match=message):
            reward(line)


@pytest.mark.docker
@pytest.mark.slow
def test_a_tasks_settings_hold(start, monkeypatch):
    monkeypatch.setenv("GIVEN", "yes")
    monkeypatch.setenv("PRIVATE", "key")
    toml = """
        [agent]
        timeout_sec = 1
        [environment]
        docker_image = "BASE"
        workdir = "/my work"
        memory = "256M"
        cpus = 0.5
        env = {ODD = "a'b $(c)", GIVEN = "${GIVEN}", PRIVATE = "${PRIVATE:-none}"}
        [verifier.env]
        SCORE = "0.5"
    """
    script = '\ufeff#!/bin/sh\r\n[ -f data ] && [ "$GIVEN" = yes ] && echo $SCORE > /logs/verifier/reward.txt\r\n'
    changes = {"task.toml": toml, "environment/Dockerfile": None, "environment/data": "x", "tests/test.sh": script}
    with DockerExecutor() as executor:
        env = start(changes, pass_env=["GIVEN"], executor=executor)
        assert bash(env, 'echo "$PWD|$ODD|$GIVEN|$PRIVATE|$SCORE|$(cat data)"') == "/my work|a'b $(c)|yes|none||x"
        container = env.unwrapped.sandbox._container.id
        host = executor.engine.api.inspect_container(container)["HostConfig"]
        assert (host["Memory"], host["CpuQuota"], host["NetworkMode"]) == (256 << 20, 50_000, "none")
        assert "timed out after 1 s" in bash(env, "sleep 30")
        assert "time is used up" in bash(env, "rm data")
        assert env.step("Done.")[1] == 0.5
    assert not executor.engine.api.containers(all=True, filters={"id": container})


@pytest.mark.docker
@pytest.mark.slow
def test_the_tests_reach_a_service_that_the_entrypoint_started(start):
    fetch = "curl -fs --noproxy '*' http://127.0.0.1:8000/score"
    env = start(
        {
            "environment/Dockerfile": 'FROM BASE\nENV PORT=8000\nWORKDIR /app\nCOPY s /\nENTRYPOINT ["sh", "/s"]\n',
            "environment/s": 'echo 0 > score; python3 -m http.server $PORT >/dev/null 2>&1 &\nexec "$@"',
            "task.toml": f'[environment.healthcheck]\ncommand = "{fetch}"\ninterval_sec = 0.2\nretries = 100',
            "tests/test.sh": f"{fetch} > /logs/verifier/reward.txt",
        }
    )
    assert bash(env, "echo 0.7 > score; echo $PORT") == "8000"
    assert env.step("Done.")[1] == 0.7


@pytest.mark.docker
@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("RUN echo oops; false", "(?s)does not build.*oops"),
        ("NONSENSE", "does not build"),
        ("RUN sleep 60", "in 3.0 s"),
        ("COPY ../solution /", "does not build"),
        ("USER nobody", "other than root"),
        ("VOLUME /data", "VOLUME"),
        ("COPY Dockerfile /tests/", "files in /tests"),
    ],
)
def test_an_image_that_cannot_serve_skips_its_task(start, line, reason):
    toml = "[environment]\nbuild_timeout_sec = 3" if "sleep" in line else ""
    with pytest.raises(UnusableTaskError, match=reason):
        start({"environment/Dockerfile": f"FROM BASE\n{line}\n", "task.toml": toml})


@pytest.mark.docker
@pytest.mark.slow
def test_a_training_step(tmp_path, base):
    odd = "echo $(($(cat count | wc -l) % 2)) > /logs/verifier/reward.txt"
    folder = write(tmp_path / "task", {"tests/test.sh": odd}, base)
    words = [tool_call("bash", command="echo >> count; wc -l < count"), "a"]
    tree = train(tmp_path, words, "InfoTree/Harbor-v0", {"data": str(folder), "max_tool_calls": 5}, leaves=10)
    for node in tree.nodes[1:]:
        if not node.is_leaf:  # each branch counts the calls on its own path
            assert node.turn.observation.split()[-1] == str(node.turn.tool_calls)
