"""`TreeSearchEnv`: snapshots and forks of an environment, with its wrappers and its sandbox."""

from typing import Any

import gymnasium

from infotree.envs.base import ToolEnv
from infotree.envs.state import FrozenState, layers_of
from infotree.executors.base import Resource


class EnvSnapshot(Resource):
    """A frozen environment. It outlives its source and its forks, and is freed when closed or collected."""

    def __init__(self, state: FrozenState) -> None:
        self._state: FrozenState | None = state

    def fork(self) -> "TreeSearchEnv":
        """Start an independent environment from this state. Any thread may call this, any number of times."""
        state = self._open()
        layers: list[Any] = [object.__new__(cls) for cls in state.classes]
        for layer, attributes in zip(layers, state.thaw(layers), strict=True):
            _assign(layer, attributes)
        layers[0]._is_fork = True
        return layers[0]

    def close(self) -> None:
        state, self._state = self._state, None
        if state is not None:
            state.close()

    def _open(self) -> FrozenState:
        state = self._state
        if state is None:
            raise ValueError("This snapshot is closed.")
        return state


class TreeSearchEnv(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Adds `snapshot`, `fork` and `restore`. They cover everything inside this wrapper, so put it on last."""

    def __init__(self, env: gymnasium.Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self._is_fork = False

    def snapshot(self) -> EnvSnapshot:
        """Freeze the present state.

        Raises:
            TypeError: An attribute cannot be copied. The message names it.
            ForkError: The sandbox is in a state that a fork would not match.
        """
        return EnvSnapshot(FrozenState(layers_of(self)))

    def fork(self, snapshot: EnvSnapshot | None = None) -> "TreeSearchEnv":
        """Start an independent environment from the snapshot, or from now."""
        if snapshot is not None:
            return snapshot.fork()
        with self.snapshot() as now:
            return now.fork()

    def restore(self, snapshot: EnvSnapshot) -> None:
        """Put this environment back in the snapshot's state. If that fails, nothing has changed."""
        state, layers, is_fork = snapshot._open(), layers_of(self), self._is_fork
        if state.classes != [type(layer) for layer in layers]:
            raise ValueError("This snapshot is of another kind of environment, or of one with other wrappers.")
        thawed = state.thaw(layers)
        self._free_sandbox()
        for layer, attributes in zip(layers, thawed, strict=True):
            vars(layer).clear()
            _assign(layer, attributes)
        self._is_fork = is_fork

    def close(self) -> None:
        """Close the environment. A fork only frees its sandbox: a `close()` further in may free what it shares."""
        try:
            if not self._is_fork:
                super().close()
        finally:
            self._free_sandbox()

    def _free_sandbox(self) -> None:
        if isinstance(self.unwrapped, ToolEnv):
            ToolEnv.close(self.unwrapped)


def _assign(layer: gymnasium.Env, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        object.__setattr__(layer, name, value)  # reaches slots too, and passes by any __setattr__ of the class
