import json

import pytest


@pytest.fixture(autouse=True)
def no_hub(monkeypatch, tmp_path):
    """No test here may reach the hub or fill the user's cache."""
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("datasets.config.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / ".cache")


@pytest.fixture
def rows():
    return [
        {"id": "a", "problem": "What is five squared?", "answer": "025"},
        {"id": "b", "problem": "Halve 1, «s'il vous plaît» 🙂", "answer": r"\frac{1}{2}"},
    ]


@pytest.fixture
def write(tmp_path):
    """Writes text, bytes or JSON Lines under the test's folder, and returns the path."""

    def write(name, content):
        if isinstance(content, list):
            content = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in content)
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
