import runpy
from pathlib import Path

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
