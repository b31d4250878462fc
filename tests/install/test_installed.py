"""InfoTree as users get it: from a wheel and from a git URL, in a new venv outside the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests import manual

pytestmark = pytest.mark.timeout(900)
ONE_QUESTION = "data=[{'question': 'q', 'answer': 'a'}], corpus={'a': 'b'}"


class Venv:
    def __init__(self, folder):
        venv.create(folder, with_pip=True)
        self.folder = folder
        self.packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))

    def attempt(self, program, *arguments):
        variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        command = [self.folder / "bin" / program, *arguments]
        return subprocess.run(command, cwd=self.folder, env=variables, capture_output=True, text=True)

    def run(self, program, *arguments):
        done = self.attempt(program, *arguments)
        assert done.returncode == 0, done.stderr[-4000:]
        return done.stdout

    def files(self):
        paths = (self.packages / "infotree").rglob("*")
        return {path: path.read_bytes() for path in paths if path.is_file() and path.suffix != ".pyc"}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The wheel, built from the source distribution, without extras."""
    built = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", built, manual.ROOT], check=True)
    new = Venv(tmp_path_factory.mktemp("venv"))
    new.run("pip", "install", "--no-compile", "-c", manual.ROOT / "constraints.txt", *built.glob("*.whl"))
    return new


@pytest.fixture
def with_extras(installed):
    """It borrows their packages from this venv. A folder on the path does not bring the checkout with it."""
    (link := installed.packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert installed.run("python", "-c", "import infotree; print(infotree.__file__)").startswith(str(installed.folder))
    yield installed
    link.unlink()


def test_the_environments_and_the_viewer_work_without_torch(installed):
    assert not {"torch", "transformers", "trl"} & {path.name for path in installed.packages.iterdir()}
    assert (installed.packages / "infotree" / "py.typed").is_file()
    assert installed.run("python", "-c", manual.blocks("README.md", "python")[0] + "print(reward)") == "1.0\n"
    installed.run("infotree", "view", manual.ROOT / "tests/formats/version-1/run", "--output", "page.html")
    assert "Mixed-outcome ratio" in (installed.folder / "page.html").read_text()


def python(code):
    return ["python", "-c", f"import gymnasium as gym, infotree; {code}"]


@pytest.mark.parametrize(
    ("extra", "command"),
    [
        ("train", ["infotree", "demo"]),
        ("train", ["infotree", "train", "--help"]),
        ("train", ["infotree", "fit-allocator", "."]),
        ("train", ["infotree", "eval", "--env", "InfoTree/Practice-v0", "--model", "m", "--output-dir", "a"]),
        ("vllm", ["infotree", "eval", "--env", "InfoTree/Practice-v0", "--model", "m", "--vllm", "--output-dir", "b"]),
        ("train", python("from infotree.agents import TransformersPolicy")),
        ("docker", python("gym.make('InfoTree/Practice-v0', executor='docker').unwrapped.check_ready()")),
        ("e2b", python("gym.make('InfoTree/Practice-v0', executor='e2b').unwrapped.check_ready()")),
        ("web", python(f"gym.make('InfoTree/SearchQA-v0', {ONE_QUESTION}).unwrapped.check_ready()")),
    ],
)
def test_a_missing_extra_says_what_to_install(installed, extra, command):
    assert f"pip install 'infotree[{extra}]'" in installed.attempt(*command).stderr.splitlines()[-1]


def test_the_demo_trains(with_extras):
    short = "import infotree.demo.run as demo; demo.run_demo.__defaults__ = (30, 8)"  # its warm start and evaluation
    printed = with_extras.run(*python(f"{short}; import infotree.cli; infotree.cli.main(['demo', '--steps', '1'])"))
    run = with_extras.folder / "runs" / "demo"
    assert json.loads((run / "summary.json").read_text())["heldout_tasks"] == 8
    assert "infotree view runs/demo" in printed.splitlines()[-1]
    assert (run / "report.html").is_file()


@pytest.mark.docker
def test_the_images_are_built_from_the_package(with_extras):
    code = """from infotree.executors import DockerExecutor
with DockerExecutor() as executor:
    print(executor.start().run("python", "6 * 7", 60).output, executor.start_machine().run("bash", "whoami", 60).output)
"""
    assert with_extras.run("python", "-c", code).split() == ["42", "root"]


def test_a_git_url_installs_the_same_files_as_the_wheel(installed):
    """With changes that are not committed, it does not."""
    from_wheel = installed.files()
    installed.run("pip", "install", "--no-deps", "--force-reinstall", f"git+{manual.ROOT.as_uri()}")
    from_git = installed.files()
    assert [path for path in from_wheel | from_git if from_wheel.get(path) != from_git.get(path)] == []
