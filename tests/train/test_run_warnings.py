import re
from dataclasses import fields
from typing import get_args

import pytest
from transformers import TrainerState

from infotree.search.records.alarms import Topic
from infotree.train import InfoTreeConfig
from infotree.train.outputs.run_warnings import RunWarnings
from infotree.train.script import EnvOptions
from tests.search.records.test_alarms import steps
from tests.train import toys

SIGNS = {
    "collapse": ({"success_rate": 0.0}, "success_rate fell from 60% at step 2 to 20% at step 4."),
    "entropy": ({"tree/entropy": 0.01, "tree/mixed_ratio": 0.0}, "tree/entropy fell from 0.8 at step 2 to 0.01 at"),
    "tool_errors": ({"tools/failure_frequency": 0.5}, "tools/failure_frequency rose from 10% at step 2 to 50% at"),
    "token_limit": ({"truncated/token_limit": 0.4}, "truncated/token_limit rose from 0% at step 2 to 40% at"),
    "env_limit": ({"truncated/env": 0.4}, "truncated/env rose from 0% at step 2 to 40% at"),
}


@pytest.mark.parametrize("topic", get_args(Topic))
def test_a_warning_gives_the_figures_and_options_that_exist(tmp_path, caplog, topic):
    args, (change, finding) = toys.make_config(tmp_path), SIGNS[topic]
    warnings = RunWarnings(args)
    warnings.on_train_begin(args, TrainerState(), None)
    for line in steps({}, change):
        warnings.see(line)
    [message] = caplog.messages
    assert message.startswith(finding)
    named = set(re.findall(r"\b[a-z]+(?:_[a-z]+)+\b", message.partition(". ")[2]))
    assert "learning_rate" in named
    assert named <= {option.name for options in (InfoTreeConfig, EnvOptions) for option in fields(options)}
