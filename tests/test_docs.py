"""The manual's code runs, its commands parse and its links lead somewhere."""

import json
import re
import shutil
from pathlib import Path

import pytest

from infotree import cli
from infotree.envs.benchmarks.agentbench import download
from infotree.envs.host.cache import cache_folder
from infotree.search import load_trees
from infotree.train import script
from tests import manual
from tests.train import toys
from tests.train.drop_in import scripts

# A page is one program, except for these, in which each section is. The tables below name one as "page.md#anchor".
BY_SECTION = ("environments.md", "sandboxes.md")
PARTS = [
    part
    for page in manual.PAGES
    for part in ([f"{page}#{anchor}" for anchor in manual.sections(page)] if page in BY_SECTION else [page])
]

# These run in test_tutorial.py, or with the tests of their topics.
ELSEWHERE = ("gpus.md", "programs.md", "sandboxes.md#e2b", "sandboxes.md#ray", "tutorial.md", "vllm.md")
# What must hold afterwards, for a page that does not assert it itself.
AFTERWARDS = {
    "README.md": lambda names: names["reward"] == 1,
    "environments.md#agentbench-os": lambda names: names["reward"] == 1,
    "models.md": lambda names: callable(names["MyPolicy"].generate),
    "file-formats.md": lambda names: names["tree"].leaves,
    "writing-a-strategy.md": lambda _: [len(tree.leaves) for tree in load_trees("trees.jsonl")] == [16] * 3,
    "training.md": lambda names: names["trainer"].state.global_step == 3,
    "viewing.md": lambda _: Path("first-step.html").stat().st_size,
}
SHORTER = {
    "repositories.md": {
        "git add .": "(echo '[pytest]'; echo addopts=--disable-plugin-autoload) > pytest.ini; git add ."
    },
    "exporting.md": {"max_steps=1,": "max_steps=1, use_cpu=True,"},
}
DOCKER = ("environments.md#agentbench-os", "environments.md#harbor", "sandboxes.md#whole-machines")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A folder is found before a hub's repository of the same name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    monkeypatch.setenv("INFOTREE_CACHE", str(tmp_path / "cache"))
    toys.save_model("Qwen/Qwen2.5-1.5B-Instruct")
    shutil.copytree(manual.ROOT / "tests" / "formats" / "version-1" / "run", "run")
    shutil.copy(manual.ROOT / "tests" / "formats" / "version-3" / "sft.jsonl", "wins.jsonl")
    task = {"description": "What is the newest file in /root?", "evaluation": {"match": "log"}}
    for path, content in {
        Path("HuggingFaceH4/MATH-500/test.jsonl"): {"problem": "1 + 1", "answer": "2"},
        cache_folder("agentbench") / download.COMMIT / "data" / "dev.json": [task, task],
    }.items():
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(content))


@pytest.mark.parametrize(
    "part",
    [
        pytest.param(part, marks=[pytest.mark.docker] * (part in DOCKER))
        for part in PARTS
        if manual.blocks(part, "python") and part not in ELSEWHERE
    ],
)
def test_the_python_runs(part, folder):
    names = manual.run(part, SHORTER.get(part))
    assert AFTERWARDS[part](names) if part in AFTERWARDS else "assert" in "".join(manual.blocks(part, "python"))
    if "env" in names:
        names["env"].close()


@pytest.mark.parametrize("side", [pytest.param("-", marks=pytest.mark.slow), "+"])
def test_both_sides_of_the_readmes_switch_from_trl_run(side, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for part in scripts.model_and_tokenizer():
        part.save_pretrained("model")
    monkeypatch.setattr("sys.argv", ["trl_script.py", "model"])
    example = (manual.ROOT / "examples" / "trl_script.py").read_text().partition("trainer = ")[0]
    exec(compile(example, manual.ROOT / "examples" / "trl_script.py", "exec"), its := {})
    names = {"model": "model", "reward_funcs": its["correct"], "tools": [its["multiply"]]}
    names["dataset"] = its["Dataset"].from_list(its["rows"])
    [switch] = manual.blocks("README.md", "diff")
    code = "\n".join(line[1:] for line in switch.splitlines() if line.startswith(side))
    short = '"run", use_cpu=True, max_steps=1, max_completion_length=8'
    exec(code.replace('"run"', short), names)
    assert names["trainer"].train().global_step == 1


def commands(program):
    lines = [line for page in manual.PAGES for block in manual.blocks(page, "sh") for line in manual.commands(block)]
    lines = [words for words in lines if words[:1] != ["python"] or program in words[:2]]  # not a script's argument
    found = [words[words.index(program) + 1 :] for words in lines if program in words]
    assert found
    return found


def test_the_commands_parse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("configs").symlink_to(manual.ROOT / "configs")
    Path("first").symlink_to(manual.ROOT / "tests/formats/version-1/run/checkpoint-2")  # has an allocator
    Path("mine.py").write_text(manual.blocks("writing-a-strategy.md", "python")[0])
    Path("run.yaml").write_text(manual.blocks("training.md", "yaml")[0])
    for words in [*commands("infotree"), *(["train", *flags] for flags in commands("train.py"))]:
        if words[0] == "train":
            options = script.parse([*words[1:], "--use_cpu"])[0]
            assert options.env or options.agent
        else:
            assert cli._parse(words).run
    assert all(Path(flags[0]).is_file() for flags in commands("--config_file"))


@pytest.mark.parametrize("page", manual.PAGES.values(), ids=manual.PAGES)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            assert anchor in manual.sections(target.name), f"{name}#{anchor}"
