"""The executor named "auto"."""

from infotree.errors import SandboxError
from infotree.executors.base import Executor, Machine, Sandbox


class AutoExecutor(Executor):
    """An executor that delegates to the first of local, Docker and Landlock that works.

    It chooses on first use, because many environments never need a sandbox. The choice is final, because the executors
    do not offer the same packages.
    """

    def __init__(self, local: Executor, docker: Executor, landlock: Executor | None = None) -> None:
        self._candidates = {"local": local, "docker": docker} | ({"landlock": landlock} if landlock else {})
        self._chosen: Executor | None = None
        self.for_machines = docker

    def choose(self) -> Executor:
        failures = []
        for name, candidate in self._candidates.items():
            if self._chosen:
                break
            try:
                candidate.check()
                self._chosen = self._chosen or candidate
            except SandboxError as error:
                failures.append(f"\n- {name}: {error}")
        if not self._chosen:
            raise SandboxError(f"no isolated executor works here. Mend one of these:{''.join(failures)}")
        return self._chosen

    def start(self) -> Sandbox:
        return self.choose().start()

    def start_machine(self) -> Machine:
        return self.for_machines.start_machine()

    def check(self) -> None:
        self.choose().check()

    def close(self) -> None:
        for candidate in self._candidates.values():
            candidate.close()
