"""The code in the README and the docs."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def sections(page):
    """The text from each heading to the next one of any level, by the heading's anchor."""
    text = PAGES[page].read_text()
    found = re.finditer(r"^```.*?^```|^#+ ([^\n]*)", text, re.DOTALL | re.MULTILINE)  # a comment is no heading
    headings = [match for match in found if match[1]]
    parts = {}
    for heading, end in zip(headings, [*(each.start() for each in headings[1:]), None], strict=True):
        anchor = re.sub(r"[^\w -]", "", heading[1]).lower().replace(" ", "-")
        parts[anchor] = parts.get(anchor, "") + text[heading.end() : end]
    return parts


def blocks(part, language):
    """The code of a page, or of one section if `part` is like "page.md#anchor"."""
    page, _, anchor = part.partition("#")
    text = sections(page)[anchor] if anchor else PAGES[page].read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(block):
    """The words of each line of a shell block."""
    return [shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines()]


def run(part, replacing=None):
    """Run the Python of a page or a section as one program, and return its names."""
    code, names = "\n".join(blocks(part, "python")), {"__name__": __name__}
    assert code
    for old, new in (replacing or {}).items():
        assert old in code
        code = code.replace(old, new)
    exec(compile(code, part, "exec"), names)
    return names
