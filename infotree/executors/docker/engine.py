"""The Docker engine: its images, and containers that exit with their owner. Every failure is a `SandboxError`."""

import hashlib
import http.client
import io
import os
import socket
import struct
import threading
import time
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from infotree.errors import SandboxError
from infotree.executors import owners, recipes

OWNER_LABEL = "infotree.owner"
_PATIENCE = 120  # seconds for the engine to answer
_FRAME = struct.Struct("!BxxxI")  # a frame's header: the stream (1 is standard output) and the size in bytes
_REMEDY = (
    "Start Docker, or point DOCKER_HOST at a running engine. "
    "If permission is denied, join the group `docker` or use rootless Docker."
)


class BuildError(SandboxError):
    """The engine works, but a Dockerfile failed to build."""


def owner_labels() -> dict[str, str]:
    """Return the labels for anything that should not outlive this process.

    An image committed from a container inherits the container's labels.
    """
    return {OWNER_LABEL: owners.current()}


@contextmanager
def failures(doing: str) -> Iterator[None]:
    """Turn the SDK's errors into a `SandboxError` that says "Docker failed to <doing>"."""
    from docker.errors import APIError, DockerException
    from urllib3.exceptions import HTTPError

    try:
        yield
    except APIError as error:
        raise SandboxError(f"Docker failed to {doing}: {error.explanation or error}") from error
    except (DockerException, HTTPError, http.client.HTTPException, OSError) as error:
        raise SandboxError(f"Docker failed to {doing}: the engine does not answer ({error}). {_REMEDY}") from error


class Engine:
    """The engine that DOCKER_HOST names. It connects on first use, and again in a forked or unpickled copy."""

    def __init__(self) -> None:
        self._apis: dict[int, Any] = {}
        self._locks: dict[tuple[int, str], threading.Lock] = {}

    def __reduce__(self) -> tuple[type["Engine"], tuple[()]]:
        return Engine, ()

    @property
    def api(self) -> Any:
        """Return the SDK's `APIClient`. Call its methods inside `failures`."""
        with self._lock("api"):
            if os.getpid() not in self._apis:
                try:
                    import docker
                except ImportError:
                    raise SandboxError("the Docker executor needs its SDK: `pip install 'infotree[docker]'`") from None
                with failures("connect"):
                    self._apis[os.getpid()] = docker.from_env(timeout=_PATIENCE, max_pool_size=64).api
            return self._apis[os.getpid()]

    def image(self, name: str, base: str | None = None) -> str:
        """Return the tag of the image that sandboxes/NAME.Dockerfile describes, building the image if it is missing.

        The file's `ARG BASE_IMAGE` is set to `base`, or else to INFOTREE_BASE_IMAGE if that is set.
        """
        recipe = (recipes.FOLDER / f"{name}.Dockerfile").read_bytes()
        base = base or os.environ.get("INFOTREE_BASE_IMAGE")
        identity = self.pull(base) if base else ""  # use the id, since a tag can move to another image
        tag = f"infotree-{name}:{hashlib.sha256(recipe + identity.encode()).hexdigest()[:16]}"
        try:
            return self.build(tag, fileobj=io.BytesIO(recipe), buildargs={"BASE_IMAGE": base} if base else {})
        except BuildError as error:
            remedy = "INFOTREE_BASE_IMAGE names another base image, and INFOTREE_BUILD_NETWORK=host another network."
            raise BuildError(f"{error}\n{remedy}") from None

    def build(self, tag: str, timeout: float | None = None, **source: Any) -> str:
        """Build an image unless the engine has this tag, and return the tag. `source` goes to the SDK's `build`."""
        with self._lock(tag):
            if not self._find(tag):
                with _one_builder(), failures(f"build {tag}"):
                    if not self._find(tag):
                        _build(self.api, tag, timeout, source)
        return tag

    def pull(self, image: str) -> str:
        """Return the id of an image, pulling the image if the engine lacks it."""
        with self._lock(image):
            if not (found := self._find(image)):
                with failures(f"pull the image {image!r}"):
                    steps = list(self.api.pull(image, stream=True, decode=True))
                if not (found := self._find(image)):
                    raise SandboxError(f"Docker failed to pull the image {image!r}: {steps[-1:]}")
        return found

    def start(
        self,
        image: str,
        command: Sequence[str],
        *,
        memory: int,
        processes: int,
        cpus: float = 1.0,
        capabilities: Sequence[str] = (),
        network: "bool | Container" = False,
        setuid: bool = False,
        tmpfs: Mapping[str, str] | None = None,
        read_only: bool = False,
        shared_memory: bool = True,
        init: bool = False,
        environment: Mapping[str, str] | None = None,
        hostname: str = "sandbox",
        working_dir: str | None = None,
    ) -> "Container":
        """Start a container that runs `command` as root, with only the given `capabilities`.

        `setuid` lets programs such as `sudo` gain privileges. If `network` is a container, the two containers share
        their network, loopback and host name.

        The command must exit when its standard input ends, as `cat` does. The engine closes that input when this
        process exits for any reason, and then removes the container.
        """
        api = self.api
        joined = f"container:{network.id}" if isinstance(network, Container) else None
        with failures("start a container"):
            host = api.create_host_config(
                auto_remove=True,
                cap_drop=["ALL"],
                cap_add=list(capabilities),
                security_opt=[] if setuid else ["no-new-privileges"],
                network_mode=joined or ("bridge" if network else "none"),
                mem_limit=memory,
                memswap_limit=memory,
                pids_limit=processes,
                cpu_period=100_000,  # unlike `nano_cpus`, a quota may exceed the engine's processors
                cpu_quota=round(cpus * 100_000),
                tmpfs=dict(tmpfs or {}),
                read_only=read_only,
                ipc_mode="private" if shared_memory else "none",
                init=init,
                log_config={"type": "none"},
            )
            created = api.create_container(
                image,
                entrypoint=list(command),
                user="0:0",
                stdin_open=True,  # without `detach`, the SDK also has stdin closed when we disconnect
                environment=dict(environment or {}),
                hostname=None if joined else hostname,
                working_dir=working_dir,
                labels=owner_labels(),
                healthcheck={"test": ["NONE"]},
                host_config=host,
                use_config_proxy=False,  # a proxy's address may hold a password
            )
            try:
                stream = api.attach_socket(created["Id"], {"stdin": 1, "stdout": 1, "stderr": 1, "stream": 1})
                container = Container(api, created["Id"], stream)
                api.start(container.id)
            except BaseException:
                remove_container(api, created["Id"])
                raise
        return container

    def _find(self, image: str) -> str | None:
        api = self.api
        from docker.errors import NotFound

        with failures(f"look for the image {image!r}"), suppress(NotFound):
            return str(api.inspect_image(image)["Id"])
        return None

    def _lock(self, name: str) -> threading.Lock:
        return self._locks.setdefault((os.getpid(), name), threading.Lock())  # a fork may inherit a held lock


class Container:
    """A running container and its command's standard streams. It exits when closed or garbage-collected."""

    def __init__(self, api: Any, key: str, stream: Any) -> None:
        self.id = key
        self.errors = b""  # the tail of standard error, which `read` collects
        self._api, self._owner, self._removed = api, os.getpid(), False
        self._socket = stream._sock if isinstance(stream, socket.SocketIO) else stream  # type: ignore[attr-defined]
        self._socket.settimeout(None)
        self._hang_up = weakref.finalize(self, _hang_up, self._socket, stream)
        _containers.add(self)

    def read(self) -> bytes:
        """Wait for more standard output and return it. Return b"" once the container or the engine has stopped."""
        with suppress(OSError, EOFError):
            while True:
                source, size = _FRAME.unpack(self._exactly(_FRAME.size))
                data = self._exactly(size)
                if source != 1:
                    self.errors = (self.errors + data)[-4000:]
                elif data:
                    return data
        return b""

    def write(self, data: bytes) -> None:
        with failures("write to a container"):
            self._socket.sendall(data)

    def hang_up(self) -> None:
        """Close the container's standard input, without waiting for the container to exit."""
        self._hang_up()

    def close(self) -> None:
        """Kill and remove the container, and wait until it is gone."""
        if self._owner == os.getpid() and not self._removed:
            self._hang_up()
            remove_container(self._api, self.id)
            self._removed = True

    def _exactly(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (part := self._socket.recv(min(size - len(data), 1 << 20))):
                raise EOFError
            data += part
        return data


_containers: weakref.WeakSet[Container] = weakref.WeakSet()


def _after_fork() -> None:
    """Close a forked child's copies of the connections, which would keep containers alive after their owner exits."""
    for container in list(_containers):
        if container._hang_up.detach() and isinstance(container._socket, socket.socket):
            with suppress(OSError):
                os.close(container._socket.detach())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _hang_up(connection: Any, stream: Any) -> None:
    with suppress(OSError, AttributeError):
        connection.shutdown(socket.SHUT_RDWR)
    for each in (getattr(stream, "_response", stream), stream, connection):
        with suppress(OSError, ValueError):
            each.close()


def remove_container(api: Any, key: str) -> bool:
    """Kill and remove a container, and return whether it is known to be gone."""
    from docker.errors import APIError

    deadline = time.monotonic() + 30
    with suppress(SandboxError), failures("remove a container"):
        while time.monotonic() < deadline:
            try:
                api.remove_container(key, v=True, force=True)
                return True
            except APIError as error:
                if error.status_code != 409:  # 409 means that the engine is already removing it
                    return bool(error.status_code == 404)
            time.sleep(0.02)
    return False


def _build(api: Any, tag: str, timeout: float | None, source: dict[str, Any]) -> None:
    from docker.errors import APIError
    from urllib3.exceptions import ReadTimeoutError

    log, started = "", time.monotonic()
    network = os.environ.get("INFOTREE_BUILD_NETWORK") or None
    try:
        steps = api.build(tag=tag, network_mode=network, rm=True, forcerm=True, decode=True, timeout=timeout, **source)
        for step in steps:
            log = (log + step.get("stream", ""))[-2000:]
            if "error" in step:
                raise BuildError(f"Docker failed to build {tag}: {step['error']}\n{log}")
            if timeout is not None and time.monotonic() > started + timeout:
                raise TimeoutError
    except (ReadTimeoutError, TimeoutError):
        raise BuildError(f"Docker failed to build {tag} in {timeout} s.\n{log}") from None
    except APIError as error:  # such as a Dockerfile line that the engine cannot parse
        raise BuildError(f"Docker failed to build {tag}: {error.explanation or error}") from error


@contextmanager
def _one_builder() -> Iterator[None]:
    """Hold a file lock so that this user's processes build one at a time.

    Without the lock, overlapping builds only waste time, since they produce the same tag.
    """
    from filelock import FileLock

    folder = os.path.join(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "infotree")
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # the home folder is read-only, or does not support locks
            stack.enter_context(FileLock(os.path.join(folder, "docker-build.lock")))
        yield
