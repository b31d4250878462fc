import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import retrieval
from infotree import tool_call
from infotree.envs.web import Corpus, index
from infotree.errors import InfrastructureError
from infotree.search import TreeSearchEnv

ROWS = [{"title": "Skua", "text": "A pirate. It steals fish."}, {"title": "Puffin", "text": "It nests in Ísland."}]
MAPPING = {"Skua": ["A pirate.", " It steals fish."], "Puffin": ["It nests in Ísland."]}
FILES = {
    "rows.jsonl": ROWS,
    "rows.json": json.dumps(ROWS),
    "mapping.json": json.dumps(MAPPING),
    "windows.json": json.dumps(MAPPING, ensure_ascii=False).encode("utf-16"),
    "rows.csv": "Title,Text\nSkua,A pirate. It steals fish.\nPuffin,It nests in Ísland.\n",
}


@pytest.mark.parametrize("source", [ROWS, MAPPING, *FILES])
def test_each_layout_can_be_searched_and_browsed(make, write, source):
    env = make(corpus=write(source, FILES[source]) if isinstance(source, str) else source)
    assert env.call("search", query="NESTING island") == "1. Puffin\ncorpus://2\nIt nests in Ísland."
    assert env.call("browse", url="corpus://1") == "# Skua\n\nA pirate. It steals fish."
    assert "no such document" in env.call("browse", url="corpus://3")
    for query in ("walrus", "the", "?!"):
        assert env.call("search", query=query) == "No results."


def test_a_folder_and_the_passage_of_a_long_document(write):
    text = "Waves broke. " * 400 + "The keeper saw a walrus. " + "Rain fell. " * 400 + "End."
    write("docs/.hidden", b"\0")
    write("docs/more/rows.jsonl", ROWS)
    corpus = Corpus(write("docs/log.md", text).parent)
    (hit,) = corpus.search("walrus waves", 5)
    assert "walrus" in hit.text
    assert len(hit.text) <= 2000
    assert corpus.page(hit.url) == f"# log\n\n{text}"
    assert corpus.search("pirate", 5)[0].title == "Skua"


def test_a_mapping_saved_in_a_windows_code_page(write):
    path = write("a.json", '{"Café": "Crème brûlée"}'.encode("cp1252"))
    assert Corpus(path).page("corpus://1") == "# Café\n\nCrème brûlée"


def test_question_words_count_only_in_names():
    corpus = Corpus({"The Who": "A band.", "Skua": "It steals fish."})
    assert [hit.title for hit in corpus.search("Who steals?", 5)] == ["Skua"]
    assert [hit.title for hit in corpus.search("The Who", 5)] == ["The Who"]


def test_text_without_spaces_is_searched():
    assert [hit.text for hit in Corpus(["北京是首都", "海鸟吃鱼"]).search("首都", 5)] == ["北京是首都"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", [ROWS[0], {"title": "Auk"}], "a.jsonl: line 2: there is no text"),
        ("a.json", '{"Auk": null}', "'Auk': a text must be"),
        ("a.json", '{"Auk": "one", "Auk": "two"}', "used twice"),
        ("a.txt", "", "it has no text"),
        ("a.png", b"\x89PNG\0", "a.png: it is an image"),
    ],
)
def test_a_broken_corpus_raises_and_leaves_no_index(make, write, cache, name, content, message):
    with pytest.raises(InfrastructureError, match=message):
        make(corpus=write(name, content)).call("search", query="auk")
    assert not [path for path in (cache / "indexes").iterdir() if path.is_dir()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"corpus": "no-such-file"}, "no file or folder"),
        ({"corpus": iter(ROWS)}, "corpus= takes"),
        ({"corpus": ROWS, "search": "serper"}, "not both"),
        ({"search": "google"}, "ddgs, searxng, serper"),
        ({"search_results": 0}, "search_results must"),
        ({"allow_host": ["a"]}, "Did you mean 'allow_hosts'"),
    ],
)
def test_bad_options(make, options, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        make(**options)


def test_the_index_is_built_once_and_again_when_the_corpus_changes(write, monkeypatch):
    builds, build = [], index._build
    monkeypatch.setattr(index, "_build", lambda *arguments: builds.append(build(*arguments)))
    path = write("rows.jsonl", ROWS)
    sources = [path, str(path), ROWS, json.loads(json.dumps(ROWS))] * 2
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda source: Corpus(source).search("fish", 1)[0].title, sources)) == {"Skua"}
    assert len(builds) == 2
    for changed in (write("rows.jsonl", ROWS[1:]), ROWS[1:]):
        assert Corpus(changed).search("fish", 1) == []


def test_forks_share_the_index_and_each_tool_has_its_cost(make):
    env = TreeSearchEnv(make(corpus=ROWS))
    env.reset()
    assert env.step(tool_call("search", query="fish"))[4]["cost"] == 2
    with env.fork() as fork:
        assert fork.unwrapped.search_backend is env.unwrapped.search_backend
        assert fork.step(tool_call("browse", url="corpus://1"))[4]["cost"] == 5
        assert fork.step(tool_call("read_file", path="none"))[4]["cost"] == 6


def test_making_an_environment_loads_nothing_heavy():
    code = """
import sys
from infotree.envs.web import *
class Env(SearchTool, BrowseTool, ReadFileTool):
    def load_tasks(self): return [None]
Env(), Env(corpus=["a"])
print({"torch", "bm25s", "ddgs", "markitdown", "trafilatura", "pandas", "openpyxl"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("name", ["hotpotqa_train_100", "musique_100"])
def test_the_question_finds_a_supporting_paragraph(shared_data, name):
    folder = shared_data / "search"
    assert retrieval.measure(folder / f"{name}.json", folder / f"{name}_corpus.json")["any_in_top_5"] >= 0.9
