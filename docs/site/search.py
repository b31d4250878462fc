"""An MkDocs hook that gives the site a search box, which also works when the pages are opened from a disk.

The theme's own search needs a server, and reads the dashes of a flag as "without". This one uses MkDocs' copy of lunr.
"""

import html
import json
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.pages import Page

_HEADING = re.compile(r'<h[1-3] id="([^"]*)"[^>]*>(.*?)</h[1-3]>', re.DOTALL)
_sections: list[dict[str, str]] = []


def on_pre_build(**_: Any) -> None:
    _sections.clear()


def on_page_content(content: str, page: Page, **_: Any) -> None:
    if page.meta.get("search", {}).get("exclude"):
        return
    parts = _HEADING.split(content)[1:]
    for anchor, heading, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        titles = {"page": _text(parts[1]), "title": _text(heading)}
        _sections.append({"url": f"{page.url}#{anchor}", "text": _text(body)} | titles)


def on_post_build(config: MkDocsConfig) -> None:
    """Write a script, since a page on a disk may load one, but may not fetch JSON."""
    lunr = files("mkdocs.contrib.search").joinpath("templates/search/lunr.js").read_text("utf-8")
    Path(config.site_dir, "site", "sections.js").write_text(
        f"{lunr}\nconst SECTIONS = {json.dumps(_sections)};\n", "utf-8"
    )


def _text(markup: str) -> str:
    words = re.sub(r"<[^>]*>", "", re.sub(r"</(td|th|li|p|div)>", " ", markup))
    return " ".join(html.unescape(words).replace("¶", "").split())
