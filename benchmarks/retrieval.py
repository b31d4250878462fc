"""How often searching with a question finds its supporting paragraphs, and what the index costs.

python benchmarks/retrieval.py FOLDER [--json]

FOLDER holds HotpotQA or MuSiQue questions as NAME.json, each with its corpus as NAME_corpus.json.
"""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path
from typing import Any

from infotree import Task, tool_call
from infotree.envs.web import SearchTool


class SearchEnv(SearchTool):
    def load_tasks(self) -> list[Task]:
        return [Task(id="1", prompt="Search.")]


def supporting(question: dict[str, Any]) -> set[tuple[str, str]]:
    """Each by its title and opening words, since MuSiQue's titles repeat."""
    if "paragraphs" in question:
        return {_key(p["title"], p["paragraph_text"]) for p in question["paragraphs"] if p["is_supporting"]}
    titles = {title for title, _ in question["supporting_facts"]}
    return {_key(title, "".join(sentences)) for title, sentences in question["context"] if title in titles}


def _key(title: str, text: str) -> tuple[str, str]:
    return title.strip(), "".join(text.split())[:200]


def measure(questions_file: Path, corpus: Path) -> dict[str, float]:
    questions = json.loads(questions_file.read_bytes())
    seconds = []
    for _ in range(2):  # up to the first result, because the index is built on first use
        start = time.perf_counter()
        with SearchEnv(corpus=corpus) as env:
            env.reset()
            env.step(tool_call("search", query=questions[0]["question"]))
        seconds.append(time.perf_counter() - start)
    start = time.perf_counter()
    results = [env.search_backend.search(question["question"], 5) for question in questions]
    searching = time.perf_counter() - start
    pairs = [(supporting(q), {_key(h.title, h.text) for h in hits}) for q, hits in zip(questions, results, strict=True)]
    return {
        "questions": len(questions),
        "any_in_top_5": sum(bool(wanted & found) for wanted, found in pairs) / len(pairs),
        "all_in_top_5": sum(wanted <= found for wanted, found in pairs) / len(pairs),
        "first_env_seconds": seconds[0],
        "second_env_seconds": seconds[1],
        "second_env_share": seconds[1] / seconds[0],
        "query_seconds": searching / len(questions),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    options = parser.parse_args()
    corpora = {path.name.removesuffix("_corpus.json"): path for path in sorted(options.folder.glob("*_corpus.json"))}
    if not corpora:
        parser.error(f"{options.folder} has no NAME_corpus.json")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["INFOTREE_CACHE"] = cache
        SearchEnv(corpus=["warm"]).check_ready()  # so that imports do not count as the first environment's cost
        figures = {name: measure(options.folder / f"{name}.json", corpus) for name, corpus in corpora.items()}
    if options.json:
        print(json.dumps(figures, indent=2))
    else:
        for name, row in figures.items():
            print(name, *(f"  {what}: {value:.4g}" for what, value in row.items()), sep="\n")


if __name__ == "__main__":
    main()
