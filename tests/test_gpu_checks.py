"""A GPU that cannot be used is named early. A script stands in for nvidia-smi, and mocks for CUDA and Triton."""

import os
import sys
from types import SimpleNamespace

import pytest
import torch

from infotree import cli, doctor, gpu
from infotree.train import InfoTreeConfig, InfoTreeTrainer
from tests.train import toys

NO_COMPILER = "Failed to find C compiler. Please specify via CC environment variable."


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.version.cuda", "13.0")
    (path := tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'NVIDIA A100, 535.54.03'\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def report(capsys):
    def run():
        doctor._examine_gpus()
        return " ".join(capsys.readouterr().out.split())

    return run


@pytest.mark.parametrize(("cuda", "cause"), [(None, "built without CUDA"), ("13.0", "built for CUDA 13.0")])
def test_the_doctor_names_a_gpu_that_torch_does_not_find(nvidia_smi, monkeypatch, report, cuda, cause):
    monkeypatch.setattr("torch.version.cuda", cuda)
    assert all(words in report() for words in ("does not work", "NVIDIA A100 with driver 535.54.03", cause))
    with pytest.raises(SystemExit, match=cause):
        cli.main(["doctor", "--config", "unread.yaml"])


def test_a_hidden_or_absent_gpu_is_no_problem(nvidia_smi, monkeypatch, report):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert (gpu.why_gpu_is_unused(), "hides every GPU" in report()) == (None, True)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    nvidia_smi.write_text("#!/bin/sh\necho 'No devices were found'; exit 6\n")
    assert (gpu.why_gpu_is_unused(), "lists no GPU" in report()) == (None, True)


@pytest.mark.parametrize("use_cpu", [False, True])
def test_training_warns_before_it_loads_a_model_unless_the_cpu_was_chosen(nvidia_smi, tmp_path, caplog, use_cpu):
    (tmp_path / "config.json").write_text("{}")
    with pytest.raises(ValueError, match="Unrecognized model"):
        InfoTreeTrainer(str(tmp_path), "Toy/Counter-v0", toys.make_config(tmp_path / "out", use_cpu=use_cpu))
    assert ("will run on the CPU" in caplog.text) != use_cpu


def test_evaluation_warns_before_it_loads_a_model(nvidia_smi, tmp_path, caplog):
    with pytest.raises(SystemExit):
        cli.main(f"eval --env Toy/Counter-v0 --model {tmp_path} --output-dir {tmp_path}/out".split())
    assert "will run on the CPU" in caplog.text


@pytest.mark.parametrize(
    ("in_torch", "in_triton", "told"),
    [
        ("CUDA error: no kernel image is available for execution on the device\nMore.", None, "Install the build"),
        ("CUDA error: out of memory", None, "(CUDA error: out of memory)"),
        (None, NO_COMPILER, "apt-get install gcc python3-dev"),
        (None, None, "works: NVIDIA A100"),
    ],
)
def test_a_gpu_on_which_the_first_step_would_fail_is_refused_before_a_model_loads(
    nvidia_smi, tmp_path, monkeypatch, report, in_torch, in_triton, told
):
    def raising(message):
        def call(*_, **__):
            if message:
                raise RuntimeError(message)
            return torch.zeros(1)

        return call

    args = toys.make_config(tmp_path / "out")
    (tmp_path / "config.json").write_text("{}")
    driver = SimpleNamespace(active=SimpleNamespace(get_current_device=raising(in_triton)))
    monkeypatch.setitem(sys.modules, "triton.runtime", SimpleNamespace(driver=driver))
    monkeypatch.setattr(gpu, "find_spec", lambda name: name == "triton")
    monkeypatch.setattr(torch, "ones", raising(in_torch))
    monkeypatch.setattr(InfoTreeConfig, "device", torch.device("cuda:0"))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
    with pytest.raises(ValueError, match=r"torch|Triton" if in_torch or in_triton else "Unrecognized model") as caught:
        InfoTreeTrainer(str(tmp_path), "Toy/Counter-v0", args)
    assert (told in str(caught.value)) == bool(in_torch or in_triton)

    for name, value in {"is_available": True, "device_count": 1, "get_device_name": "NVIDIA A100"}.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    assert told in report()
