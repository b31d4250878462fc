import random

import pytest

from infotree.search.records.alarms import Watch, alarms

HEALTHY = {"success_rate": 0.6, "reward": 0.2, "reward_std": 1.0, "tree/entropy": 0.8, "tree/mixed_ratio": 0.7}
HEALTHY |= {"truncated/token_limit": 0.0, "truncated/env": 0.0, "tools/failure_frequency": 0.1}


def steps(*changes, trees=64, each=3):
    """Each change to a healthy step lasts for `each` steps."""
    lines = [HEALTHY | {"tree/count": trees, "step_time": 1.0} | change for change in changes for _ in range(each)]
    return [line | {"step": step} for step, line in enumerate(lines)]


def evaluations(*success, tasks=200, prefix="eval"):
    return [{"step": n, f"{prefix}_success_rate": s, f"{prefix}_tree/count": tasks} for n, s in enumerate(success)]


def raised(history):
    return [(alarm.topic, alarm.metric) for alarm in alarms(history)]


@pytest.mark.parametrize(
    ("change", "topic", "metric"),
    [
        ({"success_rate": 0.1}, "collapse", "success_rate"),
        ({"tree/entropy": 0.05, "tree/mixed_ratio": 0.02}, "entropy", "tree/entropy"),
        ({"tools/failure_frequency": 0.6}, "tool_errors", "tools/failure_frequency"),
        ({"truncated/token_limit": 0.4}, "token_limit", "truncated/token_limit"),
        ({"truncated/env": 0.4}, "env_limit", "truncated/env"),
    ],
)
def test_each_sign_is_raised_once_without_any_evaluation(change, topic, metric):
    [alarm] = alarms(steps({}, change, {}, change))
    assert (alarm.topic, alarm.metric) == (topic, metric)
    assert (alarm.best.value, alarm.now.step) == (pytest.approx(HEALTHY[metric]), pytest.approx(4.5, abs=0.5))


@pytest.mark.parametrize(
    "change",
    [
        {"success_rate": 1.0, "tree/entropy": 0.01, "tree/mixed_ratio": 0.0},  # solved
        {"tree/entropy": 0.05},  # its trees still differ
        {"success_rate": 0.45},
        {"tools/failure_frequency": 0.0},
        {"tree/count": 0, "success_rate": 0.0},
    ],
)
def test_what_is_no_sign(change):
    assert raised(steps({}, change, change)) == []


@pytest.mark.parametrize(
    ("success", "tasks", "is_raised"),
    [
        ((0.3, 0.7, 0.5), 200, True),
        ((0.3, 0.7, 0.51), 200, False),
        ((0.3, 0.7, 0.5), 20, False),
        ((0.3, 0.9, 0.1), 20, True),
        ((0.02, 0.15, 0.01), 200, True),
        ((0.0, 0.02, 0.0), 200, False),
        ((1.0, 0.0), 200, True),
    ],
)
def test_an_evaluation_must_fall_far_and_by_more_than_chance(success, tasks, is_raised):
    assert raised(evaluations(*success, tasks=tasks)) == [("collapse", "eval_success_rate")] * is_raised


def test_each_set_of_tasks_is_compared_with_itself_and_a_recovery_is_not_fallen():
    watch, easy, hard = Watch(), evaluations(0.9, 0.2, 0.9, prefix="eval_easy"), evaluations(0.4, 0.4, 0.1)
    new = [len(watch.see(line)) for pair in zip(easy, hard, strict=True) for line in pair]
    assert new == [0, 0, 1, 0, 0, 0]
    assert [alarm.metric for alarm in watch.fallen_evaluations()] == ["eval_success_rate"]


@pytest.mark.parametrize("success", [0.0, 1.0])
@pytest.mark.parametrize("scale", [1e-3, 100])
def test_rewards_without_wins_are_watched_on_their_own_scale(success, scale):
    def paying(*rewards):
        return steps(*({"success_rate": success, "reward": each * scale, "reward_std": scale} for each in rewards))

    assert raised(paying(3, 5, 4.6)) == []
    assert raised(paying(3, 5, 4)) == [("collapse", "reward")]


def test_a_limit_that_is_too_tight_shows_at_the_first_step():
    [alarm] = alarms(steps({"truncated/token_limit": 0.6}, trees=1, each=1))
    assert (alarm.topic, alarm.best) == ("token_limit", None)


def test_one_tree_a_step_raises_no_alarm_by_chance_but_shows_a_real_fall():
    """All leaves of a tree end alike, which is the noisiest case."""
    generator = random.Random(0)
    chances = [0.6] * 400 + [0.1] * 100
    [alarm] = alarms(steps(*({"success_rate": float(generator.random() < p)} for p in chances), trees=1, each=1))
    assert alarm.now.step > 400
