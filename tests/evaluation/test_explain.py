import json
import random
import re
import shutil
from dataclasses import replace
from pathlib import Path

import gymnasium
import pytest

from infotree import Task, ToolEnv, cli, tool, tool_call
from infotree.agents import Agent, ChatFormat, ServerAgent
from infotree.envs.making import ready
from infotree.errors import InfrastructureError
from infotree.evaluation import evaluate, explain
from infotree.evaluation.explaining.chances import ChanceSearch
from infotree.evaluation.explaining.records import FILE, load_explanations
from infotree.search import Strategy, TreeSearch, load_trees, save_trees
from tests.agents.families import tokenizer_of
from tests.agents.scripted import ScriptedPolicy
from tests.evaluation.corridor import Corridor, corridor, half_unless_it_slips, save_losses, walker
from tests.evaluation.server import says, serving
from tests.train import programs, toys


def lost_at(folder, fatal, turns=8, percent=half_unless_it_slips):
    env = corridor(turns, percent)
    return save_losses(folder, env, lambda _, turn: turn == fatal), walker(turns), env


@pytest.mark.parametrize("fatal", [1, 5, 8])
def test_the_planted_turn_is_named_beside_a_win(tmp_path, fatal):
    [found] = explain(*lost_at(tmp_path, fatal))
    assert (found.verdict, found.turn, found.played.text) == ("turn", fatal, "!" if fatal < 8 else "99")
    assert len(found.alternative) == 9 - fatal
    assert int(found.alternative[-1].text) < 50
    assert all(probe.wins == 0 for probe in found.probes if probe.turn >= fatal)
    assert found.sampled_turns == sum(probe.rollouts * (8 - probe.turn) for probe in found.probes)
    assert load_explanations(tmp_path) == [found]
    assert found.is_of("evaluation", next(load_trees(tmp_path)))


def test_a_task_that_was_lost_from_the_start_has_no_turn(tmp_path):
    [found] = explain(*lost_at(tmp_path, 4, percent=lambda slips: 0))
    assert (found.verdict, found.turn, found.alternative) == ("never_likely", None, ())
    assert "No turn stands out" in str(found)


def test_the_budget_holds_and_a_round_that_it_cuts_off_is_not_counted(tmp_path):
    run, agent, env = lost_at(tmp_path, 4)
    [found] = explain(run, agent, env, budget=25)
    assert (found.verdict, found.turn) == ("undecided", None)
    assert found.sampled_turns == sum(map(len, agent.policy.batches)) == 25
    assert sum(probe.rollouts for probe in found.probes) % 4 == 0


@pytest.mark.parametrize(
    ("turns", "chance", "verdict"),
    [
        (300, lambda state: 0.9 * (state < 217), ("turn", 217)),
        (12, lambda state: 0.9 * (6 <= state < 10), ("turn", 10)),
        (16, lambda state: 0.95 - 0.06 * state, ("gradual", None)),
        (1, lambda state: 0.5, ("turn", 1)),
    ],
    ids=["long", "a lucky start", "gradual", "one turn"],
)
def test_other_shapes_get_their_verdict(turns, chance, verdict):
    search, rng = ChanceSearch(turns), random.Random(0)
    while states := search.next_states(4, rng):
        for state in states:
            search.add(state, rng.random() < chance(state))
    assert search.leading()[:2] == verdict


class Dice(Corridor):
    """Shows a roll after each turn. A roll of 0 is a slip."""

    def step(self, action):
        roll = int(self.np_random.integers(8))
        observation, *rest = super().step("!" if roll == 0 and self.turn + 1 < self.turns else action)
        return f"{roll}{observation}", *rest


def test_a_branch_is_replayed_with_its_own_luck_and_rollouts_get_new_luck(tmp_path):
    env = ready(Dice(5, lambda slips: 0 if slips else 100), split="eval")
    trees = TreeSearch(walker(5), Strategy.preset("infotree", 16)).grow(env, range(8))
    for tree in trees:  # only the losses that were reseeded on their way stay losses
        for leaf in tree.leaves:
            if sum(node.luck is not None for node in tree.path(leaf)) < 2:
                leaf.turn = replace(leaf.turn, won=True)
    save_trees(trees, tmp_path / "trees" / "0.jsonl")
    found = explain(tmp_path, walker(5), env, limit=3)
    assert len(found) == 3
    for each in found:
        [tree] = [tree for tree in trees if each.is_of("training", tree)]
        rolls = [node.turn.observation for node in tree.path(tree.nodes[each.leaf])]
        assert each.turn == rolls.index("0,") + 1
        assert not any("differs" in note for note in each.notes)


class Changed(Corridor):
    def step(self, action):
        observation, *rest = super().step(action)
        return observation + "?" * (self.turn == 2), *rest


@pytest.mark.parametrize(
    ("game", "verdict", "said"),
    [
        (Changed(8, half_unless_it_slips), "turn", "The replay differs at turn 2: it has ',?', not ','."),
        (Corridor(8, lambda slips: 100), "failed", "The replay wins at turn 8"),
        (Corridor(9, half_unless_it_slips), "failed", "The replay goes on after turn 8"),
    ],
)
def test_a_replay_that_differs_says_so(tmp_path, game, verdict, said):
    run, agent, _ = lost_at(tmp_path, 5)
    [found] = explain(run, agent, game)
    assert found.verdict == verdict
    assert said in str(found)


class Flaky(Corridor):
    def step(self, action):
        if action == "b" or (action.isdigit() and action != "99"):
            raise InfrastructureError("It is down.")
        return super().step(action)


def test_failed_rollouts_are_no_losses(tmp_path):
    run, agent, _ = lost_at(tmp_path, 5)
    [found] = explain(run, agent, Flaky(8, half_unless_it_slips))
    assert (found.verdict, found.turn) == ("failed", None)
    assert "It is down." in found.reason


class Files(ToolEnv):
    """The answer is right if the file still holds its key, which only a live sandbox knows."""

    def load_tasks(self):
        return [Task(id=name, prompt=f"Keep {name}.") for name in ("safe", "spare")]

    def setup(self, task):
        self.sandbox.run("python", "key = 'kept'", 30)

    @tool
    def python(self, code: str) -> str:
        """Run code.

        Args:
            code: The code.
        """
        return self.sandbox.run("python", code, 30).output

    def grade(self, task, answer):
        return "kept" in self.sandbox.run("python", "key", 30).output


gymnasium.register("Toy/Files-v0", Files)
STEPS = ["1", "key = 'lost'", "2"]


def careless(request):
    done = sum(message["role"] == "tool" for message in request["messages"])
    return says(calls=[("python", json.dumps({"code": STEPS[done]}))]) if done < 3 else says("Done.")


def careful(request):
    done = sum(message["role"] == "tool" for message in request["messages"])
    return says("\x1b[2JLook.", [("python", '{"code": "3"}')]) if done < 3 else says("Done.")


@pytest.fixture(scope="module")
def _served_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    with serving(careless) as (url, _):
        flags = f"--env Toy/Files-v0 --model m --system-prompt Care. --max-tokens 900 --base-url {url}"
        cli.main(["eval", *flags.split(), "--output-dir", str(folder)])
    return folder


@pytest.fixture
def served_run(_served_run, tmp_path):
    return shutil.copytree(_served_run, tmp_path / "run")


def test_the_command_forks_a_live_sandbox_for_a_served_model(served_run, capsys):
    with serving(careful) as (url, requests):
        cli.main(["explain", str(served_run), "--task", "safe", "--base-url", url])
    printed = capsys.readouterr().out
    assert "Turn 2 lost the episode" in printed
    assert "as it was played:\n  > python: key = 'lost'\nA turn in its place" in printed
    assert "led to a win 2 turns later:\n  > \\x1b[2JLook.\n  > python: 3\n  < 3\n" in printed
    assert re.search(r" 1 +(\d+)/\1 +100%  \d+% to 100%", printed)
    resumed = next(each for each in requests if len(each["messages"]) == 4 and not each["messages"][2]["content"])
    system, _, call, result = resumed["messages"]
    assert (system["content"], resumed["model"], resumed["max_completion_tokens"]) == ("Care.", "m", 890)
    assert (result["tool_call_id"], result["content"]) == (call["tool_calls"][0]["id"], "1\n")

    with serving(careful) as (url, requests):
        cli.main(["explain", str(served_run), "--base-url", url])
    assert {request["messages"][1]["content"] for request in requests} == {"Keep spare."}
    assert [each.turn for each in load_explanations(served_run)] == [2, 2]


@pytest.mark.parametrize("family", ["qwen3", "llama3_1"])
def test_a_local_model_reads_a_servers_episode_in_its_own_format(served_run, family):
    tokenizer = tokenizer_of(family, "<|im_end|>" if family == "qwen3" else "<|eot_id|>")
    policy = ScriptedPolicy(tokenizer, lambda context, rng: "Done." + tokenizer.eos_token)
    [found] = explain(served_run, Agent(policy, ChatFormat(tokenizer), 9999), task="safe")
    assert found.turn == 2
    assert found.notes == ("The rollouts had another system prompt, or other tools, than the episode.",)
    read = {tokenizer.decode(list(request.prompt_ids)) for batch in policy.batches for request in batch}
    written = tool_call("python", code="1")[11:-12] if family == "qwen3" else '"parameters": {"code": "1"}'
    assert any(written in each for each in read)


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        ("", "A server played this run. Give its --base-url"),
        ("--task none", "has no tree of task none"),
        ("--task safe --node 2", "has no lost episode of task safe at node 2"),
        ("--sample 1", "has no lost episode in sample 1"),
        ("--model m --fork-by root", "its steps are never repeated"),
    ],
)
def test_what_cannot_be_explained_is_refused(served_run, flags, error):
    with pytest.raises(SystemExit, match=error):
        cli.main(["explain", str(served_run), *flags.split()])


def test_a_run_cannot_switch_off_the_sandbox(served_run, monkeypatch):
    settings = json.loads((served_run / "settings.json").read_text())
    settings["recipe"]["flags"]["executor"] = "unsafe"
    (served_run / "settings.json").write_text(json.dumps(settings))
    executors = []
    monkeypatch.setattr(Files, "check_ready", lambda env: executors.append(type(env.executor).__name__))
    with serving(careful) as (url, _):
        explain(served_run, ServerAgent("m", url), task="safe", budget=1)
    assert executors == ["AutoExecutor"]


def test_an_episode_of_the_first_release_is_replayed_without_its_newer_fields(tmp_path):
    run, agent, env = lost_at(tmp_path, 3)
    [tree] = load_trees(run)
    tree.task_index = tree.reset_seed = tree.nodes[1].luck = None
    save_trees([tree], run / "episodes.jsonl")
    assert explain(run, agent, env)[0].turn == 3


def test_a_training_run_is_explained_with_its_own_model_and_environment(tmp_path, capsys):
    model, run = toys.save_model(tmp_path / "model"), tmp_path / "run"
    flags = "--env Toy/Counter-v0 --max_steps 1 --prompts_per_step 2 --max_completion_length 48 --use_cpu"
    cli.main(["train", *flags.split(), "--branch_tokens", "2", "--model_name_or_path", model, "--output_dir", str(run)])
    cli.main(["explain", str(run), "--budget", "30"])
    found = load_explanations(run)
    assert {(each.part, each.model) for each in found} == {("training", str(run))}
    assert all(each.probes and each.verdict != "failed" for each in found)
    assert {each.notes[0] for each in found} == {
        "The weights of step 0 played the episode, and those of step 1 the rollouts."
    }
    assert "differs" not in capsys.readouterr().out


def test_an_agent_program_is_explained_if_it_may_be_replayed(tmp_path, capsys):
    def reply(fatal):
        def answer(request):
            done = sum(message["role"] == "tool" for message in request["messages"])
            return says(calls=[("add", json.dumps({"n": 1 if done == fatal else 2}))]) if done < 2 else says("b")

        return answer

    (rows := tmp_path / "rows.jsonl").write_text(json.dumps(programs.ROWS[0]) + "\n")
    program, run = f"{programs.__name__}:counter", str(tmp_path / "run")
    with serving(reply(1)) as (url, _):
        cli.main(["eval", "--agent", program, "--data", str(rows), "--model=m", "--base-url", url, "--output-dir", run])
    with serving(reply(None)) as (url, _):
        with pytest.raises(SystemExit, match="--fork-by replay"):
            cli.main(["explain", run, "--base-url", url])
        cli.main(["explain", run, "--base-url", url, "--fork-by", "replay"])
    assert [(each.turn, each.notes) for each in load_explanations(Path(run))] == [(2, ())]


def test_the_command_takes_the_limits_of_an_evaluation_in_python(tmp_path):
    with serving(careless) as (url, requests):
        evaluate("Toy/Files-v0", ServerAgent("m", url, 700, 0.5), tmp_path, limit=1)
        (tmp_path / FILE).parent.mkdir()
        (tmp_path / FILE).write_text('{"format_version":1,"part":')  # as a kill leaves it
        requests.clear()
        cli.main(["explain", str(tmp_path), "--base-url", url, "--model", "m", "--budget", "4"])
    assert {(each["temperature"], 600 < each["max_tokens"] <= 700) for each in requests} == {(0.5, True)}
    assert len(load_explanations(tmp_path)) == 1


def test_a_run_without_a_recipe_asks_for_its_environment(tmp_path):
    evaluate(corridor(2, lambda slips: 0), walker(2), tmp_path)
    with pytest.raises(ValueError, match="does not record how to make its environment"):
        explain(tmp_path, walker(2))
