"""Grades APPS's own reference solutions, and another problem's, through the environment.

python benchmarks/apps.py FILE [--comparison official]
"""

import argparse
import json

import gymnasium

import infotree  # noqa: F401


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--comparison", default="strict")
    options = parser.parse_args()
    env = gymnasium.make("InfoTree/APPS-v0", data=options.data, comparison=options.comparison)
    solutions = [json.loads(task.metadata["solutions"] or "[]") for task in env.unwrapped.tasks]

    def wins(index: int, program: str) -> bool:
        env.reset(options={"index": index})
        return env.step(f"````python\n{program}\n````")[1] == 1

    missed, fooled = [], []
    for index, task in enumerate(env.unwrapped.tasks):
        if not any(wins(index, program) for program in solutions[index]):
            missed.append(task.id)
        if any(wins(index, program) for program in solutions[index - 7][:1]):
            fooled.append(task.id)
    print(json.dumps({"problems": len(solutions), "no_reference_passes": missed, "another_solution_passes": fooled}))


if __name__ == "__main__":
    main()
