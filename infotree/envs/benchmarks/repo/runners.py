"""How the tests of each data set's repositories are run, following the harnesses of the data sets' makers."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace

from infotree.envs.benchmarks.repo.logs import Format


@dataclass(frozen=True)
class Runner:
    """A way to run tests.

    Attributes:
        command: The shell command, to which the tests' files are added.
        log: The format of its output.
        prelude: Shell commands that come before it, and that the model's shell runs too.
        own_files: Patterns for the files of a runner that is part of the repository.
    """

    command: str = "pytest -rA"
    log: Format = "pytest"
    prelude: str = ""
    own_files: tuple[str, ...] = ()


DEFAULT = Runner(
    "python -m pytest -rA -v --tb=no",
    prelude='if [ -d src ]; then export PYTHONPATH="$PWD/src${PYTHONPATH:+:$PYTHONPATH}"; fi',
)
SMITH = Runner("pytest --disable-warnings --color=no --tb=no --verbose -rA")
# The makers install the repository again before each run, which needs a network. Where their install makes a copy,
# this has the same effect.
_IN_PLACE = 'export PYTHONPATH="$PWD${PYTHONPATH:+:$PYTHONPATH}"'
_LOCALE = (
    "locale -a | grep -qi en_US.utf || { sed -i '/en_US.UTF-8/s/^# //g' /etc/locale.gen && locale-gen; }; "
    "export LANG=en_US.UTF-8 LANGUAGE=en_US:en LC_ALL=en_US.UTF-8 PYTHONIOENCODING=utf8"
)
_SERIAL = Runner("pytest -n0 -rA")
_SWE_BENCH = {
    "astropy/astropy": Runner(),
    "django/django": Runner(
        "./tests/runtests.py --verbosity 2 --settings=test_sqlite --parallel 1", "django", _IN_PLACE
    ),
    "marshmallow-code/marshmallow": Runner(),
    "matplotlib/matplotlib": Runner(),
    "mwaskom/seaborn": Runner("pytest --no-header -rA"),
    "pallets/flask": Runner(),
    "psf/requests": Runner(prelude=_IN_PLACE),
    "pvlib/pvlib-python": Runner(),
    "pydata/xarray": Runner(),
    "pydicom/pydicom": Runner(),
    "pylint-dev/astroid": Runner(),
    "pylint-dev/pylint": Runner(),
    "pytest-dev/pytest": Runner(),
    "pyvista/pyvista": Runner(),
    "scikit-learn/scikit-learn": Runner(),
    "sphinx-doc/sphinx": Runner("tox --current-env -epy39 -v --"),
    "sqlfluff/sqlfluff": Runner(),
    "sympy/sympy": Runner(
        "PYTHONWARNINGS='ignore::UserWarning,ignore::SyntaxWarning' bin/test -C --verbose",
        "sympy",
        own_files=("bin/*", "sympy/utilities/runtests.py", "sympy/utilities/pytest.py"),
    ),
}
_SWE_GYM = {
    "bokeh/bokeh": _SERIAL,
    "conan-io/conan": replace(_SERIAL, prelude=_IN_PLACE),
    "dask/dask": Runner("pytest -n0 -rA --color=no"),
    "facebookresearch/hydra": Runner("pytest -rA --tb=long"),
    "getmoto/moto": _SERIAL,
    "iterative/dvc": Runner(),
    "modin-project/modin": _SERIAL,
    "pandas-dev/pandas": Runner("pytest -rA --tb=long"),
    "project-monai/monai": Runner(),
    "pydantic/pydantic": Runner("pytest -rA --tb=short -vv -o console_output_style=classic --no-header"),
    "python/mypy": Runner("pytest -n0 -rA -k"),
}
_NOT_TESTS = (".json", ".png", "csv", ".txt", ".md", ".jpg", ".jpeg", ".pkl", ".yml", ".yaml", ".toml")


def published_image(repo: str, instance_id: str) -> str | None:
    """Return the name of the image that SWE-bench or SWE-Gym publishes for a row, if the row is one of theirs."""
    name = instance_id.lower()
    if not re.fullmatch(re.escape(repo.lower().replace("/", "__")) + r"-\d+", name):
        return None
    if repo.lower() in _SWE_BENCH:
        return f"swebench/sweb.eval.x86_64.{name.replace('__', '_1776_')}:latest"
    return f"xingyaoww/sweb.eval.x86_64.{name.replace('__', '_s_')}:latest" if repo.lower() in _SWE_GYM else None


def published_runner(repo: str, version: str) -> Runner | None:
    """Return the runner of a repository of SWE-bench or SWE-Gym."""
    if (runner := (_SWE_BENCH | _SWE_GYM).get(repo := repo.lower())) is None:
        return None
    major = int(match[0]) if (match := re.match(r"\d+", version.removeprefix("v"))) else 99
    if repo == "django/django" and major < 4:
        command = "./tests/runtests.py --verbosity 2" if version == "1.9" else runner.command
        return replace(runner, command=command, prelude=f"{runner.prelude}; {_LOCALE}")
    if repo == "astropy/astropy" and major < 2:
        return Runner("pytest -rA -vv -o console_output_style=classic --tb=no")
    return runner


def published_command(runner: Runner, test_patch: str) -> str:
    """Return the whole command for a row of SWE-bench or SWE-Gym, which runs what its test patch touches."""
    if runner.command.endswith(" -k"):  # mypy's tests are named cases in data files
        return shlex.join([*runner.command.split(), " or ".join(re.findall(r"\[case ([^\]]+)\]", test_patch))])
    touched = re.findall(r"(?m)^diff --git a/.* b/(.*)\n(?!deleted file)", test_patch)
    return command_for(runner, [path for path in touched if not path.endswith(_NOT_TESTS)])


def command_for(runner: Runner, paths: Sequence[str]) -> str:
    """Return the command that runs the tests in these files."""
    if runner.log == "django":
        paths = [path.removesuffix(".py").removeprefix("tests/").replace("/", ".") for path in paths]
    return f"{runner.command} {shlex.join(paths)}"
