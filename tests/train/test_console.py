import io
import json
import logging
import re
import sys
import warnings

import pytest
import transformers
from transformers import PrinterCallback, ProgressCallback, TrainerCallback

from infotree.search.records import metrics_file
from infotree.train import InfoTreeTrainer
from infotree.train.outputs import console
from tests.train import toys

SMALL = {"num_generations": 4, "strategy": "flat", "max_completion_length": 24}


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def screen(self):
        """Return the lines as they stand once each carriage return has done its work."""
        lines = []
        for line in self.getvalue().split("\n"):
            shown = ""
            for part in line.split("\r"):
                shown = part + shown[len(part) :]
            lines.append(shown.rstrip())
        return lines


def test_a_log_file_gets_a_line_a_step_and_no_bar_and_the_rest_is_stored(tmp_path, capsys):
    model = toys.save_model(tmp_path / "model")
    capsys.readouterr()
    options = {"disable_tqdm": False, "max_steps": 2, "eval_strategy": "steps", "eval_steps": 2}
    args = toys.make_config(tmp_path, save_strategy="steps", **SMALL | options)
    trainer = InfoTreeTrainer(model, toys.CounterEnv(), args, eval_env=toys.CounterEnv(3))
    trainer.train()
    trainer.save_model()

    out, err = capsys.readouterr()
    assert "\r" not in out + err
    assert transformers.utils.logging.is_progress_bar_enabled()
    *steps, evaluation = metrics_file.read(tmp_path)
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert len(lines) == 4
    for number, (line, step) in enumerate(zip(lines, steps, strict=False), 1):
        outcomes = f"success {step['success_rate']:.1%} reward {step['reward']:.3f}"
        speed = f"{step['tokens/sampled'] / step['step_time']:,.0f} tokens/s"
        assert line.startswith(f"step {number}/2 {outcomes} mixed trees {step['tree/mixed_ratio']:.0%} {speed} ")
        assert re.search(r"\d\d:\d\d left$", line)
    outcomes = f"success {evaluation['eval_success_rate']:.1%} reward {evaluation['eval_reward']:.3f}"
    assert lines[2] == f"step 2/2 {outcomes} eval on 3 tasks"
    for step, log in zip(steps, trainer.state.log_history, strict=False):
        assert {"loss", "grad_norm", "learning_rate", "entropy"} < set(step)
        assert step == pytest.approx(log | {"step": log["step"] - 1})


def test_warnings_stand_above_the_bar_of_a_resumed_run_and_an_error_gives_the_streams_back(tmp_path, monkeypatch):
    toys.make_trainer(tmp_path, save_strategy="steps", **SMALL).train()
    terminal, library = Terminal(), logging.getLogger("a.library")
    monkeypatch.setattr(sys, "stdout", terminal)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(library, "handlers", [logging.StreamHandler(terminal)])

    class Noisy(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if state.global_step == 3:
                raise KeyError("stop")
            library.warning("logged")
            print("printed", "twice")
            sys.stderr.write(warnings.formatwarning("warned", UserWarning, "file", 1))

    options = {"max_steps": 4, "disable_tqdm": False, "save_strategy": "steps", "save_steps": 1}
    trainer = toys.make_trainer(tmp_path, trainer={"callbacks": [Noisy()]}, **SMALL | options)
    with pytest.raises(KeyError):
        trainer.train(resume_from_checkpoint=True)

    screen = terminal.screen()
    first = screen.index("logged")
    assert screen[first : first + 3] == ["logged", "printed twice", "file:1: UserWarning: warned"]
    assert re.fullmatch(r"step 2/4  success .* tokens/s", screen[first + 3])
    assert re.findall(r"\| (\d)/4 steps", terminal.getvalue())[0] == "1"
    assert sum("steps," in line for line in screen) == 1
    assert "shards" not in terminal.getvalue()
    assert sys.stdout is sys.stderr is library.handlers[0].stream is terminal
    assert [line["step"] for line in metrics_file.read(tmp_path)] == [0, 1, 2]


def test_the_time_left_after_a_resume_counts_only_the_steps_since(monkeypatch, capsys):
    clock = iter([100.0, 160.0])
    monkeypatch.setattr(console, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    state, shown = transformers.TrainerState(global_step=90, max_steps=100), console.Console()
    shown.begin_step(state, with_bar=False)
    state.global_step = 92
    shown.print_log(state, {"loss": 0.0, "reward": None})
    assert capsys.readouterr().out == "step  92/100  04:00 left\n"


@pytest.mark.parametrize(("disable_tqdm", "printer"), [(True, PrinterCallback), (False, ProgressCallback)])
def test_removing_transformers_printer_silences_a_run(tmp_path, capsys, disable_tqdm, printer):
    trainer = toys.make_trainer(tmp_path, disable_tqdm=disable_tqdm, **SMALL)
    trainer.remove_callback(printer)
    trainer.train()
    assert capsys.readouterr().out == ""
    assert "loss" in json.loads((tmp_path / metrics_file.NAME).read_text())


def test_logging_steps_and_disable_tqdm_hold_on_a_terminal(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    monkeypatch.setattr(sys, "stderr", Terminal())
    trainer = toys.make_trainer(tmp_path, max_steps=2, logging_steps=2, steps_per_generation=2, **SMALL)
    trainer.train()
    trainer.log({"mine": 1.5})

    sampling, updating = metrics_file.read(tmp_path)
    speed = sampling["tokens/sampled"] / (sampling["step_time"] + updating["step_time"])
    line, _, own, _ = terminal.screen()
    assert re.fullmatch(rf"step 2/2 .* {speed:,.0f} tokens/s  00:00 left", line)
    assert "'mine': 1.5" in own
    assert "\r" not in sys.stderr.getvalue()
    assert ("loss" in sampling, "loss" in updating, "reward" in updating) == (False, True, False)
