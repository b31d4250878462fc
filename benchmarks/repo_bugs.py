"""Check on real code that InfoTree/Repo-v0 pays for each bug's fix, and not for no change.

python benchmarks/repo_bugs.py --quixbugs PATH     # a clone of jkoppel/QuixBugs
python benchmarks/repo_bugs.py --package networkx  # an installed package that ships its tests

The rows' lists of tests come from running pytest on this machine, outside the environment that is being checked.
"""

import argparse
import json
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))

from infotree import tool_call
from infotree.envs.benchmarks.repo.env import RepoEnv
from infotree.envs.task_env import UnusableTaskError
from tests.envs.benchmarks.repo.projects import FILES, commit, git

SETTINGS = {"pytest.ini": FILES["pytest.ini"]}
SWAPS = {" == ": " != ", " not in ": " in ", " + 1": " + 2"}
NO_CACHE = shutil.ignore_patterns("__pycache__")


def passing(folder: Path, *arguments: str) -> list[str]:
    command = [sys.executable, "-B", "-m", "pytest", "-rp", "--tb=no", "-p", "no:cacheprovider", *arguments]
    variables = os.environ | {"PYTHONHASHSEED": "0"}
    log = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True, timeout=120).stdout
    return re.findall(r"(?m)^PASSED (.*)", log)


def row(folder: Path, name: str, buggy: str, fixed: str, test: str, tests: tuple[list[str], list[str]]) -> Any:
    """`buggy` is a commit without the file `test`, and `fixed` is one with it and with the fix."""
    return {
        "instance_id": name,
        "repo": str(folder),
        "base_commit": buggy,
        "problem_statement": f"There is a bug in {name}.",
        "patch": git(folder, "diff", buggy, fixed, "--", name),
        "test_patch": git(folder, "diff", buggy, fixed, "--", test),
        "FAIL_TO_PASS": tests[0],
        "PASS_TO_PASS": tests[1],
    }


def quixbugs(clone: Path, folder: Path) -> Iterator[dict[str, Any]]:
    for name in ("python_programs", "python_testcases", "json_testcases"):
        shutil.copytree(clone / name, folder / name, ignore=NO_CACHE)
    tests = {f"python_testcases/{path.name}": path.read_text() for path in folder.glob("python_testcases/test_*.py")}
    programs = {test: test.replace("python_testcases/test_", "python_programs/") for test in sorted(tests)}
    buggy = commit(folder, SETTINGS | {"conftest.py": (clone / "conftest.py").read_text()} | dict.fromkeys(tests))
    fixed = commit(folder, tests | {name: (clone / f"correct_{name}").read_text() for name in programs.values()})
    passed = passing(folder, "python_testcases")
    for test, name in programs.items():
        # Some bugs loop for ever, so all of a program's tests are listed as failing.
        yield row(folder, name, buggy, fixed, test, ([each for each in passed if each.startswith(f"{test}::")], []))


def planted(package: str, count: int, folder: Path) -> Iterator[dict[str, Any]]:
    """Swap one operator in each of some modules, drawn at random from those that have a small file of tests."""
    if (spec := find_spec(package)) is None or spec.origin is None:
        raise SystemExit(f"{package} is not installed.")
    shutil.copytree(Path(spec.origin).parent, folder / package, ignore=NO_CACHE)
    fixed, rng = commit(folder, SETTINGS), random.Random(0)
    modules = sorted(path.relative_to(folder) for path in folder.rglob("*.py"))
    print(f"{package} has {len(modules)} Python files.", file=sys.stderr)
    for module in rng.sample(modules, len(modules)):
        test, source = folder / module.parent / "tests" / f"test_{module.name}", (folder / module).read_text()
        places = list(re.finditer(rf"(?m)^ +(?:if|return) [^#\n]*?({'|'.join(map(re.escape, SWAPS))}).*[:)]$", source))
        if not count or not places or not test.is_file() or test.stat().st_size > 5000:
            continue
        name, place = str(test.relative_to(folder)), rng.choice(places)
        before = passing(folder, name)
        bug = {str(module): source[: place.start(1)] + SWAPS[place[1]] + source[place.end(1) :]}
        commit(folder, bug)
        after = passing(folder, name)
        buggy = commit(folder, {name: None})
        git(folder, "checkout", "-q", fixed)
        if broken := [each for each in before if each not in after]:
            count -= 1
            yield row(folder, str(module), buggy, fixed, name, (broken, [each for each in before if each in after]))


def play(env: RepoEnv, index: int) -> str:
    """Return "" if the task is graded rightly. Its first reset runs the tests on the fix and on no change."""
    try:
        env.reset(options={"index": index})
    except UnusableTaskError as error:
        return error.reason
    env.step(tool_call("bash", command="ls"))
    if env.step("Done.")[1] != -1:
        return "no change wins"
    env.reset(options={"index": index})
    env.apply_reference()
    return "" if env.step("Done.")[1] == 1 else "the fix loses"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--quixbugs", type=Path, metavar="PATH")
    source.add_argument("--package", metavar="NAME")
    parser.add_argument("--bugs", type=int, default=8, help="to plant in the package (default: %(default)s)")
    parser.add_argument("--executor", default="local")
    parser.add_argument("--test-timeout", type=float, default=15, help="some bugs loop (default: %(default)s)")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = (
            quixbugs(options.quixbugs, folder) if options.quixbugs else planted(options.package, options.bugs, folder)
        )
        with RepoEnv(list(rows), executor=options.executor, test_timeout=options.test_timeout) as env:
            faults = env.skipped | {task.id: play(env, index) for index, task in enumerate(env.tasks)}
    wrong = {name: fault for name, fault in faults.items() if fault}
    figures = {"bugs": len(faults), "graded_rightly": len(faults) - len(wrong), "others": wrong}
    print(json.dumps(figures) if options.json else "\n".join(f"{name:16}{value}" for name, value in figures.items()))
    raise SystemExit(bool(wrong))


if __name__ == "__main__":
    main()
