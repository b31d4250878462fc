import json
import shutil
from dataclasses import make_dataclass
from functools import partial

import gymnasium
import numpy as np
import pytest
from safetensors.numpy import save_file

from infotree import Task, ToolEnv
from infotree.envs.making import EpisodeOptions, ready
from infotree.envs.programs.env import ProgramEnv
from infotree.evaluation import digests
from infotree.evaluation.fingerprints import differences, env_fingerprint, weights_fingerprint
from infotree.evaluation.redaction import redacted


class Quiz(ToolEnv):
    def __init__(self, level=1, api_key=None, helper=None, words=None, num_threads=1, note="", **options):
        self._level, self.api_key, self.helper, self.words = level, api_key, helper, words
        self.num_threads, self.note = num_threads, note
        super().__init__(**options)

    def load_tasks(self):
        return [Task("a", "?", metadata={"tests": self.data, "object": object()})]


class Game:
    def __init__(self, size=3):
        self.size = size

    def reset(self, seed=None):
        return "", {}

    def step(self, action):
        return "", 1, True, False, {}


def changes(old, new):
    return differences(json.loads(json.dumps(env_fingerprint(old), allow_nan=False)), env_fingerprint(new))


def save_weights(folder, changed=None):
    folder.mkdir(exist_ok=True)
    tensors = {f"layer{n}": np.zeros(8 if n % 2 else 50_000, np.float32) for n in range(10)}
    if changed is not None:
        tensors[f"layer{changed}"] += 1
    save_file(tensors, folder / "model.safetensors")
    return str(folder)


@pytest.mark.parametrize("is_large", [False, True])
def test_weights_are_known_by_their_contents(tmp_path, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr(digests, "_WHOLE", 10_000)
        monkeypatch.setattr(digests, "_PROBES", 12)
    first = weights_fingerprint(save_weights(tmp_path / "a"))
    (tmp_path / "a/training_args.bin").write_text("other")
    assert weights_fingerprint(str(shutil.copytree(tmp_path / "a", tmp_path / "b"))) == first
    assert len({first, *(weights_fingerprint(save_weights(tmp_path / "a", n)) for n in range(10))}) == 11


def test_an_adapter_changes_with_its_base(tmp_path):
    adapter = save_weights(tmp_path / "adapter")
    config = {"base_model_name_or_path": save_weights(tmp_path / "base")}
    (tmp_path / "adapter/adapter_config.json").write_text(json.dumps(config))
    first = weights_fingerprint(adapter)
    save_weights(tmp_path / "base", 1)
    assert weights_fingerprint(adapter) != first


def test_a_hub_id_gives_its_cached_commit(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    for name, text in {"refs/main": "abc", "snapshots/abc/config.json": "{}"}.items():
        (path := tmp_path / "models--org--name" / name).parent.mkdir(parents=True)
        path.write_text(text)
    assert weights_fingerprint("org/name") == "revision abc"
    assert [weights_fingerprint(name) for name in ("org/other", "./nomodel", "", str(tmp_path))] == [None] * 4


def test_changed_arguments_are_named():
    assert changes(Quiz(), Quiz(level=2, max_tool_calls=9)) == [
        "max_tool_calls was 5 and is now 9",
        "level was 1 and is now 2",
    ]
    assert changes(Quiz(data="x"), Quiz(data="y")) == ["task_data changed"]
    row = make_dataclass("Row", ["patch", "folder"])
    assert changes(Quiz(data=row("x", "a")), Quiz(data=row("y", "a"))) == ["task_data changed"]
    assert changes(Quiz(data=row("x", "a")), Quiz(data=row("x", "b"))) == []
    assert changes(ready(Game()), ready(Game(4))) == ["size was 3 and is now 4"]
    assert changes(ready(Game()), ready(Game(), options=EpisodeOptions(max_turns=2, win_reward=3))) == [
        "max_turns was unset and is now 2",
        "win_reward was 1.0 and is now 3",
    ]
    make = partial(gymnasium.make, "InfoTree/Practice-v0", size=2)
    assert changes(make(), make(image="other")) == ["image was unset and is now 'other'"]
    assert changes(make(), make(max_tool_calls=5, executor="unsafe")) == []


def test_a_programs_arguments_count():
    def program(task, endpoint, rounds):
        return True

    old, new = (ProgramEnv(partial(program, rounds=n), [{"q": 1}]) for n in (1, 2))
    assert changes(old, new) == ["function.rounds was 1 and is now 2"]


def test_a_file_stands_for_its_contents(tmp_path):
    for name, text in {"a": "one", "copy": "one", "other": "two"}.items():
        (tmp_path / name).write_text(text)
    assert changes(Quiz(words=tmp_path / "a"), Quiz(words=str(tmp_path / "copy"))) == []
    assert changes(Quiz(words=tmp_path / "a"), Quiz(words=tmp_path / "other")) == ["words changed"]


def test_secrets_addresses_and_infrastructure_do_not_count():
    old = Quiz(api_key="hunter2", helper=object(), words={"hf_token": "hunter2"}, note="db://me:hunter2@here/x")
    new = Quiz(api_key="b", helper=object(), words={}, note="db://there/x", num_threads=8, executor="unsafe")
    assert changes(old, new) == []
    assert "hunter2" not in json.dumps(env_fingerprint(old))


def test_an_entry_that_an_older_record_lacks_is_no_difference():
    assert differences({"a": 1}, {"a": 1, "b": 2}) == []
    assert differences({"a": {}}, {"a": {"b": 2}}) == ["a.b was unset and is now 2"]


def test_redaction_keeps_everything_but_secrets():
    kept = {"max_tokens": 5, "reward_key": "r", "eos_token": "e", "author": "A token of thanks", "tokenizer": "t"}
    secrets = {"headers": {"X": "s"}, "OPENAI_API_KEY": "s", "server": ["run", "--api-key", "s", "--port", "1"]}
    secrets |= {"url": "http://me:s@host/x?key=s&page=2", "command": "A_TOKEN=s run --password s now"}
    assert redacted(kept | secrets) == kept | {
        "server": ["run", "--api-key", "[hidden]", "--port", "1"],
        "url": "http://[hidden]@host/x?key=[hidden]&page=2",
        "command": "A_TOKEN=[hidden] run --password [hidden] now",
    }
