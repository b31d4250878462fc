"""The benchmark compares like with like. Its times are not tested."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "step_time.py"


@pytest.mark.slow
def test_every_trainer_plays_three_turns_with_mixed_outcomes():
    flags = ["--json", "--rounds=1", "--prompts=1", "--layers=1", "--workloads=long_prompts"]
    output = subprocess.run([sys.executable, SCRIPT, *flags], check=True, stdout=subprocess.PIPE, text=True).stdout
    result = json.loads(output.splitlines()[-1])
    figures = result["long_prompts"]
    for name in ("trl", "flat", "infotree-unbiased", "infotree", "infotree-graph"):
        assert result[name] == figures[name]["step"]
        assert (figures[name]["leaves"], figures[name]["turns"], figures[name]["uniform"]) == (16, 3, 0)
    for tokens in ("generate_tokens", "update_tokens"):
        assert 0 < figures["infotree"][tokens] < figures["trl"][tokens] / 2
