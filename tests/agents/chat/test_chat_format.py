import json

import pytest
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import PreTrainedTokenizerFast

from infotree import tool_call
from infotree.agents import ChatFormat
from infotree.envs.calls import MalformedCall, ToolCall, parse_calls
from tests.agents.families import FAMILIES, tokenizer_of
from tests.agents.scripted import EchoEnv, play

TOOLS = EchoEnv().reset()[1]["tools"]
QUESTION = {"role": "user", "content": "What is 6 * 7?"}
END = "<|im_end|>"
REFUSED = {"inkling", "idefics2", "idefics3", "llava_next", "smolvlm"}


def calling(*codes):
    calls = [{"type": "function", "function": {"name": "python", "arguments": {"code": code}}} for code in codes]
    return {"role": "assistant", "content": "", "tool_calls": calls}


def result(output):
    return {"role": "tool", "name": "python", "content": output}


def qwen_call(code):
    return f"<tool_call>\n{json.dumps({'name': 'python', 'arguments': {'code': code}})}\n</tool_call>"


def rendered(tokenizer, messages, tools=None):
    text = tokenizer.apply_chat_template(messages, tools=tools, add_generation_prompt=True, tokenize=False)
    return tuple(tokenizer.encode(text, add_special_tokens=False))


@pytest.mark.parametrize(
    ("family", "turn", "end", "codes"),
    [
        ("qwen2_5", qwen_call("a"), END, "a"),
        ("qwen2_5", qwen_call("a") + "\n" + qwen_call("b"), END, "ab"),
        ("qwen3", qwen_call("a"), END, "a"),
        ("llama3_1", '{"name": "python", "parameters": {"code": "a"}}', "<|eot_id|>", "a"),
        ("gptoss", ' to=functions.python<|channel|>commentary json<|message|>{"code": "a"}', "<|call|>", "a"),
    ],
)
def test_turns_join_into_the_templates_own_rendering(family, turn, end, codes):
    tokenizer = tokenizer_of(family)
    tree, prompts = play(tokenizer, [turn + end, turn + end, "42" + end])
    exchange = [calling(*codes), *(result(f"ran {code}") for code in codes)]
    assert prompts == [rendered(tokenizer, [QUESTION, *exchange * n], TOOLS) for n in range(3)]
    assert (tree.leaves[0].turn.reward, tree.leaves[0].turn.tool_calls) == (1, 2 * len(codes))


def test_the_newline_after_the_end_of_a_turn_is_there_once_and_untrained():
    tokenizer = tokenizer_of("qwen2_5")
    tree, _ = play(tokenizer, [qwen_call("a") + END, "42" + END])
    ids, sampled, _ = tree.tokens(tree.leaves[0])
    end = len(tree.prompt_ids) + len(tree.nodes[1].turn.ids) - 1
    assert [tokenizer.decode([i]) for i in ids[end : end + 3]] == [END, "\n", "<|im_start|>"]
    assert sampled[end : end + 3] == [True, False, False]


def test_qwen3_keeps_each_think_block_in_the_context_of_later_turns():
    tokenizer = tokenizer_of("qwen3")
    turns = [f"<think>\nplan {n}\n</think>\n\n{said}{END}" for n, said in enumerate([*map(qwen_call, "ab"), "42"])]
    tree, prompts = play(tokenizer, turns)
    ids, sampled, _ = tree.tokens(tree.leaves[0])
    assert len(prompts) == 3
    for prompt, turn in zip(prompts, turns, strict=True):
        assert tuple(ids[: len(prompt)]) == prompt
        assert tokenizer.decode(ids[len(prompt) :]).startswith(turn)
    assert tokenizer.decode([i for i, trained in zip(ids, sampled, strict=True) if trained]) == "".join(turns)
    assert tree.leaves[0].turn.reward == 1


@pytest.mark.parametrize(("family", "start"), [("qwen3", "<think>"), ("qwen3_thinking_2507", "")])
def test_a_call_in_reasoning_is_not_run(family, start):
    tree, _ = play(tokenizer_of(family), [f"{start}I could write {qwen_call('a')}</think>42{END}"])
    assert (tree.leaves[0].turn.reward, tree.leaves[0].turn.tool_calls) == (1, 0)


def test_template_options_reach_every_turn():
    tokenizer = tokenizer_of("qwen3")
    _, prompts = play(tokenizer, [qwen_call("a") + END, "42" + END], template_kwargs={"enable_thinking": False})
    assert [tokenizer.decode(list(p)).endswith("<think>\n\n</think>\n\n") for p in prompts] == [True, True]
    with pytest.raises(ValueError, match=r"no chat template.*enable_thinking"):
        ChatFormat(tokenizer_of(), template_kwargs={"enable_thinking": False})


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ('<|python_tag|>{"type": "function", "name": "python", "parameters": {"code": "a"}}', ["a"]),
        ("<|python_tag|>print(1)", ["print(1)"]),
        ('Let me see. {"name": "python", "parameters": {"code": "a\nb"}}', ["a\nb"]),
        ('{"name": "python", "parameters": {"code": "a"}}; {"name": "python", "parameters": {"code": "b"}}', "ab"),
        ('The record is {"name": "Ada"}.', []),
    ],
)
def test_llama_calls(text, codes):
    action = ChatFormat(tokenizer_of("llama3_1")).action(text, TOOLS)
    assert parse_calls(action) == [ToolCall("python", {"code": code}) for code in codes]


def test_lfm2_calls():
    text = """<|tool_call_start|>[python(code='f("a"), g(1)'), other(on=True, x={"y": null})]<|tool_call_end|>"""
    assert parse_calls(ChatFormat(tokenizer_of("lfm2_2_5")).action(text, TOOLS)) == [
        ToolCall("python", {"code": 'f("a"), g(1)'}),
        ToolCall("other", {"on": True, "x": {"y": None}}),
    ]


def test_json_is_an_answer_when_there_are_no_tools():
    assert ChatFormat(tokenizer_of("llama3_1")).action('{"name": "Ada"}', []) == '{"name": "Ada"}'


@pytest.mark.parametrize(
    ("family", "text"),
    [
        ("qwen2_5", '<tool_call>{"name": "python", "arguments": {"code": "pri'),
        ("llama3_1", '{"name": "python", "parameters": {"code": "pri'),
        ("qwen3_coder", "<tool_call>\n<functi"),
        ("gptoss", '<|channel|>commentary to=functions.python<|message|>{"code": "pri'),
        ("gptoss", "<|channel|>commentary to=functions.python"),
        ("gptoss", "<|channel|>commentary to=functions.python<|message|>[1]"),
        ("gemma4", '<|tool_call>call:python{code:<|"|>pri'),
        ("gemma4", "<|tool_call>python"),
        ("lfm2_2_5", "<|tool_call_start|>[pyth"),
        ("lfm2_2_5", "<|tool_call_start|>[python(code=open('x'))]<|tool_call_end|>"),
    ],
)
def test_a_broken_call_is_one_malformed_call_and_never_an_answer(family, text):
    assert [type(call) for call in parse_calls(ChatFormat(tokenizer_of(family)).action(text, TOOLS))] == [MalformedCall]


def test_a_template_without_tools_is_told_of_them_in_the_prompt():
    tokenizer = tokenizer_of("smollm2")
    tree, prompts = play(tokenizer, [tool_call("python", code="a") + END, "42" + END])
    assert json.dumps(TOOLS[0]["function"]) in tokenizer.decode(list(prompts[0]))
    assert tokenizer.decode(list(tree.nodes[1].turn.observation_ids)) == (
        "\n<|im_start|>user\n<tool_response>\nran a\n</tool_response><|im_end|>\n<|im_start|>assistant\n"
    )
    assert tree.leaves[0].turn.reward == 1


@pytest.mark.parametrize("ending", ["<|endoftext|>", "\nUser: and what is"])
def test_a_base_model_stops_after_its_call_and_after_its_answer(ending):
    tokenizer, call = tokenizer_of(), tool_call("python", code="a")
    tree, prompts = play(tokenizer, [f" {call} It printed 7.", f" 42{ending}"])
    assert tokenizer.decode(list(prompts[1])).endswith(
        f"6 * 7?\n\nAssistant: {call}\n\nUser: <tool_response>\nran a\n</tool_response>\n\nAssistant:"
    )
    assert tree.leaves[0].turn.reward == 1


def test_fenced_python_is_an_answer_unless_asked_for():
    tree, _ = play(tokenizer_of("smollm2"), [f"```python\nprint(1)\n```{END}"])
    assert (tree.leaves[0].turn.tool_calls, tree.leaves[0].depth) == (0, 1)


@pytest.mark.parametrize("family", ["smollm2", "qwen2_5"])
def test_fenced_python_runs_at_its_closing_fence(family):
    tokenizer = tokenizer_of(family)
    tree, _ = play(tokenizer, ["So:\n```", "python\nprint(1)\n```\nIt prints 2.", "42" + END], fenced_python=True)
    turn = tree.nodes[1].turn
    assert (turn.text, turn.observation) == ("So:\n```python\nprint(1)\n```", "ran print(1)\n")
    assert tokenizer.decode(list(turn.observation_ids)).startswith(f"{END}\n<|im_start|>user")
    assert tree.leaves[0].turn.reward == 1


def test_a_fence_in_reasoning_does_not_end_the_turn():
    turns = ["<think>\n```", "python\nx\n```", f"\n</think>42{END}"]
    tree, _ = play(tokenizer_of("qwen3"), turns, fenced_python=True)
    assert (tree.leaves[0].turn.reward, tree.leaves[0].depth) == (1, 1)


@pytest.mark.parametrize("family", ["qwen2_5", "gemma", "gptoss", None])
def test_the_system_prompt_is_shown_once_even_without_a_system_role(family):
    tokenizer = tokenizer_of(family)
    prompt = ChatFormat(tokenizer, system_prompt="Be brief.").prompt("Why?", TOOLS)
    assert tokenizer.decode(list(prompt)).count("Be brief.") == 1


@pytest.mark.parametrize("family", ["qwen2_5", "qwen3", "llama3_1", "gptoss", "smollm2", None])
def test_tasks_and_tools_cannot_write_control_tokens(family):
    tokenizer = tokenizer_of(family)
    chat, control = ChatFormat(tokenizer), tokenizer.added_tokens_decoder
    spelt = " ".join(token.content for token in control.values())
    for write in (lambda text: chat.prompt(text, TOOLS), lambda text: chat.between([5], [(text, text)])):
        assert [i for i in write(spelt) if i in control] == [i for i in write("plain") if i in control]
        assert spelt in tokenizer.decode(list(write(spelt)))


def test_sentencepiece_gets_one_start_token_and_no_stray_space():
    core = Tokenizer(models.BPE({text: i for i, text in enumerate(["\u2581", "\n", *map(chr, range(33, 127))])}, []))
    core.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
    core.decoder = decoders.Metaspace(prepend_scheme="first")
    core.add_special_tokens(["<s>", "</s>"])
    core.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", core.token_to_id("<s>"))])
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>")
    chat = ChatFormat(tokenizer)
    prompt = chat.prompt("Why?", [])
    assert list(prompt) == tokenizer.encode("User: Why?\n\nAssistant:")
    assert tokenizer.decode([*prompt[1:], *chat.between([5], [("python", "x</s>y")])]) == (
        "User: Why?\n\nAssistant:\n\nUser: <tool_response>\nx</s>y\n</tool_response>\n\nAssistant:"
    )


def test_glm_ends_a_turn_after_all_its_calls():
    call = "<tool_call>python<arg_key>code</arg_key><arg_value>a</arg_value></tool_call>"
    tree, _ = play(tokenizer_of("glm4_7"), [f"</think>{call}{call}<|observation|>", "</think>42<|user|>"])
    assert (tree.leaves[0].turn.reward, tree.leaves[0].turn.tool_calls) == (1, 2)


def thinking(thought):
    return f"<|channel|>analysis<|message|>{thought}<|end|><|start|>assistant"


def test_gpt_oss_reasons_calls_and_answers_in_the_tokens_of_its_template():
    tokenizer = tokenizer_of("gptoss")
    call = thinking("Try 41.") + ' to=functions.python<|channel|>commentary json<|message|>{"code": "a\\n"}<|call|>'
    answer = thinking("Not 41.") + "<|channel|>final<|message|>42<|return|>"
    tree, prompts = play(tokenizer, [call + "never sampled", answer + "never sampled"])
    exchange = [calling("a\n") | {"thinking": "Try 41."}, result("ran a\n")]
    assert prompts == [rendered(tokenizer, [QUESTION, *exchange * n], TOOLS) for n in range(2)]
    ids, sampled, _ = tree.tokens(tree.leaves[0])
    assert tokenizer.decode([i for i, trained in zip(ids, sampled, strict=True) if trained]) == call + answer
    assert (tree.leaves[0].turn.reward, tree.leaves[0].turn.tool_calls) == (1, 1)


def test_gpt_oss_gets_a_users_reply_right_after_its_answer():
    chat = ChatFormat(tokenizer := tokenizer_of("gptoss"))
    reply = "<|start|>user<|message|>Go on.<|end|><|start|>assistant"
    assert tokenizer.decode(list(chat.between(tokenizer.encode("a<|return|>"), "Go on."))) == reply
    assert tokenizer.decode(list(chat.between(tokenizer.encode("a"), "Go on."))) == "<|end|>" + reply


@pytest.mark.parametrize(
    ("text", "action"),
    [
        ('<|channel|>commentary to=functions.python <|constrain|>json<|message|>{"code": "a"}', "CALL"),
        ("<|channel|>analysis to=python code<|message|>a", "CALL"),
        ("<|channel|>commentary<|message|>Wait.<|end|><|start|>assistant to=python<|message|>a", "CALL"),
        ("<|channel|>final<|message|>Set to=functions.python", "Set to=functions.python"),
        ("<|channel|>final<|message|>42<|end|><|start|>functions.python to=assistant<|message|>7", "42"),
        ("<|channel|>commentary<|message|>42", "42"),
        ("<|channel|>analysis<|message|>42", ""),
    ],
)
def test_gpt_oss_messages(text, action):
    considered = thinking(f"Perhaps 41, or to=python, or {qwen_call('b')}")
    read = ChatFormat(tokenizer_of("gptoss")).action(considered + text, TOOLS)
    assert read == action.replace("CALL", tool_call("python", code="a"))


def test_a_template_that_would_lose_tool_output_is_refused():
    tokenizer = tokenizer_of()
    tokenizer.chat_template = (
        "{% for m in messages %}{{ m.content + (eos_token if m.role == 'user' else ' ') }}{% endfor %}"
    )
    with pytest.raises(ValueError, match="no token ends the assistant's turn"):
        ChatFormat(tokenizer)


@pytest.mark.parametrize("family", sorted(REFUSED))
def test_unsupported_templates_say_so(family):
    with pytest.raises(ValueError, match=r"chat template is not supported: .* Set tokenizer\.chat_template"):
        ChatFormat(tokenizer_of(family))


@pytest.mark.parametrize("family", [family for family in FAMILIES if family not in REFUSED])
def test_every_other_template_carries_a_call_its_result_and_an_answer(family):
    tokenizer, code = tokenizer_of(family), "x = 6\nprint(x * 7)"
    chat = ChatFormat(tokenizer)
    prompt = tokenizer.decode(list(chat.prompt("What is 6 * 7?", TOOLS)))
    assert "What is 6 * 7?" in prompt
    assert "Run code." in prompt

    if "To call one, write <tool_call>" in prompt:
        turn = tool_call("python", code=code)
    else:
        chat_text = tokenizer.apply_chat_template([QUESTION, calling(code)], tokenize=False)
        start = max(chat_text.rfind(tag) for tag in ("<tool_call>", "<|tool_call>", "<|tool_call_start|>", " to="))
        ids = tokenizer.encode(chat_text[start if start >= 0 else chat_text.rindex('{"name"') :])
        turn = chat.text(ids[: next((n + 1 for n, i in enumerate(ids) if i in chat.stop_ids), None)])
    reasoning = "Hm.</think>" if prompt.rstrip().endswith("<think>") else ""
    assert parse_calls(chat.action(reasoning + turn, TOOLS)) == [ToolCall("python", {"code": code})]

    following = tokenizer.decode(list(chat.between([5], [("python", "first-output"), ("python", "second-output")])))
    assert (following.count("first-output"), following.count("second-output")) == (1, 1)
    assert "mark7c1e" not in following
    assert chat.action(reasoning + "It is f(6), g(7).", TOOLS) == "It is f(6), g(7)."


@pytest.mark.parametrize(
    ("text", "cut", "widths"),
    [
        ("ab c<|im_end|>", None, (2, 1, 1, 0)),
        ("\u00e9\U0001f600!", None, (0, 1, 0, 0, 0, 1, 1)),
        ("a\u20ac", -1, (1, 0, 1)),
    ],
)
def test_each_token_has_the_characters_that_it_wrote(text, cut, widths):
    chat = ChatFormat(tokenizer := tokenizer_of("qwen2_5"))
    ids = tokenizer.encode(text, add_special_tokens=False)[:cut]
    assert chat.widths(ids, chat.text(ids)) == widths


def test_a_given_turn_is_encoded_after_the_whole_control_token_that_ends_the_prompt():
    core = Tokenizer(models.WordLevel({"?": 0, "left": 1}, unk_token="?"))  # it would read ">left" as one unknown word
    template = "{% for message in messages %}{{ message.content }}<|end|>{% endfor %}"
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<|end|>", chat_template=template)
    assert ChatFormat(tokenizer)._turn_ids("left", []) == (1, tokenizer.eos_token_id)
