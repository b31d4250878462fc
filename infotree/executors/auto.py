"""The executor named "auto"."""

from infotree.errors import SandboxError
from infotree.executors.base import Executor, Machine, Sandbox


class AutoExecutor(Executor):
    """Local if isolation works here, else Docker. It chooses on first use: many environments never need a sandbox.

    A choice is final, since the two do not offer the same packages.
    """

    def __init__(self, local: Executor, docker: Executor) -> None:
        self._local, self._docker = local, docker
        self._chosen: Executor | None = None

    def choose(self) -> Executor:
        failures = []
        for name, candidate in (("local", self._local), ("docker", self._docker)):
            if self._chosen:
                break
            try:
                candidate.check()
                self._chosen = self._chosen or candidate
            except SandboxError as error:
                failures.append(f"\n- {name}: {error}")
        if not self._chosen:
            raise SandboxError(f"no isolated executor works here. Mend either of these:{''.join(failures)}")
        return self._chosen

    def start(self) -> Sandbox:
        return self.choose().start()

    def start_machine(self) -> Machine:
        return self._docker.start_machine()

    def check(self) -> None:
        self.choose().check()

    def close(self) -> None:
        self._local.close()
        self._docker.close()
