"""Running a task's tests on a machine, and reading the reward that they write."""

import io
import json
import math
import secrets
import tarfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from infotree.envs.adapters.harbor.ignoring import verifier_files
from infotree.errors import InfrastructureError, SandboxError
from infotree.executors.base import Exit, Machine

COMMAND_TIMEOUT = 120  # seconds
_JSON, _TEXT = "/logs/verifier/reward.json", "/logs/verifier/reward.txt"
# Removes whatever the policy left at these paths, links included. It runs with -I -S, so that it imports no module that
# the policy wrote.
_CLEAR = f"""
import os, shutil
def remove(path):
    if os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.unlink(path)
for path in ("/logs", "/logs/verifier"):
    if os.path.islink(path) or not os.path.isdir(path):
        remove(path)
        os.mkdir(path)
for path in ("/tests", {_JSON!r}, {_TEXT!r}):
    remove(path)
"""
_UNPACK = "import os, sys, tarfile; tarfile.open(sys.argv[1]).extractall(sys.argv[2]); os.unlink(sys.argv[1])"


class VerifierError(InfrastructureError):
    """The tests left no usable reward. The rollout is dropped, since 0 would be a guess."""


def execute(machine: Machine, argv: Sequence[str], workdir: str, variables: Mapping[str, str], timeout: float) -> Exit:
    # Recreate the working directory if the policy removed it, and leave the score to the tests.
    script = 'mkdir -p -- "$1"; cd -- "$1" && shift && exec env -- "$@"'
    assignments = [f"{name}={value}" for name, value in variables.items()]
    return machine.execute(["bash", "-c", script, "bash", workdir, *assignments, *argv], timeout)


def upload(machine: Machine, folder: Path, paths: Iterable[Path], target: str) -> None:
    """Copy these paths, which are in a part of a task's folder, to the machine."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for path in sorted(paths):
            entry = tar.gettarinfo(path, path.relative_to(folder).as_posix())
            entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
            if entry.issym() and not path.resolve().is_relative_to(folder.resolve()):
                if not (path.is_file() and path.resolve().is_relative_to(folder.parent.resolve())):
                    raise ValueError(f"The link {path} must lead to a file of its own task. Put a copy in its place.")
                entry.type, entry.linkname, entry.mode = tarfile.REGTYPE, "", path.stat().st_mode
            data = path.read_bytes() if entry.isreg() else b""
            # CRLF line ends, as Git writes them on Windows.
            if path.suffix == ".sh" and data.partition(b"\n")[0].endswith(b"\r"):
                data = data.replace(b"\r\n", b"\n")
            if path == folder / "test.sh":
                data, entry.mode = data.removeprefix(b"\xef\xbb\xbf"), entry.mode | 0o755
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))
    name = f"/.infotree-{secrets.token_hex(8)}.tar"
    try:
        machine.write_file(name, archive.getvalue())
    except OSError as error:
        raise SandboxError(f"The machine failed to take {folder}: {error}") from error
    _python(machine, _UNPACK, name, target)


def verify(
    machine: Machine, tests: Path, workdir: str, variables: Mapping[str, str], timeout: float, key: str | None
) -> float:
    _python(machine, _CLEAR)
    upload(machine, tests, verifier_files(tests), "/tests")
    ended = execute(machine, ["/tests/test.sh"], workdir, variables, timeout)
    try:
        if ended.code is None:
            raise ValueError(f"they did not finish in {timeout:g} s")
        return _read_reward(machine, tests, key)
    except ValueError as error:
        output = (ended.stdout + ended.stderr).strip()[-500:]
        raise VerifierError(f"The tests of {tests.parent.name} gave no reward: {error}.\n{output}".strip()) from None


def _read_reward(machine: Machine, tests: Path, key: str | None) -> float:
    in_json, in_text = _read(machine, _JSON), _read(machine, _TEXT)
    # Tests run the policy's programs, which could write a reward.json to override the tests' reward.txt.
    if in_json is not None and in_text is not None and not _mentions(tests, b"reward.json"):
        in_json = None
    name, text = ("reward.txt", in_text) if in_json is None else ("reward.json", in_json)
    if text is None:
        raise ValueError(f"they wrote neither {_JSON} nor {_TEXT}")
    try:
        found = float(text) if in_json is None else json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        raise ValueError(f"{name} holds {text!r:.80}") from None
    parts = found if isinstance(found, dict) else {key or "reward": found}
    if not all(isinstance(part, float | bool) and math.isfinite(part) for part in parts.values()):
        raise ValueError(f"{name} holds {text!r:.80}")
    if (chosen := key or (next(iter(parts)) if len(parts) == 1 else "reward")) not in parts:
        raise ValueError(f"{name} has no {chosen!r}. Pass reward_key= with one of its keys, {list(parts)!r:.200}")
    return float(parts[chosen])


def _read(machine: Machine, path: str) -> str | None:
    try:
        return machine.read_file(path).decode(errors="replace")
    except FileNotFoundError:
        return None
    except OSError as error:
        raise ValueError(f"{path} cannot be read ({error.strerror})") from None


def _mentions(tests: Path, word: bytes) -> bool:
    return any(word in path.read_bytes() for path in verifier_files(tests) if path.is_file())


def _python(machine: Machine, code: str, *arguments: str) -> None:
    if (ended := machine.execute(["python3", "-ISc", code, *arguments], COMMAND_TIMEOUT)).code != 0:
        raise SandboxError(f"The machine failed to prepare a task's files: {ended.stderr.strip()[-300:]}")
