"""InfoTree as users get it: from a wheel and from a git URL, in a new venv outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from safetensors.torch import load_file

from infotree.search import load_trees
from tests import manual
from tests.train import toys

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
    [example] = [block for block in manual.blocks("README.md", "python") if "gym.make" in block]
    assert installed.run("python", "-c", example + "print(reward)") == "1.0\n"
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
        ("ray", python("gym.make('InfoTree/Practice-v0', executor='ray').unwrapped.check_ready()")),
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


def assert_trains_on_an_outside_env(new, run):
    shutil.copy(manual.ROOT / "examples" / "lake.py", new.folder)
    model = toys.save_model(new.folder / "model", words=["?", " left", " down", " right", " up"])
    flags = "--env lake.py:lake --max_turns 6 --max_completion_length 600 --prompts_per_step 4 --max_steps 2 --use_cpu"
    new.run("infotree", "train", "--model_name_or_path", model, "--output_dir", run, *flags.split())
    trees = list(load_trees(new.folder / run / "trees"))
    assert len(trees) == 8
    assert any(tree.is_mixed for tree in trees)
    assert not any(tree.errors for tree in trees)
    before, after = (load_file(Path(folder, "model.safetensors")) for folder in (model, new.folder / run))
    assert any(not before[name].equal(after[name]) for name in before)


def test_the_wheel_trains_on_an_outside_env(with_extras):
    assert_trains_on_an_outside_env(with_extras, "from-wheel")


def test_a_git_url_installs_the_same_files_as_the_wheel_and_trains(with_extras):
    """With changes that are not committed, the files differ."""
    from_wheel = with_extras.files()
    with_extras.run("pip", "install", "--no-deps", "--force-reinstall", f"git+{manual.ROOT.as_uri()}")
    from_git = with_extras.files()
    assert [path for path in from_wheel | from_git if from_wheel.get(path) != from_git.get(path)] == []
    assert_trains_on_an_outside_env(with_extras, "from-git")
