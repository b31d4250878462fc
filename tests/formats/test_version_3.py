"""The tree records of version 3 open whole, and export as they did."""

from dataclasses import asdict
from pathlib import Path

import pytest

from infotree import cli
from infotree.search import load_trees
from tests.formats.write_version_3 import tree

FOLDER = Path(__file__).with_name("version-3")


def test_every_field_is_read():
    [stored] = load_trees(FOLDER / "tree.jsonl")
    assert asdict(stored) == asdict(tree())


@pytest.mark.parametrize("kind", ["sft", "dpo"])
def test_an_export_keeps_its_format(tmp_path, kind):
    cli.main(["export", str(FOLDER / "tree.jsonl"), "--format", kind, "--output", str(tmp_path / "rows.jsonl")])
    assert (tmp_path / "rows.jsonl").read_bytes() == (FOLDER / f"{kind}.jsonl").read_bytes()
