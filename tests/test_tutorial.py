"""The tutorial's commands and code, in the order in which a reader meets them, cut down to a step on a few maps."""

import re
from pathlib import Path

import pytest

from infotree import cli
from infotree.search import load_trees
from tests import manual
from tests.train import toys

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
LESSON, ON_A_GPU = manual.PAGES["tutorial.md"].read_text().split("Move to a GPU\n")
SHORTER = {
    "eval": "--limit 2",
    "explain": "--budget 8",
    "train": "--max_steps 1 --eval_seeds 2 --eval_steps 1 --repeatable_trees --use_cpu",
}


@pytest.fixture(autouse=True)
def _clone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("configs", "examples"):
        Path(name).symlink_to(manual.ROOT / name)


def follow(text, more_flags):
    names = {"__name__": __name__}
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, names)
            continue
        for program, *words in manual.commands(block):
            if program == "accelerate":  # train.py has the flags of `infotree train`
                program, words = "infotree", ["train", *words[words.index("train.py") + 1 :]]
            if program == "infotree":
                cli.main([*words, *more_flags.get(words[0], "").split()])
    return names


def save_tiny_model(name):
    """A folder is found before a hub's repository of the same name."""
    toys.save_model(name, words=["?", " left", " down", " right", " up"])


def assert_followed(names):
    assert names["mixed"]
    for run in ("runs/lake", "runs/lake-flat"):
        assert [len(tree.leaves) for tree in load_trees(f"{run}/trees")][:1] == [8]
        assert {tree.step for tree in load_trees(f"{run}/eval")} == {0, 1}
    for path in ("lake-before/summary.json", "lake-after/summary.json", "lake/report.html", "compared.html"):
        assert Path("runs", path).stat().st_size


def test_the_lesson_with_a_tiny_model():
    save_tiny_model(MODEL)
    assert_followed(follow(LESSON, SHORTER))


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_lesson_with_the_model_from_the_hub():
    assert_followed(follow(LESSON, SHORTER | {"train": SHORTER["train"] + " --prompts_per_step 1"}))


@pytest.mark.slow
def test_the_commands_for_a_gpu_run_on_a_cpu():
    save_tiny_model("Qwen/Qwen2.5-1.5B-Instruct")
    follow(ON_A_GPU, SHORTER)
    assert Path("runs/lake-gpu/adapter_model.safetensors").is_file()


def test_the_environment_on_the_page_is_the_example():
    assert (manual.ROOT / "examples" / "lake.py").read_text().endswith(manual.blocks("tutorial.md", "python")[0])
