import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(name, capsys):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out.splitlines()


def test_custom_env(capsys):
    mistake, *end = run("custom_env.py", capsys)[-3:]
    assert mistake.startswith("Error: bad arguments for add")
    assert end == ["Counter: 42", "Reward: 1.0"]


def test_forking(capsys):
    assert run("forking.py", capsys)[-3:] == [
        "primes.remove(2); sum(primes) -> 1058, reward -1",
        "sum(primes) -> 1060, reward +1",
        "Primes after restore: 25",
    ]


@pytest.mark.parametrize("page", ["apps.md", "environments.md", "task-files.md", "writing-an-environment.md"])
def test_the_code_in_the_docs_runs(page):
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.DOTALL | re.MULTILINE))
    assert "assert" in code
    exec(code, {"__name__": __name__})
