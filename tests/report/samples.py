from dataclasses import replace

from infotree import cli
from infotree.agents import Turn
from infotree.search import Tree, save_trees
from infotree.search.nodes import Origin, RolledBack, Selection

HOSTILE = "</script><!--<img src=x onerror=alert(1)>{data}&amp;\x1b[2J\x07\x9b\u202e\u2028$x$"
TERMS = {"value": 1.0, "exploration": 0.5, "entropy": 0.025, "cost": -0.07, "depth": -0.008}


def turn(pieces, entropies, observation="", reward=0.0):
    ids, widths, ending = (1,) * len(pieces), tuple(map(len, pieces)), "answer" if reward else None
    return Turn("".join(pieces), ids, (-1.0,) * len(ids), entropies, observation, (), 1, 1, reward, ending, widths)


def full_tree(task="task-1", step=0):
    """Node 1 has the leaves 2, which wins, and 4. Leaf 3 loses, leaf 5 is a rescue, and one rollout was rolled back."""
    tree = Tree(task, f"Solve {task}.", step=step)
    call = turn(["\U0001f600", "sum", "(cards)", ""], (0.0, 3.0, 0.3, 0.0), "42")
    first, _ = tree.add_rollout(tree.root, [call, turn(["right"], (0.1,), reward=1)])
    tree.add_rollout(tree.root, [turn(["guess"], (0.1,), reward=-1)])
    tree.add_rollout(first, [turn(["wrong"], (0.1,), reward=-1)])
    tree.add_rollout(tree.root, [turn(["hot"], (0.1,), reward=-1)], Origin("lot", 1.2))
    tree.selections = [Selection({1: TERMS}, [0]), Selection({1: TERMS}, [1])]
    tree.rolled_back = [RolledBack(1, [[turn(["undone"], (0.1,), reward=1)]])]
    for leaf, advantage in zip(tree.leaves, (1.5, -0.5, -0.25, -0.75), strict=True):
        leaf.advantage = advantage
    return tree


def lost_tree(task, step=0):
    tree = Tree(task, step=step)
    tree.add_rollout(tree.root, [turn(["no"], (0.1,), reward=-1)])
    return tree


def hostile_tree():
    tree = replace(full_tree(HOSTILE), prompt=HOSTILE, env=HOSTILE, errors=[HOSTILE])
    tree.nodes[1].turn = turn([HOSTILE], (1.0,), HOSTILE)
    tree.selections = [Selection({1: {HOSTILE: 1.0}}, [1])]
    return tree


def write_run(folder, trees):
    save_trees(trees, folder / "trees" / "all.jsonl")
    return folder


def page_of(run, *more):
    cli.main(["view", str(run), *map(str, more)])
    return run / "report.html"


def texts(page, selector):
    return page.locator(selector).all_text_contents()
