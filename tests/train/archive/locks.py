"""Tasks that a policy of two words almost never wins by chance."""

from infotree.search import load_trees
from infotree.search.records import metrics_file
from tests.train.test_direction import Choice, trainer_of


class Lock(Choice):
    """`length` x's in a row win. A y loses at once, or with `forgiving` goes back to the start."""

    def __init__(self, length=8, forgiving=False):
        self.length, self.forgiving = length, forgiving

    def reset(self, **options):
        self.place = 0
        return super().reset(**options)

    def step(self, action):
        self.turns, self.place = self.turns + 1, self.place + 1 if action == "x" else 0
        won = self.place == self.length
        is_over = won or not (self.place or self.forgiving) or self.turns == 30
        return "?", float(won), is_over, False, {"is_success": won}


class KeyedLock(Lock):
    def state_key(self):
        return self.place


def archive_trainer(folder, env, start=0.3, **options):
    defaults = {"archive": True, "strategy": "flat", "num_generations": 4, "prompts_per_step": 4, "train_seeds": 50}
    return trainer_of(folder, env, start, **defaults | {"max_completion_length": 200} | options)


def column(folder, name):
    return [line.get(name) for line in metrics_file.read(folder)]


def imitated(folder):
    """The turns of each episode that was imitated, as one text."""
    trees = load_trees(folder / "imitated") if (folder / "imitated").is_dir() else ()
    return ["".join(node.turn.text for node in tree.nodes) for tree in trees]
