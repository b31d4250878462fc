import json
import random
import sys
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import reasoning_gym

from infotree.envs.adapters import reasoning_scores
from infotree.errors import InfrastructureError, MissingExtraError
from infotree.search import TreeSearchEnv
from tests.envs.test_pickling import check_pickling

THROUGH_EVAL = ["binary_matrix", "n_queens", "spiral_matrix", "string_insertion"]
THROUGH_SYMPY = ["countdown", "intermediate_integration", "polynomial_multiplication", "puzzle24", "simple_integration"]


def make(dataset, **kwargs):
    return gym.make("InfoTree/ReasoningGym-v0", dataset=dataset, **{"size": 5} | kwargs)


def bare(dataset, **kwargs):
    return reasoning_gym.create_dataset(dataset, **{"size": 5, "seed": 0} | kwargs)


def reward(env, answer):
    env.reset(options={"index": 0})
    return env.step(f"<answer>{answer}</answer>")[1]


def test_the_tasks_are_the_packages_and_the_gold_stays_hidden():
    env, entry = make("countdown", seed=7, min_numbers=5), bare("countdown", seed=7, min_numbers=5)[2]
    observation, info = env.reset(options={"index": 2})
    assert observation.endswith(entry["question"])
    assert "<answer>answer here</answer>" in observation
    assert info == {"task_id": "countdown-9", "tools": []}
    assert entry["answer"] not in observation + repr(env.step("I give up."))
    assert len(list(env.unwrapped.tasks)) == 5
    check_pickling(env)


def test_forks_get_the_packages_partial_credit_for_their_last_tags():
    env, gold = TreeSearchEnv(make("countdown")), bare("countdown")[0]["answer"]
    env.reset(options={"index": 0})
    turns = [f"<answer>1</answer> No: <answer> {gold}\n</answer>.", f"<answer>{gold}</answer><answer>1</answer>", gold]
    with ThreadPoolExecutor(1) as pool:
        ends = list(pool.map(lambda turn: env.fork().step(turn), turns))
    assert [(end[1], end[2], end[4]["is_success"]) for end in ends] == [
        (1, True, True),
        (0.05, True, False),
        (0.01, True, False),
    ]


def test_a_scorer_that_only_compares_gives_partial_credit_too():
    gold = bare("leg_counting")[0]["answer"]
    assert [reward(make("leg_counting"), answer) for answer in (gold, gold * 2, "many")] == [1, 0.5, 0]


def test_training_and_evaluation_share_no_task_whatever_their_seeds():
    def prompts(**kwargs):
        return {task.prompt for task in make("chain_sum", size=30, min_digits=4, **kwargs).unwrapped.tasks}

    assert len(prompts(seed=0) & prompts(seed=1)) == 29
    assert not (prompts(seed=0) | prompts(seed=1)) & (prompts(seed=0, split="eval") | prompts(seed=1, split="eval"))


def test_generating_leaves_the_global_generators_be():
    before = random.getstate(), np.random.get_state()[1].tolist()
    assert (
        make("pool_matrix", instruction="").reset(options={"index": 1})[0]
        == make("pool_matrix", instruction="").unwrapped.tasks[1].prompt
    )
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before


@pytest.mark.parametrize("dataset", THROUGH_EVAL + THROUGH_SYMPY)
def test_an_answer_that_the_package_would_run_is_not_run(dataset, tmp_path):
    mark, theirs, env = tmp_path / "mark", bare(dataset), make(dataset)
    program = f"open({str(mark)!r}, 'w').close()"
    theirs.score_answer(program, theirs[0])
    mark.unlink()  # so the package alone does run it
    for answer in (program, program.removesuffix(".close()"), f"sin({program!r})", f"eval({program!r})"):
        assert reward(env, answer) <= 0.01
    assert not mark.exists()
    assert reward(env, theirs[0]["answer"]) == 1


def test_a_composite_takes_its_parts_as_json_and_runs_no_answer(tmp_path):
    env = make("composite", datasets=json.loads('[{"name": "countdown", "config": {"min_numbers": 5}}]'))
    task = env.unwrapped.tasks[0]
    assert (task.metadata["subject"], reward(env, task.answer)) == ("countdown", 1)
    reward(env, f"open({str(tmp_path / 'mark')!r}, 'w')")
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize(
    ("dataset", "write", "theirs", "ours"),
    [
        ("string_insertion", lambda entry: str(list(entry["answer"])), 0.1, 0.1),
        ("simple_integration", lambda entry: f"{entry['answer']} + sqrt(2)*sin(pi/7) + 0.5", 1, 1),
        ("string_insertion", lambda entry: "oracle_answer", 0.1, 0),
        ("simple_integration", lambda entry: "Integral({integrand}, {variable})".format(**entry["metadata"]), 1, 0),
    ],
)
def test_lists_and_formulas_score_and_asking_the_scorer_for_the_answer_does_not(dataset, write, theirs, ours):
    entry = bare(dataset)[0]
    assert (bare(dataset).score_answer(write(entry), entry), reward(make(dataset), write(entry))) == (theirs, ours)


def test_an_answer_that_the_scorer_raises_on_gets_nothing():
    with pytest.raises(ValueError, match="invalid literal"):
        bare("prime_factorization").score_answer("x", bare("prime_factorization")[0])
    assert reward(make("prime_factorization"), "x") == 0


def test_endless_opening_tags_are_no_answer():
    env = make("leg_counting")
    env.reset()
    assert env.step("<answer>" * 1_000_000)[1] == 0


def test_an_endless_sum_gets_nothing(monkeypatch):
    monkeypatch.setattr(reasoning_scores, "CPU_SECONDS", 0.2)
    assert reward(make("countdown"), "9**9**9**9") == 0


@pytest.mark.slow
def test_a_worker_that_was_killed_is_replaced():
    env = make("countdown")
    env.unwrapped.check_ready()
    for worker in reasoning_scores._pool.idle:
        worker.process.kill()
    assert reward(env, env.unwrapped.tasks[0].answer) == 1


@pytest.mark.slow
def test_a_scorer_that_fails_on_the_gold_too_is_our_failure():
    env = make("prime_factorization")
    del env.unwrapped.tasks[0].metadata["entry"]["answer"]
    with pytest.raises(InfrastructureError, match="KeyError: 'answer'"):
        reward(env, "2")


@pytest.mark.parametrize(
    ("dataset", "kwargs", "kind", "message"),
    [
        ("countdwn", {}, ValueError, "Did you mean 'countdown'"),
        ("countdown", {"min_number": 3}, TypeError, "Did you mean 'min_numbers'"),
        ("countdown", {"min_numbers": 0}, ValueError, "refuses its options: min_numbers"),
        ("countdown", {"split": "test"}, ValueError, "split must be"),
        ("countdown", {"size": 0}, ValueError, "size must be"),
        ("countdown", {"seed": 10**9 - 4}, ValueError, "seed must be"),
        ("countdown", {"data": "tasks.jsonl"}, ValueError, "takes no data"),
        ("composite", {"datasets": [{"name": "ab", "config": {"seed": 1}}]}, ValueError, "cannot have a seed"),
    ],
)
def test_bad_input_names_its_cause(dataset, kwargs, kind, message):
    with pytest.raises(kind, match=message):
        make(dataset, **kwargs)


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "reasoning_gym", None)
    with pytest.raises(MissingExtraError, match=r"infotree\[reasoning-gym\]"):
        make("countdown")
