"""The parts of task.toml that affect an episode. Values are read as leniently as Harbor reads them."""

import tomllib
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Network = Literal["public", "no-network", "allowlist"]
Variables = dict[Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")], str]
_MEGABYTES = {"G": 1024, "M": 1, "K": 1 / 1024}


class _Table(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True)


class Healthcheck(_Table):
    command: str
    interval_sec: float = Field(default=5, ge=0)
    timeout_sec: Seconds = 30
    start_period_sec: float = Field(default=0, ge=0)
    start_interval_sec: float = Field(default=5, ge=0)
    retries: int = 3


class Environment(_Table):
    docker_image: str | None = None
    build_timeout_sec: Seconds = 600
    workdir: str | None = None
    env: Variables = {}
    cpus: float | None = Field(default=None, ge=0.01, allow_inf_nan=False)
    memory_mb: int | None = Field(default=None, ge=16)
    memory: str | None = Field(default=None, pattern=r"^\s*\d+(\.\d+)?\s*[GMKgmk]\s*$")
    network_mode: Network | None = None
    allow_internet: bool | None = None
    healthcheck: Healthcheck | None = None
    os: str = "linux"
    gpus: int | None = None
    tpu: Any = None
    mcp_servers: Any = None
    skills_dir: Any = None
    # Accepted but ignored.
    storage: Any = None
    storage_mb: Any = None
    gpu_types: Any = None
    allowed_hosts: Any = None

    @property
    def megabytes(self) -> int | None:
        size = (self.memory or "").strip().upper()
        return self.memory_mb or (max(int(float(size[:-1]) * _MEGABYTES[size[-1]]), 16) if size else None)

    @property
    def network(self) -> Network | None:
        """The task's network mode, or None if it sets none, which Harbor treats as "public"."""
        if self.network_mode or self.allow_internet is None:
            return self.network_mode
        return "public" if self.allow_internet else "no-network"


class AgentConfig(_Table):
    timeout_sec: Seconds | None = None
    user: str | int | None = None
    network_mode: Network | None = None
    allowed_hosts: Any = None


class Verifier(AgentConfig):
    timeout_sec: Seconds = 600
    env: Variables = {}
    environment_mode: Literal["shared", "separate"] | None = None
    environment: Any = None
    collect: Any = None


class Config(_Table):
    environment: Environment = Environment()
    agent: AgentConfig = AgentConfig()
    verifier: Verifier = Verifier()
    metadata: dict[str, Any] = {}
    steps: Any = None
    # Accepted but ignored.
    version: Any = None
    schema_version: Any = None
    task: Any = None
    source: Any = None
    solution: Any = None
    artifacts: Any = None
    multi_step_reward_strategy: Any = None

    def unknown_keys(self) -> list[str]:
        tables = {"": self, "environment.": self.environment, "agent.": self.agent, "verifier.": self.verifier}
        return [prefix + key for prefix, table in tables.items() for key in table.model_extra or ()]


def parse(text: str) -> Config:
    try:
        return Config.model_validate(tomllib.loads(text))
    except ValidationError as error:
        fault = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, fault['loc']))} is {fault['input']!r:.80}. {fault['msg']}.") from None
