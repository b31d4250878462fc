"""`InfoTree/AgentBenchOS-v0`."""

from infotree.envs.agentbench.env import AgentBenchOSEnv

__all__ = ["AgentBenchOSEnv"]
