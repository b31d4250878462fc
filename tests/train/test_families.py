"""Every family in docs/models.md goes through `train.py`, and its row of the table says what happened."""

import json
import re
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText, AutoTokenizer

from infotree import Task, ToolEnv
from infotree.agents import TransformersPolicy
from infotree.agents.policies.transformers.cached_stream import CachedStream
from infotree.search import load_trees
from infotree.train import script
from infotree.train.packing.layout import Layout
from infotree.train.update.micro_batches import MicroBatcher
from tests.train import toys
from tests.train.architectures import FAMILIES, save

PAGE = Path(__file__).parents[2] / "docs" / "models.md"
LORA = ["--use_peft", "--lora_r", "2"]


class Chat(ToolEnv):
    """Three turns of any text, for a reward that is as good as random."""

    def load_tasks(self):
        return [Task("0", "Say something.")]

    def setup(self, task):
        self.said = []

    def user_reply(self, task, message):
        self.said.append(message)
        return "Go on." if len(self.said) < 3 else None

    def grade(self, task, answer):
        return sum(map(ord, "".join(self.said))) % 11 / 5 - 1


def table():
    rows = re.findall(r"^\| (.+?) \| `(\w+)` \|.*\| (yes|no) \| (yes|no) \|$", PAGE.read_text(), re.MULTILINE)
    return {name: (kind, cache == "yes", packing == "yes") for name, kind, cache, packing in rows}


def arguments(model, run):
    flags = f"--model_name_or_path {model} --env {__name__}:Chat --output_dir {run} --max_steps 2 --num_generations 8"
    flags += " --prompts_per_step 1 --max_completion_length 400 --learning_rate 1e-2 --use_cpu --repeatable_trees"
    return [*flags.split(), "--disable_tqdm", "true", "--save_strategy", "no"]


def record_calls(monkeypatch, owner, name):
    """Return a list that gets the object and the result of each call of this method."""
    calls, method = [], getattr(owner, name)

    def recorded(self, *args, **kwargs):
        calls.append((self, result := method(self, *args, **kwargs)))
        return result

    monkeypatch.setattr(owner, name, recorded)
    return calls


def test_the_table_lists_the_families_that_are_tried():
    assert {name: row[0] for name, row in table().items()} == {name: each.kind for name, each in FAMILIES.items()}


@pytest.mark.slow
@pytest.mark.parametrize("lora", [False, True], ids=["full", "lora"])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_trains_as_the_table_says(name, lora, tmp_path, monkeypatch, caplog):
    family, run = FAMILIES[name], tmp_path / "run"
    model = save(family, tmp_path / "model")
    streams = record_calls(monkeypatch, TransformersPolicy, "stream")
    batches = record_calls(monkeypatch, MicroBatcher, "micro_batch")
    scores = record_calls(monkeypatch, Layout, "score")
    script.main(arguments(model, run) + LORA * lora)

    trees = list(load_trees(run / "trees"))
    assert [(len(tree.leaves), tree.errors) for tree in trees] == [(8, []), (8, [])]
    assert any(len(node.children) > 1 for tree in trees for node in tree.nodes[1:]), "nothing forked"

    # The second step's tokens were sampled by weights that the first had changed.
    trained, logprobs = [batch for _, batch in batches if batch.weight], {layout: found[0] for layout, found in scores}
    assert len(trained) >= 2
    for batch in trained:
        gaps = (logprobs[batch.layout] - batch.inputs["sampling_per_token_logps"]) * batch.inputs["completion_mask"]
        assert gaps.abs().max() < 1e-4

    (cached,) = {isinstance(stream, CachedStream) for _, stream in streams}
    (packed,) = {batch.layout.paths is not None for batch in trained}
    assert (family.kind, cached, packed) == table()[name]
    warnings = [record for record in caplog.records if record.getMessage().startswith("This model")]
    assert len(warnings) == (not (cached and packed))

    # What `infotree eval` loads from the run is the trained model.
    ids, used = torch.arange(1, 20)[None], streams[0][0].model.eval()
    with torch.no_grad():
        before, after = (TransformersPolicy.load(str(path)).model(ids).logits for path in (model, run))
        torch.testing.assert_close(after, used(ids).logits, atol=1e-4, rtol=0)
    assert (after - before).abs().max() > 1e-2


@pytest.mark.skipif(find_spec("torchvision") is not None, reason="the processors load")
@pytest.mark.parametrize("name", ["Qwen3.5", "Gemma 4"])
@pytest.mark.slow_after_first
def test_without_torchvision_a_model_reads_text_and_keeps_its_processors_files(name, tmp_path, caplog):
    model, run = Path(save(FAMILIES[name], tmp_path / "model")), tmp_path / "run"
    template = (model / "chat_template.jinja").read_text()
    (model / "chat_template.jinja").unlink()
    (model / "chat_template.json").write_text(json.dumps({"chat_template": template}))  # as in older checkpoints
    trainer = script.build_trainer(arguments(model, run))
    assert trainer.processing_class.chat_template == template
    assert caplog.text.count("is shown no pictures") == 1
    assert trainer.args.ddp_find_unused_parameters
    trainer.save_model()
    assert (run / "preprocessor_config.json").read_text() == (model / "preprocessor_config.json").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AutoModelForCausalLM, AutoModelForImageTextToText])
def test_an_adapter_is_loaded_on_the_whole_model_or_its_text_model_as_it_was_trained(kind, tmp_path):
    base, run, ids = save(FAMILIES["Qwen3.5"], tmp_path / "model"), tmp_path / "run", torch.arange(1, 20)[None]
    config = LoraConfig(target_modules=["v_proj"], init_lora_weights=False, task_type="CAUSAL_LM")
    trained = get_peft_model(kind.from_pretrained(base), config).eval()
    trained.save_pretrained(run)
    AutoTokenizer.from_pretrained(base).save_pretrained(run)
    with torch.no_grad():
        before, after = (TransformersPolicy.load(str(path)).model(ids).logits for path in (base, run))
        torch.testing.assert_close(after, trained(ids).logits, atol=1e-4, rtol=0)
    assert (after - before).abs().max() > 1e-2
    for peft_config in (config, None):
        trainer = toys.make_trainer(tmp_path / "next", str(run), Chat(), {"peft_config": peft_config})
        torch.testing.assert_close(trainer.model.eval()(ids).logits, after, atol=1e-4, rtol=0)
