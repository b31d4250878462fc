import runpy
from pathlib import Path


def test_the_custom_agent_solves_what_its_rules_cover(capsys):
    runpy.run_path(Path(__file__).parents[2] / "examples" / "custom_agent.py", run_name="__main__")
    assert capsys.readouterr().out.splitlines() == [
        r"The answer is \boxed{1048575}. Reward: +1",
        r"The answer is \boxed{97406784}. Reward: +1",
        "I do not know. Reward: -1",
    ]
