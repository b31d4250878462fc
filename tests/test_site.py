"""The site shows the whole public interface, its generated pages are current, and a broken link fails its build."""

import inspect
import re
import shutil
from dataclasses import fields
from importlib import import_module

import pytest
import yaml
from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort
from playwright.sync_api import sync_playwright
from trl import GRPOConfig

from docs.site import tables
from infotree.moved import new_path
from infotree.train import InfoTreeConfig
from infotree.train.script import EnvOptions
from tests.manual import ROOT
from tests.promises import surface
from tests.report.conftest import QUIET


@pytest.mark.parametrize("name", ["options.md", "commands.md"])
def test_the_tables_are_current(name):
    assert (ROOT / "docs" / name).read_text() == tables.pages()[name], "Run: make docs-tables"


def small_site(folder, readme, **pages):
    """Build these pages with the real site's settings and its hook for links."""
    settings = yaml.safe_load((ROOT / "mkdocs.yml").read_text())
    settings |= {"hooks": [str(ROOT / "docs/site/links.py")], "nav": ["index.md", "guide.md"], "theme": "readthedocs"}
    settings |= {"plugins": [], "watch": [], "extra_javascript": []}
    (folder / "mkdocs.yml").write_text(yaml.safe_dump(settings))
    (folder / "README.md").write_text(readme)
    shutil.copytree(ROOT / "configs", folder / "configs")
    (folder / "docs").mkdir()
    for name, text in ({"guide": "# Guide"} | pages).items():
        (folder / "docs" / f"{name}.md").write_text(text)
    build(load_config(str(folder / "mkdocs.yml")))
    return folder / "build" / "site"


def test_links_work_as_in_the_repository(tmp_path):
    guide = "# A - `b.c`\n\n## Café\n\n## Café\n\n[home](../README.md#home) [all](../configs/) `f[0](../x)`"
    site = small_site(tmp_path, "# Home\n\n[one](docs/guide.md#a---bc) [two](docs/guide.md#café-1)", guide=guide)
    assert 'href="guide.html#a---bc"' in (site / "index.html").read_text()
    assert "f[0](../x)" in (site / "guide.html").read_text()
    assert 'href="configs/24gb.yaml.html"' in (site / "files/configs.html").read_text()
    assert "model_name_or_path" in (site / "files/configs/24gb.yaml.html").read_text()


@pytest.mark.parametrize(
    ("readme", "pages"),
    [
        ("[a](docs/gone.md)", {}),
        ("[a](docs/guide.md#gone)", {}),
        ("", {"guide": "[a](../configs/gone.yaml)"}),
        ("", {"guide": "[a](../gone/)"}),
        ("", {"gone": "# Not in the nav"}),
    ],
)
def test_a_broken_link_or_an_unlisted_page_fails_the_build(tmp_path, caplog, readme, pages):
    with pytest.raises(Abort):
        small_site(tmp_path, readme, **pages)
    assert "gone" in caplog.text


SEARCHES = {
    "how to resume a run": "long-runs",
    "--history-turns": "training",
    "history_turns": "training",
    "cutoff_reward": "writing-an-environment",
    "which turn lost": "explaining",
    "train with demonstrations": "hard-tasks",
    "LangGraph": "programs",
    "DPO pairs": "exporting",
    "no user namespaces": "sandboxes",
    "wandb": "logs",
}


def assert_searchable(site, chromium):
    """Search from the disk, on a page in a subfolder."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page(offline=True)
        for query, wanted in SEARCHES.items():
            page.goto((site / "api" / "search.html").as_uri())
            page.fill("#search input", query)
            page.wait_for_selector("#search a")
            found = page.locator("#search a").evaluate_all("all => all.map(each => each.href.split('#')[0])")
            assert (site / f"{wanted}.html").as_uri() in found[:3], query
        page.keyboard.press("Enter")
        page.wait_for_url("**/logs.html#*")


@pytest.mark.slow
def test_the_site_has_the_public_interface_and_needs_no_network(tmp_path, chromium):
    build(load_config(str(ROOT / "mkdocs.yml"), site_dir=str(tmp_path)))
    assert_searchable(tmp_path, chromium)
    reference = "".join(page.read_text() for page in (tmp_path / "api").iterdir())
    paths = re.findall(r'<h[23] id="(infotree[\w.]*)\.(\w+)" class="doc doc-heading"', reference)
    assert not [module for module, _ in paths if new_path(module)]
    shown = [getattr(import_module(module), name) for module, name in paths]
    assert all(each.__doc__ and not each.__doc__.startswith(f"{each.__name__}(") for each in shown if callable(each))

    facts = "\n".join(surface.facts())
    public = [*re.findall(r"^name (infotree[\w.]*):(\w+)$", facts, re.MULTILINE)]
    public += [("infotree.envs.adapters", name) for name in import_module("infotree.envs.adapters").__all__]
    assert [name for module, name in public if getattr(import_module(module), name) not in shown] == []
    assert all(env_id in reference for env_id in re.findall(r"^env (.*)", facts, re.MULTILINE))

    own = {option.name for option in (*fields(InfoTreeConfig), *fields(EnvOptions))}
    own = own - {option.name for option in fields(GRPOConfig)} | set(inspect.get_annotations(InfoTreeConfig))
    assert own <= set(re.findall(r"<td><code>(\w+)</code></td>", (tmp_path / "options.html").read_text()))

    for page in tmp_path.rglob("*.html"):
        assert not re.search(r'<(script|link|img)\b[^>]*(src|href)="(https?:)?//', page.read_text()), page
