"""Small images in the layout of SWE-bench's and SWE-smith's: a repository in /testbed, and a conda-like environment."""

import hashlib
import shutil
from importlib.metadata import distribution
from importlib.util import find_spec
from pathlib import Path

from infotree.executors.docker.engine import Engine

ENV = "opt/miniconda3/envs/testbed"
PROGRAMS = {
    "opt/miniconda3/bin/activate": "conda() { PATH=/opt/miniconda3/envs/$2/bin:$PATH; }",
    f"{ENV}/bin/python": f'#!/bin/sh\nPYTHONPATH=$PYTHONPATH:/testbed:/{ENV}/lib exec /usr/bin/python3 "$@"',
    f"{ENV}/bin/pytest": '#!/bin/sh\nexec python -P -m pytest "$@"',
    "usr/local/bin/python3": "#!/bin/sh\nexit 1",  # first on the PATH, and fails a check of its version as 3.6 would
}


def build(context, project, last_step="true"):
    """Returns the tag of an image that has the git folder `project` at its present commit."""
    engine = Engine()
    for name, text in PROGRAMS.items():
        (context / "root" / name).parent.mkdir(parents=True, exist_ok=True)
        (context / "root" / name).write_text(text + "\n")
        (context / "root" / name).chmod(0o755)
    (library := context / "root" / ENV / "lib").mkdir()
    for name in ("pytest", "_pytest", "pluggy", "iniconfig", "packaging", "pygments", "py"):
        source = Path(find_spec(name).origin)
        shutil.copytree(source.parent, library / name) if source.stem == "__init__" else shutil.copy(source, library)
    (library / "pluggy-1.dist-info").mkdir()
    (library / "pluggy-1.dist-info" / "METADATA").write_text(distribution("pluggy").read_text("METADATA"))
    shutil.copytree(project, context / "testbed")
    steps = f"COPY root /\nRUN /usr/bin/python3 -m compileall -q /{ENV}/lib/_pytest\nCOPY testbed /testbed"
    (context / "Dockerfile").write_text(f"FROM {engine.image('machine')}\n{steps}\nRUN cd /testbed && {last_step}\n")
    tag = f"infotree-test-repo:{hashlib.sha256(bytes(context)).hexdigest()[:16]}"
    return engine.build(tag, path=str(context))


def remove(tag):
    Engine().api.remove_image(tag, force=True)
