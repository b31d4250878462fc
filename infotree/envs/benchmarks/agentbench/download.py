"""The benchmark's files at a pinned commit, downloaded once."""

import http.client
import shutil
import tarfile
import tempfile
import urllib.request
import zlib
from pathlib import Path, PurePosixPath

from infotree.envs.host.cache import cache_folder
from infotree.errors import InfrastructureError

COMMIT = "578c5e9f706fc2dd96188ca6c8cf9095ca0c6528"
URL = f"https://codeload.github.com/THUDM/AgentBench/tar.gz/{COMMIT}"


def download() -> Path:
    """Return the cached copy of upstream's data/os_interaction. Its download is atomic, so processes may race."""
    folder = cache_folder("agentbench") / COMMIT
    if folder.is_dir():
        return folder
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        unpacked = Path(scratch, "files")
        try:
            archive = Path(scratch, "archive")
            with urllib.request.urlopen(URL, timeout=60) as response, archive.open("wb") as file:
                shutil.copyfileobj(response, file)
            _unpack(archive, unpacked)
        except (OSError, EOFError, zlib.error, tarfile.TarError, http.client.HTTPException) as error:
            raise InfrastructureError(
                f"AgentBench could not be downloaded from {URL}: {error}. Clone it, and pass the folder as data=."
            ) from error
        try:
            unpacked.rename(folder)
        except OSError:
            if not folder.is_dir():
                raise
    return folder


def _unpack(archive: Path, folder: Path) -> None:
    with tarfile.open(archive, "r:gz") as members:
        for member in members:
            parts = PurePosixPath(member.name).parts[1:]
            if member.isfile() and parts[:2] == ("data", "os_interaction") and ".." not in parts:
                content = members.extractfile(member)
                assert content is not None
                path = folder.joinpath(*parts[2:])
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content.read())
        assert members.fileobj is not None
        while members.fileobj.read(1 << 20):  # gzip finds truncation and corruption only at the end
            pass
    if not (folder / "data").is_dir():
        raise tarfile.ReadError("the archive has no data/os_interaction")
