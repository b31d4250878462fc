"""Metrics of a batch of trees, kept as totals that can be added across processes."""

from collections import Counter
from collections.abc import Iterable
from math import isnan, nan, sqrt
from typing import Any

from infotree.envs.graders.shaping import has_failed
from infotree.errors import ForkError
from infotree.search.records.informativeness import contrast, coverage, novelty
from infotree.search.tree import Tree

_REWARD_PART = "part "
_PER_ENV = ("reward", "success_rate", "tree/mixed_ratio", "tree/depth", "truncated/", "rewards/")


def tally(trees: Iterable[Tree]) -> Counter[str]:
    """Return the totals that `summarise` needs. Combine the totals of several batches with `update`."""
    totals: Any = Counter()  # some totals are floats, which Counter adds but its annotations refuse
    for tree in trees:
        totals.update(errors=len(tree.errors), turns=sum(not node.turn.cut for node in tree.nodes[1:]))
        totals.update(unforked=sum(error.startswith(ForkError.__name__) for error in tree.errors))
        totals.update(speculated=sum(len(s.chosen) for s in tree.selections if s.stale))
        totals.update(rolled_back=len(tree.rolled_back))
        wasted = [turn for expansion in tree.rolled_back for turns in expansion.rollouts for turn in turns]
        for turn in [*(node.turn for node in tree.nodes), *wasted]:
            totals.update(sampled=len(turn.ids), observed=len(turn.observation_ids), entropy=sum(turn.entropies))
        for leaf in (leaf for leaf in tree.leaves if leaf.advantage is not None):
            turns = zip(tree.path(leaf), tree.credits(leaf), strict=True)
            totals.update(trained=sum(len(on.turn.ids) for on, credit in turns if credit is not None))
        if tree.restart_turns is None:  # a restart costs tokens, but says nothing of how the policy does on its own
            _tally_outcomes(tree, totals)
    return totals


def _tally_outcomes(tree: Tree, totals: Any) -> None:
    totals.update(trees=bool(tree.leaves), mixed=tree.is_mixed, dropped=tree.dropped)
    if not tree.leaves:
        return
    totals.update(coverage=coverage(tree), novelty=novelty(tree), contrast=contrast(tree))
    ends = [leaf.turn for leaf in tree.leaves]
    cut_off = [end.reward for end in ends if end.ending != "answer" and not end.is_win]
    finished = [end.reward for end in ends if end.ending == "answer" or end.is_win]
    totals.update(cutoff_pays=bool(cut_off and finished) and max(cut_off) > max(finished))
    for node in tree.nodes[1:]:
        if node.turn.tool_calls > tree.nodes[node.parent or 0].turn.tool_calls:
            totals.update(calling=1, failing=has_failed(node.turn.observation))
    if tree.rescue:
        totals.update(rescues=1, rescued=tree.is_mixed)
    for leaf, end in zip(tree.leaves, ends, strict=True):
        totals.update(leaves=1, wins=end.is_win, reward=end.reward, square=end.reward**2)
        totals.update({"depth": leaf.depth, "calls": end.tool_calls, str(end.ending): 1})
        for name, part in end.reward_parts.items():
            totals.update({f"{_REWARD_PART}{name}": part, f"graded {name}": 1})


def summarise(totals: Counter[str]) -> dict[str, float]:
    """Return the metrics that a run logs. A mean over nothing is NaN."""

    def mean(name: str, over: str = "leaves") -> float:
        return totals[name] / totals[over] if totals[over] else nan

    occasional = {
        "tree/acceptance_rate": 1 - mean("rolled_back", "speculated"),
        "truncated/paid_best": mean("cutoff_pays", "trees") or nan,
        "tools/failure_frequency": mean("failing", "calling"),
        "failures/forks": totals["unforked"] or nan,
        "rescue/success_rate": mean("rescued", "rescues"),
        "rescue/share": mean("rescues", "trees") or nan,
    }
    parts = {f"tree/{part}": mean(part, "trees") for part in ("coverage", "novelty", "contrast")}
    named = [key.removeprefix(_REWARD_PART) for key in totals if key.startswith(_REWARD_PART)]
    return {
        **{f"rewards/{name}/mean": mean(f"{_REWARD_PART}{name}", f"graded {name}") for name in named},
        "reward": mean("reward"),
        "reward_std": sqrt(max(mean("square") - mean("reward") ** 2, 0.0)),
        "success_rate": mean("wins"),
        "tree/count": totals["trees"],
        "tree/mixed_ratio": mean("mixed", "trees"),
        "tree/leaves": mean("leaves", "trees"),
        "tree/depth": mean("depth"),
        "tree/tool_calls": mean("calls"),
        "tree/entropy": mean("entropy", "sampled"),
        "tree/informativeness": sum(parts.values()),
        **parts,
        "truncated/token_limit": mean("token_limit"),
        "truncated/env": mean("truncated"),
        "turns/sampled": totals["turns"],
        "tokens/sampled": totals["sampled"],
        "tokens/observed": totals["observed"],
        "tokens/trained": totals["trained"],
        "failures/errors": totals["errors"],
        "failures/dropped": totals["dropped"],
    } | {name: value for name, value in occasional.items() if not isnan(value)}


def summarise_envs(totals: dict[str, Counter[str]]) -> dict[str, float]:
    """Return the metrics of all environments together and, if there are several, the main ones of each with trees."""
    together: Counter[str] = Counter()
    each: dict[str, float] = {}
    for name, part in totals.items():
        together.update(part)
        if len(totals) > 1 and part["leaves"]:
            each |= {f"{name}/{key}": value for key, value in summarise(part).items() if key.startswith(_PER_ENV)}
    return summarise(together) | each
