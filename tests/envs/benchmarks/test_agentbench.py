import functools
import io
import json
import tarfile
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import gymnasium
import pytest

from infotree import tool_call
from infotree.envs.benchmarks.agentbench import AgentBenchOSEnv, download
from infotree.envs.benchmarks.agentbench.comparers import COMPARERS
from infotree.envs.task_env import UnusableTaskError
from infotree.errors import InfrastructureError
from infotree.search import TreeSearchEnv, load_trees
from infotree.train import InfoTreeTrainer
from tests.train import toys

INTEGER = {"language": "python", "file": "check/integer-match.py"}
PLAIN = {"description": "Say yes.", "evaluation": {"match": "yes"}}
BROKEN = PLAIN | {"create": {"init": ["true", "echo no network >&2; exit 100"]}}
DRAWN = {
    "description": "What is in /number?",
    "explanation": "a note for people",
    "create": {"init": {"code": "od -An -N4 -tu4 /dev/urandom > /number"}},
    "evaluation": {"check": [None, INTEGER], "example": "cat /number # the-reference"},
}


def bash(env, command):
    return env.step(tool_call("bash", command=command))[0].removeprefix("The output of the OS:\n\n")


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return folder


@pytest.fixture
def start():
    envs = []

    def start(*rows, **options):
        envs.append(TreeSearchEnv(gymnasium.make("InfoTree/AgentBenchOS-v0", data=list(rows), **options)))
        envs[-1].reset(options={"index": 0})
        return envs[-1]

    yield start
    for env in envs:
        env.close()


def test_the_real_splits_load(shared_data, caplog):
    envs = [AgentBenchOSEnv(shared_data / "agentbench_os", split=split) for split in (None, "dev", "train")]
    assert [len(env.tasks) + len(env.skipped) for env in envs] == [144, 26, 1000]
    assert len({task.id for task in envs[0].tasks}) == 131
    assert "13 of 144 tasks are skipped: 1/stock:0" in caplog.text


def test_each_file_is_paired_with_its_scripts(tmp_path):
    row = PLAIN | {"create": {"init": {"file": "init.sh"}}}
    files = {"data/2/a.json": [PLAIN, row], "data/3/b.json": row, "data/dev.json": [row], "data/6-backup.json": [row]}
    files |= {"train_0317/training.json": [row]} | {f"scripts/{name}/init.sh": name for name in ("2", "7", "dev")}
    root = write(tmp_path / "data" / "os_interaction", files)

    def read(data, split=None):
        tasks = AgentBenchOSEnv(data, split=split).tasks
        return {task.id: [script.code for script in task.answer.init] for task in tasks}

    for data in (tmp_path, root, root / "data", root / "data/2/a.json"):
        assert read(data) == {"2/a:0": [], "2/a:1": ["2"]}
    assert read(root, "dev") == {"dev:0": ["dev"]}
    assert read(root, "train") == {"training:0": ["7"]}
    assert AgentBenchOSEnv(root).skipped == {"3/b:0": "its script init.sh is missing"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": "local"}, "needs a whole machine"),
        ({"executor": "unsafe"}, "needs a whole machine"),
        ({"split": "test"}, "split must be"),
        ({"split": "dev"}, "applies to a folder"),
        ({"data": [PLAIN, {"description": "?"}]}, "row 2: a task needs"),
        ({"data": [PLAIN | {"evaluation": {"check": []}}]}, "needs 'match' or 'check'"),
        ({"data": [PLAIN | {"evaluation": {"check": [None]}}]}, "'example', which is missing"),
        ({"data": [PLAIN | {"evaluation": {"check": INTEGER}}]}, "needs a script before it"),
        ({"data": [PLAIN | {"evaluation": {"match": 3}}]}, "'match' must be a string"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        AgentBenchOSEnv(**{"data": [PLAIN]} | options)


@pytest.mark.parametrize(
    ("name", "reference", "right", "wrong"),
    [
        ("integer-match", "12\n", [" 12", "012"], ["12.0", "12 files", "", "13", "1" * 5000]),
        ("integer-match", "", [], ["", "0"]),
        ("size-match", "2K\n", ["2048", "2048B", "2KB", "2.0K"], ["2000", "2M", "2k", "K"]),
        ("string-match", "a\r\nb\n", [" a\nb"], ["A\nb", "a b"]),
        ("in", "abc\n", ["b "], ["abcd"]),
        ("containing", "b\n", ["abc"], ["ac"]),
    ],
)
def test_the_stock_comparers(name, reference, right, wrong):
    assert [answer for answer in right + wrong if COMPARERS[f"check/{name}.py"](answer, reference)] == right


def test_the_default_is_downloaded_once_and_never_in_part(tmp_path, monkeypatch):
    content = json.dumps(PLAIN).encode()
    with tarfile.open(tmp_path / "whole", "w:gz") as archive:
        for name in ("data/os_interaction/data/1/a.json", "data/os_interaction/../../../outside", "README.md"):
            member = tarfile.TarInfo(f"AgentBench-0/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:-4])
    monkeypatch.setenv("INFOTREE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            for name in ("missing", "cut"):
                monkeypatch.setattr(download, "URL", f"http://127.0.0.1:{server.server_port}/{name}")
                with pytest.raises(InfrastructureError, match="pass the folder as data="):
                    AgentBenchOSEnv()
                assert not any((tmp_path / "cache" / "agentbench").iterdir())
            monkeypatch.setattr(download, "URL", f"http://127.0.0.1:{server.server_port}/whole")
            AgentBenchOSEnv()
        finally:
            server.shutdown()
    assert [task.id for task in AgentBenchOSEnv().tasks] == ["1/a:0"]
    assert [path.name for path in (tmp_path / "cache").rglob("*") if path.is_file()] == ["a.json"]


@pytest.mark.docker
@pytest.mark.slow
def test_branches_share_a_random_set_up_and_nothing_else(start):
    env = start(DRAWN)
    assert "note" not in env.unwrapped.task.prompt
    with env.snapshot() as root, root.fork() as first, root.fork() as second:
        number = bash(first, "cat /number; rm /number")
        assert bash(second, "cat /number") == number
        search = "grep -rls 'the-referenc[e]' /tmp /root /etc /run /dev/shm /proc/*/cmdline /proc/*/environ"
        assert bash(second, search) == "The output of the OS is empty."
        assert second.step(number)[1:3] == (1, True)
        assert first.step(number)[1:3] == (-1, True)  # the reference is computed after the agent has acted
    assert env.step(str(int(number) + 1))[1] == -1


@pytest.mark.docker
def test_start_reaches_the_shell_and_init_does_not(start):
    init = ["cd /usr; a=1; echo b=2 >> ~/.bashrc", {"language": "python", "code": "open('/made', 'w')"}]
    env = start(PLAIN | {"create": {"init": init}, "start": "useradd -m jack && su - jack\nc=3; echo unseen; false"})
    with env.fork() as branch:
        assert (
            bash(branch, "echo $(whoami) $PWD $c /mad?\nexit\necho [$a] $b $PWD")
            == "jack /home/jack 3 /made\n[] 2 /root\n"
        )
        assert branch.step(" yes\n")[1] == 1
    assert env.step("Yes")[1] == -1


@pytest.mark.docker
def test_each_check_gets_the_answer_and_all_earlier_output(start):
    last = {"language": "python", "code": "import sys; assert sys.argv[1:] == ['a b', ' one\\n', 'a b'], sys.argv"}
    env = start(PLAIN | {"evaluation": {"check": ["test -e /done && echo ' one'", 'printf %s "$1"', last]}})
    with env.fork() as idle:
        assert idle.step("a b")[1] == -1
    bash(env, "touch /done")
    with env.fork() as odd:
        assert odd.step("a b\0\ud800")[1] == -1
    assert env.step("a b")[1] == 1


@pytest.mark.docker
@pytest.mark.slow
def test_output_is_cut_and_the_eighth_turn_must_answer(start):
    env = start(PLAIN, tool_timeout=1)
    assert bash(env, "printf '\\033[1;31m%0800d\\033[0m' 0") == "0" * 800
    assert bash(env, "printf %0801d 0") == "0" * 780 + "\n[truncated because the output is too long]"
    assert "timed out after 1 s" in bash(env, "sleep 600")
    for _ in range(4):
        assert bash(env, "true") == "The output of the OS is empty."
    with env.fork() as branch:
        assert branch.step("yes")[1] == 1
    assert env.step(tool_call("bash", command="true"))[1:4] == (-1, False, True)


@pytest.mark.docker
def test_a_task_that_cannot_be_set_up_is_skipped(start, caplog):
    env = start(PLAIN, BROKEN)
    with pytest.raises(UnusableTaskError, match=r"Task 1 is skipped: .* 100: no network"):
        env.reset(options={"index": 1})
    assert env.reset(seed=0)[1]["task_id"] == "0"
    assert "Task 1 is skipped" in caplog.text
    with pytest.raises(UnusableTaskError):
        AgentBenchOSEnv([BROKEN]).reset()


@pytest.mark.docker
@pytest.mark.slow
def test_training_forks_mid_episode_and_goes_past_a_skipped_task(tmp_path):
    count = tool_call("bash", command="echo >> /lines; n=$((n + 1)); echo $n $(wc -l < /lines)")
    tokenizer = toys.make_tokenizer(["?", count])
    row = {"description": "a", "evaluation": {"check": "test -e /lines"}}
    env = gymnasium.make("InfoTree/AgentBenchOS-v0", data=[BROKEN, row])
    options = {"max_steps": 2, "prompts_per_step": 1, "shuffle_dataset": False, "max_completion_length": 400}
    config = toys.make_config(tmp_path, num_generations=8, **options)
    trainer = InfoTreeTrainer(toys.make_model(tokenizer), env, config, processing_class=tokenizer)
    skipped_step, real_step = toys.train_for_gradients(trainer)

    skipped, tree = load_trees(tmp_path / "trees")
    assert (skipped.task_id, skipped.leaves, skipped.dropped, skipped.errors) == ("0", [], 8, [])
    assert not skipped_step.any()
    assert real_step.any()
    assert (len(tree.leaves), tree.errors) == (8, [])
    forked = [node for node in tree.nodes[1:] if len(node.children) > 1]
    calls_after_a_fork = [tree.nodes[child] for node in forked for child in node.children[1:]]
    assert any("The output" in node.turn.observation for node in calls_after_a_fork)
    for node in tree.nodes:
        if "The output" in node.turn.observation:
            assert node.turn.observation.endswith(f"\n{node.turn.tool_calls} {node.turn.tool_calls}\n")
