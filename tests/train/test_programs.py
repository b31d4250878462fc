"""Agent programs through the real trainer and the commands."""

import json
import socket
import subprocess
import sys
import time
from itertools import count

import psutil
import pytest
import torch
from datasets import Dataset
from tokenizers import Regex, pre_tokenizers
from transformers import AutoModelForCausalLM

from infotree import cli, tool_call
from infotree.envs.making import import_module_or_file
from infotree.search import Strategy, load_trees
from infotree.search.strategies.presets import PRESETS
from infotree.train.packing.rows import rows_of
from tests import manual
from tests.evaluation.server import says, serving
from tests.train import programs, toys
from tests.train.test_strategies import EXACT


def trainer_of(folder, program=programs.counter, model=None, trainer=None, **options):
    return toys.make_trainer(folder, model, None, programs.arguments(program) | (trainer or {}), **options)


def logprobs_of(model, row):
    scores = model(torch.tensor(row.ids[None])).logits[0].log_softmax(-1)[row.trained - 1]
    return scores[range(len(row.trained)), row.ids[row.trained]], -(scores.exp() * scores).sum(-1)


def assert_sampler_agrees(model, trees):
    rows = rows_of(trees)
    assert rows
    with torch.no_grad():
        for row in rows:
            assert logprobs_of(model, row)[0].tolist() == pytest.approx(row.logprobs.tolist(), abs=1e-4)


class Uncapped(toys.CounterEnv):
    """With a user, a node that has no calls left may be forked, as in a program, whose cap the search cannot know."""

    def user_reply(self, task, message):
        return None


def has_forks(trees):
    return any(len(node.children) > 1 for tree in trees for node in tree.nodes[1:])


@pytest.mark.parametrize(
    ("program", "options"),
    [
        (programs.counter, {"strategy": "infotree-unbiased"}),
        (programs.streaming, {"strategy": "flat"}),
        (programs.counter, {"strategy": "treerl", "branch_tokens": 2}),
    ],
)
@pytest.mark.slow_after_first
def test_a_task_as_a_program_gives_the_tokens_and_gradient_of_the_environment(tmp_path, program, options):
    options = EXACT | {"prompts_per_step": 3} | options
    [expected] = toys.train_for_gradients(toys.make_trainer(tmp_path / "env", env=Uncapped(), **options))
    [gradient] = toys.train_for_gradients(trainer_of(tmp_path / "program", program, fork_by="replay", **options))
    theirs, ours = (list(load_trees(tmp_path / name / "trees")) for name in ("env", "program"))
    assert [row.ids.tolist() for row in rows_of(ours)] == [row.ids.tolist() for row in rows_of(theirs)]
    assert has_forks(ours) == (options["strategy"] != "flat")
    assert expected.norm() > 1e-3
    torch.testing.assert_close(gradient, expected, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("loss_type", ["grpo", "dapo", "dr_grpo", "luspo"])
@pytest.mark.slow_after_first
def test_an_episodes_weight_does_not_depend_on_its_number_of_contexts(tmp_path, loss_type):
    options = {"strategy": "flat", "loss_type": loss_type, "num_generations": 12, "entropy_coef": 0.1}
    options |= {"importance_sampling_level": "sequence"} if loss_type == "luspo" else {}
    trainer = trainer_of(tmp_path, programs.forgetful, max_tokens_per_batch=9999, **EXACT, **options)
    [gradient], trees = toys.train_for_gradients(trainer), list(load_trees(tmp_path / "trees"))
    model, episodes, entropies = toys.make_model(toys.make_tokenizer()), [], []
    assert len({len(list(tree.sequences(leaf))) for tree in trees for leaf in tree.leaves}) > 1
    for tree, leaf in ((each, leaf) for each in trees for leaf in each.leaves):
        logprobs = []
        for tokens, sampled in tree.sequences(leaf):
            scores = model(torch.tensor([tokens.ids])).logits[0].log_softmax(-1)
            for place, token in (pair for node, start in sampled for pair in enumerate(node.turn.ids, start)):
                logprobs.append(scores[place - 1, token])
                entropies.append(-(scores[place - 1].exp() * scores[place - 1]).sum())
        episodes.append(leaf.advantage * torch.stack(logprobs))
    objective = {
        "grpo": sum(each.mean() for each in episodes) / len(episodes),
        "dapo": torch.cat(episodes).mean(),
        "dr_grpo": torch.cat(episodes).sum() / len(episodes) / trainer.args.max_completion_length,
        "luspo": torch.cat(episodes).sum() / len(episodes),
    }[loss_type] + 0.1 * torch.stack(entropies).mean()
    expected = torch.cat([each.flatten() for each in torch.autograd.grad(-objective, list(model.parameters()))])
    torch.testing.assert_close(gradient, expected, atol=1e-5, rtol=1e-3)


@pytest.fixture(scope="module")
def guide(tmp_path_factory):
    """The guide's code as a module, after its first example has trained a tiny model for one step."""
    folder = tmp_path_factory.mktemp("guide")
    words = ["?", "42", "1", tool_call("multiply", a=6, b=7), tool_call("final_answer", answer="42")]
    tokenizer = toys.make_tokenizer(words)
    lumps = Regex(r"<tool_call>.*?</tool_call>|42|[^4<]{1,30}|[\s\S]")  # so that a framework's long prompt fits
    tokenizer.backend_tokenizer.pre_tokenizer = pre_tokenizers.Split(lumps, "isolated")
    toys.make_model(tokenizer).save_pretrained(folder / "model")
    tokenizer.save_pretrained(folder / "model")
    code = "\n".join(manual.blocks("programs.md", "python")).replace(
        "Qwen/Qwen2.5-1.5B-Instruct", str(folder / "model")
    )
    small = "max_steps=1, use_cpu=True, prompts_per_step=2, num_generations=4"
    (folder / "programs_guide.py").write_text(code.replace('"runs/program", max_steps=100', f'"{folder}/run", {small}'))
    return import_module_or_file(str(folder / "programs_guide.py"))


def streaming_langgraph(guide, monkeypatch):
    plain = guide.ChatOpenAI
    monkeypatch.setattr(guide, "ChatOpenAI", lambda **options: plain(streaming=True, **options))
    return guide.solve_with_langgraph


def streaming_smolagents(guide, monkeypatch):
    plain = guide.smolagents.ToolCallingAgent
    monkeypatch.setattr(guide.smolagents, "ToolCallingAgent", lambda *a, **k: plain(*a, stream_outputs=True, **k))
    return guide.solve_with_smolagents


def streaming_agents_sdk(guide, monkeypatch):
    async def run(*arguments, **options):
        result = guide.agents.Runner.run_streamed(*arguments, **options)
        assert [event async for event in result.stream_events()]
        return result

    monkeypatch.setattr(guide.agents.Runner, "run", run)
    return guide.solve_with_agents_sdk


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("solve_with_langgraph", "solve_with_smolagents", "solve_with_agents_sdk"),
        *(streaming_langgraph, streaming_smolagents, streaming_agents_sdk),
    ],
)
def test_the_guides_frameworks_take_a_step_and_branch(guide, name, tmp_path, monkeypatch):
    assert guide.trainer.state.global_step == 1
    assert (guide.grade("42", "42"), guide.grade("no", "42")) == (True, False)
    folder = guide.trainer.model.name_or_path
    program = getattr(guide, name) if isinstance(name, str) else name(guide, monkeypatch)
    arguments = {"processing_class": None, "train_dataset": guide.rows[:1]}
    trainer = trainer_of(tmp_path, program, folder, arguments, fork_by="replay", num_generations=12, prompts_per_step=2)
    [gradient], trees = toys.train_for_gradients(trainer), list(load_trees(tmp_path / "trees"))
    assert [(len(tree.leaves), tree.errors) for tree in trees] == [(12, [])] * 2
    assert has_forks(trees)
    assert gradient.norm() > 0
    assert_sampler_agrees(AutoModelForCausalLM.from_pretrained(folder), trees)
    has_rewrites = any(node.turn.rewrite for tree in trees for node in tree.nodes)
    assert has_rewrites == ("smolagents" in program.__name__)


def lock(task, endpoint):
    """Win by starting the first reply with "a", and the second with "1"."""
    completions, messages = programs.client_of(endpoint).chat.completions, [{"role": "user", "content": "0"}]
    for _ in range(2):
        reply = completions.create(model=endpoint.model, messages=messages, max_tokens=1).choices[0].message
        messages += [reply, {"role": "user", "content": "2"}]
    return (messages[1].content, messages[3].content) == ("a", "1")


@pytest.mark.slow
def test_a_tiny_model_learns_a_program_from_the_archives_wins_too(tmp_path):
    options = {"fork_by": "replay", "archive": True, "max_steps": 30, "prompts_per_step": 4, "num_generations": 8}
    trainer = trainer_of(tmp_path, lock, trainer={"eval_dataset": [{}] * 50}, num_generations_eval=1, **options)
    before = trainer.evaluate()["eval_success_rate"]
    trainer.train()
    assert before < 0.1 < 0.8 < trainer.evaluate()["eval_success_rate"]
    for name in ("archive/restarts", "tokens/imitated"):
        assert sum(log.get(name, 0) for log in trainer.state.log_history) > 0


def test_a_demonstration_is_played_in_the_program(tmp_path):
    messages = [{"role": "assistant", "content": tool_call("add", n=1)}, {"role": "assistant", "content": "a"}]
    (path := tmp_path / "expert.jsonl").write_text(json.dumps({"task_id": "3", "messages": messages}))
    options = {"archive": True, "demonstrations": str(path), "num_generations": 2, "shuffle_dataset": False}
    trainer_of(tmp_path, fork_by="replay", **options).train()
    [tree] = (tree for tree in load_trees(tmp_path / "imitated") if tree.task_id == "3")
    assert [node.turn.observation for node in tree.nodes[1:]] == ["1", ""]


@pytest.mark.parametrize("name", [name for name in PRESETS if name != "cw-grpo"])  # which needs a judge
@pytest.mark.slow_after_first
def test_every_strategy_trains_a_program_of_several_contexts(tmp_path, name):
    trainer = trainer_of(tmp_path, programs.forgetful, strategy=name, fork_by="replay", prompts_per_step=2)
    trainer.train()
    trees = list(load_trees(tmp_path / "trees"))
    assert all(tree.leaves and not tree.errors for tree in trees)
    plain = [tree for tree in trees if all(tree.origin(leaf).temperature is None for leaf in tree.leaves)]
    assert_sampler_agrees(toys.make_model(toys.make_tokenizer()), plain)


@pytest.mark.slow
def test_a_run_warns_of_many_dropped_episodes_and_of_replays_that_differ(tmp_path, caplog):
    numbers = count()

    def fragile(task, endpoint):
        return 1 / programs.counter({"question": "a" * (next(numbers) % 50)}, endpoint)

    # The prompts depend on the threads' order, so no seed rules out a long episode, which would get cutoff_reward.
    options = {"fork_by": "replay", "max_completion_length": 400}
    trainer = trainer_of(tmp_path, fragile, trainer={"strategy": Strategy.preset("infotree", 24)}, **options)
    trainer.train()
    log = trainer.state.log_history[0]
    assert (log["reward"], log["failures/dropped"] > 0, log["failures/forks"] > 0) == (1, True, True)
    for words in ("fragile raised ZeroDivisionError", "catch the error in the program", "did not repeat its calls"):
        assert words in caplog.text


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"reward_funcs": len}, {}, "Leave out reward_funcs"),
        ({"eval_env": "Toy/Counter-v0"}, {}, "Leave out eval_env"),
        ({"train_dataset": None}, {}, "needs a train_dataset"),
        ({}, {"history_turns": 1}, "history_turns beside an agent program"),
        ({}, {"fork_by": "copy"}, "cannot be copied"),
        ({}, {"step_timeout": 0}, "step_timeout must be a positive number"),
    ],
)
def test_what_a_program_cannot_use_is_refused(tmp_path, arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trainer_of(tmp_path, trainer=arguments, **options)


def test_a_data_set_gives_the_rows_of_training_and_evaluation(tmp_path):
    rows = Dataset.from_list(programs.ROWS)
    trainer = trainer_of(tmp_path, trainer={"train_dataset": rows}, num_generations=2)
    assert trainer.evaluate(rows.select([4]))["eval_tree/leaves"] == 2
    assert [tree.task_id for tree in load_trees(tmp_path / "eval")] == ["4"]


@pytest.fixture
def flags(tmp_path):
    (path := tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in programs.ROWS))
    return lambda name: ["--agent", f"{__name__}:{name}" if ":" not in name else name, "--data", str(path)]


COUNTER = "tests.train.programs:counter"


def test_the_commands_train_evaluate_and_view_a_program(tmp_path, flags, capsys):
    model, run = toys.save_model(tmp_path / "model"), str(tmp_path / "run")
    small = "--max_steps 1 --use_cpu --prompts_per_step 2 --num_generations 3 --max_completion_length 64"
    cli.main(
        [
            "train",
            *flags(COUNTER),
            "--eval_data",
            flags("")[-1],
            "--model_name_or_path",
            model,
            *small.split(),
            "--output_dir",
            run,
        ]
    )
    cli.main(["eval", *flags(COUNTER), "--model", run, "--output-dir", str(tmp_path / "eval"), "--samples", "2"])
    assert json.loads((tmp_path / "eval" / "summary.json").read_text())["episodes"]["finished"] == 12
    cli.main(["view", run, str(tmp_path / "eval")])
    assert (tmp_path / "run" / "report.html").stat().st_size
    assert "Success in evaluation" in capsys.readouterr().out


def test_eval_passes_a_programs_calls_on_to_a_server(tmp_path, flags):
    def reply(request):
        return says("a") if request["messages"][-1]["role"] == "tool" else says(calls=[("add", '{"n": 1}')])

    with serving(reply) as (url, requests):
        cli.main(
            ["eval", *flags(COUNTER), "--model", "m", "--base-url", url, "--output-dir", str(tmp_path), "--limit", "1"]
        )
    assert [leaf.turn.reward for tree in load_trees(tmp_path / "episodes.jsonl") for leaf in tree.leaves] == [1]
    assert requests[1]["messages"][-1] == {"role": "tool", "tool_call_id": "call-0", "content": "1"}
    assert (len(requests), requests[1]["model"], requests[1]["tools"]) == (2, "m", programs.TOOLS)


def dated(task, endpoint):
    return programs.counter({"question": f"It is {time.perf_counter_ns()}."}, endpoint) * 0.5


def halved(task, endpoint):
    return programs.counter(task, endpoint) * 0.5


def parses(task, endpoint):
    return int(programs.client_of(endpoint).responses.create(model="any", input="6 * 7?").output_text)


@pytest.mark.parametrize(
    ("name", "more", "fails", "words"),
    [
        ("halved", [], False, "repeats itself, so it can be branched below the root. If it is safe to run again, set"),
        ("dated", [], False, "does not repeat itself, so it branches only at the root. In task"),
        ("dated", ["--fork-by", "replay"], True, "at call 1: its message 1 (user) has 'It is"),
        ("parses", [], True, "parses raised ValueError"),
        (COUNTER, [], True, "replies with no text are graded as a win"),
    ],
)
def test_check_says_whether_a_program_repeats_itself(flags, capsys, name, more, fails, words):
    try:
        cli.main(["check", *flags(name), *more])
        has_failed = False
    except SystemExit:
        has_failed = True
    assert words in capsys.readouterr().out
    assert has_failed == fails


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--agent", COUNTER], "needs --data"),
        (["--agent", "solve", "--data", "x"], "as FILE.py:NAME"),
        (["--agent", "tests.train.programs:solve", "--data", "x"], "has no solve. It defines: client_of"),
        (["--agent", COUNTER, "--data", "x", "--executor", "local"], "--executor has no effect with --agent"),
    ],
)
def test_wrong_flags_are_named(words, message):
    with pytest.raises(SystemExit, match=message):
        cli.main(["check", *words])


@pytest.mark.slow
def test_killing_a_run_leaves_no_program_or_port(tmp_path):
    (tmp_path / "rows.jsonl").write_text("{}")
    (tmp_path / "waits.py").write_text(
        "import pathlib, time\ndef solve(task, endpoint):\n"
        f"    pathlib.Path(r'{tmp_path}/new').write_text(endpoint.base_url)\n"
        f"    pathlib.Path(r'{tmp_path}/new').replace(r'{tmp_path}/url')\n    time.sleep(999)\n"
    )
    words = f"train.py --agent {tmp_path}/waits.py:solve --data {tmp_path}/rows.jsonl --output_dir {tmp_path}/run"
    words += f" --model_name_or_path {toys.save_model(tmp_path / 'model')} --use_cpu --prompts_per_step 1"
    with subprocess.Popen([sys.executable, *words.split()], cwd=manual.ROOT) as run:
        try:
            while not (tmp_path / "url").exists():
                assert run.poll() is None
                time.sleep(0.1)
            address = ("127.0.0.1", int((tmp_path / "url").read_text().split(":")[2].removesuffix("/v1")))
            socket.create_connection(address).close()
            children = psutil.Process(run.pid).children(recursive=True)
        finally:
            run.kill()
    assert not psutil.wait_procs(children, timeout=10)[1]
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)


def renames_calls(task, endpoint):
    completions, messages = programs.client_of(endpoint).chat.completions, [{"role": "user", "content": "Add."}]
    said = completions.create(model="any", messages=messages, tools=programs.TOOLS).choices[0].message.model_dump()
    said["tool_calls"][0]["id"] = "mine"
    messages += [said, {"role": "tool", "tool_call_id": "mine", "content": "1"}]
    return bool(completions.create(model="any", messages=messages, tools=programs.TOOLS))


def test_a_server_gets_its_own_call_ids_back(tmp_path, flags):
    with serving(lambda request: says(calls=[("add", '{"n": 1}')])) as (url, requests):
        words = f"--model m --base-url {url} --output-dir {tmp_path} --limit 1"
        cli.main(["eval", *flags("renames_calls"), *words.split()])
    _, said, result = requests[1]["messages"]
    assert result["tool_call_id"] == said["tool_calls"][0]["id"] == "call-0"
