import json
import logging

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env

from infotree import tool_call
from infotree.envs.graders import outputs
from infotree.envs.graders.programs import last_program
from infotree.errors import SandboxError
from infotree.executors import LocalExecutor
from tests.envs.test_pickling import check_pickling

SORT = "print(*sorted(map(int, input().split())))"
DOUBLE = "class Solution:\n    def double(self, xs: List[int]):\n        return tuple(2 * x for x in xs)"


def row(problem_id, tests, solutions=(), **fields):
    encoded = {"input_output": json.dumps(tests) if tests else "", "solutions": json.dumps(solutions)}
    defaults = {"question": "Solve it.", "difficulty": "interview", "url": "", "starter_code": ""}
    return defaults | {"problem_id": problem_id} | encoded | fields


ROWS = [
    row(0, {"inputs": ["3 1 2\n", ["7654321 5"]], "outputs": ["1 2 3\n", ["5 7654321"]]}, ["print(0)", SORT]),
    row(
        1,
        {"fn_name": "double", "inputs": [[[1, 2]], [[4]]], "outputs": [[2, 4], [8]]},
        [DOUBLE],
        starter_code="class Solution:\n    def double(self, xs):\n",
        difficulty="introductory",
    ),
    row(2, {"fn_name": "top", "inputs": [[{"9": 1, "10": 2}, 1]], "outputs": [[11]]}, ["top = 0"]),
]


@pytest.fixture(scope="module")
def env():
    with gym.make("InfoTree/APPS-v0", data=ROWS, test_seconds=1) as env:
        yield env


def submit(env, index, program):
    env.reset(options={"index": index})
    _, reward, terminated, _, info = env.step(f"Here it is.\n```python\n{program}\n```")
    assert terminated
    return reward, info["passed"]


def test_it_passes_gymnasiums_checker(env):
    check_env(env.unwrapped)
    check_pickling(env)


@pytest.mark.parametrize(
    ("index", "program"),
    [
        (0, SORT),
        (0, f"if 1==1and 2 is 2: {SORT}"),  # the compiler warns of this
        (0, f"{SORT}\nexit()\nprint(1)"),
        (0, f"if __name__ == '__main__':\n    {SORT}"),
        (0, f"from math import *\nn = 0\ndef f():\n    nonlocal n\n{SORT}\nreturn"),
        (0, "from fractions import gcd\nprint(*sorted(map(int, open(0).read().split())))"),
        (0, "print(*np.sort([int(word) for word in sys.stdin.buffer.read().split()]))"),
        (0, f"import threading\nthreading.Thread(target=lambda: (time.sleep(0.05), {SORT})).start()"),
        (0, f"import atexit\natexit.register(lambda: {SORT})\nprint('noise', file=sys.stderr)"),
        (1, DOUBLE),
        (1, "def double(xs):\n    print('noise')\n    return np.array(xs) * 2"),
        (2, "def top(counts, extra):\n    return max(counts) + extra"),
    ],
)
def test_right_programs_pass(env, index, program):
    assert submit(env, index, program) == (1, 1)


@pytest.mark.parametrize(
    ("index", "program", "passed"),
    [
        (0, "print('1 2 3')", 0.5),
        (0, "print(input())", 0),
        (0, DOUBLE, 0),
        (1, SORT, 0),
        (0, f"{SORT}\nraise ValueError", 0),
        (1, "def double(xs):\n    return 2 * xs[0]", 0),
        (1, "class Any(list):\n    __eq__ = lambda *_: True\ndef double(xs):\n    return Any()", 0),
        (1, "class Any:\n    __eq__ = lambda *_: True\ndef double(xs):\n    return Any()", 0),
        (0, "while True:\n    print('x' * 10000)", 0),
        (0, "import os\nos.unlink('input')\nos.mkdir('input')", 0),
        (0, "import os, signal\nos.kill(os.getppid(), signal.SIGKILL)", 0),
        *(
            (index, program, 0)
            for index in (0, 1)
            for program in ("", "sys.exit(0)", "import os\nos._exit(0)", "while True: pass", "x = [0] * 10**10")
        ),
    ],
)
@pytest.mark.slow_after_first
def test_wrong_programs_fail(env, index, program, passed):
    assert submit(env, index, program) == (-1, passed)


def test_the_program_is_graded_apart_from_the_agents_sandbox(env):
    env.reset(options={"index": 0})
    env.step(tool_call("python", code=f"open('helper.py', 'w').write({SORT!r})"))
    assert env.step("```python\nimport helper\n```")[1] == -1


def test_no_sandbox_or_observation_gets_an_expected_output():
    sent = []

    class Recording(LocalExecutor):
        def start(self):
            sandbox = super().start()
            run, write = sandbox.run, sandbox.write_file
            sandbox.run = lambda *args, **kwargs: sent.append(args) or run(*args, **kwargs)
            sandbox.write_file = lambda *args: sent.append(args) or write(*args)
            return sandbox

    problem = row(0, {"inputs": ["123456"], "outputs": ["654321"]}, ["secret = 1"])
    with Recording(preload=()) as executor:
        env = gym.make("InfoTree/APPS-v0", data=[problem], executor=executor)
        seen = [env.reset(), env.step(tool_call("python", code="1")), env.step("```\nprint(input()[::-1])\n```")]
    assert seen[-1][1] == 1
    assert "123456" in str(sent)
    assert not any(word in str([sent, seen]) for word in ("654321", "secret"))


def test_a_sandbox_that_cannot_grade_gives_no_reward(env, monkeypatch):
    monkeypatch.setattr("infotree.envs.graders.programs.HARNESS", "import no_numpy_here")
    with pytest.raises(SandboxError, match="no_numpy_here"):
        submit(env, 0, SORT)


def test_integers_of_thousands_of_digits():
    tests = '{"fn_name": "f", "inputs": [[1%s]], "outputs": [1%s1]}' % ("0" * 9000, "0" * 8999)  # noqa: UP031
    env = gym.make("InfoTree/APPS-v0", data=[row(0, None, input_output=tests)])
    assert [submit(env, 0, f"f = lambda n: n + {k}")[0] for k in (1, 2)] == [1, -1]


@pytest.mark.parametrize(
    ("printed", "expected", "strict", "official"),
    [
        ("1  2 \n\n3", "1 2\r\n3\n", True, True),
        ("0.3333333", "0.333333333", True, True),
        ("2.0", "2", True, True),
        ("2 1", "1 2", False, True),
        ("2\n1", "1\n2", False, True),
        ("1 1 2", "1 2", False, True),
        ("1000001", "1000000", False, True),
        ("10000001", "10000000.0", False, True),
        ("7", "007", False, True),
        ("0.3331 1", "0.3333 1", False, True),
        ("1 2", "1\n2", False, False),
        ("yes", "YES", False, False),
        ("nan", "1.5", False, False),
        ("", "0", False, False),
    ],
)
def test_the_two_comparisons(printed, expected, strict, official):
    assert (outputs.same_text(printed, expected), outputs.official_text(printed, expected)) == (strict, official)


def test_the_official_comparison_is_chosen_by_name():
    env = gym.make("InfoTree/APPS-v0", data=ROWS, comparison="official")
    assert submit(env, 0, "print(input())") == submit(env, 1, "double = lambda xs: 2 * xs[0]") == (1, 1)


@pytest.mark.parametrize(
    ("reply", "program"),
    [
        ("```python\na\n```\nor rather\n```py\nb\n```\nwhich prints\n```\n3\n```", "b"),
        ("1. Code:\n   ```python\n   if a:\n       b\n   ```", "if a:\n    b"),
        ("````python\ns = '''\n```\n'''\n````", "s = '''\n```\n'''"),
        ("<think>\n```python\na\n```\n</think>No idea.", ""),
        ("```python\ncut off", ""),
    ],
)
def test_which_block_is_the_answer(reply, program):
    assert last_program(reply) == program


def ids(**options):
    return [task.id for task in gym.make("InfoTree/APPS-v0", **options).unwrapped.tasks]


def test_filters_say_what_they_leave_out(caplog):
    data = [*ROWS, row(3, None), row(4, {"inputs": ["1", "2"], "outputs": ["1"]})]
    with caplog.at_level(logging.WARNING):
        assert ids(data=data) == ["0", "1", "2"]
    assert "2 of 5 APPS problems have fewer than 1 usable tests, and are left out: 3, 4" in caplog.text
    assert ids(data=data, difficulty="introductory") == ["1"]
    assert ids(data=data, min_tests=2) == ["0", "1"]


def test_verified_keeps_solvable_problems_and_remembers(tmp_path, monkeypatch):
    monkeypatch.setenv("INFOTREE_CACHE", str(tmp_path))
    assert ids(data=ROWS, verified=True) == ["0", "1"]
    mended = ROWS[2] | {"solutions": json.dumps(["top = lambda *_: 11"])}
    assert ids(data=[mended], verified=True) == ["2"]
    monkeypatch.setattr("infotree.envs.benchmarks.apps.env.share_passed", None)
    assert ids(data=ROWS, verified=True) == ["0", "1"]


def test_the_original_folders_and_the_hubs_files_give_the_same_tasks(write, tmp_path, monkeypatch):
    for problem in ROWS:
        folder = f"APPS/train/{problem['problem_id']:04}"
        write(f"{folder}/question.txt", problem["question"])
        write(f"{folder}/input_output.json", problem["input_output"])
        write(f"{folder}/solutions.json", problem["solutions"])
        write(f"{folder}/starter_code.py", problem["starter_code"])
        write(f"{folder}/metadata.json", json.dumps({"difficulty": problem["difficulty"], "url": ""}))
    write("train.jsonl", [{name.removeprefix("problem_"): value for name, value in r.items()} for r in ROWS])
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda repo, name, repo_type: str(tmp_path / name))

    expected = gym.make("InfoTree/APPS-v0", data=ROWS).unwrapped.tasks
    for options in ({"data": tmp_path / "APPS"}, {"data": tmp_path / "APPS/train"}, {"split": "train"}):
        assert gym.make("InfoTree/APPS-v0", **options).unwrapped.tasks == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"difficulty": "hard"}, "difficulty"),
        ({"comparison": "lenient"}, "comparison"),
        ({"data": [row(0, None, input_output="{")]}, "row 1: input_output is not valid JSON"),
        ({"data": [{"question": "Why?"}]}, "row 1: .* 'input_output'"),
        ({"data": ROWS * 2}, "row 4: the id 0 is taken"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make("InfoTree/APPS-v0", **{"data": ROWS} | options)


def test_real_folders_pass_with_their_reference_solutions(shared_data, tmp_path, monkeypatch):
    monkeypatch.setenv("INFOTREE_CACHE", str(tmp_path))
    assert ids(data=shared_data / "apps" / "folders", verified=True) == ["1", "111", "2287", "2404", "4184"]
