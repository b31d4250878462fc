"""Executors by name."""

from infotree.executors.auto import AutoExecutor
from infotree.executors.base import Executor
from infotree.executors.docker import DockerExecutor
from infotree.executors.local import LandlockExecutor, LocalExecutor, UnsafeExecutor
from infotree.executors.ray import RayExecutor

NAMES = ("auto", "local", "docker", "landlock", "e2b", "ray", "unsafe")
# The shared executors, by name and image. Creating an executor starts nothing, and a forked process starts its own.
_shared: dict[tuple[str, str | None], Executor] = {}


def get_executor(spec: str | Executor = "auto", image: str | None = None, *, machine: bool = False) -> Executor:
    """Return the executor that this process shares under a name, or `spec` itself if it is an executor.

    The executor starts on first use; `check()` says whether it can work here. "auto" never means "unsafe". It means
    "docker" if there is an `image`, or if `machine` says that the caller needs whole machines. With Ray, an
    `image` runs on the Docker engine of each node.
    """
    if not isinstance(spec, str | Executor):
        raise TypeError(f"executor must be a name or an Executor, not {spec!r}")
    if isinstance(spec, str) and spec not in NAMES:
        raise ValueError(f"unknown executor {spec!r}; choose from {', '.join(map(repr, NAMES))}")
    if spec == "auto" and (machine or image is not None):
        spec = "docker"
    if image is not None and isinstance(ray := get_executor("ray") if spec == "ray" else spec, RayExecutor):
        return ray._with_image(image)
    if image is not None and spec != "docker":
        raise ValueError(
            f'image={image!r} needs the Docker executor by name: pass executor="docker", '
            "or leave image out and pass DockerExecutor(image=...)"
        )
    if not isinstance(spec, str):
        return spec
    return _shared.get((spec, image)) or _shared.setdefault((spec, image), _make(spec, image))


def _make(name: str, image: str | None) -> Executor:
    if name == "auto":
        return AutoExecutor(get_executor("local"), get_executor("docker"), get_executor("landlock"))
    if name == "docker":
        return DockerExecutor(image)
    if name == "e2b":
        from infotree.executors.e2b import E2BExecutor

        return E2BExecutor()
    return {"local": LocalExecutor, "landlock": LandlockExecutor, "ray": RayExecutor, "unsafe": UnsafeExecutor}[name]()
