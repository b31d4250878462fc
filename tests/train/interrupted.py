"""Runs that are killed, or whose disk fills. Each is a fork of this script, so that torch is imported once."""

import itertools
import json
import os
import shutil
import signal
import sys
import traceback
from pathlib import Path

from transformers import TrainerCallback

from infotree.storage import DiskFullError
from infotree.train.outputs.checkpoints import to_resume
from tests.train import toys

OPTIONS = {"max_steps": 4, "save_strategy": "steps", "save_steps": 1, "save_total_limit": 1, "num_generations": 4}
OPTIONS |= {"full_determinism": True, "eval_strategy": "steps", "eval_steps": 2, "num_generations_eval": 1}
OPTIONS |= {"max_completion_length": 48, "lr_scheduler_type": "linear"}
DISK_FULL = 28


class AtStep(TrainerCallback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_step_begin(self, args, state, control, **_):
        if state.global_step == self.step:
            self.action()


def attempt(run, *callbacks, prepare=lambda: None):
    """Resume the run, and return the exit status."""
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        more = {"callbacks": list(callbacks), "eval_env": toys.CounterEnv(2)}
        trainer = toys.make_trainer(run, trainer=more, **OPTIONS)
        prepare()
        trainer.train(resume_from_checkpoint=True)
        trainer.save_model()
    except DiskFullError as error:
        print(error, flush=True)
        os._exit(DISK_FULL)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_at_change(run, count):
    """Just before the run opens, makes, renames or removes a file of its own for the `count`-th time."""
    changes = itertools.count(1)

    def hook(event, arguments):
        if event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
            return
        watched = event in ("open", "os.mkdir", "os.rename") and str(run) in str(arguments[0])
        if (watched or event == "os.remove") and next(changes) == count:
            die()

    sys.addaudithook(hook)


def newest(run):
    return int((to_resume(run, True) or "-0").rpartition("-")[2])


def killed(run):
    """Each attempt gets one change further. The first two die before and after the first checkpoint."""
    statuses, checkpoints = [attempt(run, AtStep(step, die)) for step in (0, 1)], []
    for count in itertools.count(1):
        checkpoints.append(newest(run))
        statuses.append(attempt(run, prepare=lambda count=count: die_at_change(run, count)))
        if statuses[-1] != -signal.SIGKILL:
            return {"statuses": [*statuses, attempt(run)], "checkpoints": checkpoints}  # again, once it has ended


def filled(run):
    """The disk fills in the third step, with room for ever more of what that step writes."""
    filler, statuses, checkpoints = run.with_name("filler"), [], []
    for room in (0, 60_000, 150_000):

        def fill(room=room):
            filler.write_bytes(bytes(shutil.disk_usage(run).free - room))

        statuses.append(attempt(run, AtStep(2, fill)))
        checkpoints.append(sorted(path.name for path in run.glob("checkpoint-*")))
        filler.unlink()
    return {"statuses": [*statuses, attempt(run)], "checkpoints": checkpoints}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    toys.make_trainer(folder / "warm")  # imports the rest
    result = {"unbroken": attempt(folder / "unbroken"), "killed": killed(folder / "killed")}
    result["filled"] = filled(folder / "small" / "filled")
    shutil.copytree(folder / "small" / "filled", folder / "filled")
    (folder / "result.json").write_text(json.dumps(result))
