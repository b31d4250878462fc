"""`infotree doctor --config`. `tests/gpu/test_memory.py` compares its arithmetic with measurements."""

import re
from pathlib import Path

import pytest

from infotree import cli
from infotree.train.memory.estimate import GIB, tensors
from infotree.train.memory.report import workload_of
from tests.train.memory.models import save_configs

CONFIGS = Path(__file__).parents[3] / "configs"
NODE = f"--launcher {CONFIGS}/accelerate/one-node.yaml"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    save_configs()


@pytest.fixture
def doctor(capsys):
    def doctor(config, flags):
        try:
            cli.main(["doctor", "--config", f"{CONFIGS}/{config}.yaml", *flags.split()])
        except SystemExit as stop:
            return stop.code, capsys.readouterr().out
        return 0, capsys.readouterr().out

    return doctor


@pytest.mark.parametrize(
    ("config", "hardware"),
    [
        ("24gb", "--gpu-memory 22"),  # what an A10G or an L4 has of its 24 GB
        *((name, f"--gpu-memory 79 {NODE}") for name in ("math", "web", "apps", "agentbench")),
    ],
)
@pytest.mark.slow_after_first
def test_each_config_fits_the_gpus_that_it_names(doctor, config, hardware):
    status, told = doctor(config, hardware)
    assert (status, told.endswith("The run should fit.\n")) == (0, True)
    assert [path.name for path in Path().iterdir()] == ["Qwen"]


@pytest.mark.parametrize(("gpus", "launcher", "share"), [(1, None, 1), (None, "one-node", 8), (4, "one-node", 4)])
@pytest.mark.slow_after_first
def test_a_7b_model_takes_sixteen_bytes_a_parameter_over_its_shards(gpus, launcher, share):
    launcher = launcher and CONFIGS / "accelerate" / f"{launcher}.yaml"
    plan = workload_of(["--config", f"{CONFIGS}/math.yaml", "--beta", "0.1"], gpus, 80, launcher, 1024)
    parts = tensors(plan)["update"]
    assert (plan.shape.parameters, plan.memory) == (7_615_616_512, 80 * GIB)
    assert parts["weights"] == parts["reference model"] == parts["optimiser"] / 2 == 4 * 7_615_616_512 / share


@pytest.mark.parametrize(
    ("config", "hardware", "remedy"),
    [
        ("math", "--gpu-memory 80", "--use_peft"),
        ("math", "--gpu-memory 48 --use_peft", "vLLM would not start(?s:.*)--vllm_"),
        ("math", "--gpu-memory 80 --gpus 8", "FSDP"),
        ("math", "--gpu-memory 24", "such GPUs|--use_peft"),
        ("24gb", "--gpu-memory 16", "--rollout_batch_size"),
        ("24gb", "--gpu-memory 24 --activation_checkpointing false", "--activation_checkpointing true|--max_tokens"),
    ],
)
@pytest.mark.slow_after_first
def test_the_remedy_fits_when_it_is_typed(doctor, config, hardware, remedy):
    status, told = doctor(config, hardware)
    assert (status, bool(re.search(remedy, told))) == (1, True)
    advice = told.partition("It should fit")[2]
    more = [*re.findall(r"^  (--.*)", advice, re.MULTILINE), NODE * ("FSDP" in advice)]
    more += [f"--gpus {count}" for count in re.findall(r"(\d+) such GPUs", advice)]
    assert doctor(config, " ".join([hardware, *more]))[0] == 0


@pytest.mark.slow
def test_it_says_when_nothing_fits(doctor):
    assert "No setting makes it fit" in doctor("math", "--gpu-memory 4")[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "no GPU here.*--gpu-memory 24"),
        ("--gpu-memory 24 --learning_rat 1", "Did you mean learning_rate"),
        (f"--gpu-memory 24 --launcher {CONFIGS}/math.yaml", "not a config of accelerate"),
        (f"--gpu-memory 24 {NODE}", "FSDP needs use_vllm"),
        ("--gpu-memory 24 --lora_target_modules absent", "lora_target_modules"),
    ],
)
def test_a_mistake_is_named(doctor, flags, message):
    assert re.search(message, doctor("24gb", flags)[0])


def test_flags_of_a_run_need_its_config(capsys):
    with pytest.raises(SystemExit, match="--config"):
        cli.main(["doctor", "--gpus", "2"])
    with pytest.raises(SystemExit):
        cli.main(["doctor", "--use_peft"])
    assert "unrecognized arguments: --use_peft" in capsys.readouterr().err
