"""Git on the host: reading a commit of the user's folder, and applying a row's patches. No model's text comes here."""

import functools
import os
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

from infotree.envs.folders.files import File, Files, Kind, is_inside, read_folder

_KINDS: dict[bytes, Kind] = {b"100755": "program", b"120000": "link", b"160000": "folder"}  # the last is a submodule


class GitError(ValueError):
    """Git refused a folder, a commit or a patch."""


def resolve(folder: str, revision: str) -> str:
    """Return the id of the commit that `revision` names."""
    return _git(folder, "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}").decode().strip()


@functools.lru_cache(maxsize=4)
def tree(folder: str, commit: str) -> Mapping[str, File]:
    """Return a commit's files as they are stored. `git archive` would leave out those marked `export-ignore`."""
    entries = [line.split(None, 2) for line in _git(folder, "ls-tree", "-rz", commit).split(b"\0") if line]
    listed = [(mode, *rest.split(b"\t", 1)) for mode, _, rest in entries]
    wanted = b"".join(blob + b"\n" for mode, blob, _ in listed if mode != b"160000")
    blobs, files, place = _git(folder, "cat-file", "--batch", given=wanted), {}, 0
    for mode, _, path in listed:
        data = b""
        if mode != b"160000":
            start = blobs.index(b"\n", place) + 1
            if not (size := blobs[place:start].split()[-1]).isdigit():
                raise GitError(f"git has no content for {os.fsdecode(path)}")
            data, place = blobs[start : start + int(size)], start + int(size) + 1
        files[os.fsdecode(path)] = File(data, _KINDS.get(mode, "file"))
    return files


@functools.lru_cache(maxsize=256)
def paths_in(patch: str) -> tuple[str, ...]:
    """Return the paths that a patch touches, with both names of a renamed file."""
    if not patch.strip():
        return ()
    with tempfile.TemporaryDirectory() as folder:
        lines = b"".join(_apply(folder, patch, "--numstat", "-z", *way) for way in ((), ("-R",))).split(b"\0")
    paths = tuple(dict.fromkeys(os.fsdecode(line.split(b"\t", 2)[2]) for line in lines if line))
    if outside := [path for path in paths if not is_inside(path)]:
        raise GitError(f"{outside[0]} is outside the repository")
    return paths


def apply(patch: str, before: Files, reverse: bool = False) -> Files:
    """Return the files that a patch touches as they are afterwards. `before` holds those of them that exist."""
    if not (paths := paths_in(patch)):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        # Links come last, so that nothing is written through one.
        for path, file in sorted(before.items(), key=lambda item: bool(item[1] and item[1].kind == "link")):
            if file is None or not (target := Path(folder, path)).resolve().is_relative_to(Path(folder).resolve()):
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            if file.kind == "link":
                target.symlink_to(os.fsdecode(file.data))
            else:
                target.write_bytes(file.data)
                target.chmod(0o755 if file.kind == "program" else 0o644)
        _apply(folder, patch, *["-R"] * reverse)
        after = read_folder(folder)
    return {path: after.get(path) for path in paths}


def _apply(folder: str, patch: str, *flags: str) -> bytes:
    # The user's settings, or a repository above the folder, would change what a patch does.
    isolated = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    isolated["GIT_CEILING_DIRECTORIES"] = os.path.dirname(os.path.realpath(folder))
    text = (patch if patch.endswith("\n") else patch + "\n").encode(errors="surrogateescape")
    return _git(folder, "apply", "--whitespace=nowarn", *flags, given=text, **isolated)


def _git(folder: str, *arguments: str, given: bytes = b"", **variables: str) -> bytes:
    # A hook or an IDE may have set these for another repository.
    inherited = {k: v for k, v in os.environ.items() if k not in ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE")}
    try:
        ended = subprocess.run(
            ["git", "-C", folder, *arguments], input=given, capture_output=True, env=inherited | variables
        )
    except FileNotFoundError:
        raise RuntimeError("InfoTree/Repo-v0 needs git on this machine's PATH.") from None
    if ended.returncode:
        raise GitError("; ".join(ended.stderr.decode(errors="replace").strip().splitlines())[-300:])
    return ended.stdout
