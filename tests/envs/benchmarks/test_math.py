import json
import subprocess
import sys

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env

import infotree
from infotree import tool_call
from infotree.envs import optional
from infotree.search import TreeSearchEnv
from tests.envs.test_pickling import check_pickling

IDS = [f"InfoTree/{name}-v0" for name in ("AIME", "MATH500", "OlympiadBench", "Math")]


def reward(env, index, reply):
    env.reset(options={"index": index})
    return env.step(reply)[1]


@pytest.fixture
def hub(monkeypatch):
    """Stands in for the hub: fill it with rows by (id, config, split)."""
    import datasets

    held = {}

    def load_dataset(name, config=None, split=None):
        splits = {key[2]: datasets.Dataset.from_list(rows) for key, rows in held.items() if key[:2] == (name, config)}
        if not splits:
            raise ConnectionError("not on the hub")
        return splits[split] if split else datasets.DatasetDict(splits)

    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    return held


@pytest.mark.parametrize(
    ("cell", "gold"),
    [
        ('["343"]', "343"),
        (" ['343'] ", "343"),
        (r'["\\frac{1}{2}"]', r"\frac{1}{2}"),
        (r'["\frac{1}{2}\times\sqrt2"]', r"\frac{1}{2}\times\sqrt2"),
        (r'["x\neq\u03c0"]', r"x\neqπ"),
        *((f'["{gold}"]', gold) for gold in (r"x\neq0", r"\nu_1", r"\nabla f", r"3\nmid n")),
        (r'["\begin{pmatrix}1\\2\end{pmatrix}"]', r"\begin{pmatrix}1\\2\end{pmatrix}"),
        (r'["\\begin{pmatrix}1\\\\2\\end{pmatrix}"]', r"\begin{pmatrix}1\\2\end{pmatrix}"),
        ('["[1, 2]"]', "[1, 2]"),
        ("[1, 2]", "[1, 2]"),
    ],
)
def test_a_ground_truth_may_be_a_list_saved_as_text(cell, gold):
    env = gym.make("InfoTree/Math-v0", data=[{"prompt": "P", "reward_model": {"ground_truth": cell}}])
    assert env.unwrapped.tasks[0].answer == gold
    assert reward(env, 0, rf"\boxed{{{gold}}}") == 1


@pytest.mark.parametrize("cell", ['["1", "2"]', "[]", "['a' 'b']"])
def test_any_other_saved_list_is_the_answer_as_a_whole(cell, caplog):
    optional.warn_once.cache_clear()
    env = gym.make("InfoTree/Math-v0", data=[{"prompt": "P", "ground_truth": cell}])
    assert env.unwrapped.tasks[0].answer == cell
    assert reward(env, 0, r"\boxed{1}") == -1
    assert "the whole list" in caplog.text


def test_the_first_example(write, monkeypatch):
    monkeypatch.chdir(write("aime2024.jsonl", [{"problem": f"P{i}", "answer": str(201 + i)} for i in range(4)]).parent)
    env = gym.make("InfoTree/AIME-v0", data="aime2024.jsonl", executor="local", max_tool_calls=5, tool_timeout=10)
    obs, info = env.reset(seed=0, options={"index": 3})
    assert (obs[:2], info["task_id"]) == ("P3", "3")
    obs, reward, terminated, truncated, info = env.step(infotree.tool_call("python", code="print(6 * 7)"))
    assert (obs, reward, terminated, truncated) == ("42", 0, False, False)
    obs, reward, terminated, truncated, info = env.step(r"So the answer is \boxed{204}.")
    assert (reward, terminated, truncated) == (1, True, False)
    env.close()


@pytest.mark.slow
def test_making_an_env_needs_no_import_and_loads_no_training_stack(write, rows):
    code = f"""
import sys, gymnasium as gym
for data in ({str(write("set/test.jsonl", rows))!r}, {str(write("set/test.jsonl", rows).parent)!r}):
    for name in {IDS}:
        env = gym.make("infotree:" + name, data=data)
        env.reset(options={{"index": 1}})
        assert env.step(r"\\boxed{{0.5}}")[1] == 1
import infotree.search
print([name for name in ("torch", "transformers", "trl") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stderr


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", IDS)
def test_check_env(name, rows):
    with gym.make(name, data=rows) as env:
        check_env(env.unwrapped)
        check_pickling(env)
        prompt, _ = env.reset(options={"index": 1})
        assert prompt in env.observation_space
        assert prompt.startswith(rows[1]["problem"])


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("name", IDS)
@pytest.mark.slow_after_first
def test_vector_envs(name, mode, rows):
    envs = gym.make_vec(name, num_envs=2, vectorization_mode=mode, data=rows[1:])
    try:
        prompts, info = envs.reset(seed=0)
        assert [prompt.split("\n")[0] for prompt in prompts] == [rows[1]["problem"]] * 2
        assert list(info["task_id"]) == ["b", "b"]
        _, rewards, terminated, _, _ = envs.step((r"\boxed{0.5}", "No idea."))
        assert (list(rewards), list(terminated)) == ([1, -1], [True, True])
        assert envs.step(("", ""))[0] == prompts  # the automatic reset
        assert envs.step((tool_call("é"), tool_call("è")))[0][1].startswith("Error: there is no tool 'è'")
    finally:
        envs.close()


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_each_env_of_a_vector_has_its_own_sandbox(mode, rows):
    envs = gym.make_vec(IDS[0], num_envs=2, vectorization_mode=mode, data=rows)
    try:
        envs.reset(seed=0)
        envs.step([tool_call("python", code=f"x = {text!r}") for text in ("a long text 🙂", "b")])
        first = envs.step([tool_call("python", code="print(x)")] * 2)[0]
        second = envs.step([tool_call("python", code="len(x)")] * 2)[0]
        assert (first, second) == (("a long text 🙂", "b"), ("13", "1"))
    finally:
        envs.close()


@pytest.mark.parametrize("name", IDS)
def test_standard_wrappers(name, rows):
    env = gym.make(name, data=rows[:1], max_episode_steps=2)
    env = gym.wrappers.TransformObservation(env, str.upper, env.observation_space)
    env = gym.wrappers.TransformReward(env, lambda reward: 3 * reward)
    with gym.wrappers.Autoreset(gym.wrappers.RecordEpisodeStatistics(env)) as env:
        assert env.reset()[0].startswith("WHAT IS")
        assert env.step(r"\boxed{25}")[4]["episode"]["r"] == 3
        assert env.step("")[0].startswith("WHAT IS")
        assert [env.step(tool_call("none"))[3] for _ in range(2)] == [False, True]


def test_a_spec_makes_the_env_again(rows):
    with TreeSearchEnv(gym.make(IDS[0], data=rows)) as env, gym.make(env.spec) as again:
        assert isinstance(again, TreeSearchEnv)
        assert again.unwrapped.tasks == env.unwrapped.tasks


@pytest.mark.parametrize("name", IDS)
def test_the_gold_is_in_no_observation_or_info(name):
    with gym.make(name, data=[{"problem": "Guess.", "answer": "918273", "solution": "It is 918273."}]) as env:
        look = "import os; print(globals(), os.environ, os.listdir())"
        seen = [env.reset(), env.step(tool_call("python", code=look)), env.step(tool_call("x")), env.step(r"\boxed{1}")]
        assert "environ(" in seen[1][0]
        assert "918273" not in repr(seen)


def test_benchmarks_load_their_hub_data(hub):
    hub["HuggingFaceH4/aime_2024", None, "train"] = [{"id": 60, "problem": "A", "answer": "025", "solution": "So."}]
    hub["MathArena/aime_2025", None, "train"] = [{"problem_idx": 1, "problem": "B", "answer": 70}]
    hub["HuggingFaceH4/MATH-500", None, "test"] = [{"unique_id": "u", "problem": "C", "answer": "1", "solution": "So."}]
    hub["Hothan/OlympiadBench", "OE_TO_maths_en_COMP", "train"] = [{"id": 7, "question": "D", "final_answer": ["2"]}]

    def golds(name, **options):
        return [(task.id, task.answer) for task in gym.make(name, **options).unwrapped.tasks]

    assert golds(IDS[0]) == [("60", "025"), ("1", "70")]
    assert golds(IDS[0], year=2025) == [("1", "70")]
    assert golds(IDS[1]) == [("u", "1")]
    assert golds(IDS[2]) == [("7", "2")]
    with pytest.raises(ValueError, match="needs data="):
        gym.make(IDS[3])


def test_a_hub_id_with_config_and_split(hub, rows):
    hub["me/sums", "en", "train"], hub["me/sums", "en", "test"] = rows[:1], rows[1:]
    assert gym.make(IDS[3], data="me/sums", config="en").unwrapped.tasks[0].id == "a"
    assert gym.make(IDS[3], data="me/sums", config="en", split="test").unwrapped.tasks[0].id == "b"
    with pytest.raises(FileNotFoundError, match="no file or folder here, and the hub"):
        gym.make(IDS[3], data="me/other")


def test_aime_year_filters_a_file(write, rows):
    both = write("aime.jsonl", [rows[0] | {"year": 2024}, rows[1] | {"year": 2025}])
    assert [task.id for task in gym.make(IDS[0], data=both, year=2025).unwrapped.tasks] == ["b"]
    with pytest.raises(ValueError, match="year cannot be told"):
        gym.make(IDS[0], data=rows, year=2025)
    with pytest.raises(ValueError, match="2024 or 2025"):
        gym.make(IDS[0], data=rows, year=2023)


def test_olympiadbench_rules():
    data = [
        {"question": "A", "final_answer": ["$100,200$"], "is_multiple_answer": True},
        {"question": "B", "final_answer": ["3.5"], "error": "1e-1", "unit": "cm", "context": "Given"},
    ]
    env = gym.make(IDS[2], data=data)
    assert [reward(env, 0, rf"\boxed{{{a}}}") for a in ("200, 100", "100,200", "100200", "100")] == [1, 1, -1, -1]
    assert [reward(env, 1, rf"\boxed{{{a}}}") for a in ("3.58", "3.7", "350")] == [1, -1, -1]
    assert env.reset(options={"index": 1})[0].startswith("Given\n\nB\n\nLeave the unit out")


@pytest.mark.parametrize("year", [2024, 2025])
def test_real_aime(shared_data, year):
    env = gym.make(IDS[0], data=shared_data / "math" / f"aime{year}.jsonl", year=year)
    golds = [int(task.answer) for task in env.unwrapped.tasks]
    assert [reward(env, i, rf"\boxed{{{gold}}}") for i, gold in enumerate(golds)] == [1] * 30
    assert [reward(env, i, rf"\boxed{{{gold + 1}}}") for i, gold in enumerate(golds)] == [-1] * 30


def test_real_gsm8k(shared_data):
    env = gym.make(IDS[3], data=shared_data / "math" / "gsm8k_test.jsonl")
    golds = [int(task.answer.replace(",", "")) for task in env.unwrapped.tasks]
    assert [reward(env, i, rf"\boxed{{{gold}}}") for i, gold in enumerate(golds)] == [1] * 1319
    assert [reward(env, i, rf"\boxed{{{gold + 1}}}") for i, gold in enumerate(golds)] == [-1] * 1319


def test_real_math500(shared_data):
    env = gym.make(IDS[1], data=shared_data / "math" / "math500.jsonl")
    tasks = env.unwrapped.tasks
    solutions = [task.metadata["solution"] for task in tasks]
    assert [reward(env, i, solution) for i, solution in enumerate(solutions)] == [1] * 500
    values = [task.answer.removeprefix("x=") for task in tasks]
    others = [next(j % 500 for j in range(i, i + 500) if values[j % 500] != values[i]) for i in range(500)]
    assert [reward(env, other, solution) for other, solution in zip(others, solutions, strict=True)] == [-1] * 500


@pytest.mark.slow
def test_real_olympiadbench_scoring_examples(shared_data):
    examples = json.loads((shared_data / "math" / "olympiadbench_scoring_examples.json").read_text())
    cases = [case | {"gold": example["GT"]} for example in examples for case in example["Ans"]]
    data = [
        {"question": "Q", "final_answer": [case["gold"]], "error": str(case.get("precision", "")).strip("[]")}
        for case in cases
    ]
    env = gym.make(IDS[2], data=data)
    verdicts = [reward(env, i, rf"\boxed{{{case['answer']}}}") == 1 for i, case in enumerate(cases)]
    assert len(cases) == 36
    assert verdicts == [case["equal"] for case in cases]


def test_olympiadbench_columns_in_any_case(write):
    env = gym.make(IDS[2], data=write("a.csv", "Question,Final Answer,Error\nA,3.5,0.1\n"))
    assert [reward(env, 0, rf"\boxed{{{a}}}") for a in ("3.58", "3.7")] == [1, -1]


def test_subscripts_are_names():
    env = gym.make(IDS[3], data=[{"problem": "A", "answer": r"k_{\mathrm{B}} R_{\odot} d_1"}])
    replies = [r"d_{1} k_B R_\odot", r"k_B R_\oplus d_1", r"k_B R_\odot d_2", r"k_b R_\odot d_1", r"k_B R d_1"]
    assert [reward(env, 0, rf"\boxed{{{reply}}}") for reply in replies] == [1, -1, -1, -1, -1]


def test_real_olympiadbench(shared_data):
    env = gym.make(IDS[2], data=shared_data / "math" / "olympiadbench.jsonl")
    tasks = env.unwrapped.tasks
    assert [reward(env, i, rf"\boxed{{{task.answer}}}") for i, task in enumerate(tasks)] == [1] * 675
    assert [reward(env, i, r"\boxed{\frac{987}{13}}") for i in range(675)] == [-1] * 675
