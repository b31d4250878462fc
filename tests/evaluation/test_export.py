import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from datasets import load_dataset
from trl import DPOConfig, DPOTrainer, SFTConfig, SFTTrainer

from infotree import cli, tool_call
from infotree.agents import Agent, ChatFormat, ServerAgent, Turn
from infotree.evaluation import evaluate
from infotree.evaluation.exporting.pairs import Option, chance_of_better
from infotree.search import Strategy, Tree, TreeSearch, save_trees
from infotree.search.nodes import Origin
from infotree.train.archive.demonstrations import read_demonstrations
from tests.agents.families import tokenizer_of
from tests.agents.scripted import EchoEnv, ScriptedPolicy, play
from tests.evaluation.server import says, serving
from tests.train import programs, toys


def exported(run, kind, *flags):
    output = Path(run).parent / f"{Path(run).stem}-{kind}.jsonl"
    cli.main(["export", str(run), "--format", kind, "--output", str(output), *flags])
    return output


def rows_of(tmp_path, trees, kind, *flags):
    save_trees(trees, tmp_path / "run" / "trees" / "0.jsonl")
    return list(map(json.loads, exported(tmp_path / "run", kind, *flags).read_text().splitlines()))


def turn(text, reward=None):
    return Turn(text, (), (), (), "" if reward else "seen", reward=reward or 0.0, ending="answer" if reward else None)


def forked(**outcomes):
    """A game in which each named first move has a child for each outcome. A list of outcomes shares one more move."""
    tree = Tree("task", "Play.", task_index=0)
    for move, results in outcomes.items():
        first = None
        for number, result in enumerate(results):
            shared = None
            for reward in result if isinstance(result, list) else [result]:
                path = [turn(move), turn(f"way {number}"), turn("end", reward)]
                nodes = tree.add_rollout(shared or first or tree.root, path[2 if shared else 1 if first else 0 :])
                first, shared = first or nodes[0], shared or nodes[-2]
    return tree


@pytest.mark.parametrize(
    ("one", "other", "exact"), [([1], [0], 5 / 6), ([1, 1], [0], 0.9), ([1, 1], [0, 0], 0.95), ([1, 0], [0, 1], 0.5)]
)
def test_the_chance_of_being_better_is_the_exact_one(one, other, exact):
    assert chance_of_better(Option(None, one), Option(None, other)) == round(exact, 3)


def test_a_pair_needs_independent_outcomes_that_clearly_differ(tmp_path):
    [row] = rows_of(tmp_path, [forked(good=[1, 1], fair=[1, -1], bad=[-1, -1])], "dpo")
    assert (row["chosen"][0]["content"], row["rejected"][0]["content"], row["confidence"]) == ("good", "bad", 0.95)
    assert row["prompt"] == [{"role": "user", "content": "Play."}]
    for tree in (forked(good=[1], bad=[-1]), forked(good=[[1] * 8], bad=[[-1] * 8])):
        with pytest.raises(SystemExit, match="no turns that answer the same conversation and clearly differ"):
            rows_of(tmp_path, [tree], "dpo")
    assert len(rows_of(tmp_path, [forked(good=[1], bad=[-1])], "dpo", "--confidence", "0.8")) == 1


def test_trees_are_pooled_only_within_a_step(tmp_path):
    trees = [forked(good=[1], bad=[-1]), forked(good=[1], bad=[-1])]
    assert rows_of(tmp_path, trees, "dpo")[0]["confidence"] == 0.95
    with pytest.raises(SystemExit, match="no turns"):
        rows_of(tmp_path, [trees[0], replace(trees[1], step=1)], "dpo")


@pytest.mark.parametrize(
    ("family", "end", "call"),
    [
        ("qwen3", "<|im_end|>", '<tool_call>\n{"name": "python", "arguments": {"code": "6 * 7"}}\n</tool_call>'),
        ("llama3_1", "<|eot_id|>", '{"name": "python", "parameters": {"code": "6 * 7"}}'),
    ],
)
def test_the_template_makes_of_a_row_what_the_model_read(tmp_path, family, end, call):
    tokenizer = tokenizer_of(family, end)
    tree, prompts = play(tokenizer, [call + end, "42" + end], system_prompt="Be brief.")
    [row] = rows_of(tmp_path, [tree], "sft")
    *before, last = row["messages"]
    text = tokenizer.apply_chat_template(before, json.loads(row["tools"]), tokenize=False, add_generation_prompt=True)
    assert text == tokenizer.decode(list(prompts[-1]))
    assert last == {"role": "assistant", "content": "42"}


def test_a_turn_that_was_cut_is_exported_whole_with_its_reasoning(tmp_path):
    tokenizer, written = (
        tokenizer_of("qwen3", "<|im_end|>"),
        "<think>\nSix.\n\nSevens.\n\nSo.\n</think>\n\n42<|im_end|>",
    )
    agent = Agent(
        ScriptedPolicy(tokenizer, lambda context, rng: written.removeprefix(context.rpartition("assistant\n")[2])),
        ChatFormat(tokenizer),
    )
    trees = TreeSearch(agent, Strategy.preset("infotree", 8, branch_tokens=4)).grow(EchoEnv(), [0])
    assert any(node.turn.cut for node in trees[0].nodes)
    [row] = rows_of(tmp_path, trees, "sft")
    assert (row["messages"][-1]["content"], row["messages"][-1]["reasoning_content"]) == (
        "42",
        "Six.\n\nSevens.\n\nSo.",
    )


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    def reply(request):
        if len(request["messages"]) == 1:
            return says(calls=[("python", '{"code": "6"}'), ("python", '{"code": "7", "timeout": 1}')])
        return says("42" if request["seed"] % 2 else "41")

    with serving(reply) as (url, _):
        evaluate(EchoEnv(), ServerAgent("m", url), folder := tmp_path_factory.mktemp("export") / "run", 8)
    return folder


@pytest.mark.parametrize(
    ("kind", "trainer", "config"), [("sft", SFTTrainer, SFTConfig), ("dpo", DPOTrainer, DPOConfig)]
)
def test_trls_trainers_train_on_an_evaluation_through_a_server(served, tmp_path, kind, trainer, config):
    tokenizer = tokenizer_of("qwen2_5", "<|im_end|>")
    toys.make_model(tokenizer).save_pretrained(tmp_path / "model")
    data = load_dataset("json", data_files=str(exported(served, kind)), split="train", cache_dir=str(tmp_path))
    args = config(str(tmp_path), max_steps=1, max_length=None, use_cpu=True, bf16=False, save_strategy="no")
    made = trainer(str(tmp_path / "model"), args=args, train_dataset=data, processing_class=tokenizer)
    before = toys.weights(made.model)
    made.train()
    assert not torch.equal(toys.weights(made.model), before)
    [row] = made.train_dataset
    text = tokenizer.decode(row["input_ids" if kind == "sft" else "prompt_ids"])
    assert '"description": "Run code."' in text
    assert '"arguments": {"code": "6"}}' in text
    assert "<tool_response>\nran 6\n</tool_response>" in text
    if kind == "dpo":
        assert [tokenizer.decode(row[f"{side}_ids"])[:2] for side in ("chosen", "rejected")] == ["42", "41"]


def test_a_rare_kind_of_row_loads_unchanged_from_a_long_file(tmp_path):
    calls = [tool_call("add", n=n, to="a") for n in range(100)] + [tool_call("add", n=1), "<think>Hm.</think>Go."]
    trees = [Tree(str(n), "Play.", task_index=0, tools=({},)) for n in range(len(calls))]
    for tree, call in zip(trees, calls, strict=True):
        tree.add_rollout(tree.root, [turn(call, 1)])
    rows = rows_of(tmp_path, trees, "sft")
    options = {"split": "train", "cache_dir": str(tmp_path), "chunksize": 4000}
    assert list(load_dataset("json", data_files=str(tmp_path / "run-sft.jsonl"), **options)) == rows
    assert len(rows) == len(calls)


def test_wins_serve_as_demonstrations(served):
    [shown] = read_demonstrations(str(exported(served, "sft")))
    assert (shown.task_id, [len(each.calls) for each in shown.turns]) == ("echo", [2, 0])


@pytest.mark.parametrize(("program", "conversations"), [("counter", 1), ("forgetful", 3)])
def test_each_conversation_of_a_program_is_what_its_server_got(tmp_path, program, conversations):
    (rows := tmp_path / "rows.jsonl").write_text(json.dumps(programs.ROWS[0]) + "\n")
    replies = iter([says(calls=[("add", '{"n": 1}')]), says(calls=[("add", '{"n": 1}')]), says("b")])
    with serving(lambda request: next(replies)) as (url, requests):
        flags = ["--agent", f"{programs.__name__}:{program}", "--data", str(rows), "--base-url", url]
        cli.main(["eval", *flags, "--model", "m", "--output-dir", str(tmp_path / "run")])
    found = list(map(json.loads, exported(tmp_path / "run", "sft").read_text().splitlines()))
    for row, request in zip(found, requests[-conversations:], strict=True):
        sent = [(each["role"], each["content"] or "") for each in request["messages"]]
        assert [(each["role"], each["content"]) for each in row["messages"][:-1]] == sent
        assert json.loads(row["tools"]) == request["tools"]


def test_a_training_run_gives_its_own_wins_and_no_held_out_task(tmp_path, capsys):
    trainer = toys.make_trainer(tmp_path / "run", trainer={"eval_env": "Toy/Counter-v0"}, num_generations_eval=1)
    trainer.train()
    trainer.evaluate()
    found = list(map(json.loads, exported(tmp_path / "run", "sft").read_text().splitlines()))
    assert len({row["task_id"] for row in found}) == 2
    assert "6 held-out trees were left out" in capsys.readouterr().out
    for row in found:
        calls = [call for each in row["messages"] for call in each.get("tool_calls", ())]
        count = sum(call["function"]["arguments"]["n"] for call in calls)
        assert (count + row["messages"][-1]["content"].count("a")) % 2 == 0


def test_what_cannot_be_exported_is_counted(tmp_path, capsys):
    hinted, old = Tree("hinted", "Play.", task_index=0), Tree("old", "Play.")
    hinted.add_rollout(hinted.root, [turn("end", 1)], Origin(hint="Say end."))
    old.add_rollout(old.root, [turn(tool_call("add", n=1)), turn("end", 1)])
    [row] = rows_of(tmp_path, [hinted, old, old, old.without_text()], "sft")
    assert [each["role"] for each in row["messages"]] == ["user", "assistant", "tool", "assistant"]
    printed = capsys.readouterr().out
    assert all(cause in printed for cause in ("saw a hint", "lack their tool schemas", "1 repeats", "confidential"))


@pytest.mark.parametrize(
    ("name", "error"), [("trees/0.jsonl", "read as a file of trees"), ("notes.jsonl", "is not an export")]
)
def test_no_other_file_is_replaced(tmp_path, name, error):
    save_trees([forked(good=[1])], tmp_path / "trees" / "0.jsonl")
    (tmp_path / "notes.jsonl").write_text('{"messages": []}\n')
    with pytest.raises(SystemExit, match=error):
        cli.main(["export", str(tmp_path), "--format", "sft", "--output", str(tmp_path / name)])
