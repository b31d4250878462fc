"""Under every chat template, a call's arguments reach the tool unchanged, and the prompt shows the whole schema."""

import enum
import functools
import json
import random
import time
from typing import Annotated, Any, Literal

import pytest
from jinja2 import TemplateError
from pydantic import BaseModel, Field

from infotree import Task, ToolEnv, tool, tool_call
from infotree.agents import ChatFormat
from infotree.envs.calls import ToolCall, parse_calls
from infotree.envs.schema import inlined
from tests.agents.chat.test_chat_format import REFUSED
from tests.agents.families import TEMPLATES, tokenizer_of

# One template for each way of writing values. The others are slow only because there are over 200.
QUICK = ["qwen2_5", "qwen3_coder", "qwen3_coder_v2", "qwen3_6", "glm4_7", "gemma4", "gptoss", "llama3_1", "lfm2_2_5"]
QUICK += ["lfm2_v2", "mistral_large_4"]
EVERY_TEMPLATE = [
    pytest.param(path.stem, marks=() if path.stem in QUICK else pytest.mark.slow)
    for path in sorted(TEMPLATES.glob("*.jinja"))
    if path.stem.removesuffix("_training") not in REFUSED
]


class Board(enum.Enum):
    HALF = "half_board"
    FULL = "full_board"


class Stay(BaseModel):
    nights: int = Field(le=9137, description="How long to stay.")
    board: Board = Board.HALF


class Cat(BaseModel):
    kind: Literal["a_cat"]
    lives_left: Literal[7001, 7002]


class Dog(BaseModel):
    kind: Literal["a_dog"]
    puppies: "list[Dog]" = []


class Hotel(ToolEnv):
    def load_tasks(self):
        return [Task(id="1", prompt="Go.")]

    def setup(self, task):
        self.received = []

    def grade(self, task, answer):
        return False

    @tool
    def keep(
        self,
        text: str = "",
        whole: int = 0,
        real: float = 0.0,
        flag: bool = False,
        texts: list[str] = (),
        mapping: dict[str, Any] | None = None,
        stay: Stay | None = None,
        choice: Literal["1", "true", 2, None] = 2,
        maybe: str | None = "",
        either: int | str = 0,
        anything: Any = None,
    ) -> str:
        """Keep the arguments."""
        self.received.append({name: value for name, value in locals().items() if name != "self"})
        return "Kept."

    @tool
    def book(
        self,
        stay: Stay,
        pet: Annotated[Cat | Dog, Field(discriminator="kind")],
        by_room: dict[str, Literal["sea_view", "no_view"]],
        pairs: list[tuple[Literal["first_item"], Literal[8001, 8002]]],
        floor: Literal[9001, 9002] = 9001,
        payment: Literal["in_cash", "by_card"] | None = None,
    ) -> str:
        """Book a room.

        Args:
            floor: Which storey.
        """
        return repr(stay)


TOOLS = Hotel().reset()[1]["tools"]
SHOWN = """stay nights 9137 board half_board full_board pet kind a_cat a_dog lives_left 7001 7002 puppies by_room
sea_view no_view pairs first_item 8001 8002 floor 9001 9002 payment in_cash by_card""".split()  # noqa: SIM905

TEXT = ["    ", "\t", "\n", "\r\n", " ", "return total", "é🙂", "\\", "\\n", '"', "'", "<", ">", "&amp;", "\0", "\x01"]
TEXT += [*"{}[]():,=", "007", "5", "1.50", "null", "None", "true", "NaN", '{"a": 1}', "[1]", "```"]
MARKUP = ["</parameter>", "<parameter=maybe>", "</function>", "<function=keep>", "<tool_call>", "</tool_call>"]
MARKUP += ["</arg_value>", "<arg_key>", "<think>", "</think>", '<|"|>', "<tool_call|>", "<channel|>", "<|message|>"]
MARKUP += ["\n</parameter>\n</function>\n</tool_call>", "</arg_value></tool_call>", "')]<|tool_call_end|>"]
MARKUP += ["f('a'), g(x='b')"]


def draw_arguments(rng, pieces):
    def text():
        return "".join(rng.choices(pieces, k=rng.randrange(5)))

    def unlike_others():  # where strings have no quotes, the string "5" and the number 5 are written alike
        return text() + "x"

    def number():
        return rng.choice([0.5, -1e-7, 3e20, 2.0])

    def value(depth=2):
        kinds = [text, number, lambda: rng.choice([None, True, False, -3, 10**20])]
        kinds += [lambda: [value(depth - 1) for _ in range(rng.randrange(3))], lambda: mapping(depth - 1)] * (depth > 0)
        return rng.choice(kinds)()

    def mapping(depth=2):
        keys = ["a", "two words", "12:30", "x,y", "é", "type", "", *([text()] if MARKUP[0] in pieces else [])]
        return {key: value(depth) for key in rng.sample(keys, rng.randrange(3))}

    kinds = {
        "text": text,
        "whole": lambda: rng.choice([0, -7, 10**20]),
        "real": number,
        "flag": lambda: rng.random() < 0.5,
        "texts": lambda: [text() for _ in range(rng.randrange(3))],
        "mapping": lambda: rng.choice([None, mapping(), mapping()]),
        "stay": lambda: {"nights": rng.randrange(9), "board": "full_board"},
        "choice": lambda: rng.choice(["1", "true", 2, None]),
        "maybe": lambda: rng.choice([None, "5", "true", "[1]", " null", unlike_others()]),
        "either": lambda: rng.choice([5, "007", " 5", "1.5", "null", unlike_others()]),
        "anything": lambda: unlike_others() if isinstance(drawn := value(), str) else drawn,
    }
    return {name: kinds[name]() for name in ["text", *rng.sample(sorted(kinds), rng.randrange(4))][rng.randrange(2) :]}


@functools.cache
def chat_of(family):
    return ChatFormat(tokenizer_of(family, **{"eos": "</assistant>"} if family.startswith("laguna") else {}))


def step(family, turn):
    """The arguments that `keep` got, as JSON so that 1 differs from 1.0 and True, and what the model is told."""
    env = Hotel()
    env.reset()
    observation, _, terminated, _, _ = env.step(chat_of(family).action(turn, TOOLS))
    return as_json(env.received), None if terminated else observation


def as_json(calls):
    return [json.dumps(call, sort_keys=True, default=lambda model: model.model_dump(mode="json")) for call in calls]


def as_received(*calls):
    names = list(TOOLS[0]["function"]["parameters"]["properties"])
    return as_json(dict(zip(names, Hotel.keep.__defaults__, strict=True)) | call for call in calls)


def written(family, *calls):
    return chat_of(family)._template.as_sampled("", [("keep", call) for call in calls])[0]


@pytest.mark.parametrize("family", EVERY_TEMPLATE)
def test_arguments_arrive_unchanged_or_the_model_is_told(family):
    chat, rng = chat_of(family), random.Random(family)
    is_native = "To call one, write" not in chat._tokenizer.decode(list(chat.prompt("Go.", TOOLS)))
    for n in range(100):
        has_markup = n % 2
        calls = [draw_arguments(rng, TEXT + MARKUP * has_markup) for _ in range(1 + (n % 5 == 0))]
        calls = calls[:1] if family.startswith(("llama3", "gptoss")) else calls  # they write one call a turn
        reasoning = "</think>" * chat._template.opens_reasoning
        turn = written(family, *calls) if is_native else reasoning + "".join(tool_call("keep", **c) for c in calls)
        received, told = step(family, turn)
        if received != as_received(*calls):
            # Only markup, or a quote that the template does not escape, may keep a call from running.
            assert has_markup or getattr(chat._reader, "_raw_quote", None), turn
            assert "Error: " in told, turn
            assert set(received) <= set(as_received(*calls)), turn


@pytest.mark.parametrize("family", EVERY_TEMPLATE)
def test_a_call_in_the_templates_own_format_is_never_graded_as_the_answer(family):
    try:
        turn = written(family, {"text": "a marker"})
    except TypeError:  # this template takes arguments only as JSON text
        turn = written(family, '{"text": "a marker"}')
    except TemplateError:  # this one writes no calls, and refuses an empty turn
        turn = ""
    received, told = step(family, turn)
    if "a marker" in turn:
        assert received == as_received({"text": "a marker"}) or "<tool_call>" in told
    assert step(family, chat_of(family)._template.as_sampled("It is 42.", [])[0]) == ([], None)


@pytest.mark.parametrize("family", EVERY_TEMPLATE)
@pytest.mark.parametrize("with_references", [False, True])
def test_the_prompt_shows_every_field_and_allowed_value(family, with_references):
    chat, book = chat_of(family), TOOLS[1]
    if with_references:  # as an MCP server lists it
        schema = book["function"]["parameters"]
        stay = {"$ref": "#/$defs/Stay"}
        definitions = schema["$defs"] | Stay.model_json_schema()["$defs"] | {"Stay": Stay.model_json_schema()}
        schema = schema | {"properties": schema["properties"] | {"stay": stay}, "$defs": definitions}
        book = book | {"function": book["function"] | {"parameters": schema}}
    prompt = chat._tokenizer.decode(list(chat.prompt("Go.", [book])))
    assert [part for part in [*SHOWN, "How long to stay.", "Which storey.", "Book a room."] if part not in prompt] == []
    assert "stay: any" not in prompt


def test_a_schema_is_inlined_as_far_as_it_can_be():
    assert "$ref" not in json.dumps(TOOLS[0])
    assert inlined(Dog.model_json_schema())["properties"]["puppies"]["items"] == {"$ref": "#/$defs/Dog"}
    doubling = {f"d{n}": {"anyOf": [{"$ref": f"#/$defs/d{n + 1}"}] * 2} for n in range(60)}
    assert len(json.dumps(inlined({"$ref": "#/$defs/d0", "$defs": doubling}))) < 20_000


@pytest.mark.parametrize("family", ["qwen3_coder", "glm4_7", "gemma4", "lfm2_2_5"])
@pytest.mark.parametrize(
    "arguments",
    [
        {"text": "    return total"},
        {"text": "\n\ta\n\n"},
        {"text": "a </parameter> b </arg_value> c </tool_call>"},
        {"text": "print('a\\n')", "whole": 1},
        {"stay": {"nights": 2, "board": "half_board"}},
    ],
    ids=str,
)
def test_these_arguments_arrive(family, arguments):
    assert step(family, written(family, arguments)) == (as_received(arguments), "Kept.")


@pytest.mark.parametrize(
    ("family", "turn"),
    [
        ("qwen3_coder", "Let me see.\n<function=keep>\n<parameter=text>\na\n</parameter>\n</function>\n</tool_call>"),
        ("qwen3_coder", "<function=keep><parameter=text>a</parameter></function>"),
        ("qwen3_coder", "<tool_call><function=keep><parameter=text>a</parameter></tool_call> Done."),
        ("gemma4", '<|tool_call>call:keep{ "text": "a", whole: 0 }<tool_call|>'),
        ("gemma4", 'Or <|tool_call>call:keep{}<tool_call|>?<channel|><|tool_call>call:keep{text:"a"}<tool_call|>'),
        ("lfm2_2_5", '<|tool_call_start|>[keep(text="\\x61")]<|tool_call_end|>'),
    ],
)
def test_a_call_that_is_written_loosely_runs(family, turn):
    assert step(family, turn) == (as_received({"text": "a"}), "Kept.")


@pytest.mark.parametrize(
    ("family", "turn", "shown"),
    [
        ("qwen3_coder", "<function=keep><parameter=text>a<parameter=whole>1</parameter></function>", "<function=NAME>"),
        ("qwen3_coder", "<tool_call><function=keep><parameter=text>a</function></tool_call>", "<function=NAME>"),
        ("qwen3_coder", "<tool_call><function=keep></function></tool_call><tool_call>kee", "<function=NAME>"),
        ("glm4_7", "keep<arg_key>text</arg_key><arg_value>a</arg_value></tool_call>", "<arg_key>ARGUMENT"),
        ("gemma4", "<|tool_call>call:keep{whole:1,whole:2}<tool_call|>", "'whole' is given twice"),
        ("gemma4", "<|tool_call>call:keep{mapping:{a:b,c:1}}<tool_call|>", "call:NAME"),
        ("lfm2_v2", "<|tool_call_start|>[keep(anything={1})]<|tool_call_end|>", "[NAME("),
        ("lfm2_v2", "<|tool_call_start|>[keep(texts=['a' 'b'])]<|tool_call_end|>", "[NAME("),
        ("qwen3_coder", '<function=keep><parameter=texts>["a"\n"b"]</parameter></function>', "valid array"),
    ],
)
def test_a_broken_call_runs_nothing_and_is_told_its_own_format(family, turn, shown):
    received, told = step(family, turn)
    assert (received, shown in told) == ([], True)


@pytest.mark.parametrize("family", ["qwen3_coder", "glm4_7", "gemma4", "lfm2_2_5"])
def test_a_name_may_hold_a_hyphen_or_be_a_python_keyword(family):
    turn = chat_of(family)._template.as_sampled("", [("get-weather", {"from": "a"})])[0]
    assert parse_calls(chat_of(family).action(turn, TOOLS)) == [ToolCall("get-weather", {"from": "a"})]


def test_reasoning_is_not_graded_and_an_answer_may_quote_xml():
    gemma, answer = chat_of("gemma4"), "Close it with </parameter></function>."
    assert [gemma.action("<|channel>thought\n41<channel|>42", tools) for tools in (TOOLS, [])] == ["42", "42"]
    assert gemma.action("<|channel>thought\n41", TOOLS) == ""
    assert chat_of("qwen3_coder").action(answer, TOOLS) == answer


def test_an_unknown_format_is_read_with_the_tokenizers_response_template():
    tokenizer = tokenizer_of("qwen2_5", eos="<|im_end|>")
    tokenizer.chat_template = tokenizer.chat_template.replace("tool_call>", "my_tool_call>")
    calls = {"open": "<my_tool_call>", "close": "</my_tool_call>", "repeats": True, "content": "json"}
    calls["transform"] = {"type": "function", "function": "{content}"}
    fields = {"tool_calls": calls, "content": {"close": "<|im_end|>", "content": "text"}}
    tokenizer.response_template = {"start_anchor": "<|im_start|>assistant\n", "fields": fields}
    call = tool_call("keep", text=" a")
    assert ChatFormat(tokenizer).action(call.replace("tool_call>", "my_tool_call>"), TOOLS) == call


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "start", "piece"),
    [
        ("qwen3_coder", "", "<function=keep> "),
        ("qwen3_coder", "<function=keep><parameter=text>", "</parameter> "),
        ("glm4_7", "", "<tool_call>keep</tool_call>"),
        ("gemma4", "<|tool_call>call:keep{", "a:"),
        ("gemma4", "<|tool_call>call:keep{a:", "["),
        ("lfm2_2_5", "<|tool_call_start|>[keep(text='", "', "),
        ("lfm2_v2", "<|tool_call_start|>[keep(text=", "'''\\"),
        ("lfm2_v2", "<|tool_call_start|>[keep(texts=[", "\\'''x' "),
    ],
)
def test_a_long_turn_is_read_in_linear_time(family, start, piece):
    def seconds(size):
        begun = time.process_time()
        chat_of(family).action(start + piece * (size // len(piece)), TOOLS)
        return time.process_time() - begun

    assert seconds(300_000) < 40 * seconds(30_000) + 0.5
