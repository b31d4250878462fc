"""An MkDocs hook that turns each section of docs/api.md into a page of mkdocstrings entries.

A row of that page's tables names a module. The module's `__all__` says which of its names are shown.
"""

import ast
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import infotree  # noqa: F401  # registers the ids

# The public names of modules that have no `__all__`.
NAMES = {
    "infotree.envs.base": "UnusableTaskError",
    "infotree.envs.tasks.sharing": "shared",
    "infotree.envs.tasks.tables": "read_tables",
    "infotree.envs.tools": "BashTool EditTool PythonTool clean_sandbox copy_folder",
    "infotree.errors": "InfrastructureError SandboxError ForkError",
    "infotree.search.records.informativeness": "informativeness coverage novelty contrast independent_collapse",
    "infotree.search.strategies.baselines.rc_grpo": "tagged_examples",
    "infotree.train.script": "main",
}
# Where an entry needs other options of mkdocstrings than those in mkdocs.yml.
_OPTIONS: dict[str, dict[str, Any]] = {
    "ToolEnv": {"inherited_members": True},
    "InfoTreeConfig": {"merge_init_into_class": False, "members": ["build_strategy"]},  # options.md has its fields
    "InfoTreeTrainer": {"members": ["train"]},  # the others are called by TRL
}
_ROW = re.compile(r"^\| \[`(?P<module>[\w.]+)`\]\((?P<source>[^)]+)\) \| (?P<purpose>.*) \|$", re.MULTILINE)
_ENVIRONMENTS = "Built-in environments"
_BASES = ("infotree.envs.benchmarks.questions.QuestionEnv", "infotree.envs.benchmarks.questions.JudgedEnv")


def on_config(config: MkDocsConfig) -> None:
    pages = [{title: _uri(title)} for title in _sections(Path(config.docs_dir, "api.md").read_text("utf-8"))]
    for section in config.nav or ():
        for entries in section.values():
            for entry in entries if isinstance(entries, list) else ():
                if isinstance(entry, dict) and entry.get("Python API") == "api.md":
                    entry["Python API"] = [{"Overview": "api.md"}, *pages]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """In the site, a module's link leads to its entries instead of its source."""
    overview = files.src_uris["api.md"]
    text = overview.content_string
    for title, section in _sections(text).items():
        parts = [f"# {title}", _from_below(section.partition("\n|")[0])]
        for row in _ROW.finditer(section):
            parts += [f"## `{row['module']}`", _from_below(row["purpose"])]
            parts += _entries(row["module"], Path(config.docs_dir, row["source"]))
            text = text.replace(f"({row['source']})", f"({_uri(title)}#{row['module'].replace('.', '')})")
        if title == _ENVIRONMENTS:
            parts += _environments()
            text = text.replace(section, f"{section.rstrip()} See [the arguments of each id]({_uri(title)}).\n\n")
        files.append(File.generated(config, _uri(title), content="\n\n".join(parts)))
    overview.content_string = text


def _sections(text: str) -> dict[str, str]:
    parts = re.split(r"^## (.*)\n", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def _uri(title: str) -> str:
    return f"api/{title.lower().replace(' ', '-')}.md"


def _from_below(text: str) -> str:
    """The text, with its relative links starting one folder further down."""
    return re.sub(r"\]\((?!https?:)", "](../", text)


def _entries(module: str, source: Path) -> Iterator[str]:
    for name in NAMES[module].split() if module in NAMES else _exported(source):
        yield _entry(f"{module}.{name}", **_OPTIONS.get(name, {}))


def _exported(source: Path) -> list[str]:
    """Read `__all__` without importing the module, which may need torch."""
    statements = (node for node in ast.parse(source.read_bytes()).body if isinstance(node, ast.Assign))
    (names,) = (node.value for node in statements if ast.unparse(node.targets[0]) == "__all__")
    return ast.literal_eval(names)


def _environments() -> Iterator[str]:
    for env_id, spec in gymnasium.registry.items():
        if spec.namespace == "InfoTree":
            path = str(spec.entry_point).replace(":", ".")
            yield _entry(path, heading=env_id, toc_label=env_id, heading_level=2, members=False)
    yield "## Base classes"
    yield from (_entry(path, members=False) for path in _BASES)


def _entry(path: str, **options: Any) -> str:
    return f"::: {path}\n    options: {json.dumps(options)}"
