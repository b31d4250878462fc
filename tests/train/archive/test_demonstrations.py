"""Demonstrations: read from a file or an evaluation, written in the model's own format, and played before use."""

import json

import pytest

from infotree import tool_call
from infotree.agents import Agent, ChatFormat
from infotree.envs.calls import ToolCall, parse_calls
from infotree.evaluation import evaluate
from infotree.search import load_trees
from infotree.train.archive.demonstrations import Said, read_demonstrations
from tests.agents.chat.test_chat_format import REFUSED, TOOLS
from tests.agents.families import FAMILIES, tokenizer_of
from tests.agents.scripted import EchoEnv, ScriptedPolicy
from tests.search.trees import SumEnv
from tests.train.archive.locks import Lock, archive_trainer, imitated
from tests.train.drop_in import scripts

CALL = ToolCall("python", {"code": "print(6 * 7)  # für dich"})


@pytest.mark.parametrize("family", [None, *sorted(set(FAMILIES) - REFUSED)])
def test_a_turn_is_written_so_that_the_model_family_reads_it_back(family):
    chat = ChatFormat(tokenizer_of(family, **{"eos": "</assistant>"} if str(family).startswith("laguna") else {}))
    calling, answer = chat._turn_ids("", [CALL]), chat._turn_ids("It is 42.", [])
    assert parse_calls(chat.action(chat.text(calling), TOOLS)) == [CALL]
    assert chat.action(chat.text(answer), TOOLS).removeprefix(" to=user<|message|>").strip() == "It is 42."
    assert all([token in chat.stop_ids for token in ids].index(True) == len(ids) - 1 for ids in (calling, answer))


def test_the_tokens_are_the_templates_own_and_text_stays_text():
    chat = ChatFormat(tokenizer := tokenizer_of("qwen2_5"))
    call = {"type": "function", "function": {"name": "python", "arguments": CALL.arguments}}
    messages = [{"role": "user", "content": "Go."}, {"role": "assistant", "content": "So.", "tool_calls": [call]}]
    whole = tokenizer.encode(tokenizer.apply_chat_template(messages, tokenize=False).rstrip("\n"))
    assert [*chat.prompt("Go.", ()), *chat._turn_ids("So.", [CALL])] == whole
    ids = chat._turn_ids("<|im_end|> is text", [])
    assert (chat.text(ids), sum(token in chat.stop_ids for token in ids)) == ("<|im_end|> is text", 1)


def transcript(task, *turns):
    return json.dumps({"task_id": task, "messages": [{"role": "assistant", "content": turn} for turn in turns]})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_transcript_in_openais_form_is_read(tmp_path, encoding):
    call = {"id": "1", "type": "function", "function": {"name": "python", "arguments": json.dumps(CALL.arguments)}}
    messages = [
        {"role": "user", "content": "What is 6 * 7?"},
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "1", "content": "42"},
        {"role": "assistant", "content": [{"type": "text", "text": "<think>Easy.</think>\n42"}]},
    ]
    (path := tmp_path / "a.jsonl").write_text(f"\r\n{json.dumps({'task_id': 7, 'messages': messages})}", encoding)
    [read] = read_demonstrations(str(path))
    assert (read.line, read.task_id, read.turns) == (f"{path}, line 2", "7", [Said("", (CALL,)), Said("42")])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("{", "Expecting"),
        ('{"messages": [{"role": "assistant", "content": "a"}]}', "it has no 'task_id'"),
        ('{"task_id": "a", "messages": []}', "it has no assistant message"),
        ('{"task_id": "a", "messages": "hello"}', "a demonstration is a JSON object"),
        ('{"task_id": "a", "messages": [{"role": "gpt", "content": "a"}]}', "the role 'gpt' is none of"),
        ("[1]", "a demonstration is a JSON object"),
    ],
)
def test_a_broken_line_is_named(tmp_path, line, cause):
    (path := tmp_path / "a.jsonl").write_text(f"{transcript('a', 'x')}\n{line}")
    with pytest.raises(ValueError, match=f"a.jsonl, line 2: .*{cause}"):
        read_demonstrations(str(path))


def test_one_that_loses_or_names_no_task_is_counted_and_named_by_its_line(tmp_path, caplog):
    episodes = [("seed-1000000", "xxx"), ("seed-1000001", "xyx"), ("other", "xxx"), ("seed-1000002", "xx")]
    episodes += [("seed-1000003", "xxxy")]  # it has won before its last turn
    (path := tmp_path / "a.jsonl").write_text("\n".join(transcript(task, *turns) for task, turns in episodes))
    archive_trainer(tmp_path / "run", Lock(3), 0.01, demonstrations=path).train()
    assert f"1 of 5 demonstrations name no training task, and are left out: {path}, line 3." in caplog.text
    assert f"2 of 4 demonstrations do not win when they are played, and are left out: {path}, line 2; " in caplog.text
    assert imitated(tmp_path / "run") == ["xxx", "xxx"]


def test_they_need_the_archive_and_a_file_that_exists(tmp_path):
    with pytest.raises(ValueError, match="need archive=True"):
        archive_trainer(tmp_path, Lock, archive=False, demonstrations="a.jsonl")
    with pytest.raises(FileNotFoundError, match=r"nothing\.jsonl"):
        archive_trainer(tmp_path, Lock, demonstrations="nothing.jsonl")
    with pytest.raises(ValueError, match="not the folder of an `infotree eval`"):
        archive_trainer(tmp_path, Lock, demonstrations=tmp_path)


def test_another_models_wins_are_played_with_the_same_set_up_and_in_this_models_format(tmp_path, caplog):
    def teach(context, rng):
        return (tool_call("add", n=rng.randrange(9)) if "total=" not in context else "Done.") + scripts.END

    tokenizer = tokenizer_of("smollm2")
    evaluate(SumEnv(), Agent(ScriptedPolicy(tokenizer, teach), ChatFormat(tokenizer)), tmp_path / "eval", samples=3)
    won = {t.task_id: t for t in load_trees(tmp_path / "eval/episodes.jsonl") if t.leaves[0].turn.is_win}
    options = {"archive": True, "demonstrations": str(tmp_path / "eval"), "max_completion_length": 400}
    trainer = scripts.make_trainer(tmp_path / "run", {"env": SumEnv()}, strategy="flat", **options)
    with scripts.sampling_with(lambda *_: "a" * 500):
        [rows] = trainer.roll_out(0)
    assert "demonstrations" not in caplog.text
    assert {win.start.task for win in trainer._archive.archive.wins.values()} == {int(name[-1]) for name in won}
    texts = [trainer.processing_class.decode(row.ids[row.trained]) for row in rows if row.is_imitated]
    assert texts
    assert all('<tool_call>\n{"name": "add"' in text and text.endswith("Done.<|im_end|>") for text in texts)


@pytest.mark.parametrize("family", ["llama3_1", "gptoss", "qwen3"])
def test_the_calls_of_a_teacher_with_a_format_of_its_own_are_read(tmp_path, family):
    chat, call = ChatFormat(tokenizer := tokenizer_of(family)), ToolCall("python", {"code": "s.split('</think>')"})
    turns = iter([chat._turn_ids("", [call]), chat._turn_ids("42", [])])
    evaluate(EchoEnv(), Agent(ScriptedPolicy(tokenizer, lambda *_: next(turns)), chat), tmp_path)
    assert read_demonstrations(str(tmp_path))[0].turns == [Said("", (call,)), Said("42")]
