"""Saved episodes are reused only if they would be played the same way again."""

import json
import os
import shlex
import shutil
import signal
from pathlib import Path

import gymnasium
import pytest

from infotree import Task, ToolEnv, cli
from infotree.agents import Agent, ChatFormat, ServerAgent, TransformersPolicy
from infotree.evaluation import evaluate
from infotree.evaluation.fingerprints import env_fingerprint
from infotree.evaluation.recipes import Recipe
from infotree.search import load_trees
from infotree.search.strategies.baselines.rc_grpo import tagged_examples
from tests.evaluation.server import says, serving
from tests.train import toys


class Quiz(ToolEnv):
    def __init__(self, data=None, *, strict=False, api_key=None, num_threads=1, **options):
        self.strict, self.api_key, self.num_threads = strict, api_key, num_threads
        super().__init__(data, **options)

    def load_tasks(self):
        return [Task(str(n), f"{n}?", metadata={"tests": Path(self.data).read_text()}) for n in range(3)]

    def grade(self, task, answer):
        return True


gymnasium.register("Toy/Quiz-v0", Quiz)
QUIZ = ["eval", "--env", "Toy/Quiz-v0", "--data", "tests.txt", "--model", "m", "--output-dir", "out", "--base-url"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tests.txt").write_text("first")


@pytest.fixture
def url():
    with serving(lambda _: says("Yes.")) as (url, _):
        yield url


def saved():
    return json.loads(Path("out/settings.json").read_text())


def test_new_weights_under_the_same_name_are_refused_and_a_copy_is_not(caplog):
    flags = [
        "eval",
        "--env",
        "Toy/Counter-v0",
        "--model",
        "model",
        "--output-dir",
        "out",
        "--limit",
        "1",
        "--max-tokens",
        "8",
    ]
    toys.save_model("model")
    cli.main(flags)
    shutil.move("model", "kept")
    toys.make_model(tokenizer := toys.make_tokenizer(), "llama", seed=1).save_pretrained("model")
    tokenizer.save_pretrained("model")
    with pytest.raises(SystemExit, match="the model's weights changed"):
        cli.main(flags)
    shutil.copytree("kept", "model", copy_function=shutil.copyfile, dirs_exist_ok=True)
    cli.main(flags)
    assert "Reusing 1 episodes that are in out." in caplog.messages


def test_weights_that_were_trained_in_memory_are_refused():
    model = toys.make_model(tokenizer := toys.make_tokenizer())
    agent = Agent(TransformersPolicy(model, tokenizer), ChatFormat(tokenizer), 8)
    assert evaluate("Toy/Counter-v0", agent, "out", limit=1) == evaluate("Toy/Counter-v0", agent, "out", limit=1)
    model.model.norm.weight.data += 1e-6
    with pytest.raises(ValueError, match="the model's weights changed"):
        evaluate("Toy/Counter-v0", agent, "out", limit=1)


def test_a_server_that_says_what_it_loaded_is_held_to_that():
    with serving(lambda _: says("Yes."), models=[card := {"id": "m", "root": "org/first"}]) as (url, _):
        cli.main([*QUIZ, url])
        card["root"] = "org/second"
        with pytest.raises(SystemExit, match="served_model was 'org/first' and is now 'org/second'"):
            cli.main([*QUIZ, url])
        card["root"] = toys.save_model("model")
        cli.main([*QUIZ, url, "--output-dir", "local"])
        toys.save_model("model", "qwen2")
        with pytest.raises(SystemExit, match="weights changed"):
            cli.main([*QUIZ, url, "--output-dir", "local"])


def test_a_program_is_told_of_changed_arguments_and_data(url):
    evaluate(Quiz("tests.txt"), ServerAgent("m", url), "out", limit=1)
    with pytest.raises(ValueError, match="environment's strict was False and is now True; the agent's system_prompt"):
        evaluate(Quiz("tests.txt", strict=True), ServerAgent("m", url, system_prompt="Think."), "out")
    with pytest.raises(ValueError, match=r"model was 'm' and is now 'n'.*request_options.top_p was unset"):
        evaluate(Quiz("tests.txt"), ServerAgent("n", url, request_options={"top_p": 0.5}), "out")
    moved = Quiz(shutil.copy("tests.txt", "moved.txt"), num_threads=4, executor="unsafe")
    assert evaluate(moved, ServerAgent("m", url + "/"), "out")["episodes"]["finished"] == 3
    Path("tests.txt").write_text("second")
    with pytest.raises(ValueError, match="task_data changed"):
        evaluate(Quiz("tests.txt"), ServerAgent("m", url), "out")


def test_secrets_are_not_stored_and_may_change_as_infrastructure_may(url):
    for key, threads in [("hunter2", 1), ("hunter3", 2)]:
        more = ["--env-kwargs", json.dumps({"api_key": key, "num_threads": threads, "strict": True})]
        more += ["--request-kwargs", json.dumps({"extra_headers": {"X": key}}), "--step-timeout", str(60 * threads)]
        cli.main([*QUIZ, url, *more, "--limit", str(threads)])
        assert not any("hunter" in path.read_text() for path in Path("out").iterdir())
    assert len(list(load_trees("out/episodes.jsonl"))) == 2


def test_a_folder_without_fingerprints_resumes_and_gains_them(url):
    cli.main([*QUIZ, url, "--limit", "1"])
    whole = saved()
    Path("out/settings.json").write_text(json.dumps({k: whole[k] for k in whole.keys() - {"fingerprints", "recipe"}}))
    cli.main([*QUIZ, url])
    assert saved() == whole


def test_the_folder_says_how_to_make_the_environment_again(url):
    cli.main([*QUIZ, url, "--env-kwargs", '{"strict": true}', "--max-tool-calls", "2", "--win-reward", "0.5"])
    again = env_fingerprint(Recipe(**saved()["recipe"]).make())
    assert again == saved()["fingerprints"]["environment"]
    assert (again["strict"], again["max_tool_calls"], again["win_reward"]) == (True, 2, 0.5)
    shutil.rmtree("out")
    evaluate(env := gymnasium.make("Toy/Quiz-v0", data=Path("tests.txt"), strict=True), ServerAgent("m", url), "out")
    assert env_fingerprint(Recipe(**saved()["recipe"]).make()) == env_fingerprint(env)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_one_signal_stops_the_run_and_prints_the_command_that_resumes_it(number, capsys):
    def reply(_):
        if len(requests) == 2:
            os.kill(os.getpid(), number)
        return says("Yes.")

    with serving(reply) as (url, requests):
        with pytest.raises(SystemExit) as stop:
            cli.main([*QUIZ, url, "--concurrency", "1", "--system-prompt", "Don't stop."])
        assert (stop.value.code, signal.getsignal(signal.SIGTERM)) == (128 + number, signal.SIG_DFL)
        assert [episode.task_id for episode in load_trees("out/episodes.jsonl")] == ["0"]
        cli.main(shlex.split(capsys.readouterr().err.partition("To resume, run:\ninfotree")[2].splitlines()[0]))
    assert [episode.task_id for episode in load_trees("out/episodes.jsonl")] == ["0", "1", "2"]


def test_a_servers_episodes_are_not_turned_into_examples_without_labels(url):
    cli.main([*QUIZ, url])
    with pytest.raises(ValueError, match="no token ids to label"):
        tagged_examples(load_trees("out/episodes.jsonl"), ChatFormat(toys.make_tokenizer()), [])
