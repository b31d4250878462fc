"""SmolLM2 on those maps of the tutorial's lake whose goal is five moves away or more, with six moves allowed."""

import tempfile
from collections import deque
from itertools import count, islice

from transformers import PrinterCallback

from infotree.envs.adapters import TextEnv
from infotree.train import InfoTreeConfig, InfoTreeTrainer

from ..curves import StopAt
from ..jobs import Job
from ..laptop.runs import SETTINGS, load, make_lake, success_on
from ..learning.games import STEPS
from ..settings import PLAIN_RUN

_UNSEEN, _TRAINING = 150, 200  # maps
_FROM_THE_CONFIG = ("system_prompt", "max_completion_length", "temperature", "learning_rate", "lr_scheduler_type")


def play(job: Job) -> Job:
    """Train until the job's tokens are sampled, and return the success on maps that training does not have."""
    seeds, (model, tokenizer) = _far_seeds(_UNSEEN + _TRAINING), load(SETTINGS["model_name_or_path"])
    steps = []
    if job["tokens"]:
        options = {name: SETTINGS[name] for name in _FROM_THE_CONFIG} | PLAIN_RUN | job["options"]
        with tempfile.TemporaryDirectory() as folder:
            args = InfoTreeConfig(folder, seed=job["seed"], max_steps=1000, **options)
            env = TextEnv(make_lake(), seeds[_UNSEEN:], max_turns=SETTINGS["max_turns"])
            trainer = InfoTreeTrainer(model, env, args, processing_class=tokenizer, callbacks=[StopAt(job["tokens"])])
            trainer.remove_callback(PrinterCallback)
            trainer.train()
        steps = [log for log in trainer.state.log_history if "step_time" in log]
    spent = {"tokens": "tokens/sampled", "replayed": "tokens/replayed", "imitated": "tokens/imitated"}
    totals = {axis: int(sum(log.get(name, 0) for log in steps)) for axis, name in spent.items()}
    return {"curve": [{"step": len(steps), "success": success_on(seeds[:_UNSEEN], model, tokenizer), **totals}]}


def _far_seeds(wanted: int) -> list[int]:
    """Return the first seeds of different maps that can be won in the allowed moves, and not in fewer than five."""
    env, maps = make_lake(), set()

    def is_new_and_far(seed: int) -> bool:
        env.reset(seed=seed)
        tiles = env.unwrapped.desc.tobytes().decode()
        is_new = tiles not in maps
        maps.add(tiles)
        return is_new and 5 <= _moves_to_goal(tiles) <= SETTINGS["max_turns"]

    return list(islice(filter(is_new_and_far, count()), wanted))


def _moves_to_goal(tiles: str) -> float:
    ice = {divmod(place, 4) for place, tile in enumerate(tiles) if tile != "H"}
    queue = deque([(divmod(tiles.index("S"), 4), 0)])
    while queue:
        (row, column), moves = queue.popleft()
        if tiles[4 * row + column] == "G":
            return moves
        following = ice & {(row + down, column + right) for down, right in STEPS.values()}
        ice -= following
        queue += ((square, moves + 1) for square in following)
    return float("inf")
