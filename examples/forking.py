"""Snapshot an episode, and continue it in several ways. Each branch has its own live interpreter and files."""

import gymnasium as gym

from infotree import tool_call
from infotree.search import TreeSearchEnv

PROBLEMS = [{"problem": "What is the sum of the primes below 100?", "answer": "1060"}]


def python(env: gym.Env, code: str) -> str:
    observation, *_ = env.step(tool_call("python", code=code))
    return observation


with TreeSearchEnv(gym.make("InfoTree/Math-v0", data=PROBLEMS)) as env:
    prompt, _ = env.reset(seed=0)
    print(prompt)
    python(env, "import sympy; primes = list(sympy.primerange(100))")

    with env.snapshot() as snapshot:
        # The first branch loses a prime. The second never notices.
        for code in ("primes.remove(2); sum(primes)", "sum(primes)"):
            with env.fork(snapshot) as branch:
                total = python(branch, code)
                _, reward, *_ = branch.step(rf"The sum is \boxed{{{total}}}.")
                print(f"{code} -> {total}, reward {reward:+.0f}")

        python(env, "del primes")
        env.restore(snapshot)
        print("Primes after restore:", python(env, "len(primes)"))
