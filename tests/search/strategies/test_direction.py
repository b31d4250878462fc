"""Quick cases of the test of direction. `benchmarks/direction.py` runs them all, on more trees."""

import json
import subprocess
import sys
from dataclasses import replace

import pytest

from benchmarks.studies.direction import verdict
from benchmarks.studies.direction.cases import HAND_MADE, after, gamble, random_process, roads
from benchmarks.studies.direction.measure import TablePlayer, bound_for, measure
from benchmarks.studies.direction.processes import START, ProcessEnv
from infotree.search import Strategy, TreeSearch
from infotree.search.strategies.biases import BIASES, bias_notice
from infotree.search.strategies.presets import DEFAULT, EXTRAS, PRESETS
from tests.manual import ROOT

BOUND = bound_for(40)  # about as many comparisons as this file makes
SCRIPT = ROOT / "benchmarks" / "direction.py"


def updates(process, name=DEFAULT, trees=160):
    return measure(process, verdict.preset_for(name)(process), trees)


def test_the_exact_advantages_are_those_worked_out_by_hand():
    assert HAND_MADE["better short road"].advantages() == pytest.approx([0.05, -0.05, 0, 0])
    assert HAND_MADE["seldom-tried gamble"].advantages() == pytest.approx([1.84, -0.16])
    assert HAND_MADE["costly loop"].values() == pytest.approx({START: -0.5})  # V = (-0.4 + V - 0.1) / 2
    assert HAND_MADE["token limit"].advantages() == pytest.approx([0, 0, 0.4, -0.4])


@pytest.mark.parametrize("seed", range(4))
def test_a_random_process_pays_its_exact_value(seed):
    process = random_process(seed)
    [tree] = TreeSearch(TablePlayer(process), Strategy.preset("flat", 400)).grow(ProcessEnv(process), [0])
    gaps = [leaf.turn.reward - process.values()[START] for leaf in tree.leaves]
    assert abs(sum(gaps)) < BOUND * sum(gap * gap for gap in gaps) ** 0.5
    assert 0 in process.advantages()


QUICK = ["equal roads", "fair gamble", "free loop", "token limit", "speculation"]


@pytest.mark.parametrize(
    "case", [case if case in QUICK else pytest.param(case, marks=pytest.mark.slow) for case in HAND_MADE]
)
@pytest.mark.slow_after_first
def test_the_default_never_points_the_wrong_way(case):
    assert [update for update in updates(HAND_MADE[case]) if update.is_wrong(BOUND)] == []


@pytest.mark.parametrize("process", [roads(0.3, 0.15), roads(0.15, 0.3), gamble(0.08), after(1, gamble(0.5))])
@pytest.mark.slow_after_first
def test_the_default_points_toward_the_better_choice(process):
    [update] = updates(process, trees=240)
    assert update.is_clearly_right(BOUND)


@pytest.mark.parametrize(("name", "case"), [("infotree", "equal roads"), ("flat", "fair gamble")])
def test_the_check_finds_a_known_bias(name, case):
    [update] = updates(HAND_MADE[case], name)
    assert update.is_wrong(BOUND)


def test_the_update_is_the_policy_gradient_in_size_too():
    # Twelve rollouts meet the choice, and each moves the logit by its chance times its advantage.
    [update] = measure(roads(0.6, 0.1), Strategy.preset(DEFAULT, scale_rewards=False), 160)
    assert update.mean == pytest.approx(12 * 0.5 * 0.5, abs=BOUND * update.error)
    assert update.error < 0.1 * update.mean


def test_a_run_is_told_of_exactly_the_presets_that_failed():
    lines = (ROOT / "benchmarks" / "studies" / "direction" / "results.jsonl").read_text().splitlines()
    results = list(map(json.loads, lines))
    assert {each["strategy"] for each in results} == {*PRESETS, *EXTRAS}
    assert {each["strategy"] for each in results if each["wrong"]} == set(BIASES)
    page = (ROOT / "docs" / "direction.md").read_text()
    assert all(verdict.table([each]).splitlines()[-1] in page for each in results)


@pytest.mark.parametrize("name", [*PRESETS, *EXTRAS, f"{DEFAULT}+cw-grpo", f"{DEFAULT}+dps", "infotree+dps"])
def test_a_biased_preset_has_a_notice_of_one_line(name):
    notice = bias_notice(Strategy.preset(name), name)
    assert (notice is None) == (name in (DEFAULT, f"{DEFAULT}+dps"))
    assert notice is None or (name in notice and "\n" not in notice)


def test_a_strategy_that_is_given_whole_is_known_by_its_parts():
    assert "The strategy flat " in bias_notice(Strategy.preset("flat", 8))
    assert "The strategy infotree " in bias_notice(Strategy())
    assert bias_notice(Strategy.preset("flat", scale_rewards=False), "flat") is None
    assert bias_notice(replace(Strategy(), estimator=lambda tree: [])) is None


@pytest.mark.slow
def test_a_user_checks_a_strategy_of_their_own(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from infotree.search import Budget, Strategy\n"
        "BACKWARDS = Strategy(Budget(4, 4), estimator=lambda tree: [-leaf.turn.reward for leaf in tree.leaves])\n"
    )
    command = [sys.executable, SCRIPT, "--strategy", "mine.py:BACKWARDS", "--processes=2", "--trees=16", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    assert "better gamble" in {each["case"] for each in json.loads(done.stdout.splitlines()[-1])[0]["wrong"]}
