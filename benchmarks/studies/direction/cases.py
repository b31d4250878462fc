"""The processes of the test: hand-made ones that each probe one thing, and seeded random ones that mix them all."""

import random
from dataclasses import replace
from itertools import pairwise

from .processes import START, Move, Outcome, Process


def answer(chance: float, win: float = 1.0, loss: float = -1.0, failure_chance: float = 0.0) -> list[Outcome]:
    """Return the outcomes of a last move that wins with this chance."""
    ends = Outcome(chance, win, wins=True), Outcome(1 - chance, loss)
    return [replace(end, failure_chance=failure_chance) for end in ends]


def go(state: str, reward: float = 0.0) -> list[Outcome]:
    return [Outcome(reward=reward, state=state)]


def roads(at_once: float, later: float, win: float = 1.0, loss: float = -1.0, failure_chance: float = 0.0) -> Process:
    """Return a choice between answering at once and answering after two needless turns."""
    return Process(
        {
            START: [Move(0.5, answer(at_once, win, loss)), Move(0.5, go("detour"))],
            "detour": [Move(1, go("end"))],
            "end": [Move(1, answer(later, win, loss, failure_chance))],
        }
    )


def gamble(taken: float, pays: float = 0.3) -> Process:
    """Return a choice between a gamble, which `pays` 10 with that chance, and a sure reward of 1."""
    return Process({START: [Move(taken, answer(pays, 10, 0)), Move(1 - taken, [Outcome(reward=1, wins=True)])]})


def after(turns: int, process: Process) -> Process:
    """Return the process behind so many turns that offer no choice."""
    names = [START, *(f"turn {number}" for number in range(2, turns + 1)), "choice"]
    lead_in = {name: [Move(1, go(following))] for name, following in pairwise(names)}
    return replace(process, states=lead_in | {"choice" if s == START else s: m for s, m in process.states.items()})


def _toll(refund: float) -> Process:
    """One road costs 1 at its start, and pays the refund a turn later."""
    return Process(
        {
            START: [Move(0.5, go("paid", -1)), Move(0.5, answer(0.3))],
            "paid": [Move(1, go("end", refund))],
            "end": [Move(1, answer(0.3))],
        }
    )


def _loop(cost: float) -> Process:
    return Process({START: [Move(0.5, answer(0.3)), Move(0.5, go(START, -cost))]})


def _turn_limit(turns: int) -> Process:
    """Waiting is free, until the environment cuts the episode off. Answering becomes likelier to win meanwhile."""
    names = [START, *(f"turn {number}" for number in range(2, turns + 1))]
    waits = [*(go(name) for name in names[1:]), [Outcome(reward=-1, truncated=True)]]
    moves = ([Move(0.4, answer(0.2 + 0.15 * turn)), Move(0.6, wait)] for turn, wait in enumerate(waits))
    return Process(dict(zip(names, moves, strict=True)))


def _token_limit() -> Process:
    """Thinking first wins twice as often, but runs out of tokens half the time."""
    thinking = [Move(0.5, answer(0.4)), Move(0.5)]
    return Process({START: [Move(0.5, answer(0.2)), Move(0.5, go("thinking"))], "thinking": thinking})


HAND_MADE = {
    "better short road": roads(0.20, 0.15),
    "equal roads": roads(0.15, 0.15),
    "better long road": roads(0.15, 0.20),
    "rare wins": roads(0.03, 0.03),
    "common wins": roads(0.85, 0.85),
    "small rewards": roads(0.20, 0.15, 1e-3, 0),
    "large rewards": roads(0.20, 0.15, 60_000, 50_000),
    "refunded toll": _toll(1.0),
    "profitable toll": _toll(1.2),
    "better gamble": gamble(0.5),
    "seldom-tried gamble": gamble(0.08),
    "fair gamble": gamble(0.5, 0.1),
    "late gamble, replayed": replace(after(1, gamble(0.5, 0.1)), fork_by="replay"),
    "late choice": after(7, roads(0.15, 0.15)),
    "free loop": _loop(0.0),
    "costly loop": _loop(0.1),
    "turn limit": _turn_limit(3),
    "token limit": _token_limit(),
    "dropped rollouts": roads(0.15, 0.15, failure_chance=0.5),
    "late drops": after(1, roads(0.15, 0.15, failure_chance=0.8)),
    "speculation": replace(after(1, roads(0.15, 0.15)), speculates=True),
}


def random_process(seed: int) -> Process:
    """Return a process of two to six states. Most have a move that is exactly as good as the state's others."""
    rng = random.Random(f"process {seed}")
    names = [START, *(f"state {number}" for number in range(1, rng.randint(2, 6)))]
    scale = rng.choice([1.0, 1.0, 10 ** rng.uniform(-3, 4)])
    loss = scale * rng.choice([-1.0, 0.0, 5.0])
    win = loss + 2 * scale
    usual_chance = rng.choice([0.08, 0.2, 0.5, 0.85])
    has_steps, has_chance, has_loops, has_cutoffs, has_drops = (rng.random() < 0.4 for _ in range(5))
    # Each ending is as likely to fail as any other. No method can be right where that depends on the choices.
    failure_chance = 0.15 * has_drops

    def ending() -> list[Outcome]:
        chance = min(usual_chance * rng.uniform(0.6, 1.4), 0.98)
        odds = rng.choice([1, 1, 4]) if has_chance else 1
        return answer(chance / odds, loss + odds * (win - loss), loss, failure_chance)

    def onward(states: list[str]) -> list[Outcome]:
        split = rng.uniform(0.2, 0.8)
        chances = [split, 1 - split] if has_chance else [1.0]
        return [Outcome(each, has_steps * scale * rng.uniform(-0.4, 0.4), rng.choice(states)) for each in chances]

    def any_move(place: int) -> list[Outcome]:
        kinds = ["end"] + ["on"] * (place + 1 < len(names)) + ["back"] * has_loops + ["cut"] * has_cutoffs
        kind = rng.choice(kinds)
        if kind == "cut":  # running out of tokens needs no grader, so it could not fail like the other endings
            cut = Outcome(reward=loss, truncated=True, failure_chance=failure_chance)
            return [cut] if has_drops or rng.random() < 0.5 else []
        return ending() if kind == "end" else onward(names[place + 1 :] if kind == "on" else names[: place + 1])

    states = {}
    for place, name in enumerate(names):
        first = onward(names[place + 1 : place + 2]) if place + 1 < len(names) else ending()
        share = rng.uniform(0.35, 0.85)
        has_choice = rng.random() < 0.65
        states[name] = [Move(share, first), Move(1 - share, any_move(place))] if has_choice else [Move(1.0, first)]
    # A move that is worth the state's value changes no value, and so has an advantage of exactly 0.
    values = Process(states, loss).values()
    for name in [name for name in names if name == START or rng.random() < 0.5]:
        share, low, high = rng.uniform(0.2, 0.5), min(loss, values[name]), max(win, values[name])
        tie = Move(share, answer((values[name] - low) / (high - low), high, low, failure_chance))
        states[name] = [*(replace(move, chance=move.chance * (1 - share)) for move in states[name]), tie]
    return Process(states, loss, speculates=rng.random() < 0.5)
